"""The kernels of `exact` and `leap`: stepping, leaping and burying a batch of filaments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import leap, random, tally, tip
from jaxactin.kernels.loops.base import CLOCKS, STEPS, Loop, Walk, rows
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack, Task, status
from jaxactin.kernels.programs.table import Leavers, Table
from jaxactin.kernels.protomer import LONG_AGO, Protomer
from jaxactin.kernels.slots import lookup

HEADROOM = 160
"""A ring holds at least its length less this many of the newest sites."""


class Batch(NamedTuple):
    stack: Stack
    cursor: Cursor
    table: Table


def bare_seeds(loop: Loop, shapes: Shapes, ring: Array) -> Stack:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    seed = Protomer(*[jnp.full((1, shapes.lanes), LONG_AGO)] * CLOCKS)
    return Stack(loop.write_sites(ring, zeros - 1, seed), zeros, zeros, zeros, zeros > 0)


def first_cursor(shapes: Shapes, inputs: Inputs, first_filament: Array) -> Cursor:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    filament = random.threefry(inputs.key, first_filament + jnp.arange(shapes.lanes), 0)
    return Cursor(filament, zeros, jnp.zeros(shapes.lanes), zeros)


def blank_ring(shapes: Shapes) -> Array:
    return jnp.zeros(shapes.lanes * shapes.ring * CLOCKS)


def blank_batch(shapes: Shapes) -> Batch:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    return Batch(
        Stack(blank_ring(shapes), zeros, zeros, zeros, zeros > 0),
        Cursor(zeros.astype(jnp.uint64), zeros, jnp.zeros(shapes.lanes), zeros),
        tables.blank_table(shapes),
    )


def allocate(loop: Loop, shapes: Shapes, _: None) -> Batch:
    """The memory that `begin` fills."""
    return blank_batch(shapes)


def begin(loop: Loop, shapes: Shapes, used: Batch, inputs: Inputs, first: Array) -> Batch:
    """Start the filaments from number `first` on, in the memory of an earlier batch."""
    stack = bare_seeds(loop, shapes, used.stack.ring)
    return Batch(stack, first_cursor(shapes, inputs, first), tables.blank_table(shapes))


def _bury(loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, chosen: Array) -> Batch:
    """Tally the lowest block of the chosen lanes."""
    stack = batch.stack
    block = loop.read_block(stack.ring, stack.base)
    present = chosen & (rows(loop.block + 1, stack.base) <= stack.height)
    table = tables.tally_stayers(
        loop, shapes, inputs, batch.table, block, present, stack.length - stack.height + stack.base
    )
    base = jnp.where(chosen, stack.base + loop.block, stack.base)
    return Batch(stack._replace(base=base), batch.cursor, table)


def _make_room(loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch) -> Batch:
    """For a block of new sites, and for one more, which a walk may write above the tip."""
    held = batch.stack.height - batch.stack.base
    batch = loop.when(
        lambda: jnp.max(held) > shapes.ring - loop.block - 2,
        # Lanes that will need room soon go along, so that they do not each cost a pass.
        lambda batch: _bury(
            loop, shapes, inputs, batch, held > shapes.ring - HEADROOM + loop.block
        ),
        batch,
    )
    height = loop.after(batch.stack.base, batch.stack.height)
    return batch._replace(stack=batch.stack._replace(height=height))


def bury_all(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    def done(batch: Batch) -> Array:
        return jnp.all(batch.stack.base > batch.stack.height)

    def bury(batch: Batch) -> Batch:
        return _bury(loop, shapes, inputs, batch, batch.stack.base <= batch.stack.height)

    batch = loop.until(done, bury, batch, task.most, loop.block)
    return batch, status(done(batch), batch.stack.too_short, batch.cursor.time)


def _stream(cursor: Cursor, words_per_position: int) -> Array:
    stream = random.splitmix(cursor.filament, cursor.segment)
    return random.advanced(stream, cursor.position.astype(jnp.int64) * words_per_position)


def walk_on(
    loop: Loop, inputs: Inputs, supply: tip.Supply, stack: Stack, cursor: Cursor
) -> tuple[Stack, Cursor, Walk]:
    hazards, stream = loop.stage(
        lambda: (tip.hazards(inputs.rates, supply), _stream(cursor, 2 * STEPS))
    )
    ring, height, walk = loop.walk(
        inputs.rates, hazards, stack.ring, cursor.time, stack.height, stack.length, stream
    )
    shrinkage = loop.total(lax.max, stack.length - walk.length)
    too_short = (stack.base > 0) & (stack.height - shrinkage <= stack.base)
    return (
        Stack(ring, height, stack.base, walk.length[-1], stack.too_short | too_short),
        cursor._replace(time=walk.time[-1], position=cursor.position + 1),
        walk,
    )


def moved_on(cursor: Cursor, stop: Array, moves: Array) -> Cursor:
    """At the start of the next segment, in the lanes that move."""
    return Cursor(
        cursor.filament,
        jnp.where(moves, cursor.segment + 1, cursor.segment),
        jnp.where(moves, stop, cursor.time),
        jnp.where(moves, 0, cursor.position),
    )


def step_exactly(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Lanes go through the segments each at its own pace, and wait only at the last."""

    def walk(
        state: tuple[Stack, Cursor], _: None
    ) -> tuple[tuple[Stack, Cursor], tuple[Leavers, Array]]:
        stack, cursor = state
        active = cursor.segment < task.end
        supply = loop.stage(
            lambda: tip.Supply(*(lookup(column, cursor.segment) for column in inputs.segments))
        )
        stopped = supply._replace(stop=jnp.where(active, supply.stop, -1))
        stack, after, walk = walk_on(loop, inputs, stopped, stack, cursor)
        after = moved_on(after, supply.stop, after.time > supply.stop)
        own, below = (
            jax.tree.map(lambda c, r=r: c[r], walk.tip) for r in (slice(-1), slice(1, None))
        )
        return (
            (stack, jax.tree.map(lambda new, old: jnp.where(active, new, old), after, cursor)),
            (Leavers(own, below, walk.time, walk.length[:-1]), walk.event == tip.DETACH),
        )

    def step(batch: Batch) -> Batch:
        stack, cursor, table = _make_room(loop, shapes, inputs, batch)
        if loop.walks == 1:
            (stack, cursor), left = walk((stack, cursor), None)
        else:
            (stack, cursor), left = lax.scan(walk, (stack, cursor), length=loop.walks)
            left = jax.tree.map(lambda part: part.reshape(-1, shapes.lanes), left)
        return Batch(stack, cursor, tables.tally_leavers(loop, shapes, inputs, table, *left))

    def done(batch: Batch) -> Array:
        return jnp.all(batch.cursor.segment == task.end)

    batch = loop.until(done, step, batch, task.most, loop.walks * STEPS)
    return batch, status(done(batch), batch.stack.too_short, batch.cursor.time)


