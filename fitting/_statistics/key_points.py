"""The points that the conclusions of a round rest on, where the emulator must be sure."""

import math
from collections.abc import Mapping

import numpy as np

from fitting._statistics.design import KeyPoint
from fitting._statistics.least_squares import Array, Point, Problem
from fitting._statistics.objective import Space
from fitting._statistics.profiles import (
    HIGHEST_BARRIER,
    THRESHOLD,
    Profile,
)

_BORDERLINE, _CARE = 2.0, 3.0
"""A test whose rise is within the first factor of the threshold gets the second times the runs.

Otherwise Monte Carlo error could tip its verdict.
"""
_FARTHEST_GUESS = 4.0
"""In steps."""


def of_conclusions(
    problem: Problem,
    space: Space,
    best: Point,
    scans: Mapping[int, Profile],
    profiles: Mapping[int, Profile],
) -> list[KeyPoint]:
    """Return the best fit, every station of the scans, and the ends of the intervals."""

    def is_at_frontier(x: Array) -> bool:
        """Such a point may fit poorly only because the search could go no farther this round."""
        at_lower = (x <= problem.lower) & (problem.lower > space.lower)
        return bool((at_lower | ((x >= problem.upper) & (problem.upper < space.upper))).any())

    at_bounds = [scan.stations[-1] for scan in scans.values()]
    borderline = [
        s for s in at_bounds if THRESHOLD / _BORDERLINE < s.rise < THRESHOLD * _BORDERLINE
    ]
    points = [KeyPoint(best.x, 0.0, needs_slopes=True, care=_CARE if borderline else 1)]
    points += [KeyPoint(s.point.x, 0.0, needs_slopes=False, care=_CARE) for s in borderline]
    visited = [s for scan in scans.values() for s in (*scan.stations, *scan.detours)]
    for station in visited:
        rise = station.remoteness(best)
        if is_at_frontier(station.point.x) and rise < math.inf:
            rise = min(rise, HIGHEST_BARRIER)
        points.append(KeyPoint(station.point.x, rise, needs_slopes=True))
    for profile in profiles.values():
        ends = profile.low or profile.accepted[0], profile.high or profile.accepted[-1]
        points += [KeyPoint(end.point.x, end.rise, needs_slopes=False) for end in ends]
    return points


def along_valleys(problem: Problem, space: Space, best: Point, rise: float) -> list[KeyPoint]:
    """Guess the ends of the free coordinates' intervals, to first order.

    Along a flat valley, the slope over one step is mostly Monte Carlo noise, which makes the valley
    look narrow and the search crawl. Runs at its ends give the true slope.
    """
    precision = best.jacobian.T @ best.jacobian + np.diag((_FARTHEST_GUESS * space.steps) ** -2)
    covariance, points = np.linalg.inv(precision), []
    for axis in sorted(set(range(best.x.size)) - set(space.uncertain_axes)):
        reach = covariance[axis] * math.sqrt(THRESHOLD / covariance[axis, axis])
        reach /= max(abs(reach / space.steps).max() / _FARTHEST_GUESS, 1)
        for end in (best.x - reach, best.x + reach):
            x = np.clip(end, problem.lower, problem.upper)
            points.append(KeyPoint(x, max(rise, 2 * THRESHOLD), needs_slopes=False))
    return points
