"""Profile likelihood: how far one quantity can move, with all else refitted, before the fit fails.

A quantity is a weighted sum of the coordinates, such as one rate's logarithm or that of a product.
Its interval and the test of its bound are read off the same `Profile`, so they cannot disagree.

The stations of all profiles are solved together. Each starts from the two points that promise the
best fit there, out of one pool of all the points solved so far.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics import tails
from fitting._statistics.least_squares import Pins, covariances, minimize
from fitting._statistics.objective import Objective, Points
from fitting._statistics.sources import Floats, Space

REACH = tails.normal_at(0.025)
"""The end of a 95% interval lies so many standard errors from the best fit."""
JOINT_REACH = math.sqrt(tails.chi_square_at(0.05, 2))
"""The same for the 95% region of two quantities."""
FAR = 5.0
"""In standard errors. Points beyond are solved only roughly, and no result rests on them."""
_SCAN_SPACING = 1.25
_MOST_PASSES = 8
_CLEAR_GAIN = 0.3
"""In standard errors."""
_CAUTION = 0.5
"""Each coordinate is given this precision when a valley is followed, against long leaps."""


class Profile(NamedTuple):
    """Its stations are the best fits with the quantity held, in order of their values."""

    weights: Floats
    points: Points
    distances: Floats
    """Each station's from the best fit, in standard errors."""

    @property
    def values(self) -> Floats:
        return self.points.x @ self.weights

    def outermost(self, side: int, reach: float = REACH) -> int:
        """Return the last station within reach, below (-1) or above (1) the best fit."""
        within = np.flatnonzero(self.distances <= max(reach, self.distances.min()))
        return int(within[0 if side < 0 else -1])

    def end(self, side: int, reach: float = REACH) -> float | None:
        """Return the outermost crossing of `reach`, or None if there is none within the bounds."""
        inside = self.outermost(side, reach)
        pair = [inside, inside + side]
        if not 0 <= pair[1] < self.distances.size or self.distances[pair[1]] == math.inf:
            return None
        return float(np.interp(reach, self.distances[pair], self.values[pair]))

    @property
    def width(self) -> float:
        """The distance between the outermost stations that are accepted."""
        return float(np.ptp(self.values[[self.outermost(-1), self.outermost(1)]]))

    @property
    def is_clear_cut(self) -> bool:
        """Whether all stations that lie well outside a narrow interval are hopeless."""
        offsets = abs(self.values - self.values[self.distances.argmin()])
        return bool(self.width < 1 and (self.distances[offsets > _SCAN_SPACING] > 2 * FAR).all())

    @property
    def rival(self) -> tuple[float, Floats] | None:
        """The distance and the point of the best other optimum, behind a clear barrier."""
        place, rises, rivals = int(self.distances.argmin()), self.distances**2, []
        for outward in (np.arange(place, rises.size), np.arange(place, -1, -1)):
            outward = outward[rises[outward] < math.inf]
            barriers = np.maximum.accumulate(rises[outward])
            rivals += outward[rises[outward] < np.minimum(barriers - REACH**2, 4**2)].tolist()
        best = min(rivals, key=lambda row: rises[row], default=None)
        return None if best is None else (float(self.distances[best]), self.points.x[best])

    @property
    def null(self) -> int:
        """The best station that the hypothesis allows.

        That is the upper bound of a coordinate, or the nearest station that has a prediction. For a
        contrast it is 0, or anything beyond 0 as seen from the best fit.
        """
        if not is_contrast(self.weights):
            return int(np.flatnonzero(self.distances < math.inf)[-1])
        side = np.sign(self.values[self.distances.argmin()])
        is_allowed = side * self.values < 1e-3
        is_allowed[abs(self.values).argmin()] = True
        return int(np.flatnonzero(is_allowed)[self.distances[is_allowed].argmin()])

    @property
    def p(self) -> float:
        """It is under 0.05 exactly if the interval excludes the hypothesis.

        Halving it, as is usual on a boundary, would reject values that lie within the interval.
        """
        return 2 * tails.normal_p(self.distances[self.null])

    @property
    def p_of_lower_bound(self) -> float:
        """The same for the hypothesis that a coordinate is at its lower bound.

        If the model has no prediction there, the nearest station that has one stands in.
        """
        return 2 * tails.normal_p(self.distances[self.distances < math.inf][0])


def is_contrast(weights: Floats) -> bool:
    return bool(weights.min() < 0)


def _is_tested(weights: Floats, space: Space) -> bool:
    return np.count_nonzero(weights) == 1 and bool(weights[space.tested_axes].any())


def _range_of(weights: Floats, space: Space) -> tuple[float, float]:
    corners = np.array([space.lower, space.upper]) * weights
    return float(corners.min(axis=0).sum()), float(corners.max(axis=0).sum())


