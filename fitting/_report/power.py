"""The chance that planned data will reject a hypothesis.

A plan fits the data that the truth gives on average. The hypothesis then lies some standard errors
from the best fit, and with real data that distance would scatter normally.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fitting._layout import FitLayout
from fitting._presentation.findings import SIGNIFICANCE, ratio_label
from fitting._statistics import tails
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import Profile, is_contrast


class Power(NamedTuple):
    as_stated: float
    """If the held rates and the conditions are exactly as they are stated."""
    with_errors: float
    """If they are off by their standard errors, at random."""


def _power(layout: FitLayout, solution: Solution, profile: Profile, level: float) -> Power:
    if profile.distances[profile.null] == math.inf:
        return Power(1.0, 1.0)
    objective, best = solution.objective, solution.best
    null = objective.cautious(objective.evaluate(profile.points.x[[profile.null]]))
    distance = float(objective.distances(null, best)[0])
    # A hypothesis on a plateau of its own is rejected only farther out.
    benefit = max(distance**2 - profile.distances[profile.null] ** 2, 0)
    needed = math.sqrt(tails.normal_at(level / 2) ** 2 + benefit)

    squares = (null.residuals - best.residuals)[0] ** 2 + 1e-12
    of_planned = of_priors = 0.0
    for block, rows in zip(objective.blocks, objective.rows, strict=True):
        if isinstance(block.owner, str):
            of_priors += squares[rows].sum()
        elif layout.files[block.owner].is_planned:
            of_planned += squares[rows].sum()

    def chance(random_part: float) -> float:
        scatter = math.sqrt(random_part / squares.sum())
        sides = np.array([1, -1] if is_contrast(profile.weights) else [1])
        return sum(map(tails.normal_p, (needed - sides * distance) / scatter))

    return Power(chance(of_planned), chance(of_planned + of_priors))


def of_hypotheses(layout: FitLayout, solution: Solution) -> Iterator[tuple[str, Power]]:
    """Yield that against each free rho being 1, and against each ratio being 1."""
    for axis in solution.space.tested_axes:
        yield layout.labels[axis], _power(layout, solution, solution.profiles[axis], SIGNIFICANCE)
    for ratio, profile in zip(layout.parameters.ratios, solution.contrasts, strict=True):
        level = SIGNIFICANCE / len(solution.contrasts)  # Holm's strictest step.
        yield ratio_label(ratio._asdict()), _power(layout, solution, profile, level)
