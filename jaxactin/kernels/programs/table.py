"""The table that tallies go into, and how it is read out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tally
from jaxactin.kernels.loops.base import Log, Loop, Writes, rows, sliced, with_rows
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import SINGLE, slot_of
from jaxactin.kernels.tally import Entry, Life, Span

ABOVE_ANY_LOSS = 2**31
"""Added to lengths, which can be negative, so that zero means none."""

LANE_BITS = 24
"""So many bits of a logged edge hold twice its lane plus its kind. The site lies above them."""


class Tallies(NamedTuple):
    """Only the slots that a run uses are ever cleared or read, so that padding costs no time."""

    sums: Array
    """Flat over (slot, count, lane). The count beside it is in the upper 32 bits."""
    tops: Array
    """Flat over (level, slot, lane): the greatest length at a cleaved protomer. Level 0 holds from
    its slot to the end, and level n + 1 for 2**n records."""
    top_level: Array
    """The highest that has been written to."""
    edges: Log
    """(site, lane, kind) in one word. The other holds the span, or for a single record a bit for
    each site from there up."""


def n_counts(shapes: Shapes) -> int:
    if shapes.clocks == tally.BIRTHS:
        return tally.CLEAVED
    return len(tally.COUNTS) if shapes.adp else tally.ATTACHED_ADP


def n_levels(shapes: Shapes) -> int:
    return (
        1
        if shapes.search == SINGLE or shapes.clocks == tally.BIRTHS
        else 1 + shapes.records.bit_length()
    )


def blank_edges(shapes: Shapes) -> Log:
    words = jnp.zeros(max(shapes.edges * shapes.lanes, 1), jnp.int64)
    return Log((words, words), jnp.zeros(shapes.lanes, jnp.int64))


def blank_table(shapes: Shapes) -> Tallies:
    plane = shapes.slots * shapes.lanes
    return Tallies(
        jnp.zeros(n_counts(shapes) * plane, jnp.int64),
        jnp.zeros(n_levels(shapes) * plane, jnp.uint32),
        jnp.int32(0),
        blank_edges(shapes),
    )


def cleared(
    loop: Loop, shapes: Shapes, inputs: Inputs, flat: Array, width: int, level: Any
) -> Array:
    """Zero the used slots of one level, each of which has `width` values per lane."""
    size = width * shapes.lanes

    def clear(first: Array, count: int, flat: Array) -> Array:
        zeros = jnp.zeros(count * size, flat.dtype)
        return with_rows(flat, (level * shapes.slots + first) * size, zeros)

    return loop.by_pieces(inputs.grid.size + 1, shapes.slots, clear, flat)


def cleared_table(loop: Loop, shapes: Shapes, inputs: Inputs, used: Tallies) -> Tallies:
    tops = lax.fori_loop(
        0,
        used.top_level + 1,
        lambda level, tops: cleared(loop, shapes, inputs, tops, 1, level),
        used.tops,
    )
    sums = cleared(loop, shapes, inputs, used.sums, n_counts(shapes), 0)
    return Tallies(sums, tops, jnp.int32(0), blank_edges(shapes))


def top_place(shapes: Shapes, level: Array | int, slot: Array, lane: Array) -> Array:
    return ((level * shapes.slots + slot) * shapes.lanes + lane).astype(jnp.uint32)


def sum_place(shapes: Shapes, width: int, count: int, slot: Array, lane: Array) -> Array:
    return ((slot * width + count) * shapes.lanes + lane).astype(jnp.uint32)


def sum_writes(shapes: Shapes, lane: Array, entries: Sequence[Entry]) -> Writes:
    return [
        (
            sum_place(shapes, n_counts(shapes), count, slot, lane),
            step.astype(jnp.int64) + (beside.astype(jnp.int64) << 32),
        )
        for count, slot, step, beside in entries
    ]


def log_edges(
    loop: Loop, log: Log, lane: Array, site: Array, kind: int, wanted: Array, word: Array
) -> Log:
    def staged() -> tuple[Array, list[Array]]:
        where = (site.astype(jnp.int64) << LANE_BITS) + (2 * lane + kind)
        return wanted, [jnp.broadcast_to(where, word.shape), word]

    return loop.append(log, *loop.stage(staged))


def log_span(loop: Loop, log: Log, lane: Array, site: Array, kind: int, span: Span) -> Log:
    word = (span.start.astype(jnp.int64) << 32) + span.stop  # 1, the lowest bit, for one record
    return log_edges(loop, log, lane, site, kind, span.start < span.stop, word)


def log_life(loop: Loop, shapes: Shapes, log: Log, lane: Array, length: Array, life: Life) -> Log:
    for kind, span in enumerate(tally.edges(life)[: shapes.edge_kinds]):
        log = log_span(loop, log, lane, length - 1, kind, span)
    return log


def top_of(length: Array) -> Array:
    return length.astype(jnp.uint32) + jnp.uint32(ABOVE_ANY_LOSS)


def _merged(entries: list[Entry], life: Life, slots: Protomer) -> list[Entry]:
    """Fold each entry at a clock of the protomer below into the birth, or into that protomer's own.

    The results have a row for the protomer below the block.
    """

    def lowered(values: Array) -> Array:
        return jnp.pad(values, [(0, 1), (0, 0)])

    def raised(values: Array) -> Array:
        return jnp.pad(values, [(1, 0), (0, 0)])

    attached, *others = (e for e in entries if e.counter not in (tally.CLEAVED, tally.RELEASED))
    at_birth, merged = attached.beside, []
    for counter, slot in ((tally.CLEAVED, slots.cleave), (tally.RELEASED, slots.release)):
        if pair := [entry for entry in entries if entry.counter == counter]:
            entry, below = pair
            is_early = below.slot == life.birth
            at_birth = at_birth + jnp.where(is_early, below.beside, 0)
            beside = raised(entry.beside) + lowered(jnp.where(is_early, 0, below.beside))
            merged.append(
                Entry(counter, jnp.maximum(slot, slots.birth), raised(entry.step), beside)
            )
    births = [attached._replace(beside=at_birth), *others]
    return merged + [
        Entry(e.counter, slots.birth, raised(e.step), raised(e.beside)) for e in births
    ]


def tally_stayers(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    table: Tallies,
    block: Protomer,
    present: Array | None,
    length_below: Array,
) -> Tallies:
    """Tally sites as never leaving. Row 0 is the site below them. So many rows are `present`."""
    lane, end = jnp.arange(shapes.lanes, dtype=jnp.int32), inputs.grid.size

    def in_slots() -> list[Array]:
        birth, *others = (slot_of(inputs.grid, shapes.search, c) for c in block[: shapes.clocks])
        absent = False if present is None else rows(len(birth)) >= present
        return [jnp.where(absent, end, birth), *others]

    tallied = loop.stage(in_slots)
    if shapes.clocks == tally.BIRTHS:

        def births() -> Writes:
            ones = jnp.ones(tallied[0][1:].shape, jnp.int32)
            return sum_writes(shapes, lane, [Entry(tally.ATTACHED, tallied[0][1:], ones, 0 * ones)])

        return table._replace(sums=loop.add(table.sums, loop.stage(births)))
    slots = Protomer(
        tallied[0], tallied[1], tallied[-1]
    )  # Any release that is not tallied is unused.

    def life() -> Life:
        return tally.life(sliced(slots, slice(1, None)), sliced(slots, slice(-1)), end)

    def length() -> Array:
        return rows(len(slots.birth), length_below)

    def writes() -> tuple[Writes, Writes]:
        entries = tally.stayer_entries(life(), block.cleave[1:] >= 0 if shapes.adp else None)
        # The site below is included because the seed's end is never tallied otherwise.
        cleaved_from = top_place(shapes, 0, jnp.maximum(slots.cleave, slots.birth), lane)
        sums = sum_writes(
            shapes, lane, _merged(tally.needed(entries, shapes.clocks), life(), slots)
        )
        return sums, [(cleaved_from, top_of(length()))]

    sums, tops = loop.stage(writes)
    return table._replace(
        sums=loop.add(table.sums, sums),
        tops=loop.raise_to(table.tops, tops),
        edges=log_life(loop, shapes, table.edges, lane, length()[1:], life()),
    )
