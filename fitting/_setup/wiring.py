"""Connecting each file to its evidence, and that to the sample which predicts it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting._evidence import binning
from fitting._evidence.ceilings import SpreadCeilings
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveEvidence
from fitting._evidence.instrument import Instrument, Setting
from fitting._evidence.priors import Prior, whitener_for
from fitting._evidence.spreads import SpreadEvidence, spread_evidence, step_contrasts
from fitting._evidence.tables import TableEvidence
from fitting._setup import timing
from fitting._setup.files import CurveFile, File, TableFile
from fitting._setup.nucleation import nucleation_start
from fitting._setup.parameters import Parameters
from fitting._setup.systematics import PYRENE_NAMES, signed
from fitting._simulation.batch import BatchSimulator
from fitting._simulation.curves import CurveSample, Recording
from fitting._simulation.tables import TableSample
from fitting._statistics.inference import Question
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Evidence
from fitting._statistics.sources import Formula, Simulation
from jaxactin import InputError
from jaxactin._internal import BATCH, checks

_CLOCK_ERRORS = 4
"""The records reach this many standard errors of the clock beyond the data."""
_UNSURE_SIDE = 2
"""Within so many standard errors of the clock, a point could be on either side of a step."""
_MOST_FILAMENTS, _MOST_IN_POOL, _MOST_EVENTS = 24576, 1024, 3e8
"""These bound the precision that is aimed at, and so a fit's time."""


class Wiring(NamedTuple):
    question: Question
    """Its evidence has one entry for each file, in order, and then those that only constrain."""
    simulator: BatchSimulator
    start: Array
    theories: dict[int, Formula]
    """For the source of each table, the steady state, which may stand in for its simulation."""


def _traces(file: CurveFile) -> list[binning.Trace]:
    supplies, traces = list(dict.fromkeys(file.supplies)), []
    for curve, supply in zip(file.curve.traces, file.supplies, strict=True):
        order = np.argsort(curve.time, kind="stable")  # A pickled curve may be in the file's order.
        errors = None if curve.errors is None else curve.errors[order]
        level = supplies.index(supply)
        traces.append(
            binning.Trace(curve.labels[0], curve.time[order], curve.values[order], errors, level)
        )
    return traces


def _curve(
    file: CurveFile, place: int, parameters: Parameters, source: int, first_row: int
) -> tuple[CurveEvidence, Recording]:
    data, curve, traces = file.data, file.curve, _traces(file)
    if (n_times := np.unique(curve.time).size) < len(data.free) + 2:
        raise InputError(f"{file.name} has {n_times} times: give at least {len(data.free) + 2}")
    setting = functools.partial(parameters.setting, experiment=file.experiment, file=place)
    clock, supplies = setting("start_time"), tuple(dict.fromkeys(file.supplies))
    corners = [time - clock.start for time in timing.changes_of(supplies[0])]
    unseen_steps = []
    if clock.axis is not None and (error := parameters.all[clock.axis].error):
        traces = timing.clear_of_steps(file, traces, corners[1:], _UNSURE_SIDE * error)
        times = binning.distinct_times(traces)
        unseen_steps = [step for step in corners[1:] if abs(times - step).min() >= error]
    grid = records = binning.record_times(traces, corners)
    sharp = list[int]()
    if clock.axis is not None or setting("stalls") != Setting(0):
        error = 0 if clock.axis is None else parameters.all[clock.axis].error
        reach = min(math.inf if error is None else _CLOCK_ERRORS * error, np.ptp(grid) / 4)
        records = timing.extended(grid, reach, reach)
        # A step beside a frame stays rounded off, since a search would stall on a sharp one.
        if not file.is_bulk:
            records, sharp = timing.onto_steps(records, unseen_steps)

    contrasts = np.zeros((0, records.size))
    allows_spread = data.use_spread is None or checks.flag("use_spread", data.use_spread)
    has_many = file.averaged == 1 and len(traces) >= ENOUGH_FOR_SCATTER
    if allows_spread and has_many and len(supplies) == 1 and "start_time" not in data.free:
        contrasts = step_contrasts(traces, records)
    per: Any = "sample" if curve.unit.endswith("M") or curve.unit == "a.u." else "filament"
    recording = Recording(
        curve.observable,
        timing.between_dilutions(records + clock.start, grid + clock.start, supplies[0]),
        supplies,
        "actin" if curve.unit == "fraction" else per,
        file.averaged == math.inf,
        contrasts,
    )
    is_pyrene = curve.observable == "pyrene"
    instrument = Instrument(
        grid=grid,
        records=records,
        span=slice(first_row, first_row + recording.n_means),
        factor=curve.factor,
        averaged=file.averaged,
        weights=[setting(name) for name in PYRENE_NAMES] if is_pyrene else [Setting(1)],
        start_time=clock,
        stalls=setting("stalls"),
        bleaching=setting("bleaching"),
        drift=setting("drift"),
        scale=None if "scale" in data.free else setting("scale"),
        offset=None if "offset" in data.free else signed("offset", data.offset or 0),
        corners=sharp,
    )
    return CurveEvidence(traces, instrument, source, curve.errors is not None), recording


