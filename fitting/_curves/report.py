"""What a result says of one file of curves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np

from fitting._curves.binning import Trace
from fitting._curves.comparison import Comparison
from fitting._curves.noise import Weighing
from fitting._curves.screening.flaws import Flaw, FlawKind, Screening
from fitting._kinds import FileReport, FinishedFit, Link
from fitting._presentation.findings import Estimate, column_of, held_at
from fitting._reading.curve_columns import kind_of
from fitting._reading.curves import Curve
from fitting._statistics.blocks import Block
from fitting._statistics.profiles import REACH
from fitting._statistics.sources import Floats, Prediction

_MOST_POINTS = 20_000
"""So many are kept for the figure, which bounds the size of a stored fit."""
_MOST_NAMED_TRACES = 12
_WHAT_TRACES_DO = {
    "pauses": "pause",
    "breaks": "break",
    "flat_at_seed": "go flat, as at their seed",
}


def _offsets(comparison: Comparison, weighings: Mapping[int, Weighing], signals: Floats) -> Floats:
    """Return each trace's best offset, for each row of signals over (point, level, time)."""
    offsets = []
    for level, bins in comparison.bins.items():
        weights = weighings[level].offset_weights
        of_signal = signals[:, level] @ np.einsum("tb,tbg->gt", weights, bins.operator)
        offsets.append((weights * bins.means).sum(axis=1) - of_signal)
    return np.hstack(offsets)


def _signals(
    comparison: Comparison, block: Block, points: Floats, prediction: Prediction
) -> tuple[Floats, Floats]:
    """Return the best scale at each point, and the scaled signals over (point, level, time)."""
    signals = block.signal(points, prediction._replace(slopes=prediction.slopes[..., :0])).values
    scales, shape = block.scales(signals), (len(points), comparison.instrument.n_levels, -1)
    return scales, (scales[:, None] * signals).reshape(shape)


def _linear_terms(
    comparison: Comparison, weighings: Mapping[int, Weighing], link: Link, outcome: FinishedFit
) -> tuple[dict[str, Any], Floats, Floats]:
    """Return the estimates of the scale and the offset, the fitted signal and each trace's offset.

    If they are free, their errors are their own at the best fit, and their scatter over the draws.
    """
    block, points = outcome.blocks[0], np.vstack([outcome.fit.x, outcome.draws.x])
    prediction = outcome.fit.predictors[link.source].predict(points).part(link.span)
    (scales, signals), relative_error = _signals(comparison, block, points, prediction), 0.0

    def estimate(values: Floats, own_error: float) -> Estimate:
        best, (low, high) = float(values[0]), outcome.draws.interval(values[1:])
        below, above = (math.hypot(end - best, REACH * own_error) for end in (low, high))
        return Estimate(best, best - below, best + above)

    if block.has_free_scale:
        relative_error = 1 / (float(np.linalg.norm(block.weights @ signals[0].ravel())) + 1e-150)
        estimates: dict[str, Any] = {"scale": estimate(scales, scales[0] * relative_error)}
    else:
        estimates = {"scale": held_at(link.scope.stated("scale"))}
    if comparison.offset is not None:
        offsets = np.full(len(comparison.traces), comparison.offset)
        return estimates | {"offset": held_at(comparison.offset)}, signals[0], offsets

    offsets = _offsets(comparison, weighings, signals)
    of_signal = _offsets(comparison, weighings, 0 * signals[:1]).mean() - offsets[0].mean()
    own_error = math.hypot(
        math.sqrt(sum(weighing.offset_variance for weighing in weighings.values()))
        / len(weighings),
        comparison.discrepancy * comparison.range,
        of_signal * relative_error,
    )
    estimates["offset"] = estimate(offsets.mean(axis=1), own_error)
    if len(comparison.traces) > 1:
        labels = (trace.label for traces in comparison.by_level.values() for trace in traces)
        estimates["offsets"] = dict(zip(labels, offsets[0].tolist(), strict=True))
    return estimates, signals[0], offsets[0]


def _under_mechanisms(
    comparison: Comparison, weighings: Mapping[int, Weighing], link: Link, outcome: FinishedFit
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each mechanism with its best signal over (level, time), and each trace's offset."""
    for mechanism, (x, prediction) in outcome.mechanisms.items():
        _, signals = _signals(comparison, outcome.blocks[0], x[None], prediction.part(link.span))
        offsets = np.full(len(comparison.traces), comparison.offset or 0.0)
        if comparison.offset is None:
            offsets = _offsets(comparison, weighings, signals)[0]
        yield mechanism, signals[0], offsets


def _columns(curve: Curve, trace: Trace, fitted: Floats, errors: Floats) -> dict[str, list[Any]]:
    return {
        "observable": [curve.observable] * fitted.size,
        "unit": [curve.unit] * fitted.size,
        "trace": [trace.label] * fitted.size,
        "level": [trace.level] * fitted.size,
        "time": trace.time.tolist(),
        "measured": trace.values.tolist(),
        "error": errors.tolist(),
        "fitted": fitted.tolist(),
    }


def _flaw_entry(curve: Curve, flaw: Flaw) -> dict[str, Any]:
    label = curve.labels[flaw.trace]
    if flaw.kind == "outliers":
        return {"trace": label, "time": flaw.start}
    return {"trace": label, "start": flaw.start, "stop": flaw.stop, "left_out_from": flaw.cut}


def _flaw_warnings(curve: Curve, flaws: Sequence[Flaw]) -> Iterator[str]:
    labels = curve.labels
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
            f"{len(outliers)} of {curve.time.size} frames lie far from their neighbours, and "
            f"are left out: {_first_few(outliers, 'outliers')}."
        )


