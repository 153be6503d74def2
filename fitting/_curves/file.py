"""A file of time courses: how it is read, sampled, compared and reported."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

import jaxactin as ja
from fitting._conditions import PYRENE_NAMES, conditions_of
from fitting._curves import report, setup, spread
from fitting._curves.binning import Trace
from fitting._curves.comparison import Comparison
from fitting._curves.screening.flat_ends import guess_flat_ends
from fitting._curves.screening.flaws import Screening, without
from fitting._curves.screening.jumps import find_jumps
from fitting._curves.screening.pauses import Expectation, find_pauses
from fitting._curves.simulation import CurveSample, Recording
from fitting._kinds import File, FileReport, FinishedFit, Link, Origin, actual_supply, levels
from fitting._parameters.conditions import signed
from fitting._parameters.coordinates import Parameters, model_of
from fitting._reading.curves import Curve
from fitting._statistics.blocks import Block
from fitting._statistics.problem import FitSoFar
from jaxactin import InputError
from jaxactin._internal import SCARCE_BINDER, checks, is_binder_scarce, most_in_buffer

_ONLY_FOR_TABLES = ("detection_limit", "age_spread", "seed_length", "concentration", "growth_time")
_DISCREPANCY = 0.01
"""No model describes a real bulk curve more closely than about this share of its range."""


@dataclass(frozen=True)
class CurveFile(File):
    curve: Curve
    traces: Sequence[Trace]
    """All of them, with their flaws."""
    jumps: Screening | None
    """The flaws that need no model to be found. It is None if the traces are not screened."""
    screening: Screening
    comparison: Comparison
    """Of the traces without their flaws."""
    recording: Recording

    @classmethod
    def read(cls, origin: Origin) -> Self:
        others = (*conditions_of("table"), *_ONLY_FOR_TABLES)
        for key in origin.given(others):
            raise InputError(
                f"{origin.name} has {key}, which is only for measurement tables: drop it"
            )
        data, curve = origin.data, setup.checked_curve(origin)
        supplies = [origin.agreed_supply(level) for level in curve.concentrations]
        is_bulk = isinstance(supplies[0], ja.ClosedPool) or curve.observable == "pyrene"
        averaged: float = curve.n_filaments or (math.inf if is_bulk else 1)
        if data.n_filaments is not None:
            averaged = checks.integer("n_filaments", data.n_filaments)
        is_tracked = curve.observable in setup.LENGTHS and averaged == 1
        has_binder = most_in_buffer(supplies[0], "binder") > 0

        # Nobody knows where on a tracked filament its seed ends.
        has_seeds = curve.observable in setup.LENGTHS and not (is_bulk or curve.is_simulated)
        has_free_offsets = "offset" in data.free or (has_seeds and data.offset is None)

        stated = list(setup.stated_conditions(data, curve, is_bulk, is_tracked))
        conditions = origin.parameters(stated, {"offset", "discrepancy"}, curve.is_simulated)
        if "scale" in data.free:
            del conditions["scale"]  # It is solved for at each point.
            if "pyrene_weights" in data.free:  # Only their ratios can then be fitted.
                conditions[PYRENE_NAMES[-1]] = conditions[PYRENE_NAMES[-1]].held_within(0)
        discrepancy = _DISCREPANCY * is_bulk * origin.stated_errors.has_defaults(curve.is_simulated)
        if data.discrepancy is not None:
            discrepancy = checks.number("discrepancy", data.discrepancy, maximum=1)

        notes, distinct = list[str](), tuple(dict.fromkeys(supplies))
        traces = setup.traces_of(curve, supplies, notes)
        traces, instrument, recording = setup.apparatus(
            curve,
            traces,
            distinct,
            conditions,
            is_bulk,
            discrepancy >= 0.005,
            has_free_offsets,
            notes,
        )
        recording = recording._replace(is_bulk=averaged == math.inf)
        if is_tracked and "scale" in conditions and not has_binder and data.planned is None:
            protomers_per_unit = curve.factor / abs(conditions["scale"].start)
            fall = protomers_per_unit * max(np.ptp(trace.values) for trace in traces)
            recording = recording._replace(deepest_fall=1.5 * fall + 500)
        allows_spread = data.use_spread is None or checks.flag("use_spread", data.use_spread)
        is_plain = averaged == len(distinct) == 1 and not {"scale", "start_time"} & set(data.free)
        if allows_spread and is_plain and not is_bulk:
            recording = recording._replace(
                contrasts=spread.step_contrasts(traces, instrument.records)
            )

        jumps, screening = None, Screening([])
        if (
            data.find_pauses is None or checks.flag("find_pauses", data.find_pauses)
        ) and is_tracked:
            jumps = screening = screening.adding(
                find_jumps(traces, are_alike=not has_binder), traces
            )
            if has_binder:
                notes.append("No pause or flat end is cut, since the binder may be its cause.")
            else:  # Many flat ends would wreck the first fit. `screened` judges every trace anew.
                screening = jumps.adding(guess_flat_ends(without(traces, jumps.flaws)), traces)
        offset = None if has_free_offsets else signed("offset", data.offset or 0)
        kept = _kept(traces, None if jumps is None else screening)
        return cls(
            origin=origin,
            description=[*curve.description, *notes],
            assumptions=[*curve.assumptions, *notes],
            warnings=[*curve.warnings],
            checksums=dict(curve.checksums),
            conditions=conditions,
            is_run=curve.is_simulated,
            concentrations=[level for supply in distinct for level in levels(supply)],
            curve=curve,
            traces=traces,
            jumps=jumps,
            screening=screening,
            comparison=Comparison(kept, instrument, averaged, offset, discrepancy),
            recording=recording,
        )

    @classmethod
    def samples(cls, files: Sequence[Self], parameters: Parameters) -> Iterator[CurveSample]:
        recordings = {file.origin.place: file.recording for file in files}
        scope = parameters.scope(files[0].origin.experiment)
        yield CurveSample(scope, recordings, parameters.space.start)

    @functools.cached_property
    def _spread(self) -> spread.Spread:
        instrument, scale = self.comparison.instrument, self.conditions.get("scale")
        unit = (scale.start if scale else 1) / instrument.factor
        first_row = sum(self.recording.sizes[:3])
        traces, contrasts = self.comparison.traces, self.recording.contrasts
        return spread.Spread.of(traces, instrument.records, contrasts, unit, first_row)

    def blocks(self, link: Link, fit: FitSoFar | None) -> list[Block]:
        place, stalls = self.origin.place, self.conditions.get("stalls")
        found = fit and self.comparison.noise_around(link, fit)
        blocks = [self.comparison.block(place, link, found)]
        if fit is None or found is None:
            return blocks
        predictor = fit.predictors[link.source]
        if link.truth is not None:
            blocks = [blocks[0].expecting(link.truth, predictor)]
        if not len(self.recording.contrasts) or not (scatter := self._spread).rows:
            return blocks
        (around,), white = found
        noise = self.comparison.point_variance(white)
        grid = self.comparison.instrument.grid
        has_floor = stalls is not None and stalls.high == 0
        if link.truth is not None:
            scatter = scatter.expecting(predictor.predict(link.truth[None]).part(link.span), noise)
        return blocks + scatter.blocks(place, link, around, grid, noise, has_floor)

    @property
    def is_screened(self) -> bool:
        has_binder = most_in_buffer(self.origin.supply, "binder") > 0
        return self.jumps is not None and not self.is_planned and not has_binder

    def screened(self, link: Link, fit: FitSoFar) -> Self:
        if self.jumps is None or not self.is_screened:
            return self
        around, white = self.comparison.noise_around(link, fit)
        expected = Expectation(
            self.comparison.instrument.grid,
            np.array([level.signal for level in around]),
            np.array([level.covariance for level in around]),
            self.comparison.point_variance(white),
        )
        has_free_rho = any(p.is_free and p.is_rho for p in link.scope.varied.values())
        pauses = find_pauses(without(self.traces, self.jumps.flaws), expected, has_free_rho)
        screening = self.jumps.adding(pauses, self.traces)
        comparison = replace(self.comparison, traces=_kept(self.traces, screening))
        return replace(self, screening=screening, comparison=comparison)

    @property
    def left_out(self) -> set[int]:
        return self.screening.cut_traces

    def report(self, link: Link, outcome: FinishedFit) -> FileReport:
        found = report.of(self.curve, self.comparison, self.screening, link, outcome)
        found.entry["screened_for"] = [
            *["breaks", "outliers"] * (self.jumps is not None),
            *["pauses", "flat ends"] * self.is_screened,
        ]
        values = link.sample.scope.values(outcome.fit.x)
        supply, end = actual_supply(self.recording.supplies[0], values), self.recording.times[-1]
        if isinstance(supply, ja.ClosedPool) and is_binder_scarce(model_of(values), supply, end):
            raise InputError(f"at the best fit of {self.origin.name}, {SCARCE_BINDER}")
        if self.jumps is not None and (end := self.screening.end_for_all(self.traces)) < math.inf:
            found.assumptions.append(
                f"Frames after {end:g} s are left out, because the traces then begin to end at "
                "their seeds, and the slower ones would bias the mean."
            )
        return found


def _kept(traces: Sequence[Trace], screening: Screening | None) -> list[Trace]:
    if screening is None:
        return list(traces)
    end = screening.end_for_all(traces)
    kept = (trace.where(trace.time <= end) for trace in without(traces, screening.flaws))
    return [trace for trace in kept if trace.time.size]
