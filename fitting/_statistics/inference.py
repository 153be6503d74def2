"""The loop over the stages of a fit: from evidence to a best fit, its intervals and its tests.

Each round draws its conclusions afresh from the simulator's runs so far. If they lean on points
where the emulator is unsure, those are simulated in one batch, and the conclusions are dropped.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fitting._statistics import design
from fitting._statistics.design import KeyPoint
from fitting._statistics.emulator import Emulator, emulate
from fitting._statistics.errors import Errors, estimate_errors
from fitting._statistics.key_points import along_valleys, of_conclusions
from fitting._statistics.least_squares import (
    MOST_STEPS,
    Array,
    Minimum,
    Point,
    Problem,
    minimize,
    minimize_twice,
)
from fitting._statistics.objective import Evidence, Objective, Space, estimate_noise
from fitting._statistics.profiles import (
    HIGHEST_RIVAL,
    THRESHOLD,
    Profile,
    Profiler,
    profiles_of,
)
from fitting._statistics.sources import Predictor, Run, RunRequest, Simulation, Simulator, Source

MOST_ROUNDS = 40
_MOST_REWEIGHINGS = 5
_MOST_RESTARTS = 4
"""These three bound the time of a fit that does not come to rest, which then says so."""
_HANDFUL = 8
"""An emulator that is worth fewer samples than this is extrapolating."""
_EXTRAPOLATED_STEPS = 7
"""A round may look this far beyond the runs so far. For a rate that is a factor of six."""
_EMULATED_TOLERANCE, _EXACT_TOLERANCE = 1e-2, 1e-6
"""In chi-square. The first is far below the Monte Carlo error, and the second gives four digits."""
_SETTLED_GAIN = 1.0
"""Weights that were estimated this close to the best fit need not be estimated again."""
_NEGLIGIBLE_GAIN = 0.1
"""A fit that is better by no more than this changes no interval noticeably."""
_SURE = 1.5
"""Key points move a little with each new run, so a variance this far above its aim is accepted."""
_EXPLORING_ROUNDS = 8
"""After so many scans, a point that fits too poorly to be reported gets no more runs.

