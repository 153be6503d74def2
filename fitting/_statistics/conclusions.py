"""One round's conclusions from the emulators as they are: the best fit, and then the profiles."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting._statistics import least_squares
from fitting._statistics.design import Doubt
from fitting._statistics.goodness import Misfit, judged
from fitting._statistics.least_squares import minimize
from fitting._statistics.local import WORTHWHILE_GAIN, View, profiles_in_views
from fitting._statistics.objective import Objective, Points
from fitting._statistics.problem import FitSoFar, NoFitError, Problem, Solution
from fitting._statistics.profiles import FAR, REACH
from fitting._statistics.sources import Floats, Formula, Predictor, Space

MOST_STARTS = 24


def distinct(points: Points, space: Space) -> Points:
    """Return the points that have a prediction, best first, but only one of each cluster.

    Of fits that are as good as one another, the one nearest the middle of the range comes first.
    """
    kept: list[int] = []
    for row in np.argsort(points.chi_square, kind="stable").tolist():
        is_new = (abs(points.x[kept] - points.x[row]).max(axis=1) > 0.5).all()
        if is_new and points.chi_square[row] < math.inf:
            kept.append(row)
        if len(kept) == 2 * MOST_STARTS:
            break
    if not kept:
        raise NoFitError
    ties = [row for row in kept if points.chi_square[row] <= points.chi_square[kept[0]] + 0.01]
    first = min(ties, key=lambda row: np.linalg.norm(points.x[row] - np.mean(space.plausible, 0)))
    return points.take(list(dict.fromkeys([first, *kept]))[:MOST_STARTS])


def best_fit(
    problem: Problem, space: Space, predictors: Sequence[Predictor], starts: Floats
) -> Solution:
    """The weights depend on the fit and the fit on the weights, so the two are found in turn."""
    is_exact = all(isinstance(predictor, Formula) for predictor in predictors)
    # Each source has its own last small gains to make, and none of them matters.
    tolerance = 1e-6 if is_exact else max(1e-2, len(predictors) / 500)
    starts = np.clip(starts, space.lower, space.upper)
    is_possible = np.all([np.isfinite(p.predict(starts).values).all(1) for p in predictors], axis=0)
    x = starts[is_possible.argmax()]
    if not is_possible.any():
        raise NoFitError
    for _ in range(2):
        objective = Objective(problem.weigh(FitSoFar(x, predictors)), predictors)
        objective = objective.with_errors_of_predictions(x)
        objective = replace(objective, doubt=Doubt.of(objective, problem.sources, space, x))
        before = float(objective.cautious(objective.evaluate(x[None])).chi_square[0])
        found = minimize(objective, space, starts, tolerance, hopeless=before + FAR**2)
        minima = distinct(found.points, space)
        x, starts = minima.x[0], minima.x
        if before - minima.chi_square[0] < FAR**2:
            break
    # Data that no rates describe drag every prior along, so the priors are judged after the data.
    misfits: dict[int, Misfit | None] = {}
    unwidened = View(objective, space, minima, [])
    for of_priors in (False, True):
        numbers = [n for n, b in enumerate(objective.blocks) if (b.source is None) == of_priors]
        of_these, widened = judged(objective, space, minima.take(0), numbers)
        misfits |= of_these
        if widened is not objective:
            objective = replace(widened, doubt=Doubt.of(widened, problem.sources, space, x))
            found = minimize(objective, space, minima.x, tolerance)
            minima = distinct(found.points, space)
    problems = []
    if not found.converged[found.points.chi_square.argmin()]:
        problems.append(f"the optimizer was still gaining after {least_squares.MOST_STEPS} steps")
    in_order = [misfits[number] for number in sorted(misfits)]
    solution = Solution(objective, space, tolerance, minima, in_order, {}, {}, problems)
    return solution if objective is unwidened.objective else solution._replace(unwidened=unwidened)


def with_profiles(
    solution: Solution, unheld: Space, scanned: Sequence[int], scouts: Points
) -> Solution:
    """In `unheld`, the exact coordinates can move. The `scanned` are tried over all their range."""
    objective, space, tolerance, minima = solution[:4]
    quantities = [*np.eye(space.start.size)[space.free_axes], *space.contrasts]
    scans = [axis in scanned for axis in space.free_axes] + [False] * len(space.contrasts)
    views: list[View] = []
    for _ in range(3):  # A profile's scan may come upon a better fit than the searches did.
        pool, to_beat = Points.joined([minima, scouts]), minima.chi_square[0] - WORTHWHILE_GAIN
        profiles, views = profiles_in_views(
            objective, space, quantities, pool, tolerance, scans, views
        )
        better = [p.points.take(int(p.points.chi_square.argmin())).bare() for p in profiles]
        better = [station for station in better if station.chi_square < to_beat]
        if not better:
            break
        # The gains of different sources can be had together.
        moves = np.vstack([station.x for station in better]) - minima.x[0]
        together = minima.x[0] + np.take_along_axis(moves, abs(moves).argmax(axis=0)[None], 0)
        starts = np.vstack([distinct(Points.joined(better), space).x[:1], together])
        found = minimize(objective, space, starts, tolerance).points
        minima = distinct(Points.joined([found, minima]), space)
    by_axis, excused = dict(zip(space.free_axes, profiles, strict=False)), {}
    for axis in space.tested_axes if space.exact_axes else ():
        if REACH < by_axis[axis].distances[-1] < math.inf:
            at_bound = by_axis[axis].points.x[-1]
            held = unheld.holding([axis], at_bound)
            excused[axis] = minimize(objective, held, at_bound[None], tolerance).points
    return solution._replace(
        minima=minima,
        profiles=by_axis,
        excused=excused,
        views=[views[0]._replace(minima=minima), *views[1:]],
        contrasts=profiles[len(by_axis) :],
    )
