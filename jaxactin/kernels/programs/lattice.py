"""The kernels of `exact` and `leap`: stepping, leaping and burying a batch of filaments."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import leap, random, tally, tip
from jaxactin.kernels.loops.base import STEPS, Loop, Step, Walker, sliced
from jaxactin.kernels.programs import counters, readout
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack, Task, status
from jaxactin.kernels.programs.table import Table
from jaxactin.kernels.protomer import LONG_AGO, Protomer
from jaxactin.kernels.slots import SINGLE, lookup

T = TypeVar("T")

HEADROOM = 160
"""A ring holds at least its length less this many of the newest sites."""


class Batch(NamedTuple):
    stack: Stack
    cursor: Cursor
    table: Table
    found: Array
    """Where `observe` puts its results."""


def bare_seeds(loop: Loop, shapes: Shapes, ring: Array) -> Stack:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    seed = Protomer(*[jnp.full((1, shapes.lanes), LONG_AGO)] * len(Protomer._fields))
    return Stack(loop.write_sites(ring, zeros - 1, seed), zeros, zeros, zeros, zeros > 0)


def first_cursor(shapes: Shapes, inputs: Inputs, first_filament: Array) -> Cursor:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    filament = random.threefry(inputs.key, first_filament + jnp.arange(shapes.lanes), 0)
    return Cursor(filament, zeros, jnp.zeros(shapes.lanes), zeros)


def blank_ring(shapes: Shapes) -> Array:
    return jnp.zeros(shapes.lanes * shapes.layout.per_lane)


def blank_batch(shapes: Shapes) -> Batch:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    return Batch(
        Stack(blank_ring(shapes), zeros, zeros, zeros, zeros > 0),
        Cursor(zeros.astype(jnp.uint64), zeros, jnp.zeros(shapes.lanes), zeros),
        tables.blank_table(shapes),
        jnp.zeros((len(tally.OBSERVED), shapes.records, shapes.lanes), jnp.int32),
    )


def begin(loop: Loop, shapes: Shapes, used: Batch, inputs: Inputs, first: Array) -> Batch:
    """Start the filaments from number `first` on, in the memory of an earlier batch."""
    return used._replace(
        stack=bare_seeds(loop, shapes, used.stack.ring),
        cursor=first_cursor(shapes, inputs, first),
        table=tables.cleared_table(loop, shapes, inputs, used.table),
    )


def _bury(loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, chosen: Array) -> Batch:
    """Tally the lowest block of the chosen lanes."""
    stack, held = batch.stack, batch.stack.height - batch.stack.base
    present, below = loop.stage(lambda: (jnp.where(chosen, held + 1, 0), stack.length - held))
    block = loop.read_block(stack.ring, stack.base)
    if shapes.search == SINGLE:
        marks = loop.mark_block(counters.flags(shapes, inputs, present), block)
        table = counters.tally_stayers(loop, shapes, batch.table, marks, below)
    else:
        table = tables.tally_stayers(loop, shapes, inputs, batch.table, block, present, below)
    base = jnp.where(chosen, stack.base + loop.block, stack.base)
    return batch._replace(stack=stack._replace(base=base), table=table)


def _make_room(
    loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, empties: Array | bool = False
) -> Batch:
    """For a block of new sites, and for one more, which a walk may write above the tip.

    If it `empties` the ring, it buries a block whatever the room.
    """
    held = batch.stack.height - batch.stack.base
    # Lanes that will need room soon go along, so that they do not each cost a pass.
    chosen = held > jnp.where(empties, -1, shapes.ring - HEADROOM + loop.block)
    batch = loop.when(
        lambda: empties | (jnp.max(held) > shapes.ring - loop.block - 2),
        lambda batch: _bury(loop, shapes, inputs, batch, chosen),
        batch,
    )
    height = loop.after(batch.stack.base, batch.stack.height)
    return batch._replace(stack=batch.stack._replace(height=height))


def _stream(cursor: Cursor, words_per_position: int) -> Array:
    stream = random.splitmix(cursor.filament, cursor.segment)
    return random.advanced(stream, cursor.position.astype(jnp.int64) * words_per_position)


def walk_on(
    loop: Loop,
    inputs: Inputs,
    supply: tip.Supply,
    stack: Stack,
    cursor: Cursor,
    note: Callable[[Step], T],
) -> tuple[Stack, Cursor, Protomer, T]:
    hazards, stream = loop.stage(
        lambda: (tip.hazards(inputs.rates, supply), _stream(cursor, 2 * STEPS))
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

    def note(step: Step) -> Any:
        if shapes.search == SINGLE:
            return counters.leaver_word(shapes, step)
        return tables.leavers_of(shapes, inputs, step)

    def walk(state: tuple[Stack, Cursor], _: None) -> tuple[tuple[Stack, Cursor], Any]:
        stack, cursor = state
        active = cursor.segment < task.end
        supply = loop.stage(
            lambda: tip.Supply(*(lookup(column, cursor.segment) for column in inputs.segments))
        )
        stopped = supply._replace(stop=jnp.where(active, supply.stop, -1))
        stack, after, tips, notes = walk_on(loop, inputs, stopped, stack, cursor, note)
        after = moved_on(after, supply.stop, after.time > supply.stop)
        cursor = jax.tree.map(lambda new, old: jnp.where(active, new, old), after, cursor)
        return (stack, cursor), (tips, notes)

    def walk_and_tally(batch: Batch) -> Batch:
        if loop.walks == 1:
            (stack, cursor), (tips, notes) = walk(batch[:2], None)
        else:
            (stack, cursor), (tips, notes) = lax.scan(walk, batch[:2], length=loop.walks)
            tips = jax.tree.map(lambda t: jnp.concatenate([t[0, :1], *t[:, 1:]]), tips)
            notes = jax.tree.map(lambda part: part.reshape(-1, shapes.lanes), notes)
        if shapes.search == SINGLE:
            table = counters.tally_leavers(loop, shapes, batch.table, notes)
        else:
            table = tables.tally_leavers(loop, shapes, inputs, batch.table, tips, notes)
        return batch._replace(stack=stack, cursor=cursor, table=table)

    def arrived(batch: Batch) -> Array:
        return jnp.min(batch.cursor.segment) == task.end

    def step(batch: Batch) -> Batch:
        has_arrived = arrived(batch)
        batch = _make_room(loop, shapes, inputs, batch, has_arrived & task.buries)
        return loop.when(lambda: ~has_arrived, walk_and_tally, batch)

    def done(batch: Batch) -> Array:
        return arrived(batch) & (
            ~task.buries | (jnp.max(batch.stack.height - batch.stack.base) < 0)
        )

    batch = loop.until(done, step, batch, task.most, loop.walks * STEPS)
    return batch, status(done(batch), batch.stack.too_short, batch.cursor.time)


_Leaping = tuple[Batch, Protomer]


class _Chain(NamedTuple):
    """The arguments of `Loop.chain` that draw a block of sites."""

    step: Callable[[Protomer, Any], Protomer]
    first: Protomer
    inputs: Callable[[Array], Any]
    size: int


def _leap(
    loop: Loop,
    inputs: Inputs,
    batch: Batch,
    task: Task,
    size: int,
    take: Callable[[Batch, _Chain], _Leaping],
) -> tuple[Batch, Protomer, Array]:
    """`take` blocks of `size` sites. Also returns the last site, and whether all lanes are done.

    All lanes draw the same sites together, some of them past the end of the leap.
    """
    stop, on, _ = (column[task.end - 1] for column in inputs.segments)
    bunches = loop.stage(lambda: leap.bunches(inputs.rates, on))

    def add_block(state: _Leaping) -> _Leaping:
        batch, below = state
        cursor = batch.cursor
        stream = loop.stage(lambda: _stream(cursor, 1))

        def draw(site: Array) -> tuple[Array, ...]:
            clocks = loop.draw_bits(stream, site, 2)
            is_first = cursor.position[0] + site == 0
            wait = loop.stage(
                lambda: leap.bunch_wait(bunches, is_first, random.coarse_exponential(*clocks))
            )
            return wait, *loop.exponentials(clocks)

        def link(below: Protomer, draws: tuple[Array, ...]) -> Protomer:
            return leap.next_protomer(inputs.rates, bunches, below, *draws)

        batch, newest = take(batch, _Chain(link, below, draw, size))
        cursor = cursor._replace(time=newest.birth, position=cursor.position + size)
        return batch._replace(cursor=cursor), newest

    def done(state: _Leaping) -> Array:
        return jnp.min(state[1].birth) > stop

    end = loop.read_site(batch.stack.ring, batch.stack.height - 1)
    start = batch, end._replace(birth=batch.cursor.time)
    state = loop.until(done, add_block, start, task.most, size)
    return *state, done(state)


def leap_past_ring(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Leap on filaments that are wholly buried, and bury the new sites at once."""
    start = batch.cursor.position

    def take(batch: Batch, chain: _Chain) -> _Leaping:
        below = batch.stack.length + (batch.cursor.position - start)
        if shapes.search == SINGLE:
            newest, marks = loop.mark_chain(counters.flags(shapes, inputs, None), *chain)
            table = counters.tally_stayers(loop, shapes, batch.table, marks, below)
        else:
            block = loop.chain(*chain)
            table = tables.tally_stayers(loop, shapes, inputs, batch.table, block, None, below)
            newest = sliced(block, -1)
        return batch._replace(table=table), newest

    size = loop.counted if shapes.search == SINGLE else loop.leapt
    (stack, cursor, table, found), newest, done = _leap(loop, inputs, batch, task, size, take)
    # A lane that has stopped short of this length is flagged by the first walk that follows.
    base = jnp.full_like(stack.base, loop.block)
    ring = loop.write_sites(stack.ring, base - 1, sliced(newest, None))
    stack = Stack(ring, base, base, stack.length + (cursor.position - start), stack.too_short)
    return Batch(stack, cursor, table, found), status(done, stack.too_short, cursor.time)


def leap_into_ring(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Finish a leap whose last sites may leave later."""
    stop = inputs.segments.stop[task.end - 1]

    def take(batch: Batch, chain: _Chain) -> _Leaping:
        block = sliced(loop.chain(*chain), slice(1, None))
        batch = _make_room(loop, shapes, inputs, batch)
        stack, born = batch.stack, loop.total(lax.add, (block.birth <= stop).astype(jnp.int32))
        ring = loop.write_sites(stack.ring, stack.height, block)
        stack = stack._replace(ring=ring, height=stack.height + born, length=stack.length + born)
        return batch._replace(stack=stack), sliced(block, -1)

    batch, _, done = _leap(loop, inputs, batch, task, loop.block, take)
    cursor = moved_on(batch.cursor, stop, done)
    return batch._replace(cursor=cursor), status(done, batch.stack.too_short, cursor.time)


def observe(loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs) -> Batch:
    """Fill `found`, for filaments that are wholly buried."""
    table = readout.split_spans(loop, shapes, inputs, batch.table)
    found = readout.read_out(
        loop,
        shapes,
        inputs,
        lambda columns: readout.lattice_observables(shapes, columns, table),
        batch.found,
    )
    return batch._replace(table=table, found=found)
