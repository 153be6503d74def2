"""Screening a whole question: first without a model, and then in turn with rough fits."""

import dataclasses
from collections.abc import Mapping, Sequence

from fitting._evidence.curves import CurveBlock, CurveEvidence
from fitting._screening.flat_ends import guess_flat_ends
from fitting._screening.flaws import Screening, without
from fitting._screening.jumps import find_jumps
from fitting._screening.pauses import Expectation, find_pauses
from fitting._statistics.inference import Groundwork, Inference, Question, infer

_MOST_TURNS = 3
"""Stalls slow the first fit, which hides some of them. A third look seldom finds more."""


def _without(question: Question, screenings: Mapping[int, Screening]) -> Question:
    evidence = list(question.evidence)
    for place, screening in screenings.items():
        curves = evidence[place]
        assert isinstance(curves, CurveEvidence)
        left = [trace for trace in without(curves.traces, screening.flaws) if trace.time.size]
        evidence[place] = dataclasses.replace(curves, traces=left)
    return question._replace(evidence=evidence)


def _expectation(inference: Inference, place: int) -> Expectation:
    block, x = inference.objective.blocks[place], inference.best.x
    assert isinstance(block, CurveBlock)
    instrument = block.evidence.instrument
    signal = instrument.signal(x, *inference.objective.prediction_for(place, x))
    mean = block.comparison.linear_terms(signal)[0] * signal[..., 0]
    return Expectation(instrument.grid, mean, block.noise.of_one_filament, block.point_variance)


def screen(
    question: Question, groundwork: Groundwork, tracked: Sequence[int]
) -> tuple[Question, Groundwork, dict[int, Screening]]:
    """Leave out the flaws of the `tracked` files. Only the runs and a start survive the fits.

    Pauses are judged by the best fit with random reactions. Given a free rho, a fit would explain
    them by cooperative release, under which filaments scatter so widely that none stands out.
    """
    traces = {
        place: curves.traces
        for place, curves in enumerate(question.evidence)
        if place in tracked and isinstance(curves, CurveEvidence)
    }
    jumps = {p: Screening([]).adding(find_jumps(traces[p]), traces[p]) for p in traces}
    cleaned = {place: without(traces[place], jumps[place].flaws) for place in traces}
    # Many flat ends would wreck the first fit. Later turns judge every trace anew, by the model.
    screenings = {p: jumps[p].adding(guess_flat_ends(cleaned[p]), traces[p]) for p in traces}
    under_null, rough_work = question._replace(space=question.space.under_null()), groundwork
    for _ in range(_MOST_TURNS if traces else 0):
        rough, rough_work = infer(_without(under_null, screenings), rough_work, None)
        earlier, screenings = screenings, {}
        for place in traces:
            pauses = find_pauses(cleaned[place], _expectation(rough, place))
            screenings[place] = jumps[place].adding(pauses, traces[place])
        if all(_cut_traces(screenings[place]) == _cut_traces(earlier[place]) for place in traces):
            break
    # A search that was told to start from a cooperative model has no use for those runs.
    tested = question.space.tested_axes
    starts_random = (groundwork.start[tested] >= question.space.upper[tested]).all()
    return _without(question, screenings), rough_work if starts_random else groundwork, screenings


def _cut_traces(screening: Screening) -> set[int]:
    return {flaw.trace for flaw in screening.flaws if flaw.kind != "outliers"}
