"""Each sample's own rates over the reference's, with their intervals and their tests."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting._layout import FitLayout
from fitting._parameters.samples import Ratio
from fitting._presentation.findings import Estimate
from fitting._report import held
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import Profile


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjust them so that, at any level, even one false finding among all has at most that chance.

    The smallest of n is multiplied by n, the next by n - 1, and so on, and their order is kept.
    """
    order, adjusted = np.argsort(p_values), np.zeros(len(p_values))
    scaled = np.array(p_values)[order] * np.arange(len(p_values), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted.tolist()


def _end(
    solution: Solution, ratio: Ratio, profile: Profile, side: int, values: Sequence[Estimate]
) -> float | None:
    """Return None if the ratio ends only because an unbounded rate has met the search's bound."""
    if (end := profile.end(side)) is None:
        return None
    stations, space = (
        profile.points.x[profile.outermost(side) + np.array([0, side])],
        solution.space,
    )
    for axis, direction in zip(ratio.axes, (side, -side), strict=True):
        own_end = values[axis].high if direction > 0 else values[axis].low
        bound = space.upper[axis] if direction > 0 else space.lower[axis]
        if own_end is None and abs(stations[:, axis] - bound).min() < 0.5:
            return None
    return math.exp(end)


def entries(
    layout: FitLayout, solution: Solution, values: Sequence[Estimate]
) -> list[dict[str, Any]]:
    """Return `Fit.ratios`. The `values` are the estimates of all coordinates."""
    ratios, profiles, listed = layout.parameters.ratios, solution.contrasts, []
    for ratio, profile, p in zip(ratios, profiles, holm([p.p for p in profiles]), strict=True):
        listed.append(
            {
                "rate": ratio.rate,
                "sample": ratio.sample,
                "reference": ratio.reference,
                "estimate": math.exp(solution.x @ profile.weights),
                "low": _end(solution, ratio, profile, -1, values),
                "high": _end(solution, ratio, profile, 1, values),
                "p": p,
                "p_unadjusted": profile.p,
            }
        )
    weights = {str(number): profile.weights for number, profile in enumerate(profiles)}
    budgets, controls = held.error_budgets(layout, solution, weights)
    return [
        entry | {"budget": budgets[key], "best_control": controls.get(key)}
        for key, entry in zip(weights, listed, strict=True)
    ]