def _theory(
    sample: TableSample,
    values_at: Callable[[Array], dict[str, float]],
    names: list[str],
    axes: list[int],
) -> Formula:
    return Formula(
        axes,
        lambda x: sample.by_theory(values_at(x), names),
        lambda x: sample.theory_error(values_at(x)),
    )


def _priors(parameters: Parameters) -> Iterator[Prior]:
    """Yield one prior for each source of error, over all the experiments that have it."""
    by_source: dict[str, list[int]] = {}
    for axis, parameter in enumerate(parameters.all):
        if parameter.error is not None:
            by_source.setdefault(parameter.source_of_error, []).append(axis)

    def values_and_slopes(axes: list[int], x: Array) -> tuple[Array, Array]:
        values = [parameters.all[axis].value(x[axis]) for axis in axes]
        slopes = [parameters.all[axis].unit or v for axis, v in zip(axes, values, strict=True)]
        return np.array(values), np.array(slopes)

    for source, axes in by_source.items():
        members = [parameters.all[axis] for axis in axes]
        may_be_common = [p.has_default_error and source != "pyrene_weights" for p in members]
        yield Prior(
            source,
            axes,
            np.array([parameter.start for parameter in members]),
            whitener_for(np.array([parameter.error for parameter in members]), may_be_common),
            functools.partial(values_and_slopes, axes),
        )


def wire(
    files: Sequence[File], parameters: Parameters, seed: int, n_simulated: int | None
) -> Wiring:
    """Each table is a source of predictions, and so are the curves of each experiment together."""
    evidence, constraints = dict[int, Evidence](), list[Evidence]()
    samples: list[CurveSample | TableSample] = []
    sources, values_at, theories = [], [], {}
    start = nucleation_start(files, parameters)

    def add(
        sample: CurveSample | TableSample,
        experiment: int,
        place: int | None,
        most: float,
        smallest: int = BATCH,
    ) -> None:
        # Three times a user's size, since a prediction pools about so many runs.
        least, most = (3 * n_simulated,) * 2 if n_simulated else (smallest, max(most, smallest))
        axes = list(parameters.axes(experiment, place).values())
        sources.append(Simulation(axes, smallest, least, most))
        values_at.append(functools.partial(parameters.values, experiment, place))
        samples.append(sample)

    for number in range(len(parameters.experiments)):
        own_files = {place: file for place, file in enumerate(files) if file.experiment == number}
        recordings: list[Recording] = []
        for place, file in own_files.items():
            if isinstance(file, CurveFile):
                first_row = sum(recording.size for recording in recordings)
                evidence[place], recording = _curve(
                    file, place, parameters, len(sources), first_row
                )
                recordings.append(recording)
        if recordings:
            curves = CurveSample(recordings, parameters.values(number, None, start))
            most: float = _MOST_IN_POOL if curves.pool_size else _MOST_FILAMENTS
            most = min(most, _MOST_EVENTS / curves.events(curves.start))
            add(curves, number, None, most, curves.smallest_run)
        for place, file in own_files.items():
            if isinstance(file, TableFile):
                source, axes = len(sources), parameters.axes(number, place)
                table = TableSample(file.means, file.view, file.protocol)
                add(table, number, place, _MOST_FILAMENTS)
                theories[source] = _theory(table, values_at[-1], list(axes), sources[-1].axes)
                n_fitted = sum(parameters.all[axis].error is None for axis in axes.values())
                evidence[place] = TableEvidence(file.means, source, n_fitted)
                if file.means.ceilings:
                    constraints.append(SpreadCeilings(file.means, source))

    # What goes unseen makes the island count rise and fall again with rho_c.
    folds = any(isinstance(file, TableFile) and file.view.hides_anything for file in files)
    simulator = BatchSimulator(samples, values_at, seed)
    question = Question(
        [*(evidence[place] for place in range(len(files))), *constraints, *_priors(parameters)],
        sources,
        parameters.space._replace(may_have_distant_optima=folds),
        simulator,
        stated={axis: parameters.start[axis] for axis in parameters.space.uncertain_axes},
    )
    return Wiring(question, simulator, start, theories)


def spreads_of(question: Question, simulator: BatchSimulator) -> list[SpreadEvidence]:
    """Return the evidence in the spread of each file's traces, where that has been simulated."""
    spreads = []
    for curves in (data for data in question.evidence if isinstance(data, CurveEvidence)):
        sample, span = simulator.samples[curves.source], curves.instrument.span
        assert isinstance(sample, CurveSample)
        contrasts = sample.recordings[sample.offsets.index(span.start)].contrasts
        axes = enumerate(question.sources[curves.source].axes)
        fitted = [column for column, axis in axes if axis not in question.space.uncertain_axes]
        if len(contrasts) and (spread := spread_evidence(curves, contrasts, span.stop, fitted)):
            spreads.append(spread)
    return spreads
