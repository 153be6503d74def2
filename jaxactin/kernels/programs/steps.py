"""The kernels that step a batch of filaments exactly. They also start and finish the filaments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import Loop, Step, Walker, only_if
from jaxactin.kernels.programs import counters, lattice, leavers
from jaxactin.kernels.programs import ledger as ledgers
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.ledger import Sharing
from jaxactin.kernels.programs.state import Call, Inputs, Shapes, Stack, status
from jaxactin.kernels.slots import SINGLE


def _walk(
    loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, segment: tip.Segment, active: Array
) -> Batch:
    """Take the `active` lanes through one walk, and tally the protomers that leave.

    A walk is `loop.steps` tip events in a row. Those after the segment's end are `tip.NOTHING`.
    """
    stack, cursor, table, ledger, _ = batch
    counts_adp = ledger is not None and shapes.adp

    def note(step: Step) -> tuple[Any, Array | None]:
        adp_taken = ledgers.adp_taken(step) if counts_adp else None
        if shapes.search == SINGLE:
            return counters.leaver_word(shapes, step), adp_taken
        return leavers.leavers_of(shapes, inputs, step), adp_taken

    # To a lane that waits, every event comes too late.
    limited = segment._replace(stop=jnp.where(active, segment.stop, -1))
    hazards, stream = loop.stage(
        lambda: (
            tip.hazards(inputs.rates, limited),
            lattice.stream_of(inputs, cursor, 2 * loop.steps),
        )
    )
    walker, tips, (notes, adp_taken) = loop.walk(
        inputs.rates,
        hazards,
        inputs.floor if shapes.floors else None,
        Walker(stack.ring, cursor.time, stack.height, stack.length, stack.length),
        stream,
        note,
    )
    # A buried site is already tallied as staying, so a lane that shrinks back to one is void.
    lowest = stack.height - (stack.length - walker.shortest)
    too_short = stack.too_short | ((stack.base > 0) & (lowest <= stack.base) & active)
    stack = Stack(walker.ring, walker.height, stack.base, walker.length, too_short)

    after = cursor._replace(time=walker.time, position=cursor.position + 1)
    after = lattice.moved_on(
        after, jnp.maximum(segment.stop, inputs.birth), after.time > segment.stop
    )
    cursor = jax.tree.map(lambda new, old: jnp.where(active, new, old), after, cursor)
    if shapes.search == SINGLE:
        table = counters.tally_leavers(loop, shapes, table, notes)
    else:
        table = leavers.tally_leavers(loop, shapes, inputs, table, tips, notes)
    if ledger is not None and adp_taken is not None:
        ledger = ledger._replace(adp_taken=ledger.adp_taken + loop.total(lax.add, adp_taken))
    return batch._replace(stack=stack, cursor=cursor, table=table, ledger=ledger)


def _step(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, call: Call, sharing: Sharing | None
) -> tuple[Batch, Array]:
    """Do one call's work: make room in the ring and walk, in turn, until the lanes have arrived.

    With `sharing`, the attachment rates come from each pool's ledger, and not from the segments.
    """

    def walk(batch: Batch) -> Batch:
        cursor, ledger = batch.cursor, batch.ledger
        segment = loop.stage(lambda: inputs.segment(cursor.segment))
        active = cursor.segment < call.end
        if sharing is not None and ledger is not None:
            ledger = ledgers.caught_up(loop, shapes, inputs, sharing, batch.stack, cursor, ledger)
            segment = segment._replace(on_atp=ledger.on_atp, on_adp=ledger.on_adp)
            active &= cursor.segment == ledger.segment
        return _walk(loop, shapes, inputs, batch._replace(ledger=ledger), segment, active)

    def walk_a_block(batch: Batch) -> Batch:
        if loop.block == loop.steps:
            return walk(batch)
        return lax.fori_loop(0, loop.block // loop.steps, lambda _, b: walk(b), batch)

    def arrived(batch: Batch) -> Array:
        """A pool arrives one walk after its lanes, once its ledger has booked the last segment."""
        slowest = batch.cursor if batch.ledger is None else batch.ledger
        return jnp.min(slowest.segment) == call.end

    def step(batch: Batch) -> Batch:
        has_arrived = arrived(batch)
        batch = lattice.make_room(loop, shapes, inputs, batch, has_arrived & call.buries)
        return loop.when(lambda: ~has_arrived, walk_a_block, batch)

    def done(batch: Batch) -> Array:
        is_buried = jnp.max(batch.stack.height - batch.stack.base) < 0
        return arrived(batch) & (~call.buries | is_buried)

    def begin(batch: Batch) -> Batch:
        batch = lattice.begun(loop, shapes, inputs, batch)
        if sharing is None:
            return batch
        return batch._replace(ledger=ledgers.opened(shapes, sharing))

    batch = only_if(call.begins, begin, batch)
    batch = loop.until(done, step, batch, call.most, loop.block)
    batch = lattice.observed(loop, shapes, inputs, batch, call.is_last & done(batch))
    return batch, status(done(batch), batch.stack.too_short, batch.cursor.time)


def step_exactly(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, call: Call
) -> tuple[Batch, Array]:
    """Lanes go through their segments each at its own pace, and wait only at the last."""
    return _step(loop, shapes, batch, inputs, call, None)


def share_pools(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, call: Call, sharing: Sharing
) -> tuple[Batch, Array]:
    """All lanes of a pool finish a segment before the next one's rates are set."""
    return _step(loop, shapes, batch, inputs, call, sharing)
