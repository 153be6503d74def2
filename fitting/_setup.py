"""Turning each file into a block of residuals, wired to its experiment's simulation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._evidence import binning
from fitting._evidence.ceilings import CeilingBlock
from fitting._evidence.comparison import Clock, Instrument
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveBlock
from fitting._evidence.predictions import Predictor
from fitting._evidence.priors import Prior
from fitting._evidence.samples import Effort, Request, Sample
from fitting._evidence.spreads import SpreadBlock, steps_of
from fitting._evidence.tables import TableBlock
from fitting._files import CurveFile, File, TableFile
from fitting._parameters import Parameter, Parameters
from fitting._reading.curves import Curve
from fitting._solving.blocks import Block, Stack
from fitting._solving.surface import Surface
from jaxactin import InputError
from jaxactin._internal import PYRENE_WEIGHTS, checked_weights, checks, units

Spare = Callable[[], SpreadBlock]
"""Makes a block that joins the fit only if it is needed."""

_SIMULATED_PER_MEASURED = 16
_SIMULATED_IN_POOL = 384
"""Bulk curves are precise. With 128, simulation adds half as much error as a plate's noise."""
_CLOCK_RECORDS = 400


def _signed(name: str, value: Any, unit: str = "1") -> float:
    value = units.converted(name, value, unit)
    is_negative = isinstance(value, int | float | np.number) and value < 0
    return -checks.number(name, -value) if is_negative else checks.number(name, value)


def start_time(file: CurveFile) -> float:
    return _signed("start_time", 0 if file.data.start_time is None else file.data.start_time, "s")


def _instrument(file: CurveFile) -> Instrument:
    data, curve = file.data, file.curve
    if data.n_filaments is not None:
        checks.integer("n_filaments", data.n_filaments)
    in_bulk = isinstance(file.supplies[0], ja.ClosedPool) or curve.observable == "pyrene"
    averaged = data.n_filaments or curve.n_filaments or (math.inf if in_bulk else 1)
    looks = data.find_pauses is None or checks.flag("find_pauses", data.find_pauses)
    if data.scale is not None and not _signed("scale", data.scale):
        raise InputError("scale is 0, which would hide the signal: give another, or make it free")
    return Instrument(
        curve.factor,
        None if "scale" in data.free else _signed("scale", data.scale or 1),
        None if "offset" in data.free else _signed("offset", data.offset or 0),
        averaged,
        looks and curve.observable == "length" and averaged == 1,
    )


def _add_clock(file: CurveFile, place: int, parameters: Parameters) -> int:
    start, span = start_time(file), float(np.ptp(file.curve.time))
    limits = start - span / 4, start + span / 4
    parameters.all.append(
        Parameter("start_time", start, *limits, file.experiment, place, seconds=span / 10)
    )
    return len(parameters.all) - 1


def _trace(curve: Curve, level: int) -> binning.Trace:
    order = np.argsort(curve.time, kind="stable")  # a pickled curve may be in the file's order
    errors = None if curve.errors is None else curve.errors[order]
    return binning.Trace(curve.labels[0], curve.time[order], curve.values[order], errors, level)


def _curve_block(file: CurveFile, sample: Sample, surface: Surface, clock: Any) -> CurveBlock:
    """`clock` is the coordinate and parameter of a free start time."""
    curve, start, instrument = file.curve, start_time(file), _instrument(file)
    supplies = list(dict.fromkeys(file.supplies))
    traces = [
        _trace(own, supplies.index(supply))
        for own, supply in zip(curve.traces, file.supplies, strict=True)
    ]
    corners = [time - start for time, _ in getattr(supplies[0], "steps", [(0, 0)])]
    grid = records = binning.record_times(traces, corners)
    if clock is not None:
        first, last = grid[0] + clock[1].low - start, grid[-1] + clock[1].high - start
        records = np.linspace(max(first, -start), last, _CLOCK_RECORDS)
        clock = Clock(clock[0], clock[1].seconds, records)
    per = {"fraction": "actin", "a.u.": "sample"}.get(
        curve.unit, "sample" if curve.unit.endswith("M") else "filament"
    )
    if file.data.pyrene_weights is not None and curve.observable != "pyrene":
        raise InputError(f"{file.name} has pyrene_weights, but its signal is {curve.observable}")
    weights = checked_weights(
        PYRENE_WEIGHTS if file.data.pyrene_weights is None else file.data.pyrene_weights
    )
    measured = len(traces) * instrument.averaged / len(supplies)
    in_pool = isinstance(supplies[0], ja.ClosedPool)
    wanted = (
        _SIMULATED_IN_POOL
        if in_pool
        else np.clip(_SIMULATED_PER_MEASURED * measured, 256, 8192 if measured < math.inf else 1024)
    )
    times = np.maximum(records + start, 0)
    place = sample.add(Request(curve.observable, times, tuple(supplies), per, weights, int(wanted)))
    return CurveBlock(traces, grid, instrument, clock, surface, place)


