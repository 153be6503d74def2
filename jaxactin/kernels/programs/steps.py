"""The kernels that step a batch of filaments exactly. They also start and finish the filaments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tip
from jaxactin.kernels.buffer import BufferedEnd, UnwatchedEnd
from jaxactin.kernels.loops.base import Loop, Step, Walker, only_if
from jaxactin.kernels.programs import buffers, counters, lattice, leavers
from jaxactin.kernels.programs import ledger as ledgers
from jaxactin.kernels.programs.lattice import Lattices
from jaxactin.kernels.programs.ledger import Sharing
from jaxactin.kernels.programs.state import Inputs, Shapes, Stack, Stint, status
from jaxactin.kernels.protomer import Rates
from jaxactin.kernels.slots import EVEN, SINGLE


def _end(shapes: Shapes, rates: Rates, hazards: tip.Hazards) -> tip.End:
    if not shapes.buffer:
        return tip.FreeEnd(rates, hazards)
    return (BufferedEnd if shapes.tallies_buffer else UnwatchedEnd)(rates, hazards.segment)


def _walk(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    lattices: Lattices,
    segment: tip.Segment,
    active: Array,
) -> Lattices:
    """Take the `active` lanes through one walk, and tally the protomers that leave.

    A walk is `loop.steps` tip events in a row. Those after the segment's end are `tip.NOTHING`.
    """
    stack, cursor, table, ledger, _ = lattices
    counts_adp = ledger is not None and shapes.adp

    around = None
    if shapes.search not in (SINGLE, EVEN):
        around = loop.stage(lambda: leavers.records_around(shapes, inputs, cursor.time))

    # To a lane that waits, every event comes too late.
    limited = segment._replace(stop=jnp.where(active, segment.stop, -1))

    def note(step: Step) -> tuple[Any, Array | None, buffers.Notes | None]:
        adp_taken = ledgers.adp_taken(step) if counts_adp else None
        of_buffer = (
            buffers.notes_of(shapes, inputs, limited.stop, step) if shapes.tallies_buffer else None
        )
        if shapes.search == SINGLE:
            return counters.leaver_word(shapes.of_clocks, step), adp_taken, of_buffer
        return leavers.leavers_of(shapes, inputs, step, around), adp_taken, of_buffer

    rates = tip.rates_in(inputs.rates, segment)
    hazards, stream = loop.stage(
        lambda: (tip.hazards(rates, limited), lattice.stream_of(inputs, cursor, 2 * loop.steps))
    )
    walker, tips, (notes, adp_taken, of_buffer) = loop.walk(
        _end(shapes, rates, hazards),
        inputs.floor if shapes.floors else None,
        Walker(stack.ring, cursor.time, stack.height, stack.length, stack.length, cursor.bound),
        stream,
        note,
    )
    # A buried site is already tallied as staying, so a lane that shrinks back to one is void.
    lowest = stack.height - (stack.length - walker.shortest)
    has_time = active & (cursor.time < segment.stop)  # Padded segments have none.
    too_short = stack.too_short | ((stack.base > 0) & (lowest <= stack.base) & has_time)
    stack = Stack(walker.ring, walker.height, stack.base, walker.length, too_short)

    after = cursor._replace(time=walker.time, position=cursor.position + 1, bound=walker.bound)
    if of_buffer is not None:
        table, marked = buffers.tally_walk(loop, shapes, inputs, table, of_buffer, cursor.marked)
        after = after._replace(marked=marked)
    after = lattice.moved_on(
        after, jnp.maximum(segment.stop, inputs.birth), after.time > segment.stop
    )
    cursor = jax.tree.map(lambda new, old: jnp.where(active, new, old), after, cursor)
    if shapes.search == SINGLE:
        table = counters.tally_leavers(loop, shapes.of_clocks, table, notes)
    else:
        table = leavers.tally_leavers(loop, shapes.of_clocks, inputs, table, tips, notes)
    if ledger is not None and adp_taken is not None:
        ledger = ledger._replace(adp_taken=ledger.adp_taken + loop.total(lax.add, adp_taken))
    return lattices._replace(stack=stack, cursor=cursor, table=table, ledger=ledger)


def _step(
    loop: Loop,
    shapes: Shapes,
    lattices: Lattices,
    inputs: Inputs,
    stint: Stint,
    sharing: Sharing | None,
) -> tuple[Lattices, Array]:
    """Do one call's work: make room in the ring and walk, in turn, until the lanes have arrived.

    With `sharing`, the attachment rates come from each pool's ledger, and not from the segments.
    """

    def walk(lattices: Lattices) -> Lattices:
        cursor, ledger = lattices.cursor, lattices.ledger
        segment = loop.stage(lambda: inputs.segment(cursor.segment))
        active = cursor.segment < stint.end
        if sharing is not None and ledger is not None:
            ledger = ledgers.caught_up(
                loop, shapes, inputs, sharing, lattices.stack, cursor, ledger
            )
            segment = segment._replace(on_atp=ledger.on_atp, on_adp=ledger.on_adp)
            active &= cursor.segment == ledger.segment
        return _walk(loop, shapes, inputs, lattices._replace(ledger=ledger), segment, active)

    def walk_a_block(lattices: Lattices) -> Lattices:
        if loop.block == loop.steps:
            return walk(lattices)
        return lax.fori_loop(0, loop.block // loop.steps, lambda _, b: walk(b), lattices)

    def arrived(lattices: Lattices) -> Array:
        """A pool arrives one walk after its lanes, once its ledger has booked the last segment."""
        slowest = lattices.cursor if lattices.ledger is None else lattices.ledger
        return jnp.min(slowest.segment) == stint.end

    def step(lattices: Lattices) -> Lattices:
        has_arrived = arrived(lattices)
        lattices = lattice.make_room(loop, shapes, inputs, lattices, has_arrived & stint.buries)
        return loop.when(lambda: ~has_arrived, walk_a_block, lattices)

    def done(lattices: Lattices) -> Array:
        is_buried = jnp.max(lattices.stack.height - lattices.stack.base) < 0
        return arrived(lattices) & (~stint.buries | is_buried)

    def begin(lattices: Lattices) -> Lattices:
        lattices = lattice.begun(loop, shapes, inputs, lattices)
        if sharing is None:
            return lattices
        return lattices._replace(ledger=ledgers.opened(shapes, sharing))

    lattices = only_if(stint.begins, begin, lattices)
    lattices = loop.until(done, step, lattices, stint.most, loop.block)
    lattices = lattice.observed(loop, shapes, inputs, lattices, stint.is_last & done(lattices))
    return lattices, status(done(lattices), lattices.stack.too_short, lattices.cursor.time)


def step_exactly(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint
) -> tuple[Lattices, Array]:
    """Lanes go through their segments each at its own pace, and wait only at the last."""
    return _step(loop, shapes, lattices, inputs, stint, None)


def share_pools(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint, sharing: Sharing
) -> tuple[Lattices, Array]:
    """All lanes of a pool finish a segment before the next one's rates are set."""
    return _step(loop, shapes, lattices, inputs, stint, sharing)
