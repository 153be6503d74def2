"""Profile intervals: how far a coordinate can move, the others refitted, before the fit fails."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import optimize

from fitting._solving.optimize import Point, Problem, Vector, evaluate, minimize

THRESHOLD, JOINT_THRESHOLD = 3.8415, 5.9915
"""The 95% points of chi-square with one and two degrees of freedom."""
_LONGEST_STRIDE = 2.5
_MOST_REFINEMENTS = 10
_HOPELESS = 100
_REGION_POINTS = 25
_EXACT = 1e-3
"""A problem with a tolerance under this is cheap to evaluate, and has no noise."""

Edges = tuple[float | None, float | None]


class Profile:
    """The best fit at each value of x[axis], or with a `partner` of x[axis] + x[partner] / 2."""

    def __init__(
        self, problem: Problem, best: Point, axis: int, partner: int | None = None
    ) -> None:
        self.problem, self.best, self.axis, self.partner = problem, best, axis, partner
        self.others = np.arange(best.x.size) != axis
        self.tilt = (np.arange(best.x.size) == partner) / 2
        self.directions = np.eye(best.x.size)[:, self.others]
        self.directions[axis] = -self.tilt[self.others]
        self.centre = self.value_of(best.x)
        self.solved = {self.centre: best}
        self._rises: dict[float, float] = {}

    def value_of(self, x: Vector) -> float:
        return float(x[self.axis] + self.tilt @ x)

    def _restricted(self, value: float) -> Problem:
        origin = np.where(self.others, 0, value)

        def residuals(free: Vector) -> tuple[Vector, Vector]:
            values, jacobian = self.problem.residuals(origin + self.directions @ free)
            return values, jacobian @ self.directions

        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        if (i := self.partner) is not None:
            lower[i] = max(lower[i], 2 * (value - upper[self.axis]))
            upper[i] = min(upper[i], 2 * (value - lower[self.axis]))
        return Problem(residuals, lower[self.others], upper[self.others], self.problem.tolerance)

    def at(self, value: float, start: Vector | None = None) -> Point:
        if value in self.solved:
            return self.solved[value]
        known = (v for v, point in self.solved.items() if point.chi_square < math.inf)
        nearest = min(known, key=lambda v: abs(v - value))
        beside = self.solved[nearest].x[self.others]
        guess = beside + np.clip(self._slope(nearest) * (value - nearest), -5, 5)
        margin = math.inf if self.problem.tolerance < _EXACT else _HOPELESS
        guess = guess if start is None else start[self.others]
        found = minimize(self._restricted(value), guess, 2 * self.best.chi_square + margin)
        if found.chi_square == math.inf:
            found = minimize(self._restricted(value), beside)
        x = np.where(self.others, 0, value) + self.directions @ found.x
        self.solved[value] = evaluate(self.problem, x)
        return self.solved[value]

    def _slope(self, value: float) -> Vector:
        """How the other coordinates follow this one."""
        jacobian = self.solved[value].jacobian
        across = jacobian @ self.directions
        damped = across.T @ across + 0.1 * np.eye(across.shape[1])
        return -np.linalg.solve(damped, across.T @ jacobian[:, self.axis]).astype(np.float64)

    def _expected_reach(self, value: float) -> float:
        """The distance over which the rise would reach the threshold, to first order."""
        jacobian, best = self.solved[value].jacobian, self.best
        line = jacobian[:, self.axis] + jacobian @ self.directions @ self._slope(value)
        size = max(float(np.linalg.norm(line)), 1e-9)
        step = Point(best.x, best.chi_square + 4, best.residuals + 2 * line / size, jacobian)
        return 2 / size * math.sqrt(THRESHOLD / max(self.problem.significance(step, best), 1e-9))

    def rise(self, value: float) -> float:
        if value not in self._rises:
            self._rises[value] = self.problem.significance(self.at(value), self.best)
        return self._rises[value]

    def explore(self, ceiling: float) -> None:
        """Walk outward past any barrier lower than `ceiling`, in search of other good fits."""
        for side, bound in ((-1, self.problem.lower), (1, self.problem.upper)):
            value, limit = self.centre, self.value_of(bound)
            stride = 1.0 if self.problem.tolerance < _EXACT else 1.5
            while value != limit and self.rise(value) < ceiling:
                value = limit if abs(limit - value) <= stride else value + side * stride
                stride = min(2 * stride, _LONGEST_STRIDE)
            self.at(value)

    def _dip(self, low: float, high: float) -> float | None:
        """Where the residuals would fit well, if they went straight from one point to the next."""
        first, last = self.solved[low], self.solved[high]
        if not all(THRESHOLD < self.rise(value) < math.inf for value in (low, high)):
            return None
        line = last.residuals - first.residuals
        share = -float(first.residuals @ line) / max(float(line @ line), 1e-300)
        least = first.chi_square - share**2 * float(line @ line)
        ends = min(first.chi_square, last.chi_square)
        if 0 < share < 1 and least - self.best.chi_square < (ends - self.best.chi_square) / 2:
            return low + (high - low) * min(max(share, 0.2), 0.8)
        return None

    def fill_dips(self) -> bool:
        """With precise data, a valley can be narrower than a stride. Says if a good one was."""
        before = len(self.accepted())
        for _ in range(_MOST_REFINEMENTS):
            dips = [self._dip(*pair) for pair in itertools.pairwise(sorted(self.solved))]
            for value in (value for value in dips if value is not None):
                self.at(value)
        return len(self.accepted()) > before

    def is_barred(self, ceiling: float) -> bool:
        """Whether the best point found lies next to one that ended a walk."""
        values = sorted(self.solved)
        lowest = min(range(len(values)), key=lambda i: self.solved[values[i]].chi_square)
        return any(self.rise(v) >= ceiling for v in values[max(lowest - 1, 0) : lowest + 2])

    def adopt(self, point: Point) -> None:
        """Take in a point of this same profile."""
        self.solved.setdefault(self.value_of(point.x), point)

    def reach_out_to(self, points: Iterable[Point]) -> None:
        """Start from the outermost of some good fits, which may lie in another valley."""
        ordered = sorted(points, key=lambda point: self.value_of(point.x))
        for point in ordered[:1] + ordered[-1:]:
            self.at(self.value_of(point.x), point.x)

    def accepted(self, threshold: float = THRESHOLD) -> dict[float, Point]:
        return {v: point for v, point in list(self.solved.items()) if self.rise(v) < threshold}

    def _crossing(self, inside: float, outside: float, threshold: float) -> float:
        def excess(value: float) -> float:
            return math.sqrt(min(self.rise(value), 1e12)) - math.sqrt(threshold)

        if self.problem.tolerance < _EXACT:
            return float(
                optimize.brentq(excess, inside, outside, xtol=abs(outside - inside) * 1e-3)
            )
        for turn in range(3):
            value = inside + (outside - inside) * excess(inside) / (
                excess(inside) - excess(outside)
            )
            if turn == 2 or min(-excess(inside), excess(outside)) < 0.15:
                break
            inside, outside = (value, outside) if excess(value) < 0 else (inside, value)
        return value

    def edge(self, side: int, threshold: float = THRESHOLD) -> float | None:
        """The outermost crossing of `threshold`; None if there is none within the search."""
        limit = self.value_of(self.problem.upper if side > 0 else self.problem.lower)
        inside = max(self.accepted(threshold), key=lambda value: side * value)
        stride = min(1.05 * self._expected_reach(inside), 1.0)
        growth = 0.2 if inside == self.centre and stride < 1 else 2
        while side * (limit - inside) > 1e-12:
            outside = limit if abs(limit - inside) <= stride else inside + side * stride
            if self.rise(outside) == math.inf and stride < 0.05:
                return None
            if self.rise(outside) == math.inf:
                stride /= 4
            elif self.rise(outside) < threshold:
                # A first step that falls just short needs only a little more.
                growth = growth if self.rise(outside) > 0.7 * threshold else 2
                inside, stride, growth = outside, min(growth * stride, _LONGEST_STRIDE), 2
            else:
                return self._crossing(inside, outside, threshold)
        return None

    def rival(self, ceiling: float) -> Point | None:
        """The best other local fit beyond a barrier, unless its rise is above `ceiling`."""
        rivals, dip = [], THRESHOLD / (2 if self.problem.tolerance < _EXACT else 1)
        for side in (-1, 1):
            barrier = 0.0
            for distance in sorted(side * v for v in self.solved if side * (v - self.centre) > 0):
                rise = self.rise(side * distance)
                barrier = max(barrier, rise if rise < math.inf else 0)
                if rise < min(barrier - dip, ceiling):
                    rivals.append(self.solved[side * distance])
        return min(rivals, key=lambda point: point.chi_square, default=None)


def region(profile: Profile, other: int) -> Vector:
    """Rows of (value, least, most) of another coordinate across their joint region.

    It is to first order in the other, and between the profile's points it is interpolated.
    """
    problem, best = profile.problem, profile.best
    if problem.tolerance < _EXACT:
        bounds = problem.lower[profile.axis], problem.upper[profile.axis]
        ends = [profile.edge(side, JOINT_THRESHOLD) for side in (-1, 1)]
        first, last = (
            bound if end is None else end for end, bound in zip(ends, bounds, strict=True)
        )
        for value in np.linspace(first, last, 15):
            profile.at(value)
    values = np.array(
        sorted(v for v, point in profile.solved.items() if point.chi_square < math.inf)
    )
    roots = np.sqrt([profile.rise(value) for value in values])
    middles = np.array([profile.solved[value].x[other] for value in values])
    for end in (0, -1) if values.size > 1 else ():
        if THRESHOLD / 2 < roots[end] ** 2 < JOINT_THRESHOLD:  # on to the joint threshold
            centre, far = np.searchsorted(values, profile.centre), 2.45 / roots[end]
            values[end] = values[centre] + far * (values[end] - values[centre])
            middles[end] = middles[centre] + far * (middles[end] - middles[centre])
            roots[end] = 2.45
    fine = np.interp(np.arange(0, values.size - 0.999, 0.01), np.arange(values.size), values)
    fine = np.clip(fine, problem.lower[profile.axis], problem.upper[profile.axis])
    inside = fine[np.interp(fine, values, roots) ** 2 <= JOINT_THRESHOLD]
    across = np.interp(np.cos(np.linspace(np.pi, 0, _REGION_POINTS)), [-1, 1], inside[[0, -1]])
    spare = np.maximum(JOINT_THRESHOLD - np.interp(across, values, roots) ** 2, 0)
    held = best._replace(jacobian=best.jacobian * (np.arange(best.x.size) != profile.axis))
    reach = Profile(problem, held, other)._expected_reach(float(best.x[other])) * np.sqrt(
        spare / THRESHOLD
    )
    limits = np.interp(across, values, middles) + np.outer([-1, 1], reach)
    return np.column_stack([across, *np.clip(limits, problem.lower[other], problem.upper[other])])
