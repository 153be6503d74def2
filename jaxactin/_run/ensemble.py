"""Independent filaments under one protocol, in groups that each have their own rates.

A plain run is one group, a sweep has a group for each point, and `per_filament` one per filament.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxactin._errors import InputError
from jaxactin._model import FIELDS, POINTED_FIELDS, Model
from jaxactin._protocol import Protocol, as_changes
from jaxactin._run import schedule as scheduling
from jaxactin._run import streams, switches
from jaxactin._run.output import Output
from jaxactin._run.plan import Lanes, Plan, Work, floor_of
from jaxactin._run.schedule import Conditions, Indices, Schedule
from jaxactin._run.streams import Words
from jaxactin._science import ends, regimes
from jaxactin._science.ends import Floats
from jaxactin._science.phases import NEEDS_RANDOM_RELEASE, Phases
from jaxactin._settings import IN_THE_BUFFER, name_in, start_in

Label = Callable[[int], str]
"""From the number of a group to the words that start an error about it."""

MOST_EVENTS = 2e9
"""Kernels count in 32 bits."""
_MOST_FRONT_EVENTS = 1e10
"""The tallies of `fronts` hold 36 bits."""
_CELLS_PER_BLOCK = 2**18
"""Groups are scheduled in blocks of about so many segments, which bounds the memory needed."""


def _first(is_faulty: NDArray[np.bool_]) -> Indices:
    return np.flatnonzero(is_faulty)[:1]


def too_many_events(end: float, events: float, method: str, limit: float) -> str:
    return (
        f"times up to {end:g} s mean up to {events:.2g} events per filament at this "
        f"concentration and these rates; method={method!r} takes {limit:.0g}. Shorten times"
    )


def no_lattices_for_both_ends() -> str:
    return (
        "a lattice shows the barbed end alone, and the model has a pointed end: drop lattices, or "
        "set the pointed end's rates to 0"
    )


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """Every array has a first axis over the groups."""

    rates: Mapping[str, Floats]
    protocol: Protocol
    """It gives the times of the phases, the share of ADP monomers and the seed."""
    levels: Floats
    """The concentration in each phase, which stands in for the protocol's own."""
    birth: Floats
    end: Floats
    seeds: Words
    first_filament: Indices
    sizes: Indices
    changes: Mapping[str, Floats]
    """They stand in for the protocol's own."""
    guide: "Ensemble | None" = None
    """Groups of nearly the same rates. These leap when those do, to use random numbers alike."""

    @classmethod
    def of(
        cls,
        model: Model,
        protocols: Sequence[Protocol],
        varied: Mapping[str, Floats],
        **groups: ArrayLike,
    ) -> "Ensemble":
        """Return groups that differ from the model and their protocols in what is `varied`.

        `groups` gives `end`, `seeds`, `first_filament` and `sizes`. Like the `protocols`, these are
        one for all groups, or one for each.
        """
        shape = np.broadcast_shapes(
            (1,), *(np.shape(v) for v in (*varied.values(), *groups.values()))
        )
        levels = np.array([[level for _, level in protocol.steps] for protocol in protocols])
        if "concentration" in varied:
            levels = varied["concentration"][:, None]
        tables = [dict(protocol.changes) for protocol in protocols]
        changes = {key: np.array([table[key] for table in tables]) for key in tables[0]}
        changes |= as_changes(protocols[0], varied)
        types = {"end": float, "seeds": np.uint64, "first_filament": np.int64, "sizes": np.int64}
        columns: dict[str, Any] = {
            name: np.broadcast_to(np.asarray(groups[name], kind), shape)
            for name, kind in types.items()
        }
        return cls(
            {
                name: np.broadcast_to(varied.get(name, getattr(model, name)), shape)
                for name in FIELDS
            },
            protocols[0],
            np.broadcast_to(levels, (*shape, len(protocols[0].steps))),
            np.broadcast_to(varied.get("birth_time", 0.0), shape),
            changes={key: np.broadcast_to(values, shape) for key, values in changes.items()},
            **columns,
        )

    @property
    def _starts(self) -> Floats:
        return np.array([start for start, _ in self.protocol.steps])

    def _by_phase(self, name: str) -> Floats:
        """Return a rate, or what is in the buffer, over (group, phase)."""
        usual = self.rates[name][:, None] if name in FIELDS else getattr(self.protocol, name, 0.0)
        values = np.broadcast_to(usual, self.levels.shape)
        if keys := [key for key in self.changes if name_in(key) == name]:
            values = values.astype(float)
            for key in keys:
                values[:, self._starts == start_in(key)] = self.changes[key][:, None]
        return values

    @functools.cached_property
    def _phases(self) -> dict[bool, Phases]:
        """Those of the barbed end and, under True, of the pointed one. Without changes, none."""
        if not self.changes:
            return {}
        values = {name: self._by_phase(name) for name in (*FIELDS, *IN_THE_BUFFER)}
        start = np.broadcast_to(self._starts, self.levels.shape)
        return {pointed: Phases.of(start, values, pointed=pointed) for pointed in (False, True)}

    @property
    def has_pointed_end(self) -> NDArray[np.bool_]:
        values = self.rates | self.changes  # type: ignore[operator]
        return np.asarray(
            np.any([values[key] > 0 for key in values if name_in(key) in POINTED_FIELDS], axis=0)
        )

    @property
    def is_constant(self) -> bool:
        return bool((self.levels == self.levels[:, :1]).all())

    def settling_times(self, method: str, label: Label) -> Floats:
        """Return when each group has reached its steady state, and refuse one that has none."""
        if not self.is_constant:
            raise InputError("times must be given when the concentration changes during the run")
        if self.changes:
            raise InputError("times must be given with phosphate, a binder or rates for a phase")
        level, with_release = self.levels[:, 0], method != "fronts"
        times: Floats = regimes.settling_time(ends.barbed_end(self.rates), level, with_release)
        if self.has_pointed_end.any():
            of_pointed = regimes.settling_time(ends.pointed_end(self.rates), level, with_release)
            times = np.maximum(times, np.where(self.has_pointed_end, of_pointed, 0))
        for group in _first(times == np.inf):
            rho_c, omega_c = (self.rates[name][group] for name in ("rho_c", "omega_c"))
            raise InputError(label(group) + regimes.no_steady_state(rho_c, omega_c, level[group]))
        return self.birth + times

    def _needs_of_fronts(self, output: Output) -> Iterator[tuple[int | None, str]]:
        """Yield what the method "fronts" lacks, and the first group that does, unless all do."""
        if output.lattices or output.lattice_length is not None:
            yield None, "no lattice, so it takes neither lattices nor lattice_length"
        if not self.is_constant:
            yield None, "a constant concentration"
        if self.changes:
            yield None, "one buffer throughout, without phosphate, a binder or rates of its own"
        if self.protocol.adp_fraction:
            yield None, "ATP monomers alone"
        for group in _first(self.has_pointed_end).tolist():
            yield group, "a model without a pointed end"
        guide = self.guide or self
        barbed, level = ends.barbed_end(guide.rates), guide.levels[:, 0]
        for group in _first(~regimes.fronts_hold(barbed, level)).tolist():
            yield group, str(regimes.why_not_fronts(barbed.at(group), level[group]))

    def check(self, output: Output, label: Label) -> None:
        """Refuse what cannot be simulated."""
        for group, need in self._needs_of_fronts(output) if output.method == "fronts" else ():
            where = "" if group is None else label(group)
            raise InputError(f"{where}method='fronts' needs {need}. Use method='leap'")
        for group in _first(self.rates["k_nucleation"] > 0):
            raise InputError(
                f"{label(group)}filaments nucleate only in a closed pool: give a ClosedPool as the "
                "concentration, or set k_nucleation to 0"
            )
        for group in _first(self.has_pointed_end & output.lattices):
            raise InputError(label(group) + no_lattices_for_both_ends())
        levels = np.where(self._starts < np.maximum(self.end, 1e-300)[:, None], self.levels, 0)
        highest, fastest = levels.max(axis=1), np.zeros(len(levels))
        for rates in (ends.barbed_end(self.rates), ends.pointed_end(self.rates)):
            k_on = np.maximum(rates.k_on, rates.k_on_adp * (self.protocol.adp_fraction > 0))
            fastest = np.maximum(fastest, np.maximum(k_on * highest, rates.fastest_off))
        for phases in self._phases.values():
            for group in _first(phases.rebinds_cooperatively):
                raise InputError(label(group) + NEEDS_RANDOM_RELEASE)
            k_on = np.maximum(
                phases.rates.k_on, phases.rates.k_on_adp * self._by_phase("adp_fraction")
            )
            with np.errstate(over="ignore", invalid="ignore"):
                fastest = np.maximum(fastest, phases.events_per_second(k_on * levels, self.end))
        limit = _MOST_FRONT_EVENTS if output.method == "fronts" else MOST_EVENTS
        with np.errstate(over="ignore"):
            events = fastest * self.end
        for group in _first(~(events <= limit)):
            fault = too_many_events(self.end[group], events[group], output.method, limit)
            raise InputError(label(group) + fault)

    def _conditions(self, groups: Any, pointed: bool) -> Conditions:
        end, of_end = self.end[groups], ends.pointed_end if pointed else ends.barbed_end
        return Conditions(
            of_end(self.rates).at(groups),
            self._starts,
            self.levels[groups],
            self._by_phase("adp_fraction")[groups],
            np.minimum(self.birth[groups], end),
            end,
            self._phases[pointed].at(groups) if self.changes else None,
        )

    def _plan(
        self,
        output: Output,
        conditions: Conditions,
        groups: Indices,
        schedule: Schedule,
        first_rows: Indices,
        *,
        pointed: bool,
    ) -> Plan:
        """Lay out the lanes of some groups, the slowest first. A batch waits for its slowest."""
        order = np.argsort(-schedule.effort(conditions.rates), kind="stable")
        ordered = groups[order]
        sizes = self.sizes[ordered]
        place, first_place = np.arange(sizes.sum()), np.cumsum(sizes) - sizes

        def by_lane(values: NDArray[Any]) -> NDArray[Any]:
            return np.broadcast_to(values, place.shape) if sizes.size == 1 else values.repeat(sizes)

        filaments = place + by_lane(self.first_filament[ordered] - first_place)
        lanes = Lanes(
            by_lane(order),
            streams.splitmix(
                by_lane(streams.end_streams(self.seeds[ordered], pointed=pointed)), filaments
            ),
            by_lane(schedule.birth[order]),
            np.broadcast_to(np.int32(floor_of(self.protocol.seed_length)), place.shape),
            place + by_lane(first_rows[ordered] - first_place),
        )
        has_adp, phases = bool(conditions.adp_fraction.any()), conditions.phases
        return Plan(
            output,
            conditions.rates,
            conditions.end,
            schedule,
            lanes,
            has_adp,
            phases=phases,
            has_buffer=phases is not None and not phases.is_plain.all(),
        )

    def _blocks(self, groups: Indices, size: int, pointed: bool) -> Iterator[tuple[Indices, bool]]:
        """Yield some groups at a time, and whether they need the kernel for a buffer."""
        kinds = {False: groups}
        if self.changes:
            is_plain = np.all(self._phases[pointed].is_plain[groups], axis=1)
            kinds = {False: groups[is_plain], True: groups[~is_plain]}
        for in_buffer, alike in kinds.items():
            yield from (
                (alike[first : first + size], in_buffer) for first in range(0, alike.size, size)
            )

    def _plans(
        self, output: Output, groups: Indices, first_rows: Indices, *, pointed: bool
    ) -> Iterator[Plan]:
        n_columns = scheduling.most_segments(self._conditions(slice(None), pointed), output.times)
        for block, in_buffer in self._blocks(
            groups, max(_CELLS_PER_BLOCK // n_columns, 256), pointed
        ):
            conditions = self._conditions(block, pointed)
            guiding = self.guide._conditions(block, pointed) if self.guide else conditions
            if output.method == "fronts":
                schedules = [
                    (np.arange(block.size), scheduling.fronts_schedule(conditions, guiding, output))
                ]
            else:
                schedules = list(
                    scheduling.protocol_schedules(conditions, guiding, output, in_buffer)
                )
                if not in_buffer:  # A binder's switches need the segments after a variant's last.
                    schedules = list(scheduling.gathered(schedules, self.sizes[block]))
            for variants, schedule in schedules:
                alike = block[variants]
                own = self._conditions(alike, pointed)
                yield switches.drawn_ahead(
                    self._plan(output, own, alike, schedule, first_rows, pointed=pointed)
                )

    def work(self, output: Output) -> Work:
        """Plan every filament. Their rows are in the order of the groups."""
        n_filaments, has_pointed_end = int(self.sizes.sum()), self.has_pointed_end
        first_rows = np.cumsum(self.sizes) - self.sizes
        plans = list(self._plans(output, np.arange(self.sizes.size), first_rows, pointed=False))
        if not has_pointed_end.any():
            return Work(plans, n_filaments, np.zeros(0, np.int64))
        sizes = self.sizes * has_pointed_end
        first_rows = n_filaments + np.cumsum(sizes) - sizes
        plans += self._plans(output, np.flatnonzero(has_pointed_end), first_rows, pointed=True)
        return Work(plans, n_filaments, np.flatnonzero(np.repeat(has_pointed_end, self.sizes)))