def _check_size(files: Sequence[File], parameters: Parameters) -> None:
    curves = [file for file in files if isinstance(file, CurveFile)]
    for file in curves:
        times, own = np.unique(file.curve.time).size, len(file.data.free)
        if times < own + 2:
            raise InputError(f"{file.name} has {times} times: give at least {own + 2}")
    points = sum(np.unique(trace.time).size for file in curves for trace in file.curve.traces)
    free = sum(p.error is None for p in parameters.all) + sum(
        ("scale" in f.data.free) + ("offset" in f.data.free) * len(f.curve.labels) for f in curves
    )
    if len(curves) == len(files) and points < free + 3:
        raise InputError(
            f"there are {points} times for {free} free values: give three more times than those"
        )


def _may_use_spread(file: CurveFile, block: CurveBlock) -> bool:
    is_allowed = file.data.use_spread is None or checks.flag("use_spread", file.data.use_spread)
    is_plain = block.clock is None and len(set(file.supplies)) == 1
    has_many = block.instrument.averaged == 1 and len(block.traces) >= ENOUGH_FOR_SCATTER
    return is_allowed and is_plain and has_many


def build(
    files: Sequence[File], parameters: Parameters, effort: Effort
) -> tuple[Stack, list[Spare]]:
    """The stack has a block for each file, in order, and then those that only constrain the fit."""
    clocks = {
        place: _add_clock(file, place, parameters)
        for place, file in enumerate(files)
        if isinstance(file, CurveFile)
        and "start_time" in file.data.free
        and np.ptp(file.curve.time)
    }
    _check_size(files, parameters)
    for table in (file for file in files if isinstance(file, TableFile)):
        on = [parameters.rates["k_on"] * group.concentration for group in table.groups]
        parameters.widen("omega_c", max(min(on), 1e-6) * 1e-6, max(on) * 1e3)
    coordinates, blocks = parameters.coordinates, list[Block]()
    samples: dict[int, tuple[Sample, Surface]] = {}
    for place, file in enumerate(files):
        number = file.experiment
        values, moves = functools.partial(parameters.values, number), parameters.moves(number)
        if isinstance(file, TableFile):
            own = effort._replace(seed=effort.seed_for(place))
            blocks.append(
                TableBlock(Predictor(file.groups, file.view, file.protocol, values, moves, own))
            )
        elif isinstance(file, CurveFile):
            if number not in samples:
                sample, indices = Sample(values, effort, number), sorted(moves.values())
                samples[number] = (
                    sample,
                    Surface(sample, indices, coordinates.steps, coordinates.upper),
                )
            clock = (clocks[place], parameters.all[clocks[place]]) if place in clocks else None
            blocks.append(_curve_block(file, *samples[number], clock))
    blocks += [
        CeilingBlock(b) for b in blocks if isinstance(b, TableBlock) and b.predictor.ceilings
    ]
    for index, parameter in enumerate(parameters.all):
        if parameter.error is not None:
            blocks.append(Prior(parameter.name, index, parameter.start, parameter.error))
    spares: list[Spare] = []
    for file, block in zip(files, blocks, strict=False):
        if isinstance(file, CurveFile) and isinstance(block, CurveBlock):
            sample, surface = samples[file.experiment]
            surface.can_be_rough = sample.can_be_rough
            if _may_use_spread(file, block):
                steps = steps_of(block)
                span = sample.add_variances(block.request, steps)
                spares.append(functools.partial(SpreadBlock, block, steps, span))
    return Stack(blocks, coordinates), spares
