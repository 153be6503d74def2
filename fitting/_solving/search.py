"""Finding the best fit: roughly from afar, then closely, with the errors judged along the way."""

import math

import numpy as np

from fitting._solving.blocks import Stack
from fitting._solving.intervals import THRESHOLD, Profile
from fitting._solving.optimize import Point, Vector, evaluate, minimize

_HIGHEST_BARRIER = 15 * THRESHOLD
_WIDEST_PATCH = 3.5
"""In steps."""
_MOST_SURVEYS = 4
_ROUGH_TOLERANCE = 0.5


def set_rough(stack: Stack, is_rough: bool) -> None:
    for surface in stack.surfaces:
        surface.is_rough = is_rough and surface.can_be_rough


def _reweighed(stack: Stack, point: Point) -> Point:
    stack.reweigh(point.x, point.jacobian)
    return evaluate(stack.problem, point.x)


def descend(stack: Stack, start: Vector) -> Point:
    """The weights depend on the fit, so the two are found in turn."""
    problem = stack.problem
    if stack.surfaces:
        problem = problem._replace(tolerance=_ROUGH_TOLERANCE)
    stack.reweigh(start)
    best = evaluate(problem, start)
    for _ in range(5 if best.chi_square < math.inf else 0):
        found = minimize(problem, best.x)
        gain, best = best.chi_square - found.chi_square, _reweighed(stack, found)
        if gain < 4 * problem.tolerance:
            break
    return best


def screened(stack: Stack, best: Point) -> Point:
    for _ in range(2):
        if not any([block.screen(best.x) for block in stack.blocks]):  # noqa: C419
            break
        best = descend(stack, best.x)
    return best


def scout(stack: Stack, best: Point) -> tuple[Point, dict[int, list[Vector]]]:
    """Walk each rugged coordinate's valley, and return the best fit and the points passed."""
    passed: dict[int, list[Vector]] = {axis: [] for axis in stack.coordinates.rugged}
    barrier = math.inf if any(block.can_fold for block in stack.blocks) else _HIGHEST_BARRIER
    for axis in passed:
        for _ in range(3):
            problem = stack.problem
            rough = problem._replace(tolerance=_ROUGH_TOLERANCE) if stack.surfaces else problem
            profile = Profile(rough, best, axis)
            profile.explore(barrier)
            profile.at(float(problem.upper[axis]))
            profile.fill_dips()
            points = [point for point in profile.solved.values() if point.chi_square < math.inf]
            passed[axis] = [point.x for point in points]
            other = min(points, key=lambda point: point.chi_square)
            if stack.significance(best, other) < (1 if stack.surfaces else 0.01):
                break
            best = descend(stack, other.x)
            # From a much worse fit, the walk may have stopped short of its end.
            if problem.lower[axis] in profile.solved or not profile.is_barred(barrier):
                break
    return best, passed


def _on_patches(stack: Stack, x: Vector) -> Point:
    for surface in stack.surfaces:
        surface.is_confined = surface.distance(x) < math.inf
    best = evaluate(stack.problem, x)
    for _ in range(2 if best.chi_square < math.inf else 0):
        best = minimize(stack.problem, _reweighed(stack, best).x)
    for surface in stack.surfaces:
        surface.is_confined = False
    return best


def polish(stack: Stack, best: Point) -> Point:
    """Survey the confidence region, until the patches are centred on it and of its size."""
    if not stack.surfaces:
        return minimize(stack.problem, best.x)
    covariance = stack.covariance(best, _WIDEST_PATCH)
    for turn in range(_MOST_SURVEYS):
        set_rough(stack, turn == 0)
        for surface in stack.surfaces:
            surface.survey(best.x, covariance)
        found = _on_patches(stack, best.x)
        if found.chi_square == math.inf:  # shifted too far from a bound
            for surface in stack.surfaces:
                surface.forget_patch()
            found = minimize(stack.problem, best.x)
        gain = stack.significance(evaluate(stack.problem, best.x), found)
        best, surveyed, covariance = found, covariance, stack.covariance(found, _WIDEST_PATCH)
        is_full = not any(surface.is_rough for surface in stack.surfaces)
        if is_full and gain < 2.5 and (np.diag(covariance) < 2.5 * np.diag(surveyed)).all():
            break
    return best
