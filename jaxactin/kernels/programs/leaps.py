"""The kernels that leap a batch of filaments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import leap, random
from jaxactin.kernels.loops.base import Loop, sliced
from jaxactin.kernels.programs import counters, lattice
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.state import Inputs, Shapes, Stack, Task, status
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import SINGLE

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
        stream = loop.stage(lambda: lattice.stream_of(cursor, 1))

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
    batch = Batch(stack, cursor, table, found)
    batch = lattice.observed(loop, shapes, inputs, batch, task.is_last & done)
    return batch, status(done, stack.too_short, cursor.time)


def leap_into_ring(
    loop: Loop, shapes: Shapes, batch: Batch, inputs: Inputs, task: Task
) -> tuple[Batch, Array]:
    """Finish a leap whose last sites may leave later."""
    stop = inputs.segments.stop[task.end - 1]

    def take(batch: Batch, chain: _Chain) -> _Leaping:
        block = sliced(loop.chain(*chain), slice(1, None))
        batch = lattice.make_room(loop, shapes, inputs, batch)
        stack, born = batch.stack, loop.total(lax.add, (block.birth <= stop).astype(jnp.int32))
        ring = loop.write_sites(stack.ring, stack.height, block)
        stack = stack._replace(ring=ring, height=stack.height + born, length=stack.length + born)
        return batch._replace(stack=stack), sliced(block, -1)

    batch, _, done = _leap(loop, inputs, batch, task, loop.block, take)
    cursor = lattice.moved_on(batch.cursor, stop, done)
    return batch._replace(cursor=cursor), status(done, batch.stack.too_short, cursor.time)
