"""What a result says of one file of curves."""

import math
from typing import Any

import numpy as np
from scipy import stats

from fitting._evidence.curves import ENOUGH_FOR_SCATTER, POOR_FIT, CurveBlock
from fitting._files import CurveFile
from fitting._report.estimates import Part, to_first_order
from fitting._result import Estimate
from fitting._setup import start_time
from fitting._solving.blocks import Misfit, Stack
from fitting._solving.optimize import Point, Vector

_MOST_POINTS = 20_000
_VISIBLE_MISFIT = 0.015
"""Of the curve's range."""


def _linear_estimates(block: CurveBlock, stack: Stack, best: Point, place: int) -> dict[str, Any]:
    scale, offsets = block.linear_terms(block.signal(best.x, *block.predict(best.x)))
    values = {"scale": scale, "offset": float(offsets.mean())}
    found: dict[str, Any] = {name: Estimate(v, v, v, fixed=True) for name, v in values.items()}
    for name, (own, by_coordinates) in block.linear_influence(best.x).items():
        influence = stack.influence(best) @ by_coordinates
        stack.split(influence)[place] -= own
        found[name] = to_first_order(stack, values[name], influence)
    if len(block.all_traces) > 1 and block.instrument.offset is None:
        found["offsets"] = {t.label: float(o) for t, o in zip(block.traces, offsets, strict=True)}
    return found


def _comparison(
    file: CurveFile, block: CurveBlock, fitted: list[Vector], step: int
) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {
        name: [] for name in ("trace", "time", "measured", "error", "fitted")
    }
    for trace, own in zip(block.traces, fitted, strict=True):
        shape = 1 if trace.errors is None else trace.errors**2
        errors = np.sqrt(block.white * shape + block.own_variance(trace))
        for name, values in zip(
            list(columns)[1:], (trace.time, trace.values, errors, own), strict=True
        ):
            columns[name] += values[::step].tolist()
        columns["trace"] += [trace.label] * trace.time[::step].size
    size = len(columns["time"])
    return {
        "observable": [file.curve.observable] * size,
        "unit": [file.curve.unit] * size,
        **columns,
    }


def _complaint(block: CurveBlock, misfit: Misfit | None, rms: float) -> str | None:
    """Without error bars, the yardstick is the scatter from one point to the next."""
    if misfit is not None:
        how = f"chi-square is {misfit.chi_square:.3g}, against an expected {misfit.freedom:.0f}"
        return how if misfit.p < POOR_FIT else None
    freedom, span = block.left_over(block.leverage), max(np.ptp(t.values) for t in block.traces)
    if freedom < 1 or block.use_errors or rms < _VISIBLE_MISFIT * span:
        return None
    ratio = block.chi_square(max(block.scatter.variance, (span / 1e4) ** 2)) / freedom
    known = max(sum(max(trace.time.size - 2, 0) for trace in block.traces) / 2, 1)
    is_poor = ratio > 4 and stats.f.sf(ratio, freedom, known) < POOR_FIT
    return f"it misses them by {math.sqrt(ratio):.2g} times their scatter" if is_poor else None


def _pause_warnings(block: CurveBlock) -> list[str]:
    if block.stalls_too_much:
        return ["Most of the data stand still where the model moves. None are taken as pauses."]
    found = [
        f"{block.all_traces[p.trace].label} ({p.start:.4g} to {p.stop:.4g} s)" for p in block.pauses
    ]
    lead = f"{len(found)} of {len(block.all_traces)} traces pause, and are left out from there on"
    return [f"{lead}: {', '.join(found)}."] if found else []


def report(
    file: CurveFile,
    block: CurveBlock,
    misfit: Misfit | None,
    stack: Stack,
    best: Point,
    place: int,
    own: dict[str, Estimate],
) -> Part:
    curve, averaged, start = file.curve, block.instrument.averaged, start_time(file)
    fitted = block.fitted(block.signal(best.x, *block.predict(best.x)))
    misses = np.concatenate([t.values - f for t, f in zip(block.traces, fitted, strict=True)])
    rms, step = float(np.sqrt(np.mean(misses**2))), math.ceil(misses.size / _MOST_POINTS)
    entry = {
        "signal": curve.observable,
        "unit": curve.unit,
        "n_traces": len(block.all_traces),
        "start_time": own.get("start_time", Estimate(start, start, start, fixed=True)),
        **_linear_estimates(block, stack, best, place),
        "rms": rms,
        "p_goodness": misfit and misfit.p,
        "pauses": [
            {
                "trace": block.all_traces[p.trace].label,
                "start": float(p.start),
                "stop": float(p.stop),
                "left_out_from": float(p.cut),
            }
            for p in block.pauses
        ],
    }
    subject = {1: "one filament", math.inf: "a bulk sample"}.get(
        averaged, f"the mean of {averaged} filaments"
    )
    notes = [f"{'Each trace is taken' if len(block.traces) > 1 else 'Taken'} as {subject}."]
    if averaged == 1 and len(block.traces) < ENOUGH_FOR_SCATTER:
        notes[0] += f" Under {ENOUGH_FOR_SCATTER} traces cannot show how much filaments differ."
    notes += [f"One point in {step} is kept for the figure; all are fitted."] * (step > 1)
    warnings = _pause_warnings(block)
    if how := _complaint(block, misfit, rms):
        seed = "If lengths include a seed, or there is a background, add offset to free. "
        warnings.append(
            f"The best fit does not describe the data: {how}. The intervals are widened for that. "
            + seed * (block.instrument.offset == 0)
            + "Check the protocol, the start time, the units and the rates that are held."
        )
    return Part(entry, _comparison(file, block, fitted, step), notes, warnings)
