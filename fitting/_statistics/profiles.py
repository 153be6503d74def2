"""Profile likelihood: how far one quantity can move, with all else refitted, before the fit fails.

A quantity's interval, the test of its upper bound and any second optimum are all read off the same
`Profile`, so they cannot disagree.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics import tails
from fitting._statistics.errors import Errors
from fitting._statistics.least_squares import Array, Point, Problem, minimize

THRESHOLD = float(tails.chi_square_at(0.05, 1))
JOINT_THRESHOLD = float(tails.chi_square_at(0.05, 2))

_SCAN_SPACING = 1.5
"""Between the stations of a scan. In a rho, this moves the predictions by a factor of two."""
HIGHEST_BARRIER = 15 * THRESHOLD
"""A scan ends at this rise, unless distant optima are possible."""
HIGHEST_RIVAL = 5 * THRESHOLD
"""A second optimum up to this rise is reported, since other errors could make it the best."""
_LONGEST_STRIDE = 2.5
"""A factor of 12 in a rate. A longer stride could step over an interval's end unseen."""
_MOST_REFINEMENTS = 10
_OTHER_VALLEY = 1.0
"""A point this far from where a valley leads may lie in another. In a rate it is a factor of e."""


class Station(NamedTuple):
    """The best fit with the profiled quantity held at `value`."""

    value: float
    point: Point
    rise: float

    def remoteness(self, best: Point) -> float:
        """Return the rise, unless Student's t has flattened that to under half the plain one."""
        return max(self.rise, (self.point.chi_square - best.chi_square) / 2)


class Profile(NamedTuple):
    stations: list[Station]
    """In order of their values."""
    low: Station | None = None
    high: Station | None = None
    """The outermost crossings of `THRESHOLD`, or None if there is none within the bounds."""
    detours: Sequence[Station] = ()
    """Where a scan's further starts led, whether or not that was a better fit."""

    @property
    def best(self) -> Station:
        return min(self.stations, key=lambda station: station.point.chi_square)

    @property
    def accepted(self) -> list[Station]:
        return [station for station in self.stations if station.rise < THRESHOLD]

    @property
    def good_fits(self) -> list[Point]:
        """Every accepted point, even if another valley fits better at the same value."""
        found = (*self.stations, *self.detours)
        return [station.point for station in found if station.rise < THRESHOLD]

    @property
    def p_at_upper_bound(self) -> float:
        """The p-value of a scanned bound. It is under 0.05 exactly if the interval excludes it.

        Halving it, as is usual on a boundary, would reject values that lie within the interval.
        """
        return tails.chi_square_p(self.stations[-1].rise, 1)

    @property
    def rival(self) -> Station | None:
        """The best local optimum that a barrier separates from the best fit."""
        place = [station.value for station in self.stations].index(self.best.value)
        rivals = []
        for outward in (self.stations[place + 1 :], self.stations[:place][::-1]):
            barrier = 0.0
            for station in (station for station in outward if station.rise < math.inf):
                barrier = max(barrier, station.rise)
                if station.rise < min(barrier - THRESHOLD, HIGHEST_RIVAL):
                    rivals.append(station)
        return min(rivals, key=lambda station: station.point.chi_square, default=None)