def _first_values(weights: Floats, space: Space, best: Points, scans: bool) -> Floats:
    """Return both bounds, the ends to first order, and with `scans` values all the way between."""
    lowest, highest = _range_of(weights, space)
    covariance = covariances(best.curvature[0], space.lower == space.upper, _CAUTION)
    reach = math.sqrt(weights @ covariance @ weights) * np.array([-3, -REACH, REACH, 3])
    scan = np.linspace(lowest, highest, 2 + scans * int((highest - lowest) / _SCAN_SPACING))
    near = np.append(best.x[0] @ weights + reach, [0.0] * is_contrast(weights))
    return np.unique(np.append(scan, np.clip(near, lowest, highest)))


def _further_values(profile: Profile, tolerance: float) -> Iterator[float]:
    """Yield values that place the ends more closely, and fill the gaps where the fit is fair."""
    values, distances = profile.values, profile.distances
    for side in (-1, 1):
        inside = profile.outermost(side)
        if not 0 <= inside + side < values.size:
            continue
        near, far = distances[[inside, inside + side]]
        gap = values[inside + side] - values[inside]
        is_placed = min(REACH - near, far - REACH) < math.sqrt(tolerance) and far < math.inf
        if not is_placed and abs(gap) > (0.1 if far == math.inf else 1e-5):
            # Staying off the ends keeps a strongly curved profile from stalling the search.
            share = np.clip((REACH - near) / (far - near), 0.1 if far > FAR else 0.01, 0.99)
            yield float(values[inside] + gap * (0.5 if far == math.inf else share))
    for left in range(values.size - 1):
        (lower, higher), gap = sorted(distances[left : left + 2]), values[left + 1] - values[left]
        if lower < 3 and higher > lower + 1.5 and gap > (0.1 if higher == math.inf else 1e-4):
            # A wide gap is halved again and again, down to the scale of its better side.
            near = left + int(distances[left] > lower)
            scale = max(abs(values[near] - values[distances.argmin()]) / 2, gap / 64)
            shares = 0.5 ** np.arange(1, max(math.log2(gap / scale), 1) + 0.5)
            yield from values[near] + (gap if near == left else -gap) * shares


def _starts(
    weights: Floats, values: Floats, pool: Points, spreads: Floats
) -> tuple[Floats, Floats]:
    """Return up to two starts for each value, and the value of each start.

    Each point of the pool is moved along its valley, whose slope says how well it would then fit.
    """
    directions = spreads @ weights
    variances = np.maximum(directions @ weights, 1e-12)
    leaps = values[:, None] - pool.x @ weights
    promises = pool.chi_square + leaps**2 / variances
    moved = pool.x + np.clip(leaps[..., None] * directions / variances[:, None], -3, 3)
    moved += (values[:, None] - moved @ weights)[..., None] * weights / (weights @ weights)
    rows = np.arange(values.size)
    first = moved[rows, promises.argmin(axis=1)]
    promises[abs(moved - first[:, None]).max(axis=2) < 0.5] = math.inf
    second, has_second = moved[rows, promises.argmin(axis=1)], promises.min(axis=1) < math.inf
    return np.vstack([first, second[has_second]]), np.append(values, values[has_second])


def _with_benefit_of_distance(values: Floats, distances: Floats, centre: float) -> Floats:
    """Exclude a fit that lies over twice as far out as the nearest end only at three errors.

    It is in a valley or on a plateau of its own. To be wrong about that is to be far wrong, and the
    choice leans on the tails of the priors. A profile that rises as a parabola is not changed.
    """
    rises = distances**2
    for side in (-1, 1):
        offsets = side * (values - centre)
        outward = np.flatnonzero(offsets > -1e-4)[
            ::side
        ]  # A like station may replace the best fit.
        last = int(np.argmax(distances[outward] > REACH))
        if last and distances[outward[last]] < math.inf:
            pair = outward[last - 1 : last + 1]
            reach = np.interp(REACH, distances[pair], offsets[pair])
            lacking = np.clip((REACH * offsets / reach) ** 2 - rises, 0, 3**2 - REACH**2)
            rises = np.where(offsets > 2 * reach, np.maximum(rises - lacking, rises / 4), rises)
    return np.sqrt(rises)


def _lowest_at_each_value(weights: Floats, points: Points) -> Points:
    by_fit = points.take(np.argsort(points.chi_square, kind="stable"))
    return by_fit.take(np.unique((by_fit.x @ weights).round(5), return_index=True)[1])


