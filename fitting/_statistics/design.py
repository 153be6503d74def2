"""Choosing where to simulate: first all over, then wherever a conclusion rests on a guess."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._statistics.emulator import Emulator
from fitting._statistics.families import Family
from fitting._statistics.least_squares import VAGUE_PRECISION, covariances
from fitting._statistics.local import View
from fitting._statistics.objective import Objective, Points
from fitting._statistics.profiles import FAR, REACH, Profile
from fitting._statistics.sources import Floats, RunRequest, Simulation, Source, Space

SURE = 0.1
"""The variance, in chi-square, that an emulator's error may have at a point that decides a result.

It is a sum over all directions, of which only one moves any given estimate.
"""
_RUNS_PER_PRECISION = 4
"""The precision wanted at one point is spread over about so many runs, which give slopes too."""
_SURVEYED_PER_AXIS = 12
_SHARE_AT_LOWER_BOUND = 0.12
"""Of the survey, for a tested coordinate. Its plausible range ends far above that hypothesis."""
_MOST_RUNS_PER_ROUND = 40
"""For one source. The key points move with these, so more would often be wasted."""
_INSISTENCE = 25
"""By this factor the doubt of a bound is to fall, if only that doubt keeps it from rejection."""
_MOST_CANDIDATES = 500
"""A round's runs are chosen from so many key points, which are the least sure."""


def surveyed_points(
    space: Space, source: Source, rng: np.random.Generator, effort: float = 1, fewest: int = 0
) -> Floats:
    """Spread points evenly over the plausible range of the source's axes.

    Each is the farthest from all earlier ones, out of twice as many random candidates. The start is
    the first of these, if it is plausible.
    """
    lowest, highest = space.plausible
    varied = [axis for axis in source.axes if lowest[axis] < highest[axis]]
    count = 2 + sum(_SURVEYED_PER_AXIS if axis in space.free_axes else 2 for axis in varied)
    count = max(round(effort * count), fewest)
    candidates = np.tile(space.start, (min(100 * count, 10_000), 1))
    shares = rng.random((len(candidates) - 1, len(varied)))
    candidates[1:, varied] = lowest[varied] + shares * (highest - lowest)[varied]
    for axis in set(varied) & set(space.tested_axes):
        is_at_bound = rng.random(len(candidates) - 1) < _SHARE_AT_LOWER_BOUND
        candidates[1:, axis][is_at_bound] = space.lower[axis]
        # The hypothesis in its pure form, with all that is held as stated, can be a narrow valley.
        pure = 1 + np.flatnonzero(is_at_bound)[::2]
        candidates[pure[:, None], space.uncertain_axes] = space.start[space.uncertain_axes]
    candidates = np.clip(candidates, space.lower, space.upper)
    candidates = candidates[
        np.argsort(source.implausibility(candidates), kind="stable")[: 2 * count]
    ]
    chosen, distances = [0], np.full(len(candidates), math.inf)
    while len(chosen) < count:
        to_latest = np.linalg.norm(candidates - candidates[chosen[-1]], axis=1)
        distances = np.minimum(distances, to_latest)
        chosen.append(int(distances.argmax()))
    return candidates[chosen]