class Profiler:
    """Works out the profile of one coordinate of one problem, and remembers the stations solved."""

    def __init__(
        self, problem: Problem, errors: Errors, axis: int, known: Iterable[Station] = ()
    ) -> None:
        self.problem, self.errors, self.axis = problem, errors, axis
        self.lowest, self.highest = float(problem.lower[axis]), float(problem.upper[axis])
        self.centre = float(errors.best.x[axis])
        self._stations = {station.value: station for station in known}
        self._stations[self.centre] = Station(self.centre, errors.best, 0.0)

    def _problem_at(self, value: float) -> Problem:
        return self.problem.holding(self.axis, value)

    def _valley_direction(self, point: Point) -> Array:
        """Return how all coordinates follow this one at their optimum, to first order."""
        follows = (point.x > self.problem.lower) & (point.x < self.problem.upper)
        follows[self.axis] = False
        others = point.jacobian[:, follows]
        damped = others.T @ others + 0.1 * np.eye(others.shape[1])
        direction = np.zeros(point.x.size)
        direction[follows] = -np.linalg.solve(damped, others.T @ point.jacobian[:, self.axis])
        direction[self.axis] = 1
        return direction

    def _along_valley(self, station: Station, value: float) -> Array:
        step = self._valley_direction(station.point) * (value - station.value)
        return station.point.x + np.clip(step, -2 * _LONGEST_STRIDE, 2 * _LONGEST_STRIDE)

    def _solve(self, value: float, start: Array) -> Point:
        hopeless = 2 * self.errors.best.chi_square + 2 * HIGHEST_BARRIER
        return minimize(self._problem_at(value), start, hopeless).point

    def _nearest(self, value: float) -> Station:
        possible = (station for station in self._stations.values() if station.rise < math.inf)
        return min(possible, key=lambda station: abs(station.value - value))

    def at(self, value: float, start: Array | None = None) -> Station:
        """Solve a station, from `start` or else by following the valley from the nearest one."""
        known = self._stations.get(value)
        if known is not None and start is None:
            return known
        nearest = self._nearest(value)
        point = self._solve(value, self._along_valley(nearest, value) if start is None else start)
        if point.chi_square == math.inf:
            point = self._solve(value, nearest.point.x)
        if known is None or point.chi_square < known.point.chi_square:
            self._stations[value] = Station(value, point, self.errors.rise(point))
        return self._stations[value]

    @property
    def profile(self) -> Profile:
        return Profile([self._stations[value] for value in sorted(self._stations)])

    def scan(self, may_have_distant_optima: bool, landmarks: Sequence[Array]) -> Profile:
        """Walk the valley both ways in search of other good fits, and visit the upper bound.

        The valley of the best fit need not be the lowest one elsewhere, so the scan also starts
        afresh from each of the `landmarks`.
        """
        grid = np.append(np.arange(self.highest, self.lowest, -_SCAN_SPACING), self.lowest)
        for outward in (grid[grid < self.centre], grid[grid > self.centre][::-1]):
            values = outward.tolist()
            while values:
                is_barrier = self.at(values.pop(0)).remoteness(self.errors.best) >= HIGHEST_BARRIER
                if is_barrier and not may_have_distant_optima:
                    break
                if is_barrier and len(values) > 1:  # Every other station will do on high ground.
                    values.pop(0)
        self.at(self.highest)
        starts = (np.clip(x, self.problem.lower, self.problem.upper) for x in landmarks)
        detours = [self._detour(float(start[self.axis]), start) for start in starts]
        detours += self._walk_back(-1) + self._walk_back(1)
        # With precise data, a valley can be narrower than the spacing.
        for _ in range(_MOST_REFINEMENTS):
            for pair in itertools.pairwise(self.profile.stations):
                if (dip := self._dip_between(*pair)) is not None:
                    self.at(dip)
        return self.profile._replace(detours=detours)

    def _detour(self, value: float, start: Array) -> Station:
        """Solve a station from another start too. Keep the better fit, and return the new one."""
        known, point = self.at(value), self._solve(value, start)
        found = Station(value, point, self.errors.rise(point))
        if point.chi_square < known.point.chi_square:
            self._stations[value] = found
        return found

    def _walk_back(self, side: int) -> list[Station]:
        """Wherever two neighbours lie in different valleys, continue the first into the second.

        A walk stays in its valley for a while after another has become the lower one.
        """
        detours = []
        for first, second in itertools.pairwise(sorted(self._stations)[::side]):
            if self._stations[first].rise < math.inf:
                start = self._along_valley(self._stations[first], second)
                start = np.clip(start, self.problem.lower, self.problem.upper)
                if abs(start - self._stations[second].point.x).max() > _OTHER_VALLEY:
                    detours.append(self._detour(second, start))
        return detours

    def _dip_between(self, first: Station, second: Station) -> float | None:
        """Return where the residuals would fit well, if they went straight from one to the next."""
        if not all(THRESHOLD < station.rise < math.inf for station in (first, second)):
            return None
        line = second.point.residuals - first.point.residuals
        share = -float(first.point.residuals @ line) / max(float(line @ line), 1e-300)
        at_dip = first.point.chi_square - share**2 * float(line @ line)
        at_ends = min(first.point.chi_square, second.point.chi_square)
        if 0 < share < 1 and at_dip < (at_ends + self.errors.best.chi_square) / 2:
            return first.value + (second.value - first.value) * min(max(share, 0.2), 0.8)
        return None

    def interval(self, good_fits: Iterable[Point] = ()) -> Profile:
        """Find both ends. The outermost of some `good_fits` may lie in another valley."""
        ordered = sorted(good_fits, key=lambda point: point.x[self.axis])
        for point in ordered[:1] + ordered[-1:]:
            self.at(float(point.x[self.axis]), point.x)
        low, high = self.end(-1), self.end(1)
        return self.profile._replace(low=low, high=high)

    def expected_half_width(self, point: Point) -> float:
        """Return the distance over which the rise would reach `THRESHOLD`, to first order."""
        line = point.jacobian @ self._valley_direction(point)
        slope = max(float(np.linalg.norm(line)), 1e-9)
        return max(self.errors.half_width(line / slope) / slope, 1e-9) if line.any() else math.inf

    def end(self, side: int, threshold: float = THRESHOLD) -> Station | None:
        """Return the outermost crossing of `threshold` below (-1) or above (1) the best fit."""
        limit = self.highest if side > 0 else self.lowest
        accepted = (station for station in self._stations.values() if station.rise < threshold)
        inside = max(accepted, key=lambda station: side * station.value)
        stride = min(1.1 * self.expected_half_width(inside.point), 1.0)
        while side * (limit - inside.value) > 1e-12:
            is_last = abs(limit - inside.value) <= stride
            value = limit if is_last else inside.value + side * stride
            outside = self._beyond(inside, value, threshold)
            if outside.rise == math.inf and stride < 0.05:
                return None  # The model has no predictions beyond here.
            if outside.rise == math.inf:
                stride /= 4
            elif outside.rise < threshold:
                inside, stride = outside, min(2 * stride, _LONGEST_STRIDE)
            else:
                return self._crossing(inside, outside, threshold)
        return None

    def fill_range(self, threshold: float, n_stations: int) -> tuple[float, float]:
        """Solve evenly spaced stations between the crossings of `threshold`, and return those two.

        Without a crossing on one side, the range reaches the bound there.
        """
        low, high = (self.end(side, threshold) for side in (-1, 1))
        first = self.lowest if low is None else low.value
        last = self.highest if high is None else high.value
        for value in np.linspace(first, last, n_stations).tolist():
            self.at(value)
        return first, last

    def _beyond(self, inside: Station, value: float, threshold: float) -> Station:
        """Solve a station, and let it be rejected only if the valley of `inside` fails there too.

        The nearest station may lie in a worse valley, which would end the interval too soon.
        """
        follows_inside = self._nearest(value) is inside
        station = self.at(value)
        if follows_inside or station.rise < threshold:
            return station
        return self.at(value, self._along_valley(inside, value))

    def _crossing(self, inside: Station, outside: Station, threshold: float) -> Station:
        """The root of the rise is close to linear, so false position needs few stations."""

        def excess(station: Station) -> float:
            return math.sqrt(min(station.rise, 1e12)) - math.sqrt(threshold)

        for _ in range(2 * _MOST_REFINEMENTS):
            share = excess(inside) / (excess(inside) - excess(outside))
            value = inside.value + (outside.value - inside.value) * share
            nearer = min(inside, outside, key=lambda station: abs(excess(station)))
            if abs(excess(nearer)) < math.sqrt(self.problem.tolerance):
                break
            # Staying off the ends keeps a strongly curved profile from stalling the search.
            share = min(max(share, 0.03), 0.97)
            tried = inside.value + (outside.value - inside.value) * share
            middle = self._beyond(inside, tried, threshold)
            inside, outside = (middle, outside) if excess(middle) < 0 else (inside, middle)
        return Station(value, nearer.point, threshold)


def profiles_of(
    problem: Problem, errors: Errors, scans: Mapping[int, Profile], axes: Sequence[int]
) -> dict[int, Profile]:
    """Find the interval of each of the axes, through every valley that the scans have found."""
    profiles, good_fits = {}, list[Point]()
    for axis in sorted(axes, key=lambda axis: axis not in scans):
        known = scans[axis].stations if axis in scans else []
        profiles[axis] = Profiler(problem, errors, axis, known).interval(good_fits)
        if axis in scans:
            profiles[axis] = profiles[axis]._replace(detours=scans[axis].detours)
            good_fits += profiles[axis].good_fits
    return profiles