def _with_station(profile: Profile, station: Points, distance: float, discount: float) -> Profile:
    """Add an accepted station, and take its `discount` off the squares of the distances beyond."""
    value = float(station.x[0] @ profile.weights)
    side = int(np.sign(value - profile.values[profile.distances.argmin()]))
    if not side or side * (profile.values[profile.outermost(side)] - value) > -1e-4:
        return profile
    discounted = np.sqrt(np.maximum(profile.distances**2 - discount, distance**2))
    distances = np.where(side * (profile.values - value) > 0, discounted, profile.distances)
    order = np.argsort(np.append(profile.values, value), kind="stable")
    points = Points.joined([profile.points, station]).take(order)
    return Profile(profile.weights, points, np.append(distances, distance)[order])


def _agreeing_with_tests(
    profiles: list[Profile], space: Space, objective: Objective, best: Points
) -> list[Profile]:
    """Where a tested bound is not rejected, let every interval hold the best fit at that bound.

    A bound may be accepted only with the benefit of its distance, which the others then get too.
    """
    for tested in [profile for profile in profiles if _is_tested(profile.weights, space)]:
        for row in (0, -1):
            station, distance = tested.points.take(row), float(tested.distances[row])
            if distance < REACH:
                discount = float(objective.distances(station, best)[0]) ** 2 - distance**2
                profiles = [_with_station(p, station, distance, discount) for p in profiles]
    return profiles


def profiles_of(
    objective: Objective,
    space: Space,
    quantities: Sequence[Floats],
    pool: Points,
    tolerance: float,
    scans: Sequence[bool] | None = None,
) -> list[Profile]:
    """Profile each quantity. The `pool` holds solved points, of which the first is the best fit.

    `scans` says for each quantity whether it is tried over its whole range. By default none is.
    """
    best, tolerance = pool.take(0), max(tolerance, 1e-3)
    stations, n_seen = [best] * len(quantities), 1
    wanted = [
        _first_values(w, space, best, bool(scans and scans[n])) for n, w in enumerate(quantities)
    ]
    for _ in range(_MOST_PASSES):
        fair = pool.take(np.flatnonzero(pool.chi_square < math.inf))
        spreads = covariances(fair.curvature, space.lower == space.upper, _CAUTION)
        parts = [_starts(*pair, fair, spreads) for pair in zip(quantities, wanted, strict=True)]
        starts, values = map(np.concatenate, zip(*parts, strict=True))
        owners = np.repeat(range(len(parts)), [len(part[0]) for part in parts])
        pins = Pins(np.array(quantities)[owners], values)
        hopeless = best.chi_square[0] + FAR**2
        found = minimize(
            objective, space, starts, tolerance, pins=pins, hopeless=hopeless, effort=0.3
        ).points
        pool, profiles = Points.joined([pool, found]), []
        good = pool.take(n_seen + np.flatnonzero(pool.chi_square[n_seen:] < hopeless))
        n_seen = len(pool.x)
        for number, weights in enumerate(quantities):
            together = Points.joined(
                [stations[number], found.take(np.flatnonzero(owners == number))]
            )
            stations[number] = _lowest_at_each_value(weights, together)
            distances = objective.distances(stations[number], best)
            if _is_tested(weights, space):  # An emulator's doubt must not reject a hypothesis.
                bounds = objective.assured(stations[number].take([0, -1]))
                distances[[0, -1]] = objective.distances(bounds, best)
            values = stations[number].x @ weights
            distances = _with_benefit_of_distance(values, distances, best.x[0] @ weights)
            profiles.append(Profile(weights, stations[number], distances))
        profiles = _agreeing_with_tests(profiles, space, objective, best)
        spreads = covariances(good.curvature, space.lower == space.upper, _CAUTION)
        wanted = [
            np.array([*_further_values(profile, tolerance), *_outdone(profile, good, spreads)])
            for profile in profiles
        ]
        if not any(values.size for values in wanted):
            break
    return profiles


def _outdone(profile: Profile, good: Points, spreads: Floats) -> Iterator[float]:
    """Yield the values at which some `good` points, just found, promise a clearly better fit.

    They lie in a valley that was not known when the profile's stations there were solved.
    """
    values, floor = good.x @ profile.weights, profile.points.chi_square.min()
    rises = np.sqrt(np.maximum(good.chi_square - floor, 0))
    known = np.sqrt(np.minimum(profile.points.chi_square - floor, 1e12))
    after = np.clip(np.searchsorted(profile.values, values - 1e-5), 1, known.size - 1)
    gains = np.minimum(known[after - 1], known[after]) - rises
    if gains.max(initial=0) > _CLEAR_GAIN:
        yield values[gains.argmax()]
    errors = np.sqrt(np.maximum(spreads @ profile.weights @ profile.weights, 1e-12))
    promises = (rises + abs(profile.values[:, None] - values) / errors).min(axis=1, initial=FAR)
    yield from profile.values[(promises < FAR) & (promises < known - _CLEAR_GAIN)]
