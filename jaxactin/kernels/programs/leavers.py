"""Tallying the protomers that detach."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tally
from jaxactin.kernels.loops.base import Loop, Pick, Step, Writes
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import Tallies, log_life, sum_writes, top_of, top_place
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import EVEN, lookup, slot_of
from jaxactin.kernels.tally import Life, Span
from jaxactin.kernels.tip import DETACH, NOTHING


class Leavers(NamedTuple):
    """What is noted of each event, beside the tips."""

    matters: Array
    """Most protomers that leave come and go as ATP between two records, and change nothing."""
    time: Array
    length: Array
    """Of the filament before the event."""


def records_around(shapes: Shapes, inputs: Inputs, time: Array) -> tuple[Array, Array]:
    """Return the times of the last record before each time, and of the next."""
    grid = inputs.grid
    slot = slot_of(grid, shapes.search, time)
    earlier = jnp.where(slot > 0, lookup(grid.times, jnp.maximum(slot - 1, 0)), -jnp.inf)
    return earlier, lookup(grid.times, slot)


def leavers_of(
    shapes: Shapes, inputs: Inputs, step: Step, around: tuple[Array, Array] | None
) -> Leavers:
    """`around` are the `records_around` the start of the walk, unless the times are even."""
    if around is None:
        born, left = (slot_of(inputs.grid, EVEN, t) for t in (step.tip.birth, step.time))
        may_be_seen = born < left
    else:  # To search uneven times for every event would cost more than a few needless tallies.
        may_be_seen = (step.tip.birth <= around[0]) | (step.time > around[1])
    # Of the cleaved ones, only a protomer of the seed changes the length without spanning a record.
    is_cleaved = step.tip.cleave <= (step.time if shapes.turnover else 0)
    return Leavers((step.event == DETACH) & (is_cleaved | may_be_seen), step.time, step.length)


def _level(size: Array) -> Array:
    return 32 - lax.clz(jnp.maximum(size, 1))


def _span_writes(shapes: Shapes, lane: Array, span: Span, top: Array) -> Writes:
    """Any span is the union of two whose length is a power of two."""
    level, top = _level(span.stop - span.start), jnp.where(span.start < span.stop, top, 0)
    later = jnp.maximum(span.stop - (1 << (level - 1)), span.start)
    return [(top_place(shapes, level, start, lane), top) for start in (span.start, later)]


def enter_leavers(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    table: Tallies,
    lane: Array,
    leavers: Callable[[], tuple[Step, Protomer]],
) -> Tallies:
    """`leavers` gives some events, of which those that detach count, and the sites below."""

    def slots() -> Life:
        (time, event, _, leaver, _), below = leavers()
        slot = functools.partial(slot_of, inputs.grid, shapes.search)
        leave = jnp.where(event == DETACH, slot(time), 0)
        return tally.life(Protomer(*map(slot, leaver)), Protomer(*map(slot, below)), leave)

    def writes(life: Life) -> tuple[Writes, Writes]:
        time, event, length, leaver, _ = leavers()[0]
        entries = tally.leaver_entries(life, leaver, time, event == DETACH, shapes.adp)
        entries = tally.needed(entries, shapes.clocks)
        tops = _span_writes(shapes, lane, tally.cleaved_span(life), top_of(length))
        return sum_writes(shapes, lane, entries), tops

    if shapes.clocks == tally.BIRTHS:
        return table._replace(sums=loop.add(table.sums, loop.stage(lambda: writes(slots())[0])))
    life = loop.stage(slots)
    sums, tops = loop.stage(lambda: writes(life))
    longest = loop.total(lax.max, life.leave - life.cleave).max()
    return Tallies(
        loop.add(table.sums, sums),
        loop.raise_to(table.tops, tops),
        jnp.maximum(table.top_level, _level(longest)),
        log_life(loop, shapes, table.edges, lane, leavers()[0].length, life),
    )


def tally_leavers(
    loop: Loop, shapes: Shapes, inputs: Inputs, table: Tallies, tips: Array, notes: Leavers
) -> Tallies:
    """Tally the protomers that have detached during one walk."""

    def enter(wanted: Array, lane: Array, pick: Pick, table: Tallies) -> Tallies:
        time, length, leaver, below = loop.stage(
            lambda: (*pick.of(notes[1:]), pick.lower(tips), pick.upper(tips))
        )

        def leavers() -> tuple[Step, Protomer]:
            event = jnp.where(wanted, DETACH, NOTHING)
            return Step(time, event, length, Protomer(*leaver)), Protomer(*below)

        return enter_leavers(loop, shapes, inputs, table, lane, leavers)

    return loop.select(lambda: notes.matters, enter, table, graded=False)
