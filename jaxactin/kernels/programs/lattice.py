"""A batch of filaments as the kernels hold it: starting it, burying its sites and observing it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels import random
from jaxactin.kernels.loops.base import Loop, only_if
from jaxactin.kernels.programs import buffers, counters, readout
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.ledger import Ledger, blank_ledger
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack, first_cursor
from jaxactin.kernels.programs.table import Tallies
from jaxactin.kernels.protomer import LONG_AGO, Protomer
from jaxactin.kernels.slots import SINGLE


class Lattices(NamedTuple):
    stack: Stack
    cursor: Cursor
    table: Tallies
    ledger: Ledger | None
    """Only lanes that share pools have one."""
    results: Array
    """The observables, over (name, record, lane), once they have been read out."""


def bare_seeds(loop: Loop, shapes: Shapes, ring: Array) -> Stack:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    seed = Protomer(*[jnp.full((1, shapes.lanes), LONG_AGO)] * len(Protomer._fields))
    return Stack(loop.write_sites(ring, zeros - 1, seed), zeros, zeros, zeros, zeros > 0)


def blank_ring(shapes: Shapes) -> Array:
    return jnp.zeros(shapes.lanes * shapes.layout.per_lane)


def blank_batch(shapes: Shapes) -> Lattices:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    return Lattices(
        Stack(blank_ring(shapes), zeros, zeros, zeros, zeros > 0),
        first_cursor(shapes, jnp.zeros(shapes.lanes)),
        tables.blank_table(shapes),
        blank_ledger(shapes) if shapes.pool_lanes else None,
        # With a single row, the results of one record would be packed among the small arrays.
        jnp.zeros((max(shapes.n_observed, 2), shapes.records, shapes.lanes), jnp.int32),
    )


def begun(loop: Loop, shapes: Shapes, inputs: Inputs, used: Lattices) -> Lattices:
    """Start the filaments, in the memory of an earlier batch."""
    return used._replace(
        stack=bare_seeds(loop, shapes, used.stack.ring),
        cursor=first_cursor(shapes, inputs.birth),
        table=tables.cleared_table(loop, shapes, inputs, used.table),
    )


def _bury(
    loop: Loop, shapes: Shapes, inputs: Inputs, lattices: Lattices, chosen: Array
) -> Lattices:
    """Tally the lowest block of the chosen lanes."""
    stack, held = lattices.stack, lattices.stack.height - lattices.stack.base
    present, below = loop.stage(lambda: (jnp.where(chosen, held + 1, 0), stack.length - held))
    block = loop.read_block(stack.ring, stack.base)
    of_clocks, table = shapes.of_clocks, lattices.table
    if shapes.search == SINGLE:
        marks = loop.mark_block(counters.flags(of_clocks, inputs, present), block)
        table = counters.tally_stayers(loop, of_clocks, table, marks, below)
    else:
        table = tables.tally_stayers(loop, of_clocks, inputs, table, block, present, below)
    if shapes.tallies_buffer:
        table = buffers.tally_buried(loop, shapes, inputs, table, block, present, below)
    base = jnp.where(chosen, stack.base + loop.block, stack.base)
    return lattices._replace(stack=stack._replace(base=base), table=table)


def make_room(
    loop: Loop, shapes: Shapes, inputs: Inputs, lattices: Lattices, empties: Array | bool = False
) -> Lattices:
    """Make room for a block of new sites, and for one that a walk may write above the tip.

    If it `empties` the ring, it buries a block whatever the room.
    """
    held = lattices.stack.height - lattices.stack.base
    # Lanes that will need room soon go along, so that they do not each cost a pass.
    chosen = held > jnp.where(empties, -1, shapes.ring - loop.headroom + loop.block)
    lattices = loop.when(
        lambda: empties | (jnp.max(held) > shapes.ring - loop.block - 2),
        lambda lattices: _bury(loop, shapes, inputs, lattices, chosen),
        lattices,
    )
    height = loop.after(lattices.stack.base, lattices.stack.height)
    return lattices._replace(stack=lattices.stack._replace(height=height))


def stream_of(inputs: Inputs, cursor: Cursor, words_per_position: int) -> Array:
    """Return each lane's random stream, at its present position within its present segment."""
    stream = random.splitmix(inputs.stream, cursor.segment)
    return random.advanced(stream, cursor.position.astype(jnp.int64) * words_per_position)


def moved_on(cursor: Cursor, stop: Array, moves: Array) -> Cursor:
    """Return the cursor at the start of the next segment, in the lanes that move."""
    return cursor._replace(
        segment=jnp.where(moves, cursor.segment + 1, cursor.segment),
        time=jnp.where(moves, stop, cursor.time),
        position=jnp.where(moves, 0, cursor.position),
    )


def observed(
    loop: Loop, shapes: Shapes, inputs: Inputs, lattices: Lattices, finished: Array
) -> Lattices:
    """Fill in the results, if the filaments are `finished` and wholly buried."""

    def observe(state: tuple[Tallies, Array]) -> tuple[Tallies, Array]:
        table = readout.split_spans(loop, shapes, inputs, state[0])
        observables = functools.partial(readout.lattice_observables, shapes, table)
        return table, readout.read_out(loop, shapes, inputs, observables, state[1])

    table, results = only_if(finished, observe, (lattices.table, lattices.results))
    return lattices._replace(table=table, results=results)
