"""Cutting runs into segments, each either leapt or stepped exactly, for many variants at once.

A variant's segments follow from its own rates and conditions, and never from another's.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin._run.output import Output
from jaxactin._science import regimes
from jaxactin._science.ends import EndRates, Floats
from jaxactin._science.phases import Phases
from jaxactin._science.regimes import LeapRates
from jaxactin.kernels.tally import BIRTHS, RELEASES

EXACT, LEAP, WASHOUT, POOL = range(1, 5)
"""How a segment is simulated. 0 marks one that a variant does not have."""

_LEAST_GROWTH_PER_RECORD = 8
"""A leapt filament never shrinks, which records only a few protomers apart would show."""
_SHORTEST_LEAP = 128
SHORTEST_SETTLED_LEAP = 400
"""In protomers. A shorter leap, or a shorter one that exact steps must follow, saves no time."""
_SHORTEST_WASHOUT = 256
"""In protomers that may leave. Fewer are not worth a kernel of their own."""
_LEAP_COST = 0.3
"""Of a leapt site, as a share of an exact event."""

Indices = NDArray[np.int64]


class Conditions(NamedTuple):
    """What some variants go through. All but `phase_starts` have a first axis over them."""

    rates: EndRates
    phase_starts: Floats
    levels: Floats
    adp_fraction: Floats
    """These two are for each phase."""
    birth: Floats
    end: Floats
    phases: Phases | None
    """They replace the `rates`, if they differ in more than their concentration."""

    def rates_in(self, phases: int | slice) -> EndRates:
        if self.phases is not None:
            return self.phases.rates.at((slice(None), phases))
        return self.rates if isinstance(phases, int) else self.rates.at((slice(None), None))


class Schedule(NamedTuple):
    """The segments of some variants. Arrays are over (variant, segment), but for `birth`."""

    methods: tuple[int, ...]
    birth: Floats
    stop: Floats
    on_atp: Floats
    on_adp: Floats
    """These two are the attachment rates. A leap that slows starts at them."""
    leap: LeapRates
    slowing: Floats

    @property
    def start(self) -> Floats:
        return np.vstack([self.birth, self.stop.T[:-1]]).T

    @property
    def durations(self) -> Floats:
        return self.stop - self.start

    @property
    def on(self) -> Floats:
        return self.on_atp + self.on_adp

    @property
    def is_leap(self) -> NDArray[np.bool_]:
        return np.equal(self.methods, LEAP)

    def effort(self, rates: EndRates) -> Floats:
        """Return each variant's work, roughly, in exact events."""
        events = np.maximum(self.on, rates.fastest_off[:, None] / 2) * self.durations
        return np.asarray(events @ np.where(self.is_leap, _LEAP_COST, 1))


class _Phase(NamedTuple):
    """One phase as each variant has it, which is not before its birth or after its end."""

    rates: EndRates
    level: Floats
    start: Floats
    stop: Floats
    end: Floats


def _warmed_up(phase: _Phase, times: Floats, soonest: Floats) -> Floats:
    """Return when exact steps may end, if no record is to be approximated sooner than this."""
    escaped = phase.start + regimes.escape_time(phase.rates, phase.level)
    if times.size == 1:
        latest_early = np.where(phase.end < phase.start + soonest, phase.end, 0)
        return np.maximum(escaped, latest_early * (phase.stop == phase.end))
    n_early = np.minimum(
        np.searchsorted(times, phase.start + soonest), np.searchsorted(times, phase.stop, "right")
    )
    return np.maximum(escaped, np.append(0, times)[n_early])


