"""The one loop of a fit: from a survey of the whole range to a best fit, intervals and tests.

Each round draws its conclusions afresh from the simulator's runs so far. If they lean on points
where the emulator is unsure, those are simulated in one batch, and the conclusions are dropped.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fitting._statistics import design, scouting
from fitting._statistics.blocks import Block
from fitting._statistics.conclusions import MOST_STARTS, best_fit, distinct, with_profiles
from fitting._statistics.emulator import Emulator, Metric, emulate
from fitting._statistics.families import Family, families_of
from fitting._statistics.local import View
from fitting._statistics.objective import Points, misfits_of_values
from fitting._statistics.problem import NoFitError, Problem, Progress, Solution
from fitting._statistics.profiles import FAR, REACH, is_contrast
from fitting._statistics.sources import (
    Floats,
    Formula,
    Predictor,
    Run,
    RunRequest,
    Space,
)

MOST_ROUNDS = 30
"""This bounds the time of a fit that does not come to rest, which then says so."""
_MOST_ROUGH_ROUNDS = 6
"""After so many, the profiles begin even if the best fit is still unsure."""
_FRONTIER = 2.5
"""A round may look this far beyond the known good fits. For a rate that is a factor of 12."""
_ROUGHLY_SURE = 20.0
"""A doubt within this factor of its aim still leaves a chi-square good to one or two."""
_EXPLORING_ROUNDS = 3
"""So many rounds follow up every fit that the emulator hints at. Most of those are its errors."""
_ROUNDS_TO_REJECT = 7
"""A narrow rejection stands only once so many rounds have looked for a better fit at the bound."""
_FOCUSED_AFTER = 10
"""After so many rounds with profiles, runs go only to the points that decide a conclusion."""


def _with_runs(problem: Problem, progress: Progress, requests: Sequence[RunRequest]) -> Progress:
    runs = dict(progress.runs)
    for request, run in zip(requests, problem.simulate(requests), strict=True):
        runs[request.source] = [*runs.get(request.source, []), run]
    for family in families_of(problem.sources):
        if not any(len(run.deviations) for number in family.members for run in runs[number]):
            raise NoFitError
    return progress._replace(runs=runs)


def _misfits(
    blocks: Sequence[Block], family: Family, runs: Sequence[Run]
) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each member, and for it the points and chi-squares of the runs that succeeded."""
    points = np.array([run.x for run in runs if run.means is not None])
    means = np.array([run.means for run in runs if run.means is not None])
    for number in family.members:
        own = family.moved(points, family.first, number)
        yield number, own, misfits_of_values(blocks, number, own, means)


def _survey(space: Space, family: Family, rng: np.random.Generator) -> Iterator[RunRequest]:
    """The members take turns, each with the same values of its own coordinates."""
    first, members = family.members[family.first], list(family.members.items())
    points = design.surveyed_points(space, first, rng, family.effort, 2 * len(members))
    for row, point in enumerate(points):
        (number, source), x = members[row % len(members)], space.start.copy()
        x[source.axes] = point[first.axes]
        # Every fourth is large enough to show any scatter.
        size = source.smallest_run * (1 + (row % 4 == 0))
        yield RunRequest(number, np.clip(x, space.lower, space.upper), size)


def _surveyed(problem: Problem, progress: Progress, rng: np.random.Generator) -> Progress:
    """Survey each source that has not been, and start from the best points of all of them."""
    space, blocks, families = problem.space, problem.weigh(None), families_of(problem.sources)
    new = (family for family in families if family.first not in progress.runs)
    progress = _with_runs(problem, progress, [r for f in new for r in _survey(space, f, rng)])

    by_source: dict[int, Floats] = {}
    for family in families:
        for number, points, misfits in _misfits(blocks, family, family.runs(progress.runs)):
            outside = abs(points - np.clip(points, space.lower, space.upper))
            is_outside = outside[:, problem.sources[number].axes].max(axis=1) > 1e-9
            by_source[number] = points[np.lexsort([misfits, is_outside])]
    for number, source in enumerate(problem.sources):
        if isinstance(source, Formula):
            points = design.surveyed_points(space, source, rng)
            misfits = misfits_of_values(blocks, number, points, source.predict(points).values)
            by_source[number] = points[np.argsort(misfits, kind="stable")]
    ranked = [(source.axes, by_source[number]) for number, source in enumerate(problem.sources)]
    # Each source's points are completed by the best of the others, for the axes that it lacks.
    completion, starts = space.start.copy(), []
    for axes, points in ranked:
        completion[axes] = points[0, axes]
    for rank, (axes, points) in itertools.product(range(MOST_STARTS), ranked):
        starts.append(completion.copy())
        starts[-1][axes] = points[min(rank, len(points) - 1), axes]
    earlier = [] if progress.starts is None else list(progress.starts)
    starts = earlier + starts[:MOST_STARTS]
    return progress._replace(starts=np.array(starts), blocks=progress.blocks or blocks)