_Leaping = tuple[Batch, Protomer]


def _leap(
    loop: Loop,
    inputs: Inputs,
    batch: Batch,
    task: Task,
    size: int,
    take: Callable[[Batch, Protomer, Array], Batch],
) -> tuple[Batch, Protomer, Array]:
    """Draw blocks of `size` sites and `take` them. Also returns the last site, and if all are done.

    All lanes draw the same sites together. A lane's sites are absent once they pass the end.
    """
    stop, on, _ = (column[task.end - 1] for column in inputs.segments)
    bunches = loop.stage(lambda: leap.bunches(inputs.rates, on))

    def add_block(state: _Leaping) -> _Leaping:
        batch, below = state
        cursor = batch.cursor
        stream = loop.stage(lambda: _stream(cursor, 2))

        def draw(site: Array) -> tuple[Array, ...]:
            birth, *clocks = loop.exponentials(loop.draw_bits(stream, site, 3))
            return leap.spacing(bunches, cursor.position[0] + site == 0, birth), *clocks

        def link(below: Protomer, draws: tuple[Array, ...]) -> Protomer:
            return leap.next_protomer(inputs.rates, bunches, below, *draws)

        block = loop.chain(link, below, draw, size)
        batch = take(batch, block, block.birth <= stop)
        cursor = cursor._replace(time=block.birth[-1], position=cursor.position + size)
        return batch._replace(cursor=cursor), Protomer(*(clock[-1] for clock in block))

    def done(state: _Leaping) -> Array:
        return jnp.min(state[1].birth) > stop

    end = loop.read_site(batch.stack.ring, batch.stack.height - 1)
    state = loop.until(
        done, add_block, (batch, end._replace(birth=batch.cursor.time)), task.most, size
    )
    return *state, done(state)


def leap_past_ring(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Leap on filaments that are wholly buried, and bury the new sites at once."""
    start = batch.cursor.position

    def take(batch: Batch, block: Protomer, present: Array) -> Batch:
        below = batch.stack.length + (batch.cursor.position - start)
        table = tables.tally_stayers(loop, shapes, inputs, batch.table, block, present, below)
        return batch._replace(table=table)

    (stack, cursor, table), newest, done = _leap(loop, inputs, batch, task, loop.leapt, take)
    # A lane that has stopped short of this length is flagged by the first walk that follows.
    base = jnp.full_like(stack.base, loop.block)
    ring = loop.write_sites(stack.ring, base - 1, Protomer(*(clock[None] for clock in newest)))
    stack = Stack(ring, base, base, stack.length + (cursor.position - start), stack.too_short)
    return Batch(stack, cursor, table), status(done, stack.too_short, cursor.time)


def leap_into_ring(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Finish a leap whose last sites may leave later."""

    def take(batch: Batch, block: Protomer, present: Array) -> Batch:
        batch = _make_room(loop, shapes, inputs, batch)
        stack, born = batch.stack, loop.total(lax.add, present[1:].astype(jnp.int32))
        ring = loop.write_sites(stack.ring, stack.height, Protomer(*(clock[1:] for clock in block)))
        stack = stack._replace(ring=ring, height=stack.height + born, length=stack.length + born)
        return batch._replace(stack=stack)

    batch, _, done = _leap(loop, inputs, batch, task, loop.block, take)
    cursor = moved_on(batch.cursor, inputs.segments.stop[task.end - 1], done)
    return batch._replace(cursor=cursor), status(done, batch.stack.too_short, cursor.time)


def observe(loop: Loop, shapes: Shapes, _: None, inputs: Inputs, table: Table) -> dict[str, Array]:
    """Every observable over (record, lane), from the table of filaments that are wholly buried."""
    return tally.observables(*tables.read_out(loop, shapes, inputs, table))
