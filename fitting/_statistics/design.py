"""Choosing where to simulate next: wherever a conclusion leans on an unsure emulator."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics.emulator import Emulator
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Space
from fitting._statistics.sources import Job, Simulation

_SIMULATED_PER_MEASURED = 40
"""Monte Carlo error then adds 2.5% to a variance, and moves an interval by 8% of its half width."""
_RUNS_PER_PRECISION = 8
"""The precision wanted at one point is spread over about so many runs, which give slopes too."""
_DECISIVE_RISE = 6.0
"""Up to about this rise in chi-square, a point can decide an interval or a verdict."""
_SLOPE_SLACK = 8.0
"""A point one step aside serves only for a slope, so its variance may be this much larger."""
_CLOSE_ENOUGH = 1.4
"""Key points move a little with each new run, so a variance this far above its aim is accepted."""
_MOST_RUNS_PER_ROUND = 48
MOST_RUNS = 320
"""For one source. The emulator's cost grows as the cube of this."""


class KeyPoint(NamedTuple):
    """A point that a conclusion rests on."""

    x: Array
    rise: float
    """How much worse it fits than the best, as a chi-square."""
    needs_slopes: bool
    """Whether the conclusion also needs the predictions around it."""


class Request(NamedTuple):
    jobs: list[Job]
    shortfall: float
    """The largest ratio of a key point's variance to the one that it should have."""


def first_jobs(number: int, source: Simulation, start: Array, space: Space) -> list[Job]:
    """Ask for two runs at the start, and one a step away along each coordinate."""
    points = [start, start]
    for axis in source.axes:
        point, step = start.copy(), space.steps[axis]
        point[axis] += step if point[axis] + step <= space.upper[axis] else -step
        points.append(np.clip(point, space.lower, space.upper))
    return [Job(number, x, source.smallest_run, i) for i, x in enumerate(points)]


def wanted_precision(source: Simulation, measured_samples: float) -> float:
    """Return the number of samples to simulate, for data that are as precise as so many."""
    wanted = _SIMULATED_PER_MEASURED * measured_samples
    return float(np.clip(wanted, source.least_precision, source.most_precision))


def _targets(key_points: Sequence[KeyPoint], axes: list[int], space: Space) -> tuple[Array, Array]:
    """Return the points to be sure of, and by what factor each may be less sure than the best."""
    points, slacks = [], []
    for x, rise, needs_slopes in key_points:
        # An error of a quarter of a point's own distance from the data changes no conclusion.
        slack = max(min((rise / _DECISIVE_RISE) ** 3, _SIMULATED_PER_MEASURED * rise / 16), 1)
        points.append(x)
        slacks.append(slack)
        for step in np.diag(space.steps)[axes] if needs_slopes else ():
            points += [np.clip(x + side * step, space.lower, space.upper) for side in (-1, 1)]
            slacks += [slack * _SLOPE_SLACK * max(rise / _DECISIVE_RISE, 1)] * 2
    return np.array(points), np.array(slacks)


def next_jobs(
    number: int,
    source: Simulation,
    emulator: Emulator,
    key_points: Sequence[KeyPoint],
    precision: float,
    space: Space,
) -> Request:
    """Choose runs one by one, each where it most lowers the variances that are still too large.

    A Gaussian process says how sure it would be after a run without needing that run's outcome,
    so a whole round can be chosen before anything is simulated.
    """
    points, slacks = _targets(key_points, source.axes, space)
    covariance, aims = emulator.covariance(points), slacks / precision
    shortfall = float((np.diag(covariance) / aims).max())
    done = len(emulator.runs) + len(emulator.failed_sites)
    room = min(_MOST_RUNS_PER_ROUND, MOST_RUNS - done) if shortfall > _CLOSE_ENOUGH else 0

    multiple = precision / slacks.min() / _RUNS_PER_PRECISION / source.smallest_run
    size = source.smallest_run * math.ceil(multiple)
    noise = emulator.sample_variances[emulator.distances(points).argmin(axis=1)] / size
    jobs: list[Job] = []
    while len(jobs) < room and (is_unsure := np.diag(covariance) > aims).any():
        totals = np.diag(covariance) + noise
        # Weighing by the present variances keeps one remote point from taking every run.
        gains = (is_unsure / np.maximum(np.diag(covariance), aims)) @ covariance**2 / totals
        chosen = int(gains.argmax())
        covariance = covariance - np.outer(covariance[chosen], covariance[chosen]) / totals[chosen]
        jobs.append(Job(number, points[chosen], size, done + len(jobs)))
    return Request(jobs, shortfall)
