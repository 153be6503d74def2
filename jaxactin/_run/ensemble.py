"""Independent filaments under one protocol, in groups that each have their own rates.

A plain run is one group, a sweep has a group for each point, and `per_filament` one per filament.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxactin._model import FIELDS, POINTED_FIELDS, Model
from jaxactin._protocol import Protocol, as_changes
from jaxactin._run import joining, streams, switches
from jaxactin._run import schedule as scheduling
from jaxactin._run.output import Output
from jaxactin._run.plan import Lanes, Plan, Work, floor_of
from jaxactin._run.schedule import Conditions, Indices, Schedule
from jaxactin._run.streams import Words
from jaxactin._science import ends
from jaxactin._science.ends import Floats
from jaxactin._science.phases import Phases
from jaxactin._settings import IN_THE_BUFFER, name_in, start_in

_CELLS_PER_BLOCK = 2**18
"""Groups are scheduled in blocks of about so many segments, which bounds the memory needed."""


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
    def starts(self) -> Floats:
        return np.array([start for start, _ in self.protocol.steps])

    def by_phase(self, name: str) -> Floats:
        """Return a rate, or what is in the buffer, over (group, phase)."""
        usual = self.rates[name][:, None] if name in FIELDS else getattr(self.protocol, name, 0.0)
        values = np.broadcast_to(usual, self.levels.shape)
        if keys := [key for key in self.changes if name_in(key) == name]:
            values = values.astype(float)
            for key in keys:
                values[:, self.starts == start_in(key)] = self.changes[key][:, None]
        return values

    @functools.cached_property
    def phases(self) -> dict[bool, Phases]:
        """Those of the barbed end and, under True, of the pointed one. Without changes, none."""
        if not self.changes:
            return {}
        values = {name: self.by_phase(name) for name in (*FIELDS, *IN_THE_BUFFER)}
        start = np.broadcast_to(self.starts, self.levels.shape)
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

    def _conditions(self, groups: Any, pointed: bool) -> Conditions:
        end, of_end = self.end[groups], ends.pointed_end if pointed else ends.barbed_end
        return Conditions(
            of_end(self.rates).at(groups),
            self.starts,
            self.levels[groups],
            self.by_phase("adp_fraction")[groups],
            np.minimum(self.birth[groups], end),
            end,
            self.phases[pointed].at(groups) if self.changes else None,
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
            is_plain = np.all(self.phases[pointed].is_plain[groups], axis=1)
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
                    schedules = list(joining.gathered(schedules, self.sizes[block]))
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
