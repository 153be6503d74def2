"""The kernels that leap a batch of filaments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import leap as leaping
from jaxactin.kernels import random, tally
from jaxactin.kernels.leap import Leap
from jaxactin.kernels.loops.base import Loop, sliced
from jaxactin.kernels.programs import counters, lattice
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.lattice import Lattices
from jaxactin.kernels.programs.state import Inputs, Shapes, Stack, Stint, status
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import SINGLE


class _Chain(NamedTuple):
    """The arguments of `Loop.chain` that draw a block of sites."""

    step: Callable[[Protomer, Any], Protomer]
    first: Protomer
    inputs: Callable[[Array], Any]
    size: int


class _Leaping(NamedTuple):
    lattices: Lattices
    newest: Protomer
    """The last site that each lane has drawn."""
    is_finished: Array


def _leap(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    lattices: Lattices,
    stint: Stint,
    leap: Leap,
    size: int,
    take: Callable[[Lattices, _Chain], _Leaping],
    clocks: int = tally.RELEASES,
) -> tuple[_Leaping, Array]:
    """Have `take` deal with one block of `size` sites after another. Say whether all are done.

    A site gets only its first so many `clocks`, and None for the others.
    """
    steady, time_per_site = loop.stage(lambda: (leaping.bunches(leap), 1 / (leap.on - leap.off)))

    def add_block(progress: _Leaping) -> _Leaping:
        cursor = progress.lattices.cursor
        stream = loop.stage(lambda: lattice.stream_of(inputs, cursor, 1))

        def draw(site: Array) -> tuple[Array, ...]:
            bits = loop.draw_bits(stream, site, 2)

            def wait() -> Array:
                drawn = random.coarse_exponential(*bits)
                # A leap that slows has to cut its waits site by site.
                return drawn if shapes.slows else leaping.bunch_wait(steady, drawn)

            return loop.stage(wait), *loop.exponentials(bits[: clocks - 1])

        def link(below: Protomer, draws: tuple[Array, ...]) -> Protomer:
            bunches, (wait, *clock_draws) = steady, draws
            if shapes.slows:
                bunches = loop.stage(
                    lambda: leaping.slowed_bunches(leap, time_per_site, below.birth)
                )
                wait = leaping.bunch_wait(bunches, wait)
            return leaping.next_protomer(inputs.rates, bunches, below, wait, *clock_draws)

        return take(progress.lattices, _Chain(link, progress.newest, draw, size))

    def done(progress: _Leaping) -> Array:
        return jnp.all(progress.is_finished)

    end = loop.read_site(lattices.stack.ring, lattices.stack.height - 1)
    cursor = lattices.cursor
    time = jnp.where(cursor.position == 0, leaping.first_birth_from(leap, steady), cursor.time)
    first: Any = [time, *end[1:clocks], *[None] * (len(end) - clocks)]
    start = _Leaping(lattices, Protomer(*first), jnp.zeros(shapes.lanes, bool))
    progress = loop.until(done, add_block, start, stint.most, size)
    return progress, done(progress)


def _leap_deep(
    loop: Loop,
    shapes: Shapes,
    lattices: Lattices,
    inputs: Inputs,
    stint: Stint,
    leap: Leap,
    clocks: int,
) -> tuple[Lattices, Array]:
    start = lattices.cursor.position

    def take(lattices: Lattices, chain: _Chain) -> _Leaping:
        cursor, table = lattices.cursor, lattices.table
        below = lattices.stack.length + (cursor.position - start)
        if shapes.search == SINGLE:
            newest, marks = loop.mark_chain(counters.flags(shapes, inputs, None), *chain)
            is_deep = newest.birth <= leap.deep_until
            table = counters.tally_stayers(loop, shapes, table, marks.only(is_deep), below)
        else:
            block = loop.chain(*chain)
            newest = sliced(block, -1)
            is_deep = newest.birth <= leap.deep_until
            present = loop.stage(lambda: jnp.where(is_deep, chain.size + 1, 0))
            table = tables.tally_stayers(loop, shapes, inputs, table, block, present, below)
        newest = jax.tree.map(lambda new, old: jnp.where(is_deep, new, old), newest, chain.first)
        position = jnp.where(is_deep, cursor.position + chain.size, cursor.position)
        lattices = lattices._replace(
            cursor=cursor._replace(time=newest.birth, position=position), table=table
        )
        return _Leaping(lattices, newest, ~is_deep | (newest.birth > leap.stop))

    size = loop.counted if shapes.search == SINGLE else loop.leapt
    (lattices, newest, _), done = _leap(
        loop, shapes, inputs, lattices, stint, leap, size, take, clocks
    )
    # The ring starts anew, with the newest site as the one below all that it will hold.
    stack, base = lattices.stack, jnp.full_like(lattices.stack.base, loop.block)
    kept = (newest.birth if clock is None else clock for clock in newest)
    ring = loop.write_sites(stack.ring, base - 1, sliced(Protomer(*kept), None))
    length = stack.length + (lattices.cursor.position - start)
    lattices = lattices._replace(stack=Stack(ring, base, base, length, stack.too_short))
    lattices = lattice.observed(loop, shapes, inputs, lattices, stint.is_last & done)
    return lattices, status(done, stack.too_short, lattices.cursor.time)


def leap_past_ring(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint, leap: Leap
) -> tuple[Lattices, Array]:
    """Leap on filaments that are wholly buried, and bury the new sites at once.

    A lane takes a block only if all of it is deep. `leap_into_ring` draws the same sites again.
    """
    return _leap_deep(loop, shapes, lattices, inputs, stint, leap, tally.RELEASES)


def leap_to_end(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint, leap: Leap
) -> tuple[Lattices, Array]:
    """Do the same in a run's last leap. No site will leave, so it needs only the tallied clocks."""
    return _leap_deep(loop, shapes, lattices, inputs, stint, leap, shapes.clocks)


def leap_into_ring(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint, leap: Leap
) -> tuple[Lattices, Array]:
    """Finish a leap whose last sites may leave later. A lane ignores those beyond its end."""

    def take(lattices: Lattices, chain: _Chain) -> _Leaping:
        block = sliced(loop.chain(*chain), slice(1, None))
        lattices = lattice.make_room(loop, shapes, inputs, lattices)
        stack, cursor, newest = lattices.stack, lattices.cursor, sliced(block, -1)
        born = loop.total(lax.add, (block.birth <= leap.stop).astype(jnp.int32))
        ring = loop.write_sites(stack.ring, stack.height, block)
        lattices = lattices._replace(
            stack=stack._replace(ring=ring, height=stack.height + born, length=stack.length + born),
            cursor=cursor._replace(time=newest.birth, position=cursor.position + chain.size),
        )
        return _Leaping(lattices, newest, newest.birth > leap.stop)

    (lattices, _, _), done = _leap(loop, shapes, inputs, lattices, stint, leap, loop.block, take)
    cursor = lattice.moved_on(lattices.cursor, leap.stop, done)
    return lattices._replace(cursor=cursor), status(done, lattices.stack.too_short, cursor.time)
