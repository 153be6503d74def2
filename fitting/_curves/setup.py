"""From a curve as it was read to its conditions, its instrument and what must be simulated."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._conditions import PYRENE_NAMES
from fitting._curves import binning, timing
from fitting._curves.binning import Trace
from fitting._curves.instrument import Instrument
from fitting._curves.simulation import Recording
from fitting._experiments import Data
from fitting._kinds import READING, Origin
from fitting._parameters.conditions import Stated, signed
from fitting._parameters.parameter import Parameter
from fitting._reading.curves import Curve, read_curve
from jaxactin import InputError
from jaxactin._internal import PYRENE_WEIGHTS, Supply, checked_weights, checks

LENGTHS = ("length", "barbed_length", "pointed_length")
_MIXING_SECONDS = 10.0
"""The default error of a bulk curve's clock. That of a movie is one frame."""


def checked_curve(origin: Origin) -> Curve:
    data, curve = origin.data, origin.data.file
    if not isinstance(curve, Curve):
        curve = read_curve(curve, str(data.signal), **origin.given((*READING, "block")))
    elif data.signal not in (None, curve.observable):
        raise InputError(f"the curve holds {curve.observable}, but signal is {data.signal!r}")
    if curve.unit == "a.u." and "scale" not in data.free and data.scale is None:
        raise InputError(
            f"{origin.name} is in arbitrary units, which need a scale: add scale to free"
        )
    is_total = curve.unit.endswith("M") or curve.unit == "fraction"
    if is_total and not (isinstance(origin.supply, ja.ClosedPool) and origin.supply.total_actin):
        raise InputError(
            f"{curve.observable} in {curve.unit} is a total over all filaments: "
            "give their concentration, as a ClosedPool or with --ends"
        )
    if (n_times := np.unique(curve.time).size) < len(data.free) + 2:
        raise InputError(f"{origin.name} has {n_times} times: give at least {len(data.free) + 2}")
    return curve


def traces_of(curve: Curve, supplies: Sequence[Supply], notes: list[str]) -> list[Trace]:
    """No claim may rest on a few small error bars, so none counts as smaller than the median."""
    distinct, traces = list(dict.fromkeys(supplies)), []
    median = 0.0 if curve.errors is None else float(np.median(curve.errors))
    if curve.errors is not None and curve.errors.min() < median:
        notes.append(f"Error bars under their median, {median:.3g}, count as that large.")
    for trace, supply in zip(curve.traces, supplies, strict=True):
        order = np.argsort(trace.time, kind="stable")  # A pickled curve may be in the file's order.
        errors = None if trace.errors is None else np.maximum(trace.errors[order], median)
        level = distinct.index(supply)
        traces.append(Trace(trace.labels[0], trace.time[order], trace.values[order], errors, level))
    return traces


def stated_conditions(
    data: Data, curve: Curve, is_bulk: bool, is_tracked: bool
) -> Iterator[Stated]:
    duration = max(float(np.ptp(curve.time)), 1e-9)
    intervals = np.concatenate([np.diff(np.unique(trace.time)) for trace in curve.traces])
    frame = float(np.median(intervals)) if intervals.size else duration / 100
    start = signed("start_time", 0 if data.start_time is None else data.start_time, "s")
    yield Stated("start_time", start, _MIXING_SECONDS if is_bulk else frame, duration / 4)
    scale = signed("scale", 1 if data.scale is None else data.scale)
    if not scale:
        raise InputError("scale is 0, which would hide the signal: give another, or make it free")
    yield Stated("scale", scale, scale, is_doubted=is_bulk)
    if is_bulk:
        fades = curve.observable == "pyrene" or curve.unit == "a.u."
        rate = signed("bleaching", data.bleaching or 0, "1/s")
        yield Stated("bleaching", rate, 1 / duration, 2 / duration, fades)
    elif curve.observable in LENGTHS:
        yield Stated("drift", signed("drift", data.drift or 0), reach=100)
    if is_tracked:
        yield Stated("stalls", checks.number("stalls", data.stalls or 0, maximum=0.9))
    if curve.observable == "pyrene":
        given = PYRENE_WEIGHTS if data.pyrene_weights is None else data.pyrene_weights
        weights: Sequence[float] = checked_weights(given)
        size = max(weights) / max(PYRENE_WEIGHTS)  # Users' weights may be on any scale.
        for name, weight in zip(PYRENE_NAMES, weights, strict=True):
            yield Stated(name, weight, size)


def apparatus(
    curve: Curve,
    traces: list[Trace],
    supplies: tuple[Supply, ...],
    conditions: Mapping[str, Parameter],
    is_bulk: bool,
    is_rough: bool,
    has_offsets: bool,
    notes: list[str],
) -> tuple[list[Trace], Instrument, Recording]:
    """Return the traces that are fitted, how they were measured, and what they need of a run."""
    clock, stalls = conditions["start_time"], conditions.get("stalls")
    corners = [time - clock.start for time in timing.changes_of(supplies[0])]
    unseen_steps, sharp = [], list[int]()
    if clock.error:
        traces = timing.clear_of_steps(traces, corners[1:], 2 * clock.error, notes)
        times = binning.distinct_times(traces)
        unseen_steps = [step for step in corners[1:] if abs(times - step).min() >= clock.error]
    grid = records = binning.record_times(traces, corners)
    if clock.error != 0 or (stalls and stalls.high):
        records = timing.extended(grid, clock.high - clock.start)
        # A step beside a frame stays rounded off, since a search would stall on a sharp one.
        if not is_bulk:
            records, sharp = timing.onto_steps(records, unseen_steps)
        elif is_rough and isinstance(supplies[0], ja.ClosedPool):
            mixed = max([corners[0], *(corner for corner in corners if corner <= grid[-1])])
            if mixed < grid[-1] and (mixed <= grid[0] or mixed == corners[0]):
                records = timing.from_mixing(grid, clock.high - clock.start, mixed)
                sharp = [2] if records[0] < mixed else []
    is_centred, least_size = has_offsets and not is_bulk, 1e-100
    if "scale" in conditions:
        changes = np.median([np.ptp(trace.values) for trace in traces])
        least_size += 0.1 * changes * curve.factor / abs(conditions["scale"].start)
        least_size = 30.0 ** math.floor(math.log(3 * least_size, 30))  # Like wells get the same.
    per: Any = "sample" if curve.unit.endswith("M") or curve.unit == "a.u." else "filament"
    recording = Recording(
        curve.observable,
        timing.between_dilutions(records + clock.start, grid + clock.start, supplies[0]),
        supplies,
        "actin" if curve.unit == "fraction" else per,
        False,
        is_rough,
        least_size,
        is_centred,
        np.zeros((0, records.size)),
    )
    n_channels = len(PYRENE_NAMES) if curve.observable == "pyrene" else 1
    instrument = Instrument(
        grid, records, clock.start, curve.factor, len(supplies), n_channels, is_centred, sharp
    )
    return traces, instrument, recording
