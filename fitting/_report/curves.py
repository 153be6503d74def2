"""What a result says of one file of curves."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveBlock
from fitting._presentation.findings import held_at
from fitting._report.context import Context, FileReport
from fitting._report.estimates import to_first_order
from fitting._screening.flaws import Flaw, FlawKind
from fitting._setup.files import CurveFile
from fitting._statistics.least_squares import Array

_MOST_POINTS = 20_000
"""So many are kept for the figure, which bounds the size of a stored fit."""
_MOST_NAMED_TRACES = 12
_WHAT_TRACES_DO = {
    "pauses": "pause",
    "breaks": "break",
    "flat_at_seed": "go flat, as at their seed",
}


def _linear_estimates(
    context: Context, place: int, block: CurveBlock, signal: Array
) -> dict[str, Any]:
    """Return the scale and the offset, which are no coordinates of the search if they are free."""
    inference, evidence = context.inference, block.evidence
    scale, offsets = block.comparison.linear_terms(signal)
    values = {"scale": scale, "offset": float(offsets.mean())}
    estimates: dict[str, Any] = {name: held_at(value) for name, value in values.items()}
    if evidence.instrument.scale is not None:
        estimates["scale"] = held_at(evidence.instrument.scale.start)
    axes = [*inference.objective.predictors[evidence.source].axes, *evidence.own_axes]
    for name, (by_data, by_axes) in block.comparison.linear_influence(signal).items():
        influence = inference.errors.influence[:, axes] @ by_axes
        influence[inference.errors.rows[place]] -= by_data  # Residuals are model minus data.
        estimates[name] = to_first_order(inference.errors, values[name], influence)
    if len(evidence.traces) > 1 and evidence.instrument.offset is None:
        labels = (trace.label for trace in evidence.traces)
        estimates["offsets"] = dict(zip(labels, offsets.tolist(), strict=True))
    return estimates


def _comparison(
    file: CurveFile, block: CurveBlock, fitted: Sequence[Array], step: int
) -> dict[str, list[Any]]:
    instrument, columns = block.evidence.instrument, dict[str, list[Any]]()
    of_filaments = np.diagonal(block.noise.of_one_filament, axis1=1, axis2=2) / instrument.averaged
    for trace, fit in zip(block.evidence.traces, fitted, strict=True):
        has_errors = trace.errors is not None and block.evidence.use_errors
        variances = block.white * (np.square(trace.errors) if has_errors else 1)  # type: ignore[arg-type]
        variances += np.interp(trace.time, instrument.grid, of_filaments[trace.level])
        size = trace.time[::step].size
        rows = {
            "observable": [file.curve.observable] * size,
            "unit": [file.curve.unit] * size,
            "trace": [trace.label] * size,
            "time": trace.time[::step].tolist(),
            "measured": trace.values[::step].tolist(),
            "error": np.sqrt(variances)[::step].tolist(),
            "fitted": fit[::step].tolist(),
        }
        for name, cells in rows.items():
            columns.setdefault(name, []).extend(cells)
    return columns


def _flaw_entry(file: CurveFile, flaw: Flaw) -> dict[str, Any]:
    label = file.curve.labels[flaw.trace]
    if flaw.kind == "outliers":
        return {"trace": label, "time": flaw.start}
    return {"trace": label, "start": flaw.start, "stop": flaw.stop, "left_out_from": flaw.cut}


def _flaw_warnings(file: CurveFile, flaws: Sequence[Flaw]) -> Iterator[str]:
    labels = file.curve.labels
    for kind, what_they_do in _WHAT_TRACES_DO.items():
        named = [
            f"{labels[flaw.trace]} ({flaw.start:.4g} to {flaw.stop:.4g} s)"
            for flaw in flaws
            if flaw.kind == kind
        ]
        if named:
            yield (
                f"{len(named)} of {len(labels)} traces {what_they_do}, and are left out from there "
                f"on: {_first_few(named, kind)}."
            )
    outliers = [f"{labels[f.trace]} at {f.start:.4g} s" for f in flaws if f.kind == "outliers"]
    if outliers:
        yield (
            f"{len(outliers)} of {file.curve.time.size} frames lie far from their neighbours, and "
            f"are left out: {_first_few(outliers, 'outliers')}."
        )


def _first_few(named: list[str], key: str) -> str:
    if len(named) <= _MOST_NAMED_TRACES:
        return ", ".join(named)
    return f"{', '.join(named[:_MOST_NAMED_TRACES])} and others, which the result lists under {key}"


def _description(file: CurveFile, n_traces: int, step: int) -> Iterator[str]:
    subjects = {1: "one filament", math.inf: "a bulk sample"}
    subject = subjects.get(file.averaged, f"the mean of {file.averaged} filaments")
    sentence = f"{'Each trace is taken' if n_traces > 1 else 'Taken'} as {subject}."
    if file.averaged == 1 and n_traces < ENOUGH_FOR_SCATTER:
        sentence += f" Under {ENOUGH_FOR_SCATTER} traces cannot show how much filaments differ."
    yield sentence
    if step > 1:
        yield f"One point in {step} is kept for the figure; all are fitted."


def report(context: Context, place: int, file: CurveFile) -> FileReport:
    objective, x = context.inference.objective, context.inference.best.x
    block, misfit = objective.blocks[place], context.inference.errors.misfits[place]
    assert isinstance(block, CurveBlock)
    instrument, traces = block.evidence.instrument, block.evidence.traces
    signal = instrument.signal(x, *objective.prediction_for(place, x))
    fitted = block.comparison.fitted(signal, traces)
    misses = np.concatenate([t.values - fit for t, fit in zip(traces, fitted, strict=True)])
    step = math.ceil(misses.size / _MOST_POINTS)
    screening = context.solution.screenings.get(place)
    flaws = [] if screening is None else screening.flaws

    entry = {
        "signal": file.curve.observable,
        "unit": file.curve.unit,
        "n_traces": len(file.curve.labels),
        "start_time": held_at(instrument.start_time.start),
        **_linear_estimates(context, place, block, signal),
        "rms": float(np.sqrt(np.mean(misses**2))),
        "p_goodness": misfit and misfit.p,
    }
    for kind in get_args(FlawKind):
        entry[kind] = [_flaw_entry(file, flaw) for flaw in flaws if flaw.kind == kind]
    warnings = list(_flaw_warnings(file, flaws))
    if screening is not None and screening.would_cut_most:
        warnings.append(
            "Most of the data jump, or stand still where the model moves. That is more likely the "
            "model's fault than the traces', so they are not cut there."
        )
    is_poor = misfit is not None and misfit.is_poor
    if misfit is not None and is_poor:
        warnings.append(
            f"The best fit does not describe the data: chi-square is {misfit.chi_square:.3g}, "
            f"against an expected {misfit.freedom:.0f}. The intervals are widened for that. "
            + _remedies(instrument.offset == 0)
        )
    description = list(_description(file, len(traces), step))
    return FileReport(entry, _comparison(file, block, fitted, step), description, warnings, is_poor)


def _remedies(lacks_offset: bool) -> str:
    checks = "Check the protocol, the start time, the units and the rates that are held."
    if lacks_offset:
        return f"If lengths include a seed, or there is a background, add offset to free. {checks}"
    return checks