def _leap_through_records(phase: _Phase, output: Output) -> Floats:
    """Return from when each variant could leap to the phase's end, or NaN if it cannot."""
    net, times = phase.rates.k_on * phase.level - phase.rates.omega_off_atp, output.times
    if not output.precise_tips:
        start = phase.start + regimes.escape_time(phase.rates, phase.level)
        return np.where(net * (phase.stop - start) >= _SHORTEST_LEAP, start, np.nan)
    start = _warmed_up(phase, times, regimes.earliest_leapt_record(phase.rates, phase.level))
    n_records = np.searchsorted(times, phase.stop, "right") - np.searchsorted(times, start, "right")
    shortest = np.maximum(_SHORTEST_LEAP, _LEAST_GROWTH_PER_RECORD * n_records)
    holds = net * (phase.stop - start) >= shortest
    if output.clocks > BIRTHS:  # The length does not show what state the tip is in.
        holds &= regimes.can_leap(phase.rates, phase.level)
    return np.where(holds, start, np.nan)


def _leaps(
    phase: _Phase, may_leap: NDArray[np.bool_], output: Output, in_buffer: bool
) -> Iterator[Floats]:
    """Yield the start and then the stop of each leap, with NaN for the variants that lack it.

    Where no record may lie within a leap, exact steps precede each record and the phase's end.
    """
    # In a buffer, only exact steps put the tip's state on the records.
    needs_steps = in_buffer and output.precise_tips and output.clocks == RELEASES
    through = np.where(may_leap & (not needs_steps), _leap_through_records(phase, output), np.nan)
    yield from (through, through * 0 + phase.stop)
    between = may_leap & np.isnan(through)
    if not between.any() or not output.precise_tips:
        return
    net = phase.rates.k_on * phase.level - phase.rates.omega_off_atp
    escaped = phase.start + regimes.escape_time(phase.rates, phase.level)
    settling = regimes.tip_settling_time(phase.rates)
    first, last, times = phase.start[between].min(), phase.stop[between].max(), output.times
    edges = np.concatenate([[first], times[(times > first) & (times < last)], [last]])
    for gap in np.flatnonzero(np.diff(edges) * net[between].max() >= SHORTEST_SETTLED_LEAP):
        start = np.maximum(edges[gap], escaped)
        stop = np.minimum(edges[gap + 1], phase.stop) - settling
        is_worthwhile = between & (net * (stop - start) >= SHORTEST_SETTLED_LEAP)
        yield from (np.where(is_worthwhile, time, np.nan) for time in (start, stop))


def most_segments(conditions: Conditions, times: Floats) -> int:
    """Return a bound on the columns that `protocol_schedules` works with."""
    fastest = conditions.rates_in(slice(None)).k_on.max() * conditions.levels.max()
    n_gaps = int(np.sum(np.diff(times, prepend=0) * fastest >= SHORTEST_SETTLED_LEAP))
    return 5 * conditions.phase_starts.size + 2 * n_gaps


def _by_methods(methods: NDArray[np.int8]) -> Iterator[tuple[Indices, Indices]]:
    """Yield the variants that have the same sequence of methods, and the columns that each has."""
    if (methods == methods[0]).all():  # This usual case needs no sorting.
        yield np.arange(len(methods)), np.flatnonzero(methods[0])[None]
        return
    columns = np.argsort(methods == 0, axis=1, kind="stable")
    sequences = np.take_along_axis(methods, columns, axis=1)
    as_words = sequences.view(f"V{sequences.shape[1]}")[:, 0]
    _, kinds, counts = np.unique(as_words, return_inverse=True, return_counts=True)
    for variants in np.split(np.argsort(kinds, kind="stable"), np.cumsum(counts)[:-1]):
        yield variants, columns[variants, : np.count_nonzero(methods[variants[0]])]


def _picked(variants: Indices, columns: Indices, values: Floats) -> Floats:
    if len(columns) == 1 and variants.size == len(values):
        return values.T[columns[0]].T
    return np.asfortranarray(values[variants[:, None], columns])