def _predictors(problem: Problem, progress: Progress, x: Floats) -> list[Predictor]:
    emulators: dict[int, Emulator] = {}
    for family in families_of(problem.sources):
        first, runs, leeways = family.members[family.first], family.runs(progress.runs), []
        for number, _, misfits in _misfits(progress.blocks, family, runs):
            # A run is followed to about a tenth of its distance from the best.
            rises = np.minimum(misfits, 1e12) - min(misfits.min(), 1e12)
            size = progress.usual_sizes.get(number, first.smallest_run)
            leeways.append(np.maximum(rises / (2 * FAR**2) - 1, 0) / size)
        metric = progress.metrics.get(family.first, Metric.usual(len(first.axes)))
        shared = emulate(first, runs, np.min(leeways, axis=0), x, metric, is_plate=family.is_plate)
        emulators.update(family.emulators(shared, runs, x))
    return [s if isinstance(s, Formula) else emulators[n] for n, s in enumerate(problem.sources)]


def _within_reach(problem: Problem, progress: Progress) -> Space:
    """Bound the search to the plausible range, and the surroundings of any good fit beyond it."""
    space = problem.space
    if not progress.runs:
        return space
    untested = (axis for axis in space.free_axes if axis not in space.tested_axes)
    axes = [axis for axis in untested if any(axis in source.axes for source in problem.sources)]
    known = np.array([*space.plausible, *progress.good_fits])
    lower, upper = space.lower.copy(), space.upper.copy()
    lower[axes] = np.maximum(lower, known.min(axis=0) - _FRONTIER)[axes]
    upper[axes] = np.minimum(upper, known.max(axis=0) + _FRONTIER)[axes]
    return space._replace(lower=lower, upper=np.maximum(lower, upper))


def _key_points(
    problem: Problem, view: View, tests: Sequence[Points], n_profiled: int, rng: np.random.Generator
) -> design.KeyPoints:
    objective, minima = view.objective, view.minima
    x, allowed, is_decisive = design.key_points(
        objective, view.space, minima, view.profiles, tests, rng, n_profiled <= _FOCUSED_AFTER
    )
    whole, is_hopeless = view.whole(x), np.zeros(len(x), bool)
    # What the survey has passed over as implausible is not explored either. Such runs are dear.
    for number in view.sources or range(len(problem.sources)):
        implausibility = problem.sources[number].implausibility(whole)
        is_hopeless |= implausibility > implausibility[0] + 0.5
    if n_profiled > _EXPLORING_ROUNDS:
        # What is left of exploring goes to points that are nearly known to fit well.
        fits = objective.cautious(objective.evaluate(x)).chi_square
        is_hopeless |= (fits > minima.chi_square[0] + FAR**2) | (n_profiled > _FOCUSED_AFTER)
    return design.KeyPoints(
        whole, np.where(is_hopeless & ~is_decisive, 1e100, allowed), is_decisive
    )


def _needs(
    problem: Problem, solution: Solution, unheld: Space, n_profiled: int, rng: np.random.Generator
) -> design.Needs:
    """Return what a round's conclusions still need."""
    doubt, views = solution.objective.doubt, solution.views
    if not isinstance(doubt, design.Doubt) or not doubt.worths:
        return design.Needs([], 0, 0, {})
    whole = View(solution.objective, unheld, solution.minima, views[0].profiles if views else [])
    parts: dict[int, list[design.KeyPoints]] = {number: [] for number in doubt.worths}
    for view in (whole, *views[1:]):
        tests = [p.points.take(p.null) for p in view.profiles if is_contrast(p.weights)]
        for profile in view.profiles:
            if not is_contrast(profile.weights) and profile.weights[view.space.tested_axes].any():
                tests.append(profile.points.take([0, -1]))
        tests += solution.excused.values() if view is whole else ()
        points = _key_points(problem, view, tests, n_profiled, rng)
        for number in parts.keys() & (view.sources or parts.keys()):
            parts[number].append(points)
    if solution.unwidened is not None and any(m and m.is_poor for m in solution.misfits):
        rivals = design.rivals_of_a_misfit(solution.unwidened, whole)
        for of_source in parts.values():
            of_source.append(rivals)
    joined = {
        n: design.KeyPoints(*map(np.concatenate, zip(*p, strict=True))) for n, p in parts.items()
    }
    # Where the key points keep moving, it pays to make their surroundings sure as well.
    zeal = float(np.clip(n_profiled - _EXPLORING_ROUNDS, 1, 3))
    needs = [
        design.needs_of(family, doubt, joined, zeal) for family in families_of(problem.sources)
    ]
    return design.Needs(
        [request for of_family in needs for request in of_family.requests],
        max(of_family.shortfall for of_family in needs),
        max(of_family.exploring for of_family in needs),
        {number: size for of_family in needs for number, size in of_family.usual_sizes.items()},
    )


