"""Nonlinear least squares within bounds, by the method of Levenberg and Marquardt.

SciPy's solvers are not used because a test at a bound needs an optimum exactly on that bound, and
because their overhead would exceed the cost of the thousands of small problems in a profile.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MOST_STEPS = 200
"""A search that still gains after so many is reported as not converged."""
_LONGEST_STEP = 1.5
"""A factor of 4.5 in a rate, beyond which a linear prediction says little."""
_LEAST_DAMPING = 1e-3
"""This keeps a step finite along a coordinate that the residuals do not depend on."""


class Point(NamedTuple):
    """The weighted residuals at `x`. Chi-square is infinite where there is no prediction."""

    x: Array
    chi_square: float
    residuals: Array
    jacobian: Array


class Problem(NamedTuple):
    """A coordinate whose two bounds are equal is held."""

    evaluate: Callable[[Array], Point]
    lower: Array
    upper: Array
    tolerance: float
    """A gain in chi-square that is too small to go after."""

    def holding(self, axes: int | list[int], values: float | Array) -> "Problem":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[axes] = upper[axes] = values
        return self._replace(lower=lower, upper=upper)


class Minimum(NamedTuple):
    point: Point
    converged: bool
    """False if the search was still gaining after `MOST_STEPS` steps."""


def point_at(x: Array, residuals: Array, jacobian: Array) -> Point:
    chi_square = float(residuals @ residuals)
    is_valid = math.isfinite(chi_square + jacobian.sum())
    return Point(x, chi_square if is_valid else math.inf, residuals, jacobian)


def _bounded_step(
    problem: Problem, x: Array, gradient: Array, curvature: Array, damping: float
) -> Array:
    """Return the point that a damped Gauss-Newton step from `x` leads to.

    A coordinate that would cross a bound stops there, and the others are solved for again.
    """
    is_pressed = ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
    is_free = ~is_pressed & (problem.lower < problem.upper)
    damped = curvature + damping * np.eye(x.size)
    target = x.copy()
    while is_free.any():
        pull = gradient + damped[:, ~is_free] @ (target - x)[~is_free]
        step = -np.linalg.solve(damped[np.ix_(is_free, is_free)], pull[is_free])
        target[is_free] = x[is_free] + step * _LONGEST_STEP / max(abs(step).max(), _LONGEST_STEP)
        is_outside = (target < problem.lower) | (target > problem.upper)
        if not is_outside.any():
            break
        target = np.clip(target, problem.lower, problem.upper)
        is_free &= ~is_outside
    return target


def minimize(problem: Problem, start: Array, hopeless: float = math.inf) -> Minimum:
    """Descend from `start` to a local minimum of chi-square.

    Above a `hopeless` chi-square, gains are pursued only if ten of them would bring it down there.
    """
    best = problem.evaluate(np.clip(start, problem.lower, problem.upper))
    if best.chi_square == math.inf:
        return Minimum(best, converged=False)
    damping = _LEAST_DAMPING
    for _ in range(MOST_STEPS):
        gradient, curvature = best.jacobian.T @ best.residuals, best.jacobian.T @ best.jacobian
        target = _bounded_step(problem, best.x, gradient, curvature, damping)
        step = target - best.x
        promised_gain = -2 * gradient @ step - step @ curvature @ step
        if abs(promised_gain) < max(problem.tolerance, (best.chi_square - hopeless) / 10):
            return Minimum(best, converged=True)
        trial = problem.evaluate(target) if promised_gain > 0 else best
        gain = best.chi_square - trial.chi_square
        if gain > 0:
            best = trial
        if gain > promised_gain / 4 > 0:
            damping = max(damping / 10, _LEAST_DAMPING)
        else:  # This damping about halves the next step.
            damping = max(4 * damping, float(abs(gradient @ step) / (step @ step)))
    return Minimum(best, converged=False)


def minimize_twice(
    problem: Problem, start: Array, stated: Mapping[int, float], least_gain: float
) -> Minimum:
    """Descend from `start`, and again from that minimum with some coordinates as `stated`.

    While the rates are far off, a condition such as a clock is pulled aside, and it can then stay
    in an optimum of its own. The second minimum is taken only if it is better by `least_gain`.
    """
    first = minimize(problem, start)
    if not stated:
        return first
    restart = first.point.x.copy()
    restart[list(stated)] = list(stated.values())
    second = minimize(problem, restart)
    return second if second.point.chi_square < first.point.chi_square - least_gain else first