def protocol_schedules(
    conditions: Conditions, guide: Conditions, output: Output, in_buffer: bool
) -> Iterator[tuple[Indices, Schedule]]:
    """Yield each set of variants that has the same sequence of methods, and their schedule.

    They leap when they would under the conditions of their `guide`, which are mostly their own.
    """
    _, starts, levels, adp_fraction, birth, end, _ = conditions
    starts = starts[: max(int(np.searchsorted(starts, end.max())), 1)]
    reached_phases = slice(starts.size)
    levels, adp_fraction = levels[:, reached_phases], adp_fraction[:, reached_phases]
    by_phase = conditions.rates_in(reached_phases)
    phase_start = np.maximum(starts, birth[:, None])
    phase_stop = np.minimum(np.append(starts[1:], np.inf), end[:, None])
    # A leap has no ADP monomers, whose tips would leave at other rates.
    may_leap = (phase_stop > phase_start) & (adp_fraction == 0) & (output.method == "leap")
    if in_buffer and conditions.phases is not None:
        may_leap &= conditions.phases.is_plain[:, reached_phases] & (not output.lattices)
    if may_leap.any():
        may_leap &= regimes.can_leap_between_records(
            guide.rates_in(reached_phases), guide.levels[:, reached_phases]
        )
        may_leap &= by_phase.k_on * levels > by_phase.omega_off_atp + by_phase.omega_c

    stops, phases, is_leap = [], [], []
    with np.errstate(invalid="ignore"):
        for number, has_leaps in enumerate(may_leap.any(axis=0).tolist()):
            phase = _Phase(
                guide.rates_in(number),
                guide.levels[:, number],
                phase_start[:, number],
                phase_stop[:, number],
                end,
            )
            cuts = list(_leaps(phase, may_leap[:, number], output, in_buffer)) if has_leaps else []
            stops += [*cuts, phase.stop]
            phases += [number] * (len(cuts) + 1)
            is_leap += [False, True] * (len(cuts) // 2) + [False]
    # With the variants side by side in memory, all sums over their few segments are quicker.
    reached = np.array(list(itertools.accumulate(stops, np.fmax, initial=birth))).T
    durations, stop = np.diff(reached, axis=1), reached[:, 1:]

    on_atp = (by_phase.k_on * levels * (1 - adp_fraction))[:, phases]
    on_adp = (by_phase.k_on_adp * levels * adp_fraction)[:, phases]
    fastest_off = np.broadcast_to(by_phase.fastest_off, levels.shape)[:, phases]
    washes_out = (on_atp + on_adp == 0) & (durations * fastest_off >= _SHORTEST_WASHOUT)
    methods = np.where(is_leap, LEAP, np.where(washes_out & (not in_buffer), WASHOUT, EXACT)) * (
        durations > 0
    )
    methods[~methods.any(axis=1), 0] = EXACT  # A run of no duration still needs a segment.
    leap = LeapRates(*[np.zeros(levels.shape)] * 3)
    if may_leap.any():
        leap = LeapRates(*(np.where(may_leap, r, 0) for r in regimes.leap_rates(by_phase, levels)))

    for variants, columns in _by_methods(methods.astype(np.int8)):
        cells = functools.partial(_picked, variants, columns)
        of_phase = functools.partial(_picked, variants, np.array(phases)[columns])
        schedule = Schedule(
            methods=tuple(methods[variants[0], columns[0]].tolist()),
            birth=birth[variants],
            stop=cells(stop),
            on_atp=cells(on_atp),
            on_adp=cells(on_adp),
            leap=LeapRates(*map(of_phase, leap)),
            slowing=np.zeros((columns.shape[1], variants.size)).T,
        )
        yield variants, schedule


def fronts_schedule(conditions: Conditions, guide: Conditions, output: Output) -> Schedule:
    """Return the exact steps that come before the front sampler takes over."""
    rates, level, end = guide.rates, guide.levels[:, 0], conditions.end
    on = conditions.rates.k_on * conditions.levels[:, 0]
    # The sampler misplaces a few protomers, which is 0.1% of a filament from 1,000 on.
    soonest = 1000 / (rates.k_on * level - rates.omega_off_atp)
    warm = _warmed_up(_Phase(rates, level, conditions.birth, end, end), output.times, soonest)
    none = np.zeros((on.size, 1))
    stop = np.minimum(warm, end)[:, None]
    return Schedule(
        (EXACT,), conditions.birth, stop, on[:, None], none, LeapRates(none, none, none), none
    )
