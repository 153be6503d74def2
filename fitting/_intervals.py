"""Profile intervals: how far one rate can move, with the others refitted, before the fit fails."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from fitting._optimize import Point, Problem, Vector, minimize

_WORTH_A_RESTART = 0.1
_LONGEST_STRIDE = 2.5
_REGION_POINTS = 33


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
        return slope, float(np.sum((along + across @ slope) ** 2))

    def rise(self, value: float) -> float:
        return max(self.at(value).chi_square - self.best.chi_square, 0.0)

    def edge(self, side: int, threshold: float) -> float | None:
        """Where the rise reaches `threshold`; None if it has not by the end of the search."""
        limit = self.value_of(self.problem.upper if side > 0 else self.problem.lower)
        curvature = self._local_shape(self.best)[1]
        stride = min(1.1 * math.sqrt(threshold / max(curvature, 1e-12)), 1.0)
        inside = self.centre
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


Edges = tuple[float | None, float | None]


def profile_all(
    problem: Problem, best: Point, threshold: float
) -> tuple[Point, list[Profile], list[Edges]]:
    """Every coordinate's interval. If profiling finds a better fit, it starts again from there."""
    while True:
        profiles = [Profile(problem, best, axis) for axis in range(best.x.size)]
        edges = [(p.edge(-1, threshold), p.edge(1, threshold)) for p in profiles]
        seen = [point for profile in profiles for point in profile.solved.values()]
        better = min(seen, key=lambda point: point.chi_square, default=best)
        if better.chi_square > best.chi_square - _WORTH_A_RESTART:
            return best, profiles, edges
        best = minimize(problem, better.x)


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
