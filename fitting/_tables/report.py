"""What a result says of one measurement table."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fitting._kinds import FileReport, FinishedFit, Link
from fitting._parameters.coordinates import Values, model_of
from fitting._presentation.findings import Estimate, column_of
from fitting._reading.measurements import Measurements
from fitting._statistics.sources import Floats, Formula, Prediction, Predictor
from fitting._tables import histograms
from fitting._tables.means import TableMeans, seen_islands
from fitting._tables.simulation import TableSample
from fitting._tables.steady import steady_state
from jaxactin import InputError
from jaxactin._internal import PROTOMER_NM, Series, regimes

_SHAPE_SLACK = 0.03
"""Measurement noise blurs the distribution by about this share of the islands."""
_LONG_SEEDS = 0.05
"""Seeds that make up this share of the lengths can leave young caps undetermined."""
_FILAMENTS_FOR_A_VARIANCE = 512
_TIP_CALLED_A_CAP = (
    "If the column has the unbroken ATP run at the end, and not all ATP protomers, name it "
    "tip_length."
)
_CAUSES_OF_MUCH_SCATTER = (
    "samples or conditions that were pooled, filaments that broke or stalled, a wrong growth time "
    "or resolution, and very noisy measurements"
)
_CAUSES_OF_LITTLE_SCATTER = (
    "rows that are means and not single filaments, filaments that were chosen for being typical, "
    "and a wrong unit or resolution"
)


def _advice(undetermined: Sequence[str], sample: TableSample, has_long_seeds: bool) -> str:
    measured = {statistic.name for statistic in sample.means.statistics} - {"length"}
    if measured == {"island_length"}:
        remedy = "Say which filament each island is from, or add cap_length"
    elif "n_islands" not in measured:
        remedy = "Count the islands of each filament (n_islands) or measure them (island_length)"
    elif len(measured) == 1:
        remedy = "Add cap_length or tip_length"
    elif has_long_seeds:
        remedy = "The seeds hide how much grew. Give seed_length, or add a second growth time,"
    elif sample.view.optics.resolution:
        remedy = (
            f"A resolution of {sample.view.optics.resolution:g} nm hides too much. "
            "Image more finely, or measure more filaments,"
        )
    else:
        remedy = "Measure more filaments, at a higher concentration or after longer growth"
    return (
        f"These data do not determine {' or '.join(undetermined)}, so the estimates are one of "
        f"many equally good fits. {remedy} to settle it, or fix one rate."
    )


def _minimum_growth_time(
    means: TableMeans, values: Values, product: Estimate | None
) -> float | None:
    """Return when the means are within 1% of steady state, if any are stated as steady."""
    pairs = zip(means.concentrations, means.statistics, strict=True)
    levels = {
        level * values["concentration"] for level, s in pairs if np.isinf(s.growth.times).any()
    }
    if not levels:
        return None
    time = max(regimes.cap_settling_time(model_of(values), level, 5) for level in levels)
    slower = product.estimate / product.low if product and product.low else 1
    return float(f"{time * slower:.2g}") if math.isfinite(time) else None


def _island_shape_warning(data: Measurements, sample: TableSample, values: Values) -> str | None:
    """Compare the share of islands above a few lengths with the steady state's."""
    table, limit, model = data.table, sample.view.limit, model_of(values)
    if "island_length" not in table or "island_length_sem" in table:
        return None
    table = table.reset_index()
    table = table.assign(seen=seen_islands(table, limit)).dropna(subset="seen")
    for concentration, rows in table.groupby("concentration"):
        active = concentration * values["concentration"]
        total = float(steady_state(model, active, limit)[2])
        for factor in (0.25, 1, 3):
            size = limit + math.ceil(factor * max(rows.seen.mean() - limit, 1))
            expected = float(steady_state(model, active, size)[2]) / max(total, 1e-300)
            larger = rows.seen >= size - 0.5
            pulls = (larger - larger.mean()).groupby(rows.get("filament", rows.index)).sum()
            variance = max((pulls**2).sum(), expected * (1 - expected) * len(rows))
            if abs(larger.mean() - expected) > 4 * math.sqrt(variance) / len(rows) + _SHAPE_SLACK:
                return (
                    f"The best fit does not describe the island lengths: at {concentration:g} µM, "
                    f"{larger.mean():.0%} have {size} protomers or more, and it expects "
                    f"{expected:.0%}. The shortest is {rows.seen.min():.0f}; if shorter ones went "
                    "unseen, give the detection limit or the resolution."
                )
    return None


def _births_and_seeds(link: Link, outcome: FinishedFit) -> Iterator[str]:
    """Say what was found or stated, so that the experimenter can check it."""

    def amount(name: str, factor: float, unit: str) -> str:
        if name not in link.scope.axes:
            return f"{factor * link.scope.stated(name):.0f}{unit}, as stated"
        low, high = outcome.draws.interval(link.scope.values(outcome.draws.x)[name])
        return f"{factor * low:.0f} to {factor * high:.0f}{unit}"

    stated = link.scope.constants
    if "age_spread" in link.scope.axes or stated.get("age_spread"):
        yield f"Births are spread over {amount('age_spread', 100, '% of the growth time')}."
    if "seed_length" in link.scope.axes or stated.get("seed_length"):
        yield f"The lengths include seeds of {amount('seed_length', PROTOMER_NM, ' nm')}."


