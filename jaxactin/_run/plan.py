"""Lanes that can share batches, and estimates of the room that they need."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin._machine.sizes import size_class
from jaxactin._run.output import LONGEST_LATTICE, Output
from jaxactin._run.schedule import Indices, Schedule
from jaxactin._run.streams import Words
from jaxactin._science.ends import EndRates, Floats
from jaxactin._science.phases import Phases
from jaxactin.kernels.loops.ring import HEADROOM
from jaxactin.kernels.protomer import MOST_UNROLLED_PHASES, NEVER

NO_FLOOR = -(2**31)
"""The lowest 32-bit length, which no endless seed shrinks to."""
_SPARE_DEPTH = 24
"""A growing end all but never retreats by so many protomers."""
_SECONDS_PER_EVENT, _EVENTS_PER_RECORD = 3e-8, 10
"""On one core of a CPU, to within a factor of three or so."""


class Lanes(NamedTuple):
    variant: Indices
    stream: Words
    birth: Floats
    floor: NDArray[np.int32]
    """The least length that the seed allows, or `NO_FLOOR`."""
    row: Indices
    """Where its results go."""

    def at(self, index: Any) -> "Lanes":
        return Lanes(*(column[index] for column in self))


class Pools(NamedTuple):
    """The closed pools of a plan, each of which `size` neighbouring lanes share."""

    size: int
    numbers: Indices
    """Of each among all the pools of its `Work`."""
    constants: Floats
    """Over (pool, field of `kernels.pool.Pool`)."""
    dilution: Floats
    foresight: Floats
    """These two are over (pool, segment). They and the rest are as in `ledger.Sharing`."""
    seeds: Floats
    born_from: Floats
    born_until: Floats


class ReactionPhases(NamedTuple):
    """The phases in which one reaction's rates change, over (variant, phase)."""

    start: Floats
    omega: Floats
    rho: Floats


def _phased_alike(start: Floats, rates: list[tuple[Floats, Floats]]) -> Iterator[ReactionPhases]:
    """A long list is padded with phases that never come, so that kernels are reused."""
    kept = np.flatnonzero(np.append(True, np.diff(rates).any(axis=(0, 1, 2))))
    size = kept.size if kept.size <= MOST_UNROLLED_PHASES else size_class(kept.size, 8, 2)
    padding = [(0, 0), (0, size - kept.size)]
    for pair in rates:
        padded = (np.pad(values[:, kept], padding) for values in pair)
        yield ReactionPhases(np.pad(start[:, kept], padding, constant_values=NEVER), *padded)


class _Extremes(NamedTuple):
    """Over (variant, segment), whatever the state of the tip and of any binder."""

    slowest_on: Floats
    fastest_on: Floats
    slowest_off: Floats
    fastest_off: Floats


def floor_of(seed_length: float) -> int:
    return NO_FLOOR if seed_length == np.inf else -int(seed_length)


