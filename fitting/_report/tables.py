"""What a result says of one measurement table."""

import dataclasses
import math
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._evidence.curves import POOR_FIT
from fitting._evidence.predictions import Predictor
from fitting._evidence.statistics import seen_islands
from fitting._evidence.steady import steady_state
from fitting._evidence.tables import TableBlock
from fitting._files import TableFile
from fitting._reading.measurements import Measurements
from fitting._report import distributions
from fitting._report.estimates import Part
from fitting._result import Estimate
from fitting._solving.blocks import Misfit
from fitting._solving.optimize import Vector
from jaxactin._internal import regimes

_SHAPE_SLACK = 0.03
"""Measurement noise blurs the distribution by about this share of the islands."""


def advice(undetermined: list[str], predictor: Predictor) -> str:
    measured = {statistic.name for statistic in predictor.statistics} - {"length"}
    if "island_length" in measured and len(measured) == 1:
        remedy = "Say which filament each island is from, or add cap_length"
    elif "n_islands" not in measured:
        remedy = "Count the islands of each filament (n_islands) or measure them (island_length)"
    elif len(measured) == 1:
        remedy = "Add cap_length or tip_length"
    elif predictor.view.resolution:
        remedy = (
            f"A resolution of {predictor.view.resolution:g} nm hides too much. "
            "Image more finely, or measure more filaments,"
        )
    else:
        remedy = "Measure more filaments, at a higher concentration or after longer growth"
    return (
        f"These data do not determine {' or '.join(undetermined)}, so the estimates are one of "
        f"many equally good fits. {remedy} to settle it, or fix one rate."
    )


def minimum_growth_time(
    predictor: Predictor, model: ja.Model, product: Estimate | None
) -> float | None:
    """For filaments without a growth time: when the means are within 1% of steady state."""
    pairs = zip(predictor.concentrations, predictor.statistics, strict=True)
    steady = {concentration for concentration, s in pairs if np.isinf(s.times).any()}
    if not steady:
        return None
    time = max(regimes.cap_settling_time(model, concentration, 5) for concentration in steady)
    slower = product.estimate / product.low if product and product.low else 1
    return float(f"{time * slower:.2g}") if math.isfinite(time) else None


def island_shape_warning(data: Measurements, model: ja.Model, limit: int) -> str | None:
    """Compare the share of islands above a few lengths with the steady state's."""
    if "island_length" not in data.table or "island_length_sem" in data.table:
        return None
    table = data.table.reset_index()
    table = table.assign(seen=seen_islands(table, limit)).dropna(subset="seen")
    for concentration, rows in table.groupby("concentration"):
        total = float(steady_state(model, concentration, limit)[0][2])
        for factor in (0.25, 1, 3):
            size = limit + math.ceil(factor * max(rows.seen.mean() - limit, 1))
            expected = float(steady_state(model, concentration, size)[0][2]) / max(total, 1e-300)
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


def comparison(predictor: Predictor, predicted: Any) -> dict[str, list[Any]]:
    statistics = predictor.statistics
    times = [float(s.times @ s.weights) for s in statistics]
    columns = {
        "observable": [s.name for s in statistics],
        "unit": ["islands" if s.name == "n_islands" else "protomers" for s in statistics],
        "concentration": predictor.concentrations.tolist(),
        "measured": predictor.values.tolist(),
        "error": predictor.errors.tolist(),
        "fitted": (np.exp(predicted[: len(statistics)]) - predictor.offsets).tolist(),
    }
    return columns | ({"growth_time": times} if all(map(math.isfinite, times)) else {})


def report(
    file: TableFile,
    block: TableBlock,
    misfit: Misfit | None,
    x: Vector,
    undetermined: list[str],
    product: Estimate | None,
) -> Part:
    predictor, model, warnings = block.predictor, block.predictor.model_at(x), list[str]()
    if misfit is not None and misfit.p < POOR_FIT:
        warnings.append(
            f"The best fit does not describe the data (p = {misfit.p:.1g}), so its intervals mean "
            "little. Check the units, growth time, resolution, detection limit and other rates."
        )
    if not block.is_simulated:
        warnings += filter(None, [island_shape_warning(file.measurements, model, file.view.limit)])
    if own := [name for name in undetermined if name in predictor.moves]:
        warnings.append(advice(own, predictor))
    if (growth_time := minimum_growth_time(predictor, model, product)) is not None:
        warnings.append(
            f"The fit assumes steady state: the filaments must have grown for at least "
            f"{growth_time:,g} s. If they did not, give growth_time."
        )
    compared = comparison(predictor, block.predict(x)[0])
    rms = np.sqrt(np.mean(np.square(np.subtract(compared["measured"], compared["fitted"]))))
    entry = {
        "signal": None,
        "unit": "protomers",
        "rms": float(rms),
        "p_goodness": misfit and misfit.p,
    }
    histograms = list(distributions.measured(file, dataclasses.asdict(model)))
    return Part(entry, compared, [], warnings, histograms, growth_time)
