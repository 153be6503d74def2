"""Screening a whole question: first without a model, and then in turn with rough fits."""

import dataclasses
from collections.abc import Mapping, Sequence

from fitting._evidence.curves import CurveBlock, CurveEvidence
from fitting._screening.flaws import Flaw, leaves_enough, without
from fitting._screening.jumps import find_jumps
from fitting._screening.pauses import Expectation, find_pauses
from fitting._statistics.inference import Groundwork, Inference, Question, infer

_MOST_TURNS = 3
"""Stalls slow the first fit, which hides some of them. A third look seldom finds more."""


def _without(question: Question, flaws: Mapping[int, Sequence[Flaw]]) -> Question:
    evidence = list(question.evidence)
    for place, of_file in flaws.items():
        curves = evidence[place]
        assert isinstance(curves, CurveEvidence)
        left = [trace for trace in without(curves.traces, of_file) if trace.time.size]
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
) -> tuple[Question, Groundwork, dict[int, list[Flaw]]]:
    """Leave out the flaws of the `tracked` files. Only the runs and a start survive the fits."""
    traces = {
        place: curves.traces
        for place, curves in enumerate(question.evidence)
        if place in tracked and isinstance(curves, CurveEvidence)
    }
    jumps = {place: find_jumps(traces[place]) for place in traces}
    jumps = {p: flaws if leaves_enough(traces[p], flaws) else [] for p, flaws in jumps.items()}
    flaws = jumps
    for _ in range(_MOST_TURNS if traces else 0):
        rough, groundwork = infer(_without(question, flaws), groundwork, None)
        latest = {}
        for place, of_file in traces.items():
            pauses = find_pauses(without(of_file, jumps[place]), _expectation(rough, place))
            both = jumps[place] + pauses
            latest[place] = both if leaves_enough(of_file, both) else jumps[place]
        is_settled = all([f[:2] for f in latest[p]] == [f[:2] for f in flaws[p]] for p in traces)
        flaws = latest
        if is_settled:
            break
    return _without(question, flaws), groundwork, flaws
