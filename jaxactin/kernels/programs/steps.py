"""The kernel that steps a batch of filaments exactly. It also starts and finishes them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import (
    Loop,
    Step,
    Walker,
    only_if,
)
from jaxactin.kernels.programs import counters, lattice, leavers
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack, Task, status
from jaxactin.kernels.slots import SINGLE, lookup

T = TypeVar("T")


def walk_on(
    loop: Loop,
    inputs: Inputs,
    supply: tip.Supply,
    stack: Stack,
    cursor: Cursor,
    note: Callable[[Step], T],
) -> tuple[Stack, Cursor, Array, T]:
    hazards, stream = loop.stage(
        lambda: (tip.hazards(inputs.rates, supply), lattice.stream_of(cursor, 2 * loop.steps))
    )
    start = Walker(stack.ring, cursor.time, stack.height, stack.length, stack.length)
    walker, tips, notes = loop.walk(inputs.rates, hazards, start, stream, note)
    lowest = stack.height - (stack.length - walker.shortest)
    too_short = stack.too_short | ((stack.base > 0) & (lowest <= stack.base) & (supply.stop >= 0))
    return (
        Stack(walker.ring, walker.height, stack.base, walker.length, too_short),
        cursor._replace(time=walker.time, position=cursor.position + 1),
        tips,
        notes,
    )


def step_exactly(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Lanes go through the segments each at its own pace, and wait only at the last."""

    def note(step: Step) -> Any:
        if shapes.search == SINGLE:
            return counters.leaver_word(shapes, step)
        return leavers.leavers_of(shapes, inputs, step)

    def walk_and_tally(batch: Batch) -> Batch:
        stack, cursor = batch[:2]
        active = cursor.segment < task.end
        supply = loop.stage(
            lambda: tip.Supply(*(lookup(column, cursor.segment) for column in inputs.segments))
        )
        stopped = supply._replace(stop=jnp.where(active, supply.stop, -1))
        stack, after, tips, notes = walk_on(loop, inputs, stopped, stack, cursor, note)
        after = lattice.moved_on(after, supply.stop, after.time > supply.stop)
        cursor = jax.tree.map(lambda new, old: jnp.where(active, new, old), after, cursor)
        if shapes.search == SINGLE:
            table = counters.tally_leavers(loop, shapes, batch.table, notes)
        else:
            table = leavers.tally_leavers(loop, shapes, inputs, batch.table, tips, notes)
        return batch._replace(stack=stack, cursor=cursor, table=table)

    def walk_a_block(batch: Batch) -> Batch:
        if loop.block == loop.steps:
            return walk_and_tally(batch)
        return lax.fori_loop(0, loop.block // loop.steps, lambda _, b: walk_and_tally(b), batch)

    def arrived(batch: Batch) -> Array:
        return jnp.min(batch.cursor.segment) == task.end

    def step(batch: Batch) -> Batch:
        has_arrived = arrived(batch)
        batch = lattice.make_room(loop, shapes, inputs, batch, has_arrived & task.buries)
        return loop.when(lambda: ~has_arrived, walk_a_block, batch)

    def done(batch: Batch) -> Array:
        return arrived(batch) & (
            ~task.buries | (jnp.max(batch.stack.height - batch.stack.base) < 0)
        )

    begin = functools.partial(lattice.begun, loop, shapes, inputs, task.first)
    batch = only_if(task.first >= 0, begin, batch)
    batch = loop.until(done, step, batch, task.most, loop.block)
    batch = lattice.observed(loop, shapes, inputs, batch, task.is_last & done(batch))
    return batch, status(done(batch), batch.stack.too_short, batch.cursor.time)