def _handed_on(progress: Progress, solution: Solution, needs: design.Needs) -> Progress:
    predictors = enumerate(solution.objective.predictors)
    visits = solution.minima, *(profile.points for profile in solution.profiles.values())
    visited = Points.joined([points.bare() for points in visits])
    is_good = visited.chi_square < solution.minima.chi_square[0] + FAR**2
    return progress._replace(
        metrics={
            n: emulator.metric for n, emulator in predictors if isinstance(emulator, Emulator)
        },
        usual_sizes=needs.usual_sizes,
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


def _rejects_narrowly(solution: Solution) -> bool:
    """Say whether a slightly better fit at a tested bound would overturn its rejection."""
    bounds = (solution.profiles[axis].distances[[0, -1]] for axis in solution.space.tested_axes)
    return any(REACH < distance < FAR for distances in bounds for distance in distances)


def solve(problem: Problem, progress: Progress, *, roughly: bool) -> tuple[Solution, Progress]:
    """Find the best fit and the profiles, or `roughly` the best fit alone.

    Raises:
        NoFitError: If the model has no predictions anywhere that was tried.
    """
    rng = np.random.default_rng([problem.seed, sum(map(len, progress.runs.values()))])
    progress, n_profiled = _surveyed(problem, progress, rng), 0
    scanned, profiles = problem.space.free_axes, []
    for rounds in range(1, MOST_ROUNDS + 1):
        assert progress.starts is not None
        predictors = _predictors(problem, progress, progress.starts[0])
        unheld = _within_reach(problem, progress)
        space = unheld.holding(unheld.exact_axes, unheld.start)
        solution = best_fit(problem, space, predictors, progress.starts)
        if not n_profiled:  # Profiles are not worth their time while the best fit is far from sure.
            needs = _needs(problem, solution, unheld, 0, rng)
            is_done = needs.shortfall < 2 * _ROUGHLY_SURE or rounds > _MOST_ROUGH_ROUNDS
        if not roughly and (n_profiled or is_done):
            n_profiled += 1
            scouts = scouting.scouts(solution, progress.starts, rng)
            solution = with_profiles(solution, unheld, scanned, scouts)
            needs = _needs(problem, solution, unheld, n_profiled, rng)
            if needs.exploring < _ROUGHLY_SURE:  # The far stations can then be believed.
                scanned = [
                    a for a, profile in solution.profiles.items() if not profile.is_clear_cut
                ]
            # The key points move with every run, so the first rounds alone can be exacting.
            is_sure = max(needs.shortfall, needs.exploring) < 2 + 2 * n_profiled
            is_sure = is_sure and needs.shortfall < _ROUGHLY_SURE
            is_done = is_sure and not _is_at_frontier(solution, problem.space)
            if progress.runs and n_profiled < _ROUNDS_TO_REJECT and _rejects_narrowly(solution):
                is_done = False
        progress = _handed_on(progress, solution, needs)
        if n_profiled:
            profiles.append(solution.profiles)
            requests, starts = scouting.scouted(problem, solution, scouts, profiles)
            needs = needs._replace(requests=needs.requests + requests)
            is_done = is_done and not requests
            assert progress.starts is not None
            progress = progress._replace(starts=np.vstack([progress.starts, starts]))
        problem.on_round()
        if is_done or rounds == MOST_ROUNDS:
            break
        progress = _with_runs(problem, progress, needs.requests)
    if needs.shortfall > _ROUGHLY_SURE:
        solution.convergence_problems.append(
            "the simulations ran out before they had covered all that fits"
        )
    return solution, progress