def _comparison(means: TableMeans, predicted: Floats) -> dict[str, list[Any]]:
    statistics = means.statistics
    times = [s.growth.mean for s in statistics]
    columns = {
        "observable": [s.name for s in statistics],
        "unit": ["islands" if s.name == "n_islands" else "protomers" for s in statistics],
        "concentration": means.concentrations.tolist(),
        "measured": means.values.tolist(),
        "error": means.errors.tolist(),
        "fitted": predicted.tolist(),
    }
    return columns | ({"growth_time": times} if all(map(math.isfinite, times)) else {})


def _predicted_variances(sample: TableSample, predictor: Predictor, x: Floats) -> Floats | None:
    """Return the variances of the best fit, which the theory does not give without a simulation."""
    means = sample.means
    if isinstance(predictor, Formula):
        recipe = sample.recipe(sample.scope.values(x), _FILAMENTS_FOR_A_VARIANCE, 0)
        digests = Series().run(recipe.orders)
        if any(isinstance(digest, InputError) for digest in digests):
            return None
        transformed = recipe.combine(digests)[0]
    else:
        transformed = predictor.predict(x[None]).values[0]
    offsets = [variance.offset for variance in means.variances]
    return np.maximum(np.exp(transformed[means.variance_rows]) - offsets, 0)


def _scatter_warning(sample: TableSample, predictor: Predictor, x: Floats) -> str | None:
    """Name the first column whose filaments differ far more, or far less, than the model's."""
    variances = sample.means.variances
    if not variances or (predicted := _predicted_variances(sample, predictor, x)) is None:
        return None
    for measured, expected in zip(variances, predicted, strict=True):
        if measured.is_beyond_noise(expected):
            causes = _CAUSES_OF_MUCH_SCATTER
            if measured.name == "cap_length":
                causes = f"{_TIP_CALLED_A_CAP} Other causes are {causes}"
            else:
                causes = f"Likely causes are {causes}"
        elif measured.is_too_small_for(expected):
            causes = f"Likely causes are {_CAUSES_OF_LITTLE_SCATTER}"
        else:
            continue
        return (
            f"The best fit does not describe how the filaments differ: at "
            f"{measured.concentration:g} µM, {measured.name} has a mean of {measured.mean:.3g} and "
            f"an SD of {math.sqrt(measured.value):.3g}, where the model's SD is "
            f"{math.sqrt(expected):.3g}. {causes}."
        )
    return None


def _complaints(
    data: Measurements, sample: TableSample, link: Link, outcome: FinishedFit
) -> list[str]:
    """Return the ways in which the best fit fails to describe the table."""
    x, predictor = outcome.fit.x, outcome.fit.predictors[link.source]
    complaints = []
    if any(misfit and misfit.is_poor for misfit in outcome.misfits):
        complaints.append(
            "The best fit does not describe the data, so its intervals mean little. Check the "
            "units, growth time, resolution, labelling and other rates, and that no tip_length "
            "stands under the name cap_length."
        )
    is_by_theory = isinstance(predictor, Formula)
    if is_by_theory and (warning := _island_shape_warning(data, sample, sample.scope.values(x))):
        complaints.append(warning)
    # A fit by theory has not been steered by the scatter, so on a ridge its scatter is arbitrary.
    is_on_ridge = is_by_theory and bool(outcome.left_open)
    if not is_on_ridge and (warning := _scatter_warning(sample, predictor, x)):
        complaints.append(warning)
    return complaints


def of(data: Measurements, link: Link, outcome: FinishedFit) -> FileReport:
    sample, predictor = link.sample, outcome.fit.predictors[link.source]
    assert isinstance(sample, TableSample)
    values, product = link.scope.values(outcome.fit.x), outcome.product
    misfit = min(filter(None, outcome.misfits), key=lambda misfit: misfit.p, default=None)
    warnings = _complaints(data, sample, link, outcome)
    is_poor = bool(warnings)
    if outcome.left_open:
        lengths = [slope.length.mean for slope in sample.means.slopes]
        seeds = values["seed_length"] if "seed_length" in link.scope.axes else 0
        has_long_seeds = seeds > _LONG_SEEDS * min(lengths, default=math.inf)
        warnings.append(_advice(outcome.left_open, sample, has_long_seeds))
    assumptions = list(_births_and_seeds(link, outcome))
    if (growth_time := _minimum_growth_time(sample.means, values, product)) is not None:
        assumptions.append(
            f"The caps are stated as steady, which at these rates takes {growth_time:,g} s."
        )

    def means_at(x: Floats, prediction: Prediction) -> Floats:
        signal = outcome.blocks[0].signal(x[None], prediction.part(slice(sample.means.values.size)))
        return np.exp(signal.values[0]) - sample.means.offsets

    best = outcome.fit.x
    comparison = _comparison(sample.means, means_at(best, predictor.predict(best[None])))
    comparison |= {
        column_of(n): means_at(*rival).tolist() for n, rival in outcome.mechanisms.items()
    }
    misses = np.subtract(comparison["measured"], comparison["fitted"])
    entry = {
        "signal": None,
        "unit": "protomers",
        "is_imaged": data.is_imaged,
        "resolution_given": sample.view.optics.resolution,
        "rms": float(np.sqrt(np.mean(misses**2))),
        "p_goodness": misfit and misfit.p,
    }
    mechanisms = {name: link.scope.values(rival.x) for name, rival in outcome.mechanisms.items()}
    distributions = list(histograms.measured(data, sample, values, mechanisms))
    return FileReport(
        entry,
        comparison,
        assumptions,
        warnings,
        is_poor,
        (),
        distributions,
        growth_time,
        outcome.left_open,
    )