@dataclass(frozen=True)
class Plan:
    """`rates`, `end` and the schedule are over variants. Lanes of like work lie side by side."""

    output: Output
    rates: EndRates
    end: Floats
    schedule: Schedule
    lanes: Lanes
    has_adp_monomers: bool
    pools: Pools | None = None
    in_pool: bool = False
    """Whether the attachment rates are those of a pool, be it shared here or known already."""
    phases: Phases | None = None
    """They replace the `rates`, if the phases differ in more than their concentration."""
    has_buffer: bool = False
    switches: Floats | None = None
    """When a binder first comes and goes, over (lane, switch), if that has been drawn ahead."""

    @property
    def n_tables(self) -> int:
        """How many rows of segments its lanes need."""
        return self.end.size if self.switches is None else self.n_lanes

    @cached_property
    def _phase_of_segment(self) -> Indices:
        assert self.phases is not None
        begun = (start[:, None] < self.schedule.stop for start in self.phases.start.T[1:])
        return sum(begun, np.zeros(self.schedule.stop.shape, np.int64))

    def by_segment(self, by_phase: Floats, variants: Any = slice(None)) -> Floats:
        return np.take_along_axis(by_phase[variants], self._phase_of_segment[variants], axis=1)

    @cached_property
    def reactions(self) -> list[ReactionPhases]:
        """Cleavage, release and, in a buffer, rebinding."""
        assert self.phases is not None
        start, rates, buffer = self.phases
        of_phosphate = [(rates.omega_r, rates.rho_r)]
        of_phosphate += [
            (rates.omega_r * buffer.saturation, np.ones(start.shape))
        ] * self.has_buffer
        return [
            *_phased_alike(start, [(rates.omega_c, rates.rho_c)]),
            *_phased_alike(start, of_phosphate),
        ]

    @cached_property
    def _extremes(self) -> "_Extremes":
        on, phases = self.schedule.on, self.phases
        if phases is None:
            return _Extremes(
                on, on, self.rates.slowest_off[:, None], self.rates.fastest_off[:, None]
            )
        rates, buffer = phases.rates, phases.buffer
        return _Extremes(
            on * self.by_segment(phases.smallest(buffer.on_factor)),
            on * self.by_segment(phases.largest(buffer.on_factor)),
            self.by_segment(rates.slowest_off * phases.smallest(buffer.off_factor)),
            self.by_segment(rates.fastest_off * phases.largest(buffer.off_factor)),
        )

    @property
    def n_lanes(self) -> int:
        return self.lanes.row.size

    @cached_property
    def leapt_fraction(self) -> Floats:
        """Of each variant's simulated time. The front sampler counts as a leap."""
        schedule = self.schedule
        leapt = schedule.durations @ schedule.is_leap + (self.end - schedule.stop[:, -1])
        return np.asarray(leapt / np.maximum(self.end - schedule.birth, 1e-300))

    @cached_property
    def attachments(self) -> Floats:
        """A bound on the mean number of each variant's, in the segments of its schedule."""
        return np.asarray((self._extremes.fastest_on * self.schedule.durations).sum(axis=1))

    @cached_property
    def tallest(self) -> Floats:
        """A generous bound on each variant's number of sites above the seed."""
        net = np.maximum(self._extremes.fastest_on - self._extremes.slowest_off, 0)
        lifetimes = np.maximum(self.schedule.slowing * self.schedule.durations, 1e-9)
        growth = (net * self.schedule.durations * -np.expm1(-lifetimes) / lifetimes).sum(axis=1)
        return np.asarray(growth + 8 * np.sqrt(2 * self.attachments) + 16)

    @cached_property
    def _shrinkage(self) -> Floats:
        """The most that each variant loses in each segment, on average."""
        speed = np.maximum(self._extremes.fastest_off - self._extremes.slowest_on, 0)
        return speed * self.schedule.durations

    @cached_property
    def depth(self) -> Floats:
        """A guess at how many of its newest sites each variant may lose again.

        Only a change of buffer undoes much growth. Anything else is left to a rerun.
        """
        if self.output.lattice_length is not None:
            return np.full(self.end.size, float(self.output.lattice_length))
        growth = self.schedule.on - self._extremes.fastest_off
        has_fallen = growth < np.maximum.accumulate(growth, axis=1)
        if self.in_pool:  # A pool that is used up stops at the critical concentration.
            has_fallen = self.schedule.on < self.rates.slowest_off[:, None]
        lost = (self._shrinkage * has_fallen).sum(axis=1)
        return np.minimum(lost + 6 * np.sqrt(lost) + _SPARE_DEPTH, self.tallest)

    @property
    def ring_length(self) -> int:
        """A first guess. Lengths fall into classes, so that few kernels are compiled."""
        sites = min(self.depth.max() + HEADROOM, LONGEST_LATTICE)
        is_coarse = sites <= 4096 and self.output.lattice_length is None
        return size_class(sites, 256, 4 if is_coarse else 2)

    @cached_property
    def most_islands(self) -> float:
        rates, on = self.rates, self.schedule.on.max(axis=1)
        lifetime = np.minimum(1 / np.maximum(rates.omega_c, 1e-100), self.end)
        started = 1 + rates.rho_c * rates.omega_c * on * self.end**2
        typical = np.minimum(on * lifetime, started) + self.schedule.on_adp.max(axis=1) * lifetime
        return float(typical.max() + 6 * np.sqrt(typical.max()) + 4)

    @property
    def cpu_seconds(self) -> float:
        """Roughly what one core takes for all its lanes."""
        schedule, rates = self.schedule, self.rates
        events = schedule.effort(rates) + _EVENTS_PER_RECORD * self.output.times.size
        if self.output.method == "fronts":  # A gap costs about as much as an exact event.
            events += 4 * np.sqrt(rates.rho_c) * schedule.on[:, -1] * self.end
        return _SECONDS_PER_EVENT * float(events[self.lanes.variant].sum())

    @property
    def bytes_per_lane(self) -> float:
        """Of its results."""
        output, per_record = self.output, 0.0
        if output.islands:
            per_record += 24 * self.most_islands
        if output.lattices:
            per_record += 2 * float((self.tallest + self._shrinkage.sum(axis=1)).max())
        return output.least_bytes_per_filament + per_record * output.times.size

    @property
    def most_edges(self) -> float:
        """A guess. A protomer logs at most one edge of each kind, and a front one per record."""
        output = self.output
        per_record = 2 * self.most_islands + output.lattices * float(self.tallest.max())
        if output.method == "fronts":
            return per_record * output.times.size
        if output.lattices and self.has_buffer:  # Then every event at the tip is logged too.
            return 4 * float(self.attachments.max())
        return min(per_record * output.times.size, output.edge_kinds * 1.2 * self.attachments.max())


@dataclass(frozen=True)
class Work:
    """All the plans for some filaments, with one output.

    The first `n_filaments` rows of results are their barbed ends. The rows after those are the
    pointed ends of the filaments that `with_pointed_end` lists.
    """

    plans: list[Plan]
    n_filaments: int
    with_pointed_end: Indices

    @property
    def output(self) -> Output:
        return self.plans[0].output

    @property
    def n_lanes(self) -> int:
        return self.n_filaments + self.with_pointed_end.size

    @property
    def cpu_seconds(self) -> float:
        return sum(plan.cpu_seconds for plan in self.plans)

    @property
    def bytes_per_filament(self) -> float:
        return max(plan.bytes_per_lane for plan in self.plans) * self.n_lanes / self.n_filaments

    @property
    def leapt_fraction(self) -> Floats:
        """Of each filament's barbed end."""
        by_row = np.empty(self.n_lanes)
        for plan in self.plans:
            by_row[plan.lanes.row] = plan.leapt_fraction[plan.lanes.variant]
        return by_row[: self.n_filaments]
