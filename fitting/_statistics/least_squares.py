"""Many searches for a minimum at once, within bounds, by the method of Levenberg and Marquardt.

SciPy's solvers are not used because they take one start at a time, which for the thousands of small
problems in a fit would cost far more than the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._statistics.objective import Objective, Points
from fitting._statistics.sources import Floats, Space

MOST_STEPS = 100
"""A search that still gains after so many is reported as not converged."""
_LONGEST_STEP = 1.5
"""A factor of 4.5 in a rate, beyond which a linear prediction says little."""
VAGUE_PRECISION = 1e-3
"""Every coordinate is given this much, so that one which nothing depends on stays finite."""
_STIFFNESS = 1e10
"""Of the penalty that holds a pin. It then gives by under a millionth of a unit."""


class Pins(NamedTuple):
    """Each search holds the sum of its coordinates with these weights at its value."""

    weights: Floats
    values: Floats


class Minima(NamedTuple):
    points: Points
    converged: NDArray[np.bool_]


def covariances(curvature: Floats, is_held: NDArray[np.bool_], precision: float) -> Floats:
    """Invert each curvature, with this precision added, over the coordinates that are not held."""
    moves = ~is_held[..., None] & ~is_held[..., None, :]
    identity = np.eye(curvature.shape[-1])
    return np.asarray(np.linalg.inv(curvature * moves + precision * identity) * moves)


def _bounded_steps(
    x: Floats, gradient: Floats, curvature: Floats, damping: Floats, space: Space
) -> Floats:
    """Return each search's Gauss-Newton step.

    A coordinate that would cross a bound stops there, and the others are solved for again.
    """
    is_held = ((x <= space.lower) & (gradient >= 0)) | ((x >= space.upper) & (gradient <= 0))
    steps, rows, diagonal = np.zeros(x.shape), np.arange(len(x)), np.arange(x.shape[1])
    while rows.size:
        moves, fixed = ~is_held[rows], steps[rows] * is_held[rows]
        reduced = curvature[rows]
        pull = gradient[rows] + (reduced @ fixed[..., None])[..., 0]
        reduced[~moves] = 0  # The step of a held coordinate is then 0, and moves no other.
        reduced[:, diagonal, diagonal] += np.where(moves, damping[rows], 1)
        wanted = -np.linalg.solve(reduced, (pull * moves)[..., None])[..., 0]
        wanted *= _LONGEST_STEP / np.maximum(abs(wanted).max(axis=1), _LONGEST_STEP)[:, None]
        steps[rows] = np.clip(fixed + wanted, space.lower - x[rows], space.upper - x[rows])
        crosses = moves & (steps[rows] != wanted)
        is_held[rows] |= crosses
        rows = rows[crosses.any(axis=1)]
    return steps


def _unforeseen_bends(
    before: Points, rows: NDArray[np.int64], after: Points, steps: Floats, shortfall: Floats
) -> Floats:
    """Return the curvature that the steps have met along single coordinates, beyond the expected.

    A kink in one well's clock would otherwise hold back a whole plate. It is 0 unless such bends
    account for the `shortfall` of a step, as they do not in a curved valley.
    """
    expected = before.gradient[rows] + (before.curvature[rows] @ steps[..., None])[..., 0]
    losses = (after.gradient - expected) * steps
    losses *= losses > 0.2 * losses.max(axis=1, keepdims=True)
    total = losses.sum(axis=1)
    accounts = (total > shortfall / 3) & (total < 3 * shortfall)
    return np.asarray(accounts[:, None] * losses / (steps**2 + 1e-12))


def minimize(
    objective: Objective,
    space: Space,
    starts: Floats,
    tolerance: float,
    *,
    pins: Pins | None = None,
    is_held: NDArray[np.bool_] | None = None,
    noise: Floats | None = None,
    hopeless: float = math.inf,
    effort: float = 1.0,
) -> Minima:
    """Descend from each start to a local minimum of chi-square, and report that cautiously.

    Args:
        objective: What is minimised.
        space: It gives the bounds.
        starts: A row for each search.
        tolerance: A gain in chi-square that is too small to go after.
        pins: What each search holds. Its chi-square is infinite if the bounds do not allow that.
        is_held: For each search, the coordinates that stay at its start.
        noise: What each search adds to the residuals.
        hopeless: Above this chi-square, a gain is pursued only if ten would bring it down there.
        effort: The share of `MOST_STEPS` that a search may take.
    """
    weights, values = pins or Pins(np.zeros(starts.shape), np.zeros(len(starts)))

    def misses(x: Floats, rows: NDArray[np.int64]) -> Floats:
        return np.asarray((weights[rows] * x).sum(axis=1) - values[rows])

    found = objective.evaluate(np.clip(starts, space.lower, space.upper), noise)
    rows = np.flatnonzero(found.chi_square < math.inf)
    damping, own_damping = np.full(len(starts), VAGUE_PRECISION), np.zeros(starts.shape)
    for _ in range(round(effort * MOST_STEPS)):
        x, miss = found.x[rows], misses(found.x[rows], rows)
        gradient = found.gradient[rows] + _STIFFNESS * miss[:, None] * weights[rows]
        curvature = found.curvature[rows]
        if pins is not None:
            curvature += _STIFFNESS * weights[rows, None] * weights[rows, :, None]
        if is_held is not None:
            curvature += _STIFFNESS * is_held[rows, None] * np.eye(x.shape[1])
        steps = _bounded_steps(
            x, gradient, curvature, damping[rows, None] + own_damping[rows], space
        )
        descent = -(gradient * steps).sum(axis=1)
        promised = 2 * descent - (steps[:, None] @ curvature @ steps[..., None])[:, 0, 0]
        goes_on = abs(promised) >= np.maximum(tolerance, (found.chi_square[rows] - hopeless) / 10)
        rows, x, miss, steps, descent, promised = (
            column[goes_on] for column in (rows, x, miss, steps, descent, promised)
        )
        if not rows.size:
            break
        targets = np.clip(x + steps, space.lower, space.upper)
        trial = objective.evaluate(targets, None if noise is None else noise[rows])
        gains = found.chi_square[rows] - trial.chi_square
        gains += _STIFFNESS * (miss**2 - misses(targets, rows) ** 2)
        is_good = (gains > promised / 4) & (promised > 0)
        bends = _unforeseen_bends(found, rows, trial, steps, promised - gains) * ~is_good[:, None]
        for column, new in zip(found, trial, strict=True):
            column[rows[gains > 0]] = new[gains > 0]
        # After a step that disappoints, the damping about halves the next.
        halving = np.maximum(4 * damping[rows], abs(descent) / (steps**2).sum(axis=1))
        halving = np.where(bends.any(axis=1), 1.5 * damping[rows], halving)
        damping[rows] = np.where(is_good, np.maximum(damping[rows] / 5, VAGUE_PRECISION), halving)
        own_damping[rows] = np.where(is_good, 0.8, 1)[:, None] * own_damping[rows] + 2 * bends
    everyone = np.arange(len(starts))
    found.chi_square[abs(misses(found.x, everyone)) > 1e-3] = math.inf
    return Minima(objective.cautious(found), ~np.isin(everyone, rows))
