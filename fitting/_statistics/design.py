"""Choosing where to simulate next: wherever a conclusion leans on an unsure emulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics.emulator import Emulator
from fitting._statistics.gaussian_process import GaussianProcess
from fitting._statistics.least_squares import Array, Point
from fitting._statistics.objective import Objective, Space
from fitting._statistics.sources import RunRequest, Simulation

_SIMULATED_PER_MEASURED = 40
"""Monte Carlo error then adds 2.5% to a variance, and moves an interval by 8% of its half width."""
_RUNS_PER_PRECISION = 8
"""The precision wanted at one point is spread over about so many runs, which give slopes too."""
DECISIVE_RISE = 6.0
"""Up to about this rise in chi-square, a point can decide an interval or a verdict."""
_STATISTICAL_SLACK = 6.0
"""Only the intervals without systematic errors gain from a best fit that is surer than this."""
_SLOPE_SLACK = 8.0
"""A point one step aside serves only for a slope, so its variance may be this much larger."""
_MOST_RUNS_PER_PATCH = 24
"""In one round. The key points move with these, so more would often be wasted."""
_SAME_START = 3.0
"""In steps. The runs around one start give the slopes at another that is this close."""
MOST_RUNS = 2000
"""For one source. This bounds the time and the memory of a fit that does not come to rest."""


class KeyPoint(NamedTuple):
    """A point that a conclusion rests on."""

    x: Array
    rise: float
    """How much worse it fits than the best, as a chi-square."""
    needs_slopes: bool
    """Whether the conclusion also needs the predictions around it."""
    care: float = 1.0
    """Its variance must be this many times smaller than usual."""


class Request(NamedTuple):
    jobs: list[RunRequest]
    shortfall: float
    """The largest ratio of a key point's variance to the one that it should have."""


def first_jobs(
    number: int, source: Simulation, starts: Sequence[Array], space: Space
) -> list[RunRequest]:
    """Ask for a run at each start, and one a step away along each coordinate.

    The first start gets a second run, and a start that lies close to an earlier one gets none.
    """
    points, covered = [starts[0]], list[Array]()
    for start in starts:
        position = (start / space.steps)[source.axes]
        if any(np.linalg.norm(position - other) < _SAME_START for other in covered):
            continue
        covered.append(position)
        points.append(start)
        for axis in source.axes:
            point, step = start.copy(), space.steps[axis]
            point[axis] += step if point[axis] + step <= space.upper[axis] else -step
            points.append(np.clip(point, space.lower, space.upper))
    return [RunRequest(number, x, source.smallest_run, i) for i, x in enumerate(points)]


def _targets(key_points: Sequence[KeyPoint], axes: list[int], space: Space) -> tuple[Array, Array]:
    """Return the points to be sure of, and by what factor each may be less sure than the best."""
    points, slacks = [], []
    for x, rise, needs_slopes, care in key_points:
        # An error of a quarter of a point's own distance from the data changes no conclusion.
        slack = max(min((rise / DECISIVE_RISE) ** 3, _SIMULATED_PER_MEASURED * rise / 16), 1)
        points.append(x)
        slacks.append(slack / care)
        for step in np.diag(space.steps)[axes] if needs_slopes else ():
            points += [np.clip(x + side * step, space.lower, space.upper) for side in (-1, 1)]
            slacks += [slack * _SLOPE_SLACK * max(rise / DECISIVE_RISE, 1)] * 2
    return np.array(points), np.array(slacks)


def _worth(
    number: int, objective: Objective, best: Point, patch: GaussianProcess, space: Space
) -> tuple[Array, Array]:
    """Return how many samples the data are worth along each of a patch's components.

    That is a component's squared response in the weighted residuals. The second array goes by what
    is left of the response once the uncertain inputs have absorbed what they can.
    """
    responses = objective.response(number, best.x, patch.loadings)
    absorbers = best.jacobian[:, space.uncertain_axes]
    unabsorbed = responses - absorbers @ np.linalg.lstsq(absorbers, responses)[0]
    return (responses**2).sum(axis=0), (unabsorbed**2).sum(axis=0)


def _greedy_runs(
    patch: GaussianProcess, positions: Array, precisions: Array, smallest_run: int
) -> tuple[list[tuple[int, int]], float]:
    """Choose runs one by one, each where it most lowers the variances that are still too large.

    A Gaussian process says how sure it would be after a run without needing that run's outcome,
    so a whole round can be chosen before anything is simulated.

    Returns:
        The row and the size of each run, and the shortfall before them.
    """
    shortfalls = patch.variances(positions) * precisions
    component = int(np.minimum(shortfalls, 1e3).clip(1).sum(axis=0).argmax())
    if shortfalls.max() <= 1:
        return [], float(shortfalls.max())
    covariance = patch.covariance(positions, component)
    aims = 1 / np.maximum(precisions[:, component], 1e-9)
    noise_ratios = patch.noise_ratios_at(positions)
    multiples = np.ceil(noise_ratios.clip(max=4) / aims / _RUNS_PER_PRECISION / smallest_run)
    sizes = smallest_run * multiples.astype(int)
    chosen: list[tuple[int, int]] = []
    while len(chosen) < _MOST_RUNS_PER_PATCH and (is_unsure := np.diag(covariance) > aims).any():
        totals = np.diag(covariance) + noise_ratios / sizes
        # Weighing by the present variances keeps one remote point from taking every run.
        gains = (is_unsure / np.maximum(np.diag(covariance), aims)) @ covariance**2 / totals
        row = int(gains.argmax())
        covariance = covariance - np.outer(covariance[row], covariance[row]) / totals[row]
        chosen.append((row, int(sizes[row])))
    return chosen, float(shortfalls.max())


def next_jobs(
    number: int,
    source: Simulation,
    objective: Objective,
    best: Point,
    key_points: Sequence[KeyPoint],
    space: Space,
) -> Request:
    """Return the runs that one source needs. The first of the key points is the best fit."""
    emulator = objective.predictors[number]
    assert isinstance(emulator, Emulator)
    points, slacks = _targets(key_points, source.axes, space)
    positions = emulator.position_of(points)
    patches, done = emulator.nearest_patches(positions), emulator.n_jobs
    jobs, shortfall = list[RunRequest](), 0.0
    # The best fit also carries the statistical intervals, for which nothing is absorbed.
    at_best = _worth(number, objective, best, emulator.patch(int(patches[0])), space)[0]
    wanted = max(_SIMULATED_PER_MEASURED * float(at_best.max()), 1e-9)
    most = min(max(wanted, source.least_precision), source.most_precision)
    per_measured = _SIMULATED_PER_MEASURED * max(most / wanted, 1)
    for patch_number in dict.fromkeys(patches.tolist()):
        patch, rows = emulator.patch(patch_number), np.flatnonzero(patches == patch_number)
        whole, unabsorbed = _worth(number, objective, best, patch, space)
        worth = np.maximum(unabsorbed, (rows[:, None] == 0) * whole / _STATISTICAL_SLACK)
        # Where samples scatter more than at the best fit, so would data that came from there.
        precisions = np.minimum(per_measured * worth, most) / slacks[rows, None]
        runs, of_patch = _greedy_runs(patch, positions[rows], precisions, source.smallest_run)
        for row, size in runs:
            jobs.append(RunRequest(number, points[rows[row]], size, done + len(jobs)))
        shortfall = max(shortfall, of_patch)
    return Request(jobs[: max(MOST_RUNS - done, 0)], shortfall)
