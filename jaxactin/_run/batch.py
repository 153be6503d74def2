"""Taking one batch of lanes through the kernels, from their seeds to their arrays."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._run import decode, spares
from jaxactin._run.calls import Calls, Leg
from jaxactin._run.decode import Arrays
from jaxactin._run.inputs import BatchInputs, records_crossed
from jaxactin._run.output import Output
from jaxactin._run.schedule import EXACT, LEAP, WASHOUT, Indices
from jaxactin._science.ends import Floats
from jaxactin.kernels import tally
from jaxactin.kernels.loops.packing import Packed
from jaxactin.kernels.programs import jumps, leaps, steps, washout
from jaxactin.kernels.programs.jumps import Jumps
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.ledger import LOGGED
from jaxactin.kernels.programs.state import Shapes

_FEWEST_DEEP_SITES = 192
"""Fewer are not worth emptying the ring for."""


class EdgesTooManyError(Exception):
    """The log of edges had no room for them all."""


class BatchResult(NamedTuple):
    arrays: Arrays
    """These are views of memory that the next batch takes back."""
    logs: Floats | None
    """What each pool has logged, over (pool, segment, `LOGGED`)."""


def _leap_legs(batch: BatchInputs, number: int, keeps_whole_ring: bool) -> Iterator[Leg]:
    """Yield the legs of one leap. Sites that are sure to stay bypass the ring."""
    plan = batch.plan
    depth = plan.depth[batch.variant]
    if keeps_whole_ring or plan.in_pool:
        depth = np.maximum(depth, batch.shapes.ring)
    leap, n_deep = batch.leap(number, depth)
    if number + 1 == len(plan.schedule.methods):
        everything = leap._replace(deep_until=np.inf + leap.stop)
        needs_all = batch.shapes.clocks == tally.RELEASES  # The two are then the same kernel.
        program = leaps.leap_past_ring if needs_all else leaps.leap_to_end
        yield Leg(program, number + 1, everything, is_last=True)
        return
    if _FEWEST_DEEP_SITES <= n_deep < np.inf:
        yield Leg(leaps.leap_past_ring, number + 1, leap)
    yield Leg(leaps.leap_into_ring, number + 1, leap)


def legs_of(batch: BatchInputs, keeps_whole_ring: bool) -> list[Leg]:
    """Return the kernels that take a batch from its seeds to its last record."""
    stepping = Leg(steps.step_exactly, 0)
    if batch.shapes.pool_lanes:
        stepping = Leg(steps.share_pools, 0, batch.sharing())
    legs, end = [stepping], 0

    def step_to(end: int, *, buries: bool = False, is_last: bool = False) -> None:
        if legs[-1].program is stepping.program:
            legs.pop()
        legs.append(stepping._replace(end=end, buries=buries, is_last=is_last))

    # Lanes that have joined a longer plan have nothing to do in its last segments.
    schedule = batch.plan.schedule
    stops = schedule.stop[np.unique(batch.variant)]
    n_used = 1 + (stops < stops[:, -1:]).sum(axis=1).max()
    methods = [
        method if number < n_used else EXACT for number, method in enumerate(schedule.methods)
    ]
    for method, run in itertools.groupby(methods):
        start, end = end, end + len(list(run))
        if method == WASHOUT:
            legs += [Leg(washout.wash_out, number + 1) for number in range(start, end)]
        elif method == LEAP:
            for number in range(start, end):
                for leg in _leap_legs(batch, number, keeps_whole_ring):
                    if leg.program is not leaps.leap_into_ring:
                        step_to(number, buries=True)
                    legs.append(leg)
        else:
            step_to(end)
    if not legs[-1].is_last:
        step_to(end, buries=True, is_last=True)
    if batch.plan.output.method == "fronts":
        legs.append(Leg(jumps.jump, 0, batch.growth()))
    return legs


class _PreparedBatch(NamedTuple):
    """A batch whose inputs are on the device."""

    inputs: BatchInputs
    keeps_whole_ring: bool
    lattice_legs: list[Leg]
    jumping_legs: list[Leg]
    """The one leg of `fronts`, or none."""


def memory_kind(output: Output, shapes: Shapes, device: jax.Device) -> Hashable:
    """Return what must be equal for one batch to reuse the memory of another."""
    # A run clears only the slots of its own records, so one with more would find leftovers.
    return shapes, device, output.method == "fronts", output.times.size


class Batches:
    """Runs one batch after another in the same memory."""

    def __init__(self, output: Output, calls: Calls) -> None:
        self.calls = calls
        self.kind = memory_kind(output, calls.shapes, calls.device)
        self._memory: tuple[Packed[Batch], Packed[Jumps] | None] | None = spares.take(self.kind)
        self._last: _PreparedBatch | None = None

    def close(self) -> None:
        if self._memory is not None:
            spares.give(self.kind, self._memory)

    def _prepared(self, batch: BatchInputs, keeps_whole_ring: bool) -> _PreparedBatch:
        """Send the inputs, or only their random streams if the last batch had all the rest."""
        last = self._last
        if (
            last is not None
            and last.keeps_whole_ring == keeps_whole_ring
            and batch.differs_only_in_streams(last.inputs)
        ):
            self.calls.change_streams(batch.lanes.stream)
            return last
        legs = self.calls.prepare(batch.inputs(), legs_of(batch, keeps_whole_ring))
        n_lattice = len(legs) - (legs[-1].program is jumps.jump)
        self._last = _PreparedBatch(batch, keeps_whole_ring, legs[:n_lattice], legs[n_lattice:])
        return self._last

    def run(
        self,
        batch: BatchInputs,
        count: int,
        keeps_whole_ring: bool,
        reached: Callable[[float], None],
    ) -> BatchResult:
        """Simulate the batch, of whose lanes the first `count` are real."""
        calls, output = self.calls, batch.plan.output
        prepared = self._prepared(batch, keeps_whole_ring)
        memory, self._memory = self._memory, None
        state, gaps = memory or (calls.allocate(steps.step_exactly), None)
        seed_end = None
        for number, leg in enumerate(prepared.lattice_legs):
            state = calls.run(leg, state, reached=reached, begins=number == 0)
            if output.lattices and seed_end is None and leg.buries:
                stack = state.unpacked().stack
                seed_end = np.asarray(stack.length - stack.height)[:count]
        for leg in prepared.jumping_legs:
            # A gap costs a reading for each record that its front lives through.
            most = max(calls.most // (2 + 2 * records_crossed(batch.plan)), 1)
            gaps = gaps or calls.allocate(jumps.jump)
            gaps = calls.run(leg, gaps, state, reached=reached, begins=True, most=most)
        self._memory = state, gaps
        return BatchResult(
            _arrays(output, state, gaps, count, seed_end), _logs(batch, state, count)
        )


def _arrays(
    output: Output,
    state: Packed[Batch],
    gaps: Packed[Jumps] | None,
    count: int,
    seed_end: Indices | None,
) -> Arrays:
    """Read the records of the first `count` lanes, which the last kernel has left in its state."""
    tables = np.asarray((gaps or state).large[-1])[:, : output.times.size, :count]
    counts = dict(zip(tally.OBSERVED, tables.transpose(0, 2, 1), strict=False))
    arrays = {name: counts[name] for name in output.variables}
    if output.edge_kinds:
        logs = [state.unpacked().table.edges, *([gaps.unpacked().sums.edges] if gaps else [])]
        logs = jax.tree.map(np.asarray, logs)
        if any(log.counts.max() > log.words[0].size for log in logs):
            raise EdgesTooManyError
        edges = decode.edges(logs, count, output.times.size)
        if output.islands:
            arrays |= decode.islands(edges, counts)
        if seed_end is not None:
            arrays["stack"] = decode.stacks(edges, counts["length"], seed_end)
    return arrays


def _logs(batch: BatchInputs, state: Packed[Batch], count: int) -> Floats | None:
    if not batch.shapes.pool_lanes:
        return None
    ledger = state.unpacked().ledger
    assert ledger is not None
    shape = count // batch.shapes.pool_lanes, len(batch.plan.schedule.methods) + 1, len(LOGGED)
    return np.array(np.asarray(ledger.log)[: np.prod(shape)]).reshape(shape)
