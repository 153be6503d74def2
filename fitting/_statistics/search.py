"""The one loop of a fit: from a survey of the whole range to a best fit, intervals and tests.

Each round draws its conclusions afresh from the simulator's runs so far. If they lean on points
where the emulator is unsure, those are simulated in one batch, and the conclusions are dropped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics import design
from fitting._statistics.conclusions import MOST_STARTS, best_fit, distinct, with_profiles
from fitting._statistics.emulator import Emulator, Metric, emulate
from fitting._statistics.objective import Block, Points, misfits_of_values
from fitting._statistics.problem import NoFitError, Problem, Progress, Solution
from fitting._statistics.profiles import FAR, REACH
from fitting._statistics.sources import (
    Array,
    Formula,
    Predictor,
    Run,
    RunRequest,
    Simulation,
    Space,
)

MOST_ROUNDS = 20
"""This bounds the time of a fit that does not come to rest, which then says so."""
_FRONTIER = 2.5
"""A round may look this far beyond the known good fits. For a rate that is a factor of 12."""
_ROUGHLY_SURE = 20.0
"""A doubt within this factor of its aim still leaves a chi-square good to one or two."""
_EXPLORING_ROUNDS = 3
"""So many rounds follow up every fit that the emulator hints at. Most of those are its errors."""


def _with_runs(problem: Problem, progress: Progress, requests: Sequence[RunRequest]) -> Progress:
    runs = dict(progress.runs)
    for request, run in zip(requests, problem.simulate(requests), strict=True):
        runs[request.source] = [*runs.get(request.source, []), run]
    if not all(any(len(run.deviations) for run in of_source) for of_source in runs.values()):
        raise NoFitError
    return progress._replace(runs=runs)


def _misfits(blocks: Sequence[Block], source: int, runs: Sequence[Run]) -> tuple[Array, Array]:
    """Return the points of the runs that succeeded, and their chi-squares."""
    points = np.array([run.x for run in runs if run.means is not None])
    means = np.array([run.means for run in runs if run.means is not None])
    return points, misfits_of_values(blocks, source, points, means)


def _surveyed(problem: Problem, progress: Progress, rng: np.random.Generator) -> Progress:
    """Survey each source that has not been, and start from the best points of all of them."""
    space, requests, blocks = problem.space, [], problem.weigh(None)
    for number, source in enumerate(problem.sources):
        if isinstance(source, Simulation) and number not in progress.runs:
            points = design.surveyed_points(space, source, rng)
            for row, x in enumerate(points):  # Every fourth is large enough to show any scatter.
                requests.append(RunRequest(number, x, source.smallest_run * (1 + (row % 4 == 0))))
    progress = _with_runs(problem, progress, requests)

    ranked = []
    for number, source in enumerate(problem.sources):
        if isinstance(source, Formula):
            points = design.surveyed_points(space, source, rng)
            misfits = misfits_of_values(blocks, number, points, source.predict(points).values)
        else:
            points, misfits = _misfits(blocks, number, progress.runs[number])
        ranked.append(points[np.argsort(misfits, kind="stable")])
    # Each source's points are completed by the best of the others, for the axes that it lacks.
    completion, starts = space.start.copy(), []
    for source, points in zip(problem.sources, ranked, strict=True):
        completion[source.axes] = points[0, source.axes]
    for rank in range(MOST_STARTS):
        for source, points in zip(problem.sources, ranked, strict=True):
            starts.append(completion.copy())
            starts[-1][source.axes] = points[min(rank, len(points) - 1), source.axes]
    earlier = [] if progress.starts is None else list(progress.starts)
    starts = earlier + starts[:MOST_STARTS]
    return progress._replace(starts=np.array(starts), blocks=progress.blocks or blocks)


def _predictors(problem: Problem, progress: Progress, x: Array) -> list[Predictor]:
    predictors: list[Predictor] = []
    for number, source in enumerate(problem.sources):
        if isinstance(source, Formula):
            predictors.append(source)
            continue
        runs, size = progress.runs[number], progress.usual_sizes.get(number, source.smallest_run)
        misfits = np.minimum(_misfits(progress.blocks, number, runs)[1], 1e12)
        # A run is followed to about a tenth of its distance from the best.
        leeway = np.maximum((misfits - misfits.min()) / (2 * FAR**2) - 1, 0) / size
        metric = progress.metrics.get(number, Metric.usual(len(source.axes)))
        predictors.append(emulate(source, runs, leeway, x, metric))
    return predictors


def _within_reach(problem: Problem, progress: Progress) -> Space:
    """Bound the search to the plausible range, and the surroundings of any good fit beyond it."""
    space = problem.space
    if not progress.runs:
        return space
    axes = [axis for axis in space.free_axes if any(axis in s.axes for s in problem.sources)]
    known = np.array([*space.plausible, *progress.good_fits])
    lower, upper = space.lower.copy(), space.upper.copy()
    lower[axes] = np.maximum(lower, known.min(axis=0) - _FRONTIER)[axes]
    upper[axes] = np.minimum(upper, known.max(axis=0) + _FRONTIER)[axes]
    return space._replace(lower=lower, upper=np.maximum(lower, upper))


class _Verdict(NamedTuple):
    """What a round's conclusions still need."""

    needs: dict[int, design.Needs]
    shortfall: float
    """The largest ratio of a decisive point's doubt to the one that it may have."""
    exploring: float
    """The same for the points that only might turn out to fit well."""


