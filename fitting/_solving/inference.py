"""From a stack of residuals to the best fit, its intervals, its tests and its rivals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from fitting._solving import search
from fitting._solving.blocks import Stack
from fitting._solving.intervals import THRESHOLD, Edges, Profile
from fitting._solving.optimize import Point, Vector, evaluate

_CLEARLY_WORSE = 25
"""A rise that needs no closer look than a rough simulation's."""
_MOST_RESTARTS = 3


class NoFitError(Exception):
    """The model cannot be evaluated where the search starts."""


@dataclass
class Inference:
    best: Point
    profiles: dict[int, Profile]
    edges: dict[int, Edges]
    p_at_bound: dict[int, float]
    """For each rugged coordinate, that it lies at its upper bound."""
    rivals: list[tuple[Vector, float]]
    """Separate fits, and how much worse they are."""
    covariance: Vector


def _revisit(stack: Stack, profile: Profile, passed: list[Vector]) -> None:
    """Keep what was clearly worse, and look again at the bound and at every dip."""
    search.set_rough(stack, True)
    points = [evaluate(stack.problem, x) for x in sorted(passed, key=profile.value_of)]
    search.set_rough(stack, False)
    rises = [math.inf, *(stack.significance(point, profile.best) for point in points), math.inf]
    for i, point in enumerate(points, 1):
        value = profile.value_of(point.x)
        if rises[i] > _CLEARLY_WORSE or not stack.surfaces:
            profile.adopt(point)
        elif rises[i] <= min(rises[i - 1], rises[i + 1]) or i == len(points):
            profile.at(value, point.x)


def _profiles(
    stack: Stack, best: Point, axes: Sequence[int], passed: dict[int, list[Vector]], last: bool
) -> tuple[dict[int, Profile], dict[int, Edges], Point | None]:
    """They stop early at a better fit, unless this is the `last` attempt."""
    profiles, edges, known = dict[int, Profile](), dict[int, Edges](), [best]
    for axis in sorted(axes, key=lambda axis: axis not in passed):
        profile = profiles[axis] = Profile(stack.problem, best, axis)
        _revisit(stack, profile, passed.get(axis, []))
        profile.reach_out_to(known)
        edges[axis] = profile.edge(-1), profile.edge(1)
        if axis in passed and profile.fill_dips():
            edges[axis] = profile.edge(-1), profile.edge(1)
        known += profile.accepted().values()
        better = min(known, key=lambda point: point.chi_square)
        if not last and stack.significance(best, better) > (2.5 if stack.surfaces else 0.1):
            return profiles, edges, better
    return profiles, edges, None


def _p_at_bound(profile: Profile) -> float:
    """If the truth is on the bound, half of all experiments fit best there."""
    rise = profile.rise(float(profile.problem.upper[profile.axis]))
    return float(stats.chi2.sf(rise, 1)) / 2 if rise > 0 else 1.0


def infer(
    stack: Stack, start: Vector, axes: Sequence[int], begin: Callable[[str], None]
) -> Inference:
    """`axes` are the coordinates that need intervals. `begin` is told of each stage."""
    begin("search")
    search.set_rough(stack, True)
    for surface in stack.surfaces:
        surface.forget_patch()
    best = search.descend(stack, np.clip(start, *stack.coordinates[:2]))
    if best.chi_square == math.inf:
        raise NoFitError
    best, passed = search.scout(stack, best)
    screened = search.screened(stack, best)
    if screened is not best:  # The points passed so far were fitted to data that are now cut.
        best, passed = search.scout(stack, screened)
    for attempt in range(_MOST_RESTARTS):
        begin("polish")
        best = search.polish(stack, best)
        begin("intervals")
        profiles, edges, better = _profiles(
            stack, best, axes, passed, attempt == _MOST_RESTARTS - 1
        )
        if better is None:
            break
        for points in passed.values():
            points.append(best.x)
        best = better
    rugged = [profiles[axis] for axis in stack.coordinates.rugged]
    rivals = [(r.x, stack.significance(r, best)) for p in rugged if (r := p.rival(5 * THRESHOLD))]
    p_at_bound = {profile.axis: _p_at_bound(profile) for profile in rugged}
    return Inference(best, profiles, edges, p_at_bound, rivals, stack.covariance(best))