The search is drawn to wherever the emulator errs on the good side, so such a point never rests.
"""
_EXACTING_ROUNDS = 12
"""After so many scans, roughly sure is enough."""
_ROUGHLY_SURE = 4.0
"""A key point whose variance is within this factor of its aim adds under a tenth to the error."""


class NoFitError(Exception):
    """The model has no predictions where the search starts."""


class Question(NamedTuple):
    """All that is asked of the statistics."""

    evidence: Sequence[Evidence]
    sources: Sequence[Source]
    space: Space
    simulate: Simulator
    on_round: Callable[[], None] = lambda: None
    landmarks: Sequence[Array] = ()
    """Further starts for the scans, in valleys that a walk from the best fit could miss."""
    stated: Mapping[int, float] = {}
    """The stated value of each uncertain coordinate, by its axis."""


@dataclass(frozen=True)
class Groundwork:
    """What one inference hands to the next. None of it is a judgement of any data."""

    start: Array
    runs: Mapping[int, Sequence[Run]] = field(default_factory=dict)
    """By source."""
    emulators: Mapping[int, Emulator] = field(default_factory=dict)
    """The latest of each source."""


class Inference(NamedTuple):
    """The conclusions of one round, all from the same objective."""

    objective: Objective
    problem: Problem
    errors: Errors
    profiles: dict[int, Profile]
    doubts: list[str]
    """The reasons why the search did not converge, if it did not."""

    @property
    def best(self) -> Point:
        return self.errors.best


def _simulated(
    question: Question, groundwork: Groundwork, jobs: Sequence[RunRequest]
) -> Groundwork:
    """Run the jobs in one batch, and fit the emulators of their sources again."""
    runs, emulators = dict(groundwork.runs), dict(groundwork.emulators)
    for job, run in zip(jobs, question.simulate(jobs) if jobs else [], strict=True):
        runs[job.source] = [*runs.get(job.source, []), run]
    for number in {job.source for job in jobs}:
        if not any(np.isfinite(run.means).all() for run in runs[number]):
            raise NoFitError
        axes, earlier = question.sources[number].axes, emulators.get(number)
        emulators[number] = emulate(
            runs[number], axes, question.space.steps, groundwork.start, earlier
        )
    return Groundwork(groundwork.start, runs, emulators)


def _problem(objective: Objective, space: Space) -> Problem:
    """Bound the search to the surroundings of what has been simulated."""
    lower, upper, tolerance = space.lower.copy(), space.upper.copy(), _EXACT_TOLERANCE
    for emulator in objective.predictors:
        if isinstance(emulator, Emulator):
            axes, tolerance = emulator.axes, _EMULATED_TOLERANCE
            visited = np.array([run.x[axes] for run in emulator.runs])
            margin = _EXTRAPOLATED_STEPS * space.steps[axes]
            lower[axes] = np.maximum(lower[axes], visited.min(axis=0) - margin)
            upper[axes] = np.minimum(upper[axes], visited.max(axis=0) + margin)
    return Problem(objective.evaluate, lower, upper, tolerance)


def _is_far_from_runs(predictors: Sequence[Predictor], x: Array) -> bool:
    """Say whether some emulator is less sure there than a handful of samples would make it."""
    emulators = (predictor for predictor in predictors if isinstance(predictor, Emulator))
    return any(emulator.error_near(x).size < _HANDFUL for emulator in emulators)


def _search(question: Question, groundwork: Groundwork) -> tuple[Objective, Problem, Minimum]:
    """The weights depend on the fit and the fit on the weights, so the two are found in turn."""
    predictors: list[Predictor] = [
        groundwork.emulators[number] if isinstance(source, Simulation) else source
        for number, source in enumerate(question.sources)
    ]
    x, precisions = groundwork.start, None
    if not all(np.isfinite(predictor.predict(x).values).all() for predictor in predictors):
        raise NoFitError
    for _ in range(_MOST_REWEIGHINGS):
        objective = estimate_noise(question.evidence, predictors, x, precisions)
        problem = _problem(objective, question.space)
        minimum = minimize_twice(problem, x, question.stated, _NEGLIGIBLE_GAIN)
        gain = objective.evaluate(x).chi_square - minimum.point.chi_square
        x, precisions = minimum.point.x, objective.precisions(minimum.point)
        # A start that is far off will be simulated before its weights matter.
        if gain < _SETTLED_GAIN or _is_far_from_runs(predictors, x):
            break
    return objective, problem, minimum


def _requests(
    question: Question, objective: Objective, best: Point, key_points: Sequence[KeyPoint]
) -> design.Request:
    """Return the runs that all sources need, in order to be sure of these points."""
    jobs, shortfall = list[RunRequest](), 0.0
    for number, source in enumerate(question.sources):
        if isinstance(source, Simulation):
            request = design.next_jobs(number, source, objective, best, key_points, question.space)
            jobs += request.jobs
            shortfall = max(shortfall, request.shortfall)
    return design.Request(jobs, shortfall)


def scans_of(problem: Problem, errors: Errors, question: Question) -> dict[int, Profile]:
    space, landmarks = question.space, question.landmarks
    return {
        axis: Profiler(problem, errors, axis).scan(space.may_have_distant_optima, landmarks)
        for axis in space.tested_axes
    }


class _Round(NamedTuple):
    """A round either asks for runs, or concludes."""

    start: Array
    jobs: list[RunRequest]
    has_scanned: bool = False
    inference: Inference | None = None


def _doubts(converged: bool, gain: float, shortfall: float) -> list[str]:
    doubts = []
    if not converged:
        doubts.append(f"the optimizer was still gaining after {MOST_STEPS} steps")
    if gain >= _NEGLIGIBLE_GAIN:
        doubts.append(f"a better fit turned up after each of {_MOST_RESTARTS} restarts")
    if shortfall > _ROUGHLY_SURE:
        doubts.append("the simulations ran out before they had covered all the rates that fit")
    return doubts


def _round(
    question: Question,
    groundwork: Groundwork,
    axes: Sequence[int] | None,
    n_scans: int,
    is_last: bool,
) -> _Round:
    """Go through the stages, and stop at the first that needs more runs, unless it `is_last`.

    `n_scans` counts the rounds before this one that came as far as the scans.
    """
    space = question.space
    objective, problem, (best, converged) = _search(question, groundwork)
    # While each round still gains much, it is too early to be precise.
    gain = objective.evaluate(groundwork.start).chi_square - best.chi_square
    has_moved = abs((best.x - groundwork.start) / space.steps).max() > 1
    centre = KeyPoint(best.x, min(gain, 5 * THRESHOLD) * has_moved, needs_slopes=True)
    request = _requests(
        question, objective, best, [centre, *along_valleys(problem, space, best, centre.rise)]
    )
    if request.jobs and request.shortfall > _ROUGHLY_SURE and not is_last and not n_scans:
        return _Round(best.x, request.jobs)

    highest_rise = math.inf if n_scans < _EXPLORING_ROUNDS else HIGHEST_RIVAL
    close_enough = _SURE if axes is not None and n_scans < _EXACTING_ROUNDS else _ROUGHLY_SURE
    for restart in range(_MOST_RESTARTS):
        errors = estimate_errors(objective, best, space)
        scans = scans_of(problem, errors, question)
        profiles = {} if axes is None else profiles_of(problem, errors, scans, axes)
        key_points = of_conclusions(problem, space, best, scans, profiles)
        key_points = [point for point in key_points if point.rise < highest_rise]
        request = _requests(question, objective, best, key_points)
        candidates = [best, *(profile.best.point for profile in (scans | profiles).values())]
        better = min(candidates, key=lambda point: point.chi_square)
        gain = best.chi_square - better.chi_square
        if request.jobs and request.shortfall > close_enough and not is_last:
            # The next round starts from a better fit only if the emulator can vouch for it.
            doubted = KeyPoint(better.x, gain, needs_slopes=False)
            is_sure = _requests(question, objective, best, [doubted]).shortfall < _ROUGHLY_SURE
            return _Round(better.x if is_sure else best.x, request.jobs, has_scanned=True)
        if gain < _NEGLIGIBLE_GAIN:
            break
        if restart < _MOST_RESTARTS // 2 and gain > THRESHOLD:
            objective, problem, (best, converged) = _search(
                question, replace(groundwork, start=better.x)
            )
        else:  # Two optima could each look better with the other's weights, so these now stay.
            best, converged = minimize(problem, better.x)

    decisive = [point for point in key_points if point.rise < design.DECISIVE_RISE]
    doubts = _doubts(converged, gain, _requests(question, objective, best, decisive).shortfall)
    return _Round(errors.best.x, [], True, Inference(objective, problem, errors, profiles, doubts))


def infer(
    question: Question, groundwork: Groundwork, axes: Sequence[int] | None
) -> tuple[Inference, Groundwork]:
    """Find the best fit and the intervals of the `axes`, or with None only roughly the best fit.

    Raises:
        NoFitError: If the model has no predictions at the start.
    """
    space = question.space
    groundwork = replace(groundwork, start=np.clip(groundwork.start, space.lower, space.upper))
    starts = [groundwork.start, *question.landmarks]
    jobs = [
        job
        for number, source in enumerate(question.sources)
        if isinstance(source, Simulation) and number not in groundwork.runs
        for job in design.first_jobs(number, source, starts, space)
    ]
    rounds, n_scans, inference = 0, 0, None
    while inference is None:
        rounds += 1
        groundwork = _simulated(question, groundwork, jobs)
        groundwork = replace(groundwork, start=_with_predictions(groundwork))
        start, jobs, has_scanned, inference = _round(
            question, groundwork, axes, n_scans, rounds == MOST_ROUNDS
        )
        n_scans += has_scanned
        groundwork = replace(groundwork, start=start)
        question.on_round()
    return inference, groundwork


def _with_predictions(groundwork: Groundwork) -> Array:
    """Return the start, or if that has proved impossible to simulate, the nearest run's point."""
    x = groundwork.start.copy()
    for emulator in groundwork.emulators.values():
        if not np.isfinite(emulator.predict(x).values).all():
            x[emulator.axes] = emulator.nearest_run(x).x[emulator.axes]
    return x