def _first_few(named: list[str], key: str) -> str:
    if len(named) <= _MOST_NAMED_TRACES:
        return ", ".join(named)
    return f"{', '.join(named[:_MOST_NAMED_TRACES])} and others, which the result lists under {key}"


def _assumption(comparison: Comparison) -> str:
    subjects = {1: "one filament", math.inf: "a bulk sample"}
    subject = subjects.get(comparison.averaged, f"the mean of {comparison.averaged} filaments")
    sentence = f"{'Each trace is taken' if len(comparison.traces) > 1 else 'Taken'} as {subject}"
    if comparison.discrepancy:
        sentence += f", which the model may miss by {100 * comparison.discrepancy:g}% of its range"
    return f"{sentence}."


def _remarks(comparison: Comparison, step: int) -> Iterator[str]:
    if comparison.averaged == 1 and len(comparison.traces) < 8:
        yield "Under 8 traces show only roughly how much filaments differ."
    if step > 1:
        yield f"One point in {step} is kept for the figure; all are fitted."


def _complaints(comparison: Comparison, outcome: FinishedFit) -> Iterator[str]:
    misfit, *of_spread = outcome.misfits
    if misfit is not None and misfit.is_poor:
        yield (
            f"The best fit does not describe the data: chi-square is {misfit.chi_square:.3g}, "
            f"against an expected {misfit.freedom:.0f}. The intervals are widened for that. "
            + _remedies(comparison.offset == 0)
        )
    if any(misfit and misfit.is_poor for misfit in of_spread):
        yield (
            "The best fit does not describe the spread between the traces, which differ less than "
            "single filaments would. If each is a mean over several, give n_filaments."
        )


def of(
    curve: Curve, comparison: Comparison, screening: Screening, link: Link, outcome: FinishedFit
) -> FileReport:
    around, white = comparison.noise_around(link, outcome.fit)
    weighings, grid = comparison.weighings(around, white), comparison.instrument.grid
    estimates, signal, offsets = _linear_terms(comparison, weighings, link, outcome)
    traces = [trace for of_level in comparison.by_level.values() for trace in of_level]
    step = math.ceil(sum(trace.time.size for trace in traces) / _MOST_POINTS)
    columns, misses = dict[str, list[Any]](), []
    rivals = list(_under_mechanisms(comparison, weighings, link, outcome))
    for number, (trace, offset) in enumerate(zip(traces, offsets, strict=True)):
        fitted = np.interp(trace.time, grid, signal[trace.level]) + offset
        of_filaments = np.interp(trace.time, grid, np.diag(around[trace.level].covariance))
        errors = np.sqrt(white.variance * trace.variances + of_filaments)
        misses.append(trace.values - fitted)
        of_trace = _columns(curve, trace, fitted, errors)
        for mechanism, own_signal, own_offsets in rivals:
            values = np.interp(trace.time, grid, own_signal[trace.level]) + own_offsets[number]
            of_trace[column_of(mechanism)] = values.tolist()
        for name, cells in of_trace.items():
            columns.setdefault(name, []).extend(cells[::step])

    entry = {
        "signal": curve.observable,
        "unit": curve.unit,
        "n_traces": len(curve.labels),
        "n_averaged": None if comparison.averaged == math.inf else comparison.averaged,
        "discrepancy": comparison.discrepancy,
        "protomers_per_unit": curve.factor if kind_of(curve.unit) == kind_of("nm") else None,
        "start_time": held_at(comparison.instrument.stated_start),
        **estimates,
        "rms": float(np.sqrt(np.mean(np.concatenate(misses) ** 2))),
        "p_goodness": outcome.misfits[0] and outcome.misfits[0].p,
    }
    for kind in get_args(FlawKind):
        entry[kind] = [_flaw_entry(curve, flaw) for flaw in screening.flaws if flaw.kind == kind]
    warnings = list(_flaw_warnings(curve, screening.flaws))
    complaints, remarks = list(_complaints(comparison, outcome)), list(_remarks(comparison, step))
    if screening.would_cut_most:
        complaints.append(
            "Most of the data jump, or stand still where the model moves. That is more likely the "
            "model's fault than the traces', so they are not cut there, and the fit counts as poor."
        )
    return FileReport(
        entry, columns, [_assumption(comparison)], warnings + complaints, bool(complaints), remarks
    )


def _remedies(lacks_offset: bool) -> str:
    checks = "Check the protocol, the start time, the units and the rates that are held."
    if lacks_offset:
        return f"If there is a background, add offset to free. {checks}"
    return checks
