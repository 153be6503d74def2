"""The kernel for no monomers at all, where each lane only goes down its stack, site by site."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random, tip
from jaxactin.kernels.loops.base import Loop, Step, rows, rows_at, sliced
from jaxactin.kernels.programs import counters, lattice
from jaxactin.kernels.programs.lattice import Lattices
from jaxactin.kernels.programs.leavers import enter_leavers
from jaxactin.kernels.programs.state import Inputs, Shapes, Stack, Stint, status
from jaxactin.kernels.protomer import LONG_AGO, NEVER, Protomer
from jaxactin.kernels.slots import SINGLE


class _Departure(NamedTuple):
    time: Array
    release: Array
    """Of the protomer that leaves then. Both stand still once the time is past the end."""


def _top_block(loop: Loop, stack: Stack) -> tuple[Protomer, Array]:
    """Return the block that holds each tip, and the site of its row 0."""
    first = (stack.height - 1) & -loop.block
    block = loop.read_block(stack.ring, first)
    in_seed = rows(loop.block + 1, first - 1) < 0
    return Protomer(*(jnp.where(in_seed, LONG_AGO, clock) for clock in block)), first - 1


def wash_out(
    loop: Loop, shapes: Shapes, lattices: Lattices, inputs: Inputs, stint: Stint
) -> tuple[Lattices, Array]:
    # Lanes that are alike get scalar rates, which saves reading them for every site.
    first_row = inputs.first_row[0] if shapes.alike else inputs.first_row
    segment = loop.stage(lambda: inputs._replace(first_row=first_row).segment(stint.end - 1))
    rates = tip.rates_in(inputs.rates, segment)
    hazards = loop.stage(lambda: tip.hazards(rates, segment))
    stream = loop.stage(lambda: lattice.stream_of(inputs, lattices.cursor, 0))

    def peel(state: tuple[Lattices, _Departure]) -> tuple[Lattices, _Departure]:
        lattices, last = state
        stack = lattices.stack
        block, lowest = _top_block(loop, stack)
        downward = loop.stage(lambda: sliced(block, slice(None, None, -1)))
        top_length = stack.length - stack.height + lowest + loop.block + 1

        def draw(number: Array) -> tuple[Array, Protomer, tuple[Array, ...]]:
            length = top_length - number
            wait, pick = loop.draw_bits(stream, length, 2)
            waits = loop.stage(
                lambda: (random.exponential(wait), random.coarse_exponential(wait, pick))
            )
            site = jax.tree.map(lambda clock: rows_at(clock, number[0, 0], len(number)), downward)
            return length, site, (*waits, random.fine_uniform(pick))

        def link(last: _Departure, row: Any) -> _Departure:
            length, site, draws = row
            new = loop.stage(lambda: tip.departure(rates, hazards, last.time, site, *draws))
            if shapes.floors:
                new = jnp.where(length > inputs.floor, new[0], NEVER), new[1]
            moves = (length <= stack.length) & (last.time <= segment.stop)
            return _Departure(*(jnp.where(moves, *pair) for pair in zip(new, last, strict=True)))

        chain = loop.chain(link, last, draw, loop.block)

        def leavers() -> tuple[Array, Step]:
            time, release = sliced(chain, slice(1, None))
            length = top_length - rows(loop.block)
            leaves = (length <= stack.length) & (time <= segment.stop)
            leaver = sliced(downward, slice(-1))._replace(release=release)
            return leaves, Step(time, jnp.where(leaves, tip.DETACH, tip.NOTHING), length, leaver)

        if shapes.search == SINGLE:
            words = counters.leaver_word(shapes, leavers()[1])
            table = counters.tally_leavers(loop, shapes, lattices.table, words)
        else:
            table = enter_leavers(
                loop,
                shapes,
                inputs,
                lattices.table,
                jnp.arange(shapes.lanes, dtype=jnp.int32),
                lambda: (leavers()[1], sliced(downward, slice(1, None))),
            )
        lost = loop.total(lax.add, leavers()[0].astype(jnp.int32))
        stack = stack._replace(
            height=jnp.maximum(stack.height - lost, 0),
            length=stack.length - lost,
            too_short=stack.too_short | ((stack.base > 0) & (stack.height - lost <= stack.base)),
        )
        return lattices._replace(stack=stack, table=table), sliced(chain, -1)

    def done(state: tuple[Lattices, _Departure]) -> Array:
        return jnp.all(state[1].time > segment.stop)

    def end_of(stack: Stack) -> Protomer:
        return loop.stage(lambda: loop.read_site(stack.ring, stack.height - 1))

    start = lattices, _Departure(lattices.cursor.time, end_of(lattices.stack).release)
    lattices, last = state = loop.until(done, peel, start, stint.most, loop.block)
    # The tip that stays may have released its phosphate.
    stack, end = lattices.stack, end_of(lattices.stack)
    end = end._replace(release=jnp.where(last.time > segment.stop, last.release, end.release))
    ring = loop.write_sites(stack.ring, loop.after(end.cleave, stack.height) - 1, sliced(end, None))
    cursor = lattice.moved_on(lattices.cursor._replace(time=last.time), segment.stop, done(state))
    lattices = lattices._replace(stack=stack._replace(ring=ring), cursor=cursor)
    return lattices, status(done(state), stack.too_short, jnp.minimum(cursor.time, segment.stop))