def _verdict(
    problem: Problem, solution: Solution, unheld: Space, n_profiled: int, rng: np.random.Generator
) -> _Verdict:
    doubt, profiles, minima = solution.objective.doubt, solution.profiles, solution.minima
    if not isinstance(doubt, design.Doubt) or not doubt.worths:
        return _Verdict({}, 0, 0)
    tests = [profiles[axis].points.take(-1) for axis in unheld.tested_axes if axis in profiles]
    tests += solution.excused.values()
    points = design.key_points(solution.objective, unheld, minima, [*profiles.values()], tests, rng)
    # What the survey has passed over as implausible is not explored either. Such runs are dear.
    is_hopeless = np.zeros(len(points.x), bool)
    for source in problem.sources:
        implausibility = source.implausibility(points.x)
        is_hopeless |= implausibility > implausibility[0] + 0.5
    if n_profiled > _EXPLORING_ROUNDS:
        # What is left of exploring goes to points that are nearly known to fit well.
        fits = solution.objective.cautious(solution.objective.evaluate(points.x)).chi_square
        is_hopeless |= fits > minima.chi_square[0] + FAR**2
    points.allowed[points.n_decisive :][is_hopeless[points.n_decisive :]] = 1e100
    # Where the key points keep moving, it pays to make their surroundings sure as well.
    zeal = float(np.clip(n_profiled - _EXPLORING_ROUNDS, 1, 3))
    needs = {
        number: design.needs_of(number, source, doubt, points, zeal)
        for number, source in enumerate(problem.sources)
        if isinstance(source, Simulation)
    }
    shortfalls = np.max([of_source.shortfalls for of_source in needs.values()], axis=0)
    decisive, others = np.split(shortfalls, [points.n_decisive])
    return _Verdict(needs, float(decisive.max()), float(others.max()))


def _handed_on(progress: Progress, solution: Solution, verdict: _Verdict) -> Progress:
    predictors = enumerate(solution.objective.predictors)
    visited = Points.joined([solution.minima, *(p.points for p in solution.profiles.values())])
    is_good = visited.chi_square < solution.minima.chi_square[0] + FAR**2
    return progress._replace(
        metrics={
            n: emulator.metric for n, emulator in predictors if isinstance(emulator, Emulator)
        },
        usual_sizes={number: needs.usual_size for number, needs in verdict.needs.items()},
        blocks=solution.objective.blocks,
        good_fits=[*progress.good_fits, *visited.x[is_good]],
        starts=np.vstack([solution.x, distinct(visited, solution.space).x]),
    )


def _is_at_frontier(solution: Solution, whole: Space) -> bool:
    """Say whether a profile is still good where this round's bounds cut it off."""
    return any(
        (profile.distances[0] < REACH and solution.space.lower[axis] > whole.lower[axis])
        or (profile.distances[-1] < REACH and solution.space.upper[axis] < whole.upper[axis])
        for axis, profile in solution.profiles.items()
    )


def solve(problem: Problem, progress: Progress, *, roughly: bool) -> tuple[Solution, Progress]:
    """Find the best fit and the profiles, or `roughly` the best fit alone.

    Raises:
        NoFitError: If the model has no predictions anywhere that was tried.
    """
    rng = np.random.default_rng([problem.seed, sum(map(len, progress.runs.values()))])
    progress, n_profiled = _surveyed(problem, progress, rng), 0
    for rounds in range(1, MOST_ROUNDS + 1):
        assert progress.starts is not None
        predictors = _predictors(problem, progress, progress.starts[0])
        unheld = _within_reach(problem, progress)
        space = unheld.holding(unheld.exact_axes, unheld.start)
        solution = best_fit(problem, space, predictors, progress.starts)
        if not n_profiled:  # Profiles are not worth their time while the best fit is far from sure.
            verdict = _verdict(problem, solution, unheld, 0, rng)
            is_done = verdict.shortfall < 2 * _ROUGHLY_SURE or rounds > MOST_ROUNDS // 3
        if not roughly and (n_profiled or is_done):
            n_profiled += 1
            solution = with_profiles(solution, unheld)
            verdict = _verdict(problem, solution, unheld, n_profiled, rng)
            # The key points move with every run, so the first rounds alone can be exacting.
            is_sure = max(verdict.shortfall, verdict.exploring) < 2 + 2 * n_profiled
            is_sure = is_sure and verdict.shortfall < _ROUGHLY_SURE
            is_done = is_sure and not _is_at_frontier(solution, problem.space)
        progress = _handed_on(progress, solution, verdict)
        problem.on_round()
        if is_done or rounds == MOST_ROUNDS:
            break
        requests = [request for needs in verdict.needs.values() for request in needs.requests]
        progress = _with_runs(problem, progress, requests)
    if verdict.shortfall > _ROUGHLY_SURE:
        solution.convergence_problems.append(
            "the simulations ran out before they had covered all that fits"
        )
    return solution, progress
