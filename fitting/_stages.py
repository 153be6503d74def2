"""Solving a fit: find a start, screen the traces and infer. Each stage returns a value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitting._evidence.tables import TableEvidence
from fitting._screening.flaws import Screening
from fitting._screening.stages import screen
from fitting._setup import starts
from fitting._setup.files import CurveFile, File, TableFile
from fitting._setup.parameters import Parameters
from fitting._setup.wiring import Wiring
from fitting._simulation.batch import model_of
from fitting._simulation.tables import TableSample, UnsettledError
from fitting._statistics.inference import Groundwork, Inference, NoFitError, Question, infer
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Evidence, Space
from fitting._statistics.sources import Formula
from jaxactin._internal import checks

_LANDMARK_RHOS = (1.0, 1e-2, 1e-4)
"""The values of rho_c from which the scan of a blurred table also starts."""


class Solution(NamedTuple):
    """All that a report needs."""

    question: Question
    groundwork: Groundwork
    inference: Inference
    screenings: dict[int, Screening]
    """By file."""


class _Table(NamedTuple):
    place: int
    file: TableFile
    evidence: TableEvidence
    sample: TableSample


def _tables(files: Sequence[File], wiring: Wiring) -> list[_Table]:
    tables = []
    for place, (file, evidence) in enumerate(zip(files, wiring.question.evidence, strict=False)):
        if isinstance(file, TableFile) and isinstance(evidence, TableEvidence):
            sample = wiring.simulator.samples[evidence.source]
            assert isinstance(sample, TableSample)
            tables.append(_Table(place, file, evidence, sample))
    return tables


def _start(tables: Sequence[_Table], parameters: Parameters, wiring: Wiring) -> Array:
    start = wiring.start
    for place, file, evidence, sample in tables:
        values = parameters.values(file.experiment, place, start)
        starts.check_growth(file, sample, values, simulates=False)
        theory, axes = wiring.theories[evidence.source], parameters.axes(file.experiment, place)
        start = starts.from_theory(
            evidence, theory, model_of(values), axes, parameters.space, start
        )
    return start


def _landmarks(
    tables: Sequence[_Table], parameters: Parameters, start: Array, space: Space
) -> list[Array]:
    """Return the start with random reactions, or for blurred tables some that match their caps.

    Otherwise a random model could be rejected only because it had not been searched for.
    """
    if not space.tested_axes:
        return []
    blurred = [table for table in tables if table.file.view.hides_anything]
    landmarks = []
    for rho_c in _LANDMARK_RHOS:
        x = np.clip(start, space.under_null().lower, space.upper)
        for place, file, _, sample in blurred:
            model = model_of(parameters.values(file.experiment, place, start))
            axes = parameters.axes(file.experiment, place)
            x = starts.matching_cap(sample, model, axes, x, rho_c)
        landmarks.append(np.clip(x, space.lower, space.upper))
    return list(np.unique(landmarks, axis=0))


def _is_screened(file: File) -> bool:
    allows = file.data.find_pauses is None or checks.flag("find_pauses", file.data.find_pauses)
    return allows and isinstance(file, CurveFile) and file.is_tracked


def solve(files: Sequence[File], parameters: Parameters, wiring: Wiring) -> Solution:
    """Tables go by the theory for as long as that holds, and from then on by simulation."""
    tables, values_at = _tables(files, wiring), wiring.simulator.values_at
    groundwork = Groundwork(_start(tables, parameters, wiring))
    tracked = [place for place, file in enumerate(files) if _is_screened(file)]
    free_axes = [axis for axis, p in enumerate(parameters.all) if p.error is None]

    def served_by_theory(x: Array) -> set[int]:
        sources = ((table.evidence.source, table.sample) for table in tables)
        return {n for n, sample in sources if starts.theory_holds(sample, values_at[n](x))}

    by_theory = served_by_theory(groundwork.start)
    while True:
        sources = [
            wiring.theories[number] if number in by_theory else source
            for number, source in enumerate(wiring.question.sources)
        ]
        try:
            question, groundwork, screenings = screen(
                wiring.question._replace(sources=sources), groundwork, tracked
            )
            landmarks = _landmarks(tables, parameters, groundwork.start, question.space)
            question = question._replace(landmarks=landmarks)
            inference, groundwork = infer(question, groundwork, free_axes)
        except NoFitError:
            raise UnsettledError from None
        still_by_theory = by_theory & served_by_theory(inference.best.x)
        if still_by_theory == by_theory:
            break
        by_theory = still_by_theory
    for _, file, evidence, sample in tables:
        simulates = not isinstance(question.sources[evidence.source], Formula)
        values = values_at[evidence.source](inference.best.x)
        starts.check_growth(file, sample, values, simulates=simulates)
    return Solution(question, replace(groundwork, start=inference.best.x), inference, screenings)


def solve_again(solution: Solution, evidence: Sequence[Evidence]) -> Solution:
    """Infer everything afresh from other evidence. Only the runs and a start carry over."""
    question = solution.question._replace(evidence=evidence)
    inference, groundwork = infer(question, solution.groundwork, list(solution.inference.profiles))
    return solution._replace(question=question, groundwork=groundwork, inference=inference)
