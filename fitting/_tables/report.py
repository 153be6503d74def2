"""What a result says of one measurement table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting._kinds import FileReport, FinishedFit
from fitting._parameters.coordinates import Values, model_of
from fitting._presentation.findings import Estimate
from fitting._reading.measurements import Measurements
from fitting._statistics.sources import Floats, Formula, Predictor
from fitting._tables import histograms
from fitting._tables.means import TableMeans, seen_islands
from fitting._tables.simulation import TableSample
from fitting._tables.steady import steady_state
from jaxactin._internal import regimes

_SHAPE_SLACK = 0.03
"""Measurement noise blurs the distribution by about this share of the islands."""


def _advice(undetermined: Sequence[str], sample: TableSample) -> str:
    measured = {statistic.name for statistic in sample.means.statistics} - {"length"}
    if measured == {"island_length"}:
        remedy = "Say which filament each island is from, or add cap_length"
    elif "n_islands" not in measured:
        remedy = "Count the islands of each filament (n_islands) or measure them (island_length)"
    elif len(measured) == 1:
        remedy = "Add cap_length or tip_length"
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
    """Return when the means are within 1% of steady state, if any filament has no growth time."""
    pairs = zip(means.concentrations, means.statistics, strict=True)
    levels = {level * values["concentration"] for level, s in pairs if np.isinf(s.times).any()}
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


def _comparison(means: TableMeans, predicted: Floats) -> dict[str, list[Any]]:
    statistics = means.statistics
    times = [float(s.times @ s.weights) for s in statistics]
    columns = {
        "observable": [s.name for s in statistics],
        "unit": ["islands" if s.name == "n_islands" else "protomers" for s in statistics],
        "concentration": means.concentrations.tolist(),
        "measured": means.values.tolist(),
        "error": means.errors.tolist(),
        "fitted": (np.exp(predicted[: len(statistics)]) - means.offsets).tolist(),
    }
    return columns | ({"growth_time": times} if all(map(math.isfinite, times)) else {})


def of(
    data: Measurements, sample: TableSample, predictor: Predictor, outcome: FinishedFit
) -> FileReport:
    values, product = sample.scope.values(outcome.fit.x), outcome.product
    misfit = min(filter(None, outcome.misfits), key=lambda misfit: misfit.p, default=None)
    warnings = []
    if misfit is not None and misfit.is_poor:
        warnings.append(
            f"The best fit does not describe the data (p = {misfit.p:.1g}), so its intervals mean "
            "little. Check the units, growth time, resolution, detection limit, labelling and "
            "other rates."
        )
    is_by_theory = isinstance(predictor, Formula)
    if is_by_theory and (warning := _island_shape_warning(data, sample, values)):
        warnings.append(warning)
    is_poor = bool(warnings)
    if outcome.left_open:
        warnings.append(_advice(outcome.left_open, sample))
    if (growth_time := _minimum_growth_time(sample.means, values, product)) is not None:
        warnings.append(
            f"The fit assumes steady state: the filaments must have grown for at least "
            f"{growth_time:,g} s. If they did not, give growth_time."
        )
    comparison = _comparison(sample.means, predictor.predict(outcome.fit.x[None]).values[0])
    misses = np.subtract(comparison["measured"], comparison["fitted"])
    entry = {
        "signal": None,
        "unit": "protomers",
        "is_imaged": data.is_imaged,
        "resolution_given": sample.view.optics.resolution,
        "rms": float(np.sqrt(np.mean(misses**2))),
        "p_goodness": misfit and misfit.p,
    }
    distributions = list(histograms.measured(data, sample, values))
    return FileReport(
        entry, comparison, [], warnings, is_poor, (), distributions, growth_time, outcome.left_open
    )