class Doubt(NamedTuple):
    """How much the emulators' errors matter to an objective."""

    emulators: Mapping[int, Emulator]
    worths: Mapping[int, Floats]
    """By source, the chi-square that an error of one unit in each component makes."""

    @classmethod
    def of(
        cls, objective: Objective, sources: Sequence[Source], space: Space, x: Floats
    ) -> "Doubt":
        absorbers = objective.jacobian(x)[:, space.uncertain_axes]
        precision = absorbers.T @ absorbers + VAGUE_PRECISION * np.eye(absorbers.shape[1])
        absorbers = absorbers @ np.linalg.inv(np.linalg.cholesky(precision)).T
        emulators, worths = {}, {}
        for number, (source, emulator) in enumerate(
            zip(sources, objective.predictors, strict=True)
        ):
            if not isinstance(source, Simulation) or not isinstance(emulator, Emulator):
                continue
            # An error counts mostly as far as the uncertain coordinates cannot absorb it.
            samples = emulator.deviations[:64].T
            responses = objective.responses(number, x, np.hstack([emulator.loadings, samples]))
            absorbed = sum(absorbers[objective.rows[n]].T @ part for n, part in responses.items())
            whole = (np.vstack(list(responses.values())) ** 2).sum(axis=0)
            squares = 1.02 * whole - np.sum(absorbed**2, axis=0) + 1e-300
            worth, of_samples = np.split(squares, [emulator.amplitudes.size])
            # The components are themselves made of noisy runs. By comparison with large runs, that
            # passes on about a fifth of the noise, even in directions that none of them stands for.
            # It averages out as the error of a middling component does.
            worth[np.argsort(emulator.amplitudes)[worth.size // 2]] += of_samples.mean() / 5
            # Data that are more precise than any affordable run get the rest as an error.
            most = _RUNS_PER_PRECISION * SURE * source.largest_run
            emulators[number], worths[number] = emulator, worth * min(most / worth.sum(), 1)
        return cls(emulators, worths)

    def only(self, sources: Sequence[int]) -> "Doubt":
        return self._replace(worths={n: worth for n, worth in self.worths.items() if n in sources})

    def by_component(self, source: int, points: Floats) -> Floats:
        return self.emulators[source].variances(points) * self.worths[source]

    def at(self, points: Floats) -> Floats:
        """Return the largest of any one source, since each is made sure on its own."""
        totals = [self.by_component(source, points).sum(axis=1) for source in self.worths]
        return np.asarray(np.max([np.zeros(len(points)), *totals], axis=0))


class KeyPoints(NamedTuple):
    """The points that the conclusions of a round rest on. The first is the best fit."""

    x: Floats
    allowed: Floats
    """The variance that each may have, in chi-square."""
    is_decisive: NDArray[np.bool_]
    """The others only might turn out to fit well."""


def key_points(
    objective: Objective,
    space: Space,
    minima: Points,
    profiles: Sequence[Profile],
    tests: Sequence[Points],
    rng: np.random.Generator,
    insists: bool,
) -> KeyPoints:
    """Return every minimum and station, and points around the best fit, the ends and the tests.

    Those around them show whether the other coordinates could make the fit there any better.
    If the search `insists`, it wants more runs at a tested bound that looks hopeless, but which the
    emulator is too unsure of to reject. Otherwise such a bound stays within the interval.
    """
    floor = (minima.residuals[0] ** 2).sum()

    def distances(points: Points) -> Floats:
        return np.asarray(np.sqrt(np.maximum((points.residuals**2).sum(axis=1) - floor, 0)))

    def allowed(points: Points, share: float) -> Floats:
        """An error of this share of a point's distance from an interval's end changes nothing."""
        return np.maximum(SURE, (share * np.maximum(distances(points) - REACH, 0)) ** 2)

    def slack(points: Points) -> Floats:
        """The end of an interval that spans several units need not be placed as finely."""
        return np.asarray(1 + abs(points.x - minima.x[0])[:, space.free_axes].max(axis=1) ** 2)

    def possible(parts: Sequence[Points]) -> Points:
        points = Points.joined(parts)
        return points.take(np.flatnonzero(points.chi_square < math.inf))

    ends = [p.points.take(p.outermost(side)) for p in profiles for side in (-1, 1)]
    centres = possible([minima.take(0), *ends, *tests])
    counts = np.append(min(2 * space.start.size, 30), np.full(len(centres.x) - 1, 5))
    parents, n_axes = np.repeat(range(counts.size), counts), space.start.size
    roots = np.linalg.cholesky(covariances(centres.curvature, np.zeros(n_axes, bool), 3))
    scatter = (roots[parents] @ rng.normal(size=(parents.size, n_axes, 1)))[..., 0]
    around = objective.evaluate(np.clip(centres.x[parents] + scatter, space.lower, space.upper))
    to_bounds = np.minimum(space.upper - centres.x, centres.x - space.lower)
    is_tested = (to_bounds[:, space.tested_axes] < 1e-3).any(axis=1)
    of_centres = np.maximum(allowed(centres, 0.3), SURE * slack(centres).clip(max=10))
    # A test's outcome is at stake only where its station is about as far out as an end.
    to_verdict = abs(distances(centres) - REACH)
    of_centres[is_tested] = np.maximum(SURE, (0.3 * to_verdict[is_tested]) ** 2)
    of_centres[0] = SURE
    of_around = np.maximum(10 * of_centres[parents], allowed(around, 0.3))

    # An interval must not end only because the emulator is in doubt of what lies beyond.
    rows = ((p, p.outermost(side) + side) for p in profiles for side in (-1, 1))
    beyond = possible(
        [minima.take(0), *(p.points.take(n) for p, n in rows if 0 <= n < len(p.points.x))]
    )
    visited = possible([minima, *(profile.points for profile in profiles)])
    of_beyond = np.maximum(allowed(beyond, 0.5), SURE * slack(beyond).clip(2, 10))
    of_visited = np.maximum(allowed(visited, 1), 1)
    is_excluded = objective.assured(centres).chi_square > floor + FAR**2
    if insists and objective.doubt:
        is_at_stake = is_tested & ~is_excluded & (distances(centres) > FAR)
        of_centres[is_at_stake] = objective.doubt.at(centres.x[is_at_stake]) / _INSISTENCE
    of_centres[is_excluded] = 1e100
    of_beyond[objective.assured(beyond).chi_square > floor + FAR**2] = 1e100
    return KeyPoints(
        np.vstack([centres.x, around.x, beyond.x, visited.x]),
        np.concatenate([of_centres, of_around, of_beyond, of_visited]),
        np.repeat(
            [True, False, True, False], [len(part.x) for part in (centres, around, beyond, visited)]
        ),
    )


def rivals_of_a_misfit(unwidened: View, widened: View) -> KeyPoints:
    """Return the points that might fit well after all, though the best fit so far is poor.

    The search may be in the wrong valley, which wider errors would hide. So the points are judged
    without those, and the emulator gets less credit for ruling them out.
    """
    x = np.vstack([widened.minima.x, *(profile.points.x for profile in widened.profiles)])
    rises = unwidened.objective.evaluate(x).chi_square - unwidened.minima.chi_square[0]
    distances = np.sqrt(rises.clip(0, 1e100))
    allowed = np.where(distances < 3 * FAR, np.maximum(0.1 * distances, 0.5) ** 2, 1e100)
    return KeyPoints(x, allowed, np.zeros(len(x), bool))


def _greedy_rows(covariance: Floats, aims: Floats, noise: Floats, most: float) -> list[int]:
    """Choose runs one by one, each where it most lowers the variances that are still too large.

    A Gaussian process says how sure it would be after a run without needing that run's outcome,
    so a whole round can be chosen before anything is simulated.
    """
    chosen: list[int] = []
    while len(chosen) < most and (is_unsure := np.diag(covariance) > aims).any():
        totals = np.diag(covariance) + noise
        # Weighing by the present variances keeps one remote point from taking every run.
        gains = (is_unsure / np.maximum(np.diag(covariance), aims)) @ covariance**2 / totals
        row = int(gains.argmax())
        covariance = covariance - np.outer(covariance[row], covariance[row]) / totals[row]
        chosen.append(row)
    return chosen


class Needs(NamedTuple):
    """What some sources lack."""

    requests: list[RunRequest]
    shortfall: float
    """The largest ratio of a decisive point's doubt to the one that it may have."""
    exploring: float
    """The same for the points that only might turn out to fit well."""
    usual_sizes: dict[int, float]
    """By source, of a run near the best fit."""


def needs_of(family: Family, doubt: Doubt, points: Mapping[int, KeyPoints], zeal: float) -> Needs:
    """`points` are each member's. The runs aim to make each `zeal` times as sure as it must be."""
    source, members = family.members[family.first], list(family.members)
    x, allowed, is_decisive = map(np.concatenate, zip(*(points[n] for n in members), strict=True))
    counts = [len(points[number].x) for number in members]
    owners, bests = np.repeat(members, counts), np.cumsum(counts) - counts
    variances = np.vstack([doubt.by_component(number, points[number].x) for number in members])
    totals, worths = variances.sum(axis=1), np.array([doubt.worths[n].sum() for n in members])
    # The wells of a plate share the emulator's error, so it does not average out over them.
    zeal *= max(family.effort**2 / 4, 1)
    # One round need not do more than cut a doubt down thirtyfold, since the points will move.
    aims = np.maximum(allowed / zeal, totals / 30)
    sizes = np.repeat(worths, counts) / (_RUNS_PER_PRECISION * aims * source.smallest_run)
    sizes = source.smallest_run * np.maximum(sizes.round(), 1).astype(int)

    component = int((variances / aims[:, None]).sum(axis=0).argmax())
    rows = np.sort(np.argsort(-totals / allowed, kind="stable")[:_MOST_CANDIDATES])
    candidates = np.array([family.moved(x[row], owners[row], family.first) for row in rows])
    covariance = doubt.emulators[family.first].covariance(candidates, component)
    of_component = np.diag(covariance).clip(1e-300) * (aims / np.maximum(totals, 1e-9))[rows]
    most = _MOST_RUNS_PER_ROUND * family.effort
    chosen = rows[_greedy_rows(covariance, of_component, 1 / sizes[rows], most)]
    requests = [RunRequest(int(owners[row]), x[row], int(sizes[row])) for row in chosen]
    for row in bests[np.argsort(-totals[bests])][: round(family.effort**2)]:
        if totals[row] > SURE:
            size = max(int(sizes[row]), source.telling_run)
            requests.append(RunRequest(int(owners[row]), x[row], size))
    shortfalls = totals / allowed
    usual_sizes = np.maximum(worths / (_RUNS_PER_PRECISION * SURE), source.smallest_run)
    return Needs(
        requests,
        float(shortfalls[is_decisive].max()),
        float(shortfalls[~is_decisive].max(initial=0)),
        dict(zip(members, usual_sizes.tolist(), strict=True)),
    )
