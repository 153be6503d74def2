"""Profile intervals: how far one rate can move, with the others refitted, before the fit fails."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from fitting._solving.optimize import Point, Problem, Vector, minimize

_WORTH_A_RESTART = 0.1
_LONGEST_STRIDE = 2.5
_HIGHEST_BARRIER = 15
_REGION_POINTS = 25


class Calibration(NamedTuple):
    """Chi-square, divided by `inflation`, follows an F law with `freedom` in the denominator."""

    freedom: float
    inflation: float

    def threshold(self, dimensions: int = 1) -> float:
        """The rise in chi-square at the edge of a 95% region."""
        return self.inflation * dimensions * stats.f.ppf(0.95, dimensions, min(self.freedom, 1e7))

    def p_value(self, chi_square: float, dimensions: int) -> float:
        ratio = chi_square / self.inflation / dimensions
        return float(stats.f.sf(ratio, dimensions, min(self.freedom, 1e7)))


class Profile:
    """The best fit at each value of x[axis] + tilt * (the sum of the other coordinates)."""

    def __init__(self, problem: Problem, best: Point, axis: int, tilt: float = 0.0) -> None:
        self.problem, self.best, self.axis, self.tilt = problem, best, axis, tilt
        self.others = np.arange(best.x.size) != axis
        self.directions = np.eye(best.x.size)[:, self.others]
        self.directions[axis] = -tilt
        self.centre = self.value_of(best.x)
        self.solved = {self.centre: best}

    def value_of(self, x: Vector) -> float:
        return float(x[self.axis] + self.tilt * x[self.others].sum())

    def at(self, value: float) -> Point:
        if value in self.solved:
            return self.solved[value]
        origin = np.where(self.others, 0, value)

        def residuals(free: Vector) -> tuple[Vector, Vector]:
            values, jacobian = self.problem.residuals(origin + self.directions @ free)
            return values, jacobian @ self.directions

        lower, upper = self.problem.lower[self.others], self.problem.upper[self.others]
        if self.tilt:
            lower = np.maximum(lower, (value - self.problem.upper[self.axis]) / self.tilt)
            upper = np.minimum(upper, (value - self.problem.lower[self.axis]) / self.tilt)
        known = (v for v, point in self.solved.items() if point.chi_square < math.inf)
        nearest = min(known, key=lambda v: abs(v - value))
        start = self.solved[nearest].x[self.others]
        slope, _ = self._local_shape(self.solved[nearest])
        restricted = Problem(residuals, lower, upper, self.problem.tolerance)
        found = minimize(restricted, start + np.clip(slope * (value - nearest), -5, 5))
        if found.chi_square == math.inf:
            found = minimize(restricted, start)
        x = origin + self.directions @ found.x
        self.solved[value] = Point(x, found.chi_square, *self.problem.residuals(x))
        return self.solved[value]

    def _local_shape(self, point: Point) -> tuple[Vector, float]:
        """How the other coordinates follow this one, and the curvature that remains."""
        along, across = point.jacobian[:, self.axis], point.jacobian @ self.directions
        damped = across.T @ across + 0.1 * np.eye(across.shape[1])
        slope = -np.linalg.solve(damped, across.T @ along)
        return slope.astype(np.float64), float(np.sum((along + across @ slope) ** 2))

    def rise(self, value: float) -> float:
        return max(self.at(value).chi_square - self.best.chi_square, 0.0)

    def explore(self, ceiling: float) -> None:
        """Walk outward past any barrier lower than `ceiling`, in search of other good fits."""
        for side, bound in ((-1, self.problem.lower), (1, self.problem.upper)):
            value, limit, stride = self.centre, self.value_of(bound), 1.0
            while value != limit and self.rise(value) < ceiling:
                value = limit if abs(limit - value) <= stride else value + side * stride
                stride = min(2 * stride, _LONGEST_STRIDE)

    def adopt(self, points: Iterable[Point]) -> None:
        """Take in fits found elsewhere. Each bounds the profile from above at its own value."""
        for point in points:
            self.solved.setdefault(self.value_of(point.x), point)

    def accepted(self, threshold: float) -> dict[float, Point]:
        return {v: point for v, point in self.solved.items() if self.rise(v) < threshold}

    def edge(self, side: int, threshold: float) -> float | None:
        """The outermost crossing of `threshold`; None if there is none within the search."""
        limit = self.value_of(self.problem.upper if side > 0 else self.problem.lower)
        inside = max(self.accepted(threshold), key=lambda value: side * value)
        curvature = self._local_shape(self.solved[inside])[1]
        stride = min(1.1 * math.sqrt(threshold / max(curvature, 1e-12)), 1.0)
        while side * (limit - inside) > 1e-12:
            outside = inside + side * min(stride, abs(limit - inside))
            if self.rise(outside) == math.inf and stride < 0.05:
                return None
            if self.rise(outside) == math.inf:
                stride /= 4
            elif self.rise(outside) < threshold:
                inside, stride = outside, min(2 * stride, _LONGEST_STRIDE)
            else:
                return optimize.brentq(
                    lambda value: math.sqrt(min(self.rise(value), 1e12)) - math.sqrt(threshold),
                    inside,
                    outside,
                    xtol=abs(outside - inside) * math.sqrt(self.problem.tolerance) / 4,
                )
        return None

    def rival(self, threshold: float) -> Point | None:
        """The best other local fit beyond a barrier, unless it is far worse than the best."""
        rivals = []
        for side in (-1, 1):
            barrier = 0.0
            for distance in sorted(side * v for v in self.solved if side * (v - self.centre) > 0):
                rise = self.rise(side * distance)
                barrier = max(barrier, rise if rise < math.inf else 0)
                if rise < min(barrier - threshold / 2, _HIGHEST_BARRIER * threshold / 3):
                    rivals.append(self.solved[side * distance])
        return min(rivals, key=lambda point: point.chi_square, default=None)


Edges = tuple[float | None, float | None]


def profile_all(
    problem: Problem, best: Point, threshold: float, rugged: list[bool]
) -> tuple[Point, list[Profile], list[Edges]]:
    """Every coordinate's interval. If profiling finds a better fit, it starts again from there.

    Along a `rugged` coordinate there may be several good fits, and the intervals span them all.
    """
    known: list[Point] = []
    while True:
        profiles = [Profile(problem, best, axis) for axis in range(best.x.size)]
        edges = []
        for profile, explores in zip(profiles, rugged, strict=True):
            profile.adopt(p for p in known if p.chi_square < best.chi_square + threshold)
            if explores:
                profile.explore(_HIGHEST_BARRIER * threshold)
            edges.append((profile.edge(-1, threshold), profile.edge(1, threshold)))
            known += profile.accepted(threshold).values()
            if min(p.chi_square for p in known) < best.chi_square - _WORTH_A_RESTART:
                break
        else:
            return best, profiles, edges
        best = minimize(problem, min(known, key=lambda point: point.chi_square).x)


def region(profile: Profile, threshold: float) -> Vector:
    """Rows of (x[0], least x[1], most x[1]) across the region, to first order in x[1]."""
    ends = [
        bound[0] if (edge := profile.edge(side, threshold)) is None else edge
        for side, bound in ((-1, profile.problem.lower), (1, profile.problem.upper))
    ]
    lowest, highest = profile.problem.lower[1], profile.problem.upper[1]
    rows = []
    for value in np.interp(np.cos(np.linspace(np.pi, 0, _REGION_POINTS)), [-1, 1], ends):
        point = profile.at(value)
        if point.chi_square < math.inf:
            curvature = max(np.sum(point.jacobian[:, 1] ** 2), 1e-12)
            reach = math.sqrt(max(threshold - profile.rise(value), 0) / curvature)
            rows.append([value, max(point.x[1] - reach, lowest), min(point.x[1] + reach, highest)])
    return np.array(rows)
