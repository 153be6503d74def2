"""A batch as the kernels take it. Arrays are padded to a few sizes, so that kernels are reused."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxactin._run.plan import Lanes, Plan, ReactionPhases
from jaxactin._run.schedule import Indices
from jaxactin._run.switches import Cuts
from jaxactin._science.ends import EndRates, Floats
from jaxactin._science.phases import BufferRates, Phases
from jaxactin.kernels.fronts import Growth
from jaxactin.kernels.leap import Leap
from jaxactin.kernels.pool import Pool
from jaxactin.kernels.programs.ledger import Sharing
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.protomer import NEVER, PhasedReaction, Rates, Reaction
from jaxactin.kernels.slots import SINGLE, Grid
from jaxactin.kernels.tip import Buffer, Segment

_CANDIDATE_AGE = 4.0
"""In relaxation times. One protomer in 3,000 is still ATP at this age."""
_RAREST_CANDIDATE = 1e-6
"""At rho_c = 0 no site is a candidate, yet a gap has to end."""


def _reciprocal(values: Floats) -> Any:
    return 1 / np.maximum(values, 1e-100)


def _reaction(omega: Any, rho: Any) -> Reaction:
    return Reaction(_reciprocal(omega), 1 - rho, _reciprocal(omega * rho))


def candidate_hazard(plan: Plan) -> Floats:
    """Return `Growth.candidate_hazard` for each variant."""
    rates = plan.rates
    within_run = rates.rho_c * rates.omega_c * (plan.end - plan.schedule.birth)
    return np.maximum(
        np.minimum(_CANDIDATE_AGE * np.sqrt(rates.rho_c), within_run), _RAREST_CANDIDATE
    )


def records_crossed(plan: Plan, rarity: float = 1) -> int:
    """Return the most records that a front lives through, in a gap of so many mean sizes."""
    slowest = (candidate_hazard(plan) * np.maximum(plan.rates.omega_c, 1e-100)).min()
    times = plan.output.times
    return int((np.searchsorted(times, times + rarity / slowest) - np.arange(times.size)).max())


class Batch:
    """Some of a plan's lanes. The last one, or the last pool, is repeated to fill the batch."""

    def __init__(self, plan: Plan, lanes: range, shapes: Shapes, grid: Grid) -> None:
        self.plan, self.shapes, self._grid = plan, shapes, grid
        self._index = np.arange(lanes.start, lanes.start + shapes.lanes)
        if len(lanes) == shapes.lanes:
            self.lanes: Lanes = plan.lanes.at(slice(lanes.start, lanes.stop))
        else:
            index, unit = self._index, max(shapes.pool_lanes, 1)
            self._index = np.where(index < lanes.stop, index, lanes.stop - unit + index % unit)
            self.lanes = plan.lanes.at(self._index)
        self.variant = self.lanes.variant[0] if shapes.alike else self.lanes.variant

    @cached_property
    def _rates(self) -> EndRates:
        return self.plan.rates.at(self.variant)

    @cached_property
    def _cuts(self) -> Cuts | None:
        if self.plan.switches is None:
            return None
        return Cuts.of(self.plan.schedule.stop[self.lanes.variant], self.plan.switches[self._index])

    def _of_parts(self, by_segment: Floats) -> Floats:
        return self._cuts.of_parts(by_segment) if self._cuts else by_segment

    def differs_only_in_streams(self, other: "Batch") -> bool:
        if self.plan is not other.plan or self.plan.pools is not None or self._cuts:
            return False
        if self.plan.end.size == 1 and not self.plan.in_pool:
            return True
        names = "variant", "birth", "floor"
        return all(np.array_equal(getattr(self.lanes, n), getattr(other.lanes, n)) for n in names)

    @cached_property
    def _table_layout(self) -> tuple[Indices, Indices]:
        """The variants that have rows in the table of segments, and which of them each lane uses.

        Each pool needs rows of its own, even a repeated one, since its log is laid out alike. In a
        buffer the rows hold an end's own rates, so those of the pointed ends follow.
        """
        if size := self.shapes.pool_lanes:
            variant, pool = self.lanes.variant, np.arange(self.shapes.lanes) // size
            barbed, pointed = variant[::size], variant[size - 1 :: size]
            if self.plan.phases is None:
                return barbed, pool
            return np.append(barbed, pointed), pool + barbed.size * (variant != barbed[pool])
        if self._cuts:
            return self.lanes.variant, np.arange(self.shapes.lanes)
        is_first = np.diff(self.lanes.variant, prepend=-1) != 0  # Alike lanes lie side by side.
        return self.lanes.variant[is_first], np.cumsum(is_first) - 1

    def _column(self, values: Floats) -> Any:
        """Lay rows of segments end to end. A lane that has finished looks at one row more."""
        column = np.zeros(self.shapes.segments)
        rows = column[: len(values) * (values.shape[1] + 1)].reshape(len(values), -1)
        rows[:, :-1], rows[:, -1] = values, values[:, -1]
        return column

    def inputs(self) -> Inputs:
        schedule, rates, (variants, places) = self.plan.schedule, self._rates, self._table_layout
        lanes: Any = self.lanes
        off: Any = rates.omega_off_atp, rates.omega_off_adp_pi, rates.omega_off_adp
        grid: Any = self._grid
        if self.shapes.search == SINGLE:
            grid = grid._replace(first=self.plan.end[self.variant])
        stop = self._cuts.stop if self._cuts else schedule.stop[variants]
        attaching = (self._of_parts(on[variants]) for on in (schedule.on_atp, schedule.on_adp))
        inputs = Inputs(
            stream=lanes.stream,
            birth=lanes.birth,
            floor=lanes.floor,
            first_row=(places * (len(schedule.methods) + 1)).astype(np.int32),  # type: ignore[arg-type]
            rates=Rates(
                off,
                rates.omega_r_tip,  # type: ignore[arg-type]
                _reaction(rates.omega_c, rates.rho_c),
                _reaction(rates.omega_r, rates.rho_r),
            ),
            grid=grid,
            segments=Segment(*map(self._column, (stop, *attaching))),
        )
        return inputs if self.plan.phases is None else self._with_phases(inputs, self.plan.phases)

    def _phased_reaction(self, phases: ReactionPhases) -> Any:
        start, omega, rho = (np.ascontiguousarray(column[self.variant].T) for column in phases)
        if len(start) == 1 and not self.plan.has_buffer:
            return _reaction(omega[0], rho[0])
        stop: Any = np.concatenate([start[1:], np.full_like(start[:1], NEVER)])
        return PhasedReaction(start, stop, omega, _reaction(omega, rho))  # type: ignore[arg-type]

    def _with_phases(self, inputs: Inputs, phases: Phases) -> Inputs:
        def by_segment(by_phase: Floats) -> Floats:
            return self._of_parts(self.plan.by_segment(by_phase, self._table_layout[0]))

        rates, buffer = phases.rates, BufferRates(*map(by_segment, phases.buffer))
        if self._cuts:
            binding, unbinding = self._cuts.switching(buffer.binding, buffer.unbinding)
            buffer = buffer._replace(binding=binding, unbinding=unbinding)
        off = rates.omega_off_atp, rates.omega_off_adp_pi, rates.omega_off_adp
        segments = inputs.segments._replace(
            off=tuple(self._column(by_segment(rate)) for rate in off),
            tip_release=self._column(by_segment(rates.omega_r_tip)),
            buffer=Buffer(*map(self._column, buffer)) if self.plan.has_buffer else None,
        )
        reactions = map(self._phased_reaction, self.plan.reactions)
        return inputs._replace(rates=Rates(*inputs.rates[:2], *reactions), segments=segments)

    def leap(self, number: int, depth: Floats) -> tuple[Leap, float]:
        """Return a leapt segment whose last `depth` sites stay in the ring.

        Also return the fewest sites that any lane that leaps is expected to draw before those.
        """
        schedule, variant = self.plan.schedule, self.variant
        start = schedule.stop[variant, number - 1] if number else schedule.birth[variant]
        stop, on, off, released_at_tip, slowing = (
            column[variant, number]
            for column in (
                schedule.stop,
                schedule.on_atp,
                schedule.leap.off,
                schedule.leap.released_at_tip,
                schedule.slowing,
            )
        )
        decay, net = np.maximum(slowing, 1e-30), on - off
        last_net = net * np.exp(-decay * (stop - start))
        # Four SD to spare will do, since a lane that still runs short is noticed and run again.
        kept = depth + 4 * np.sqrt(depth * (on + off) / net)
        deep_until = stop - np.log1p(kept * decay / last_net) / decay
        n_deep = -net * np.expm1(-decay * (deep_until - start)) / decay
        columns: Any = start, stop, deep_until, on, off, released_at_tip, slowing
        return Leap(*columns), float(np.min(n_deep, where=stop > start, initial=np.inf))

    def growth(self) -> Growth:
        schedule, rates, variant = self.plan.schedule, self._rates, self.variant
        spontaneous = rates.rho_c * rates.omega_c
        columns: Any = (
            schedule.stop[variant, -1],
            schedule.on_atp[variant, -1],
            rates.omega_off_atp,
            _reciprocal(rates.omega_c - spontaneous),
            _reciprocal(spontaneous),
            candidate_hazard(self.plan)[variant],
        )
        return Growth(*columns)

    def sharing(self) -> Sharing:
        pools = self.plan.pools
        assert pools is not None
        which = self._index[:: pools.size] // pools.size
        of_lanes: Any = (
            self._rates.k_on,
            self._rates.k_on_adp,
            *(column[self._index] for column in (pools.seeds, pools.born_from, pools.born_until)),
        )
        of_segments = (self._column(column[which]) for column in (pools.dilution, pools.foresight))
        return Sharing(Pool(*pools.constants[which].T), *of_lanes, *of_segments)
