"""The table that tallies go into, and how it is read out."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tally
from jaxactin.kernels.loops.base import Log, Loop, rows
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import SINGLE, slot_of
from jaxactin.kernels.tally import Entry, Life, Span

_ABOVE_ANY_LOSS = 2**31
"""Added to lengths, which can be negative, so that zero means none."""

LANE_BITS = 24


class Table(NamedTuple):
    sums: Array
    """Flat over (count, slot, lane). The count beside it is in the upper 32 bits."""
    tops: Array
    """Flat over (level, slot, lane): the greatest length at a cleaved protomer. Level 0 holds from
    its slot to the end, and level n + 1 for 2**n records."""
    edges: Log
    """(site, lane, kind) in one word, and the span in another."""


def _n_counts(shapes: Shapes) -> int:
    return len(tally.COUNTS) if shapes.adp else tally.ATTACHED_ADP


def n_levels(shapes: Shapes) -> int:
    return 1 if shapes.search == SINGLE else 1 + shapes.records.bit_length()


def blank_edges(shapes: Shapes) -> Log:
    words = jnp.zeros(max(shapes.edges * shapes.lanes, 1), jnp.int64)
    return Log((words, words), jnp.zeros(shapes.lanes, jnp.int64))


def blank_table(shapes: Shapes) -> Table:
    plane = shapes.slots * shapes.lanes
    return Table(
        jnp.zeros(_n_counts(shapes) * plane, jnp.int64),
        jnp.zeros(n_levels(shapes) * plane, jnp.uint32),
        blank_edges(shapes),
    )


def place(shapes: Shapes, plane: Array | int, slot: Array, lane: Array) -> Array:
    return (plane * shapes.slots + slot) * shapes.lanes + lane


def _count(loop: Loop, shapes: Shapes, sums: Array, entries: Sequence[Entry]) -> Array:
    """With a single record, adding up a block's rows is faster than writing each to the table."""
    bits = 9  # holds the sum of any block
    lowest_beside = bits * len(tally.COUNTS)

    def packed(entry: Entry) -> Array:
        shift = lowest_beside + bits * (entry.count != tally.LEFT)
        step, beside = entry.step.astype(jnp.int64), entry.beside.astype(jnp.int64)
        return jnp.where(entry.slot == 0, (step << (bits * entry.count)) + (beside << shift), 0)

    total = loop.total(lax.add, sum(map(packed, entries[1:]), packed(entries[0])))
    fields = [(total >> (bits * i)) & (2**bits - 1) for i in range(len(tally.COUNTS) + 1)]
    fields[tally.LEFT] += fields.pop() << 32
    fields[tally.ATTACHED] += total >> (lowest_beside + bits) << 32
    unseen = jnp.zeros_like(total)
    return sums + jnp.concatenate([r for f in fields[: _n_counts(shapes)] for r in (f, unseen)])


def _enter(loop: Loop, shapes: Shapes, sums: Array, lane: Array, entries: Sequence[Entry]) -> Array:
    if shapes.search == SINGLE:
        return _count(loop, shapes, sums, entries)
    writes = [
        (
            place(shapes, count, slot, lane),
            step.astype(jnp.int64) + (beside.astype(jnp.int64) << 32),
        )
        for count, slot, step, beside in entries
    ]
    return loop.add(sums, writes)


def log_edges(loop: Loop, log: Log, lane: Array, site: Array, kind: int, span: Span) -> Log:
    where = (site.astype(jnp.int64) << LANE_BITS) + (2 * lane + kind)
    when = (span.start.astype(jnp.int64) << 32) + span.stop
    return loop.append(log, span.start < span.stop, [jnp.broadcast_to(where, when.shape), when])


def _log_life(loop: Loop, shapes: Shapes, log: Log, lane: Array, length: Array, life: Life) -> Log:
    for kind, span in enumerate(tally.edges(life)[: shapes.edge_kinds]):
        log = log_edges(loop, log, lane, length - 1, kind, span)
    return log


def _top(length: Array) -> Array:
    return length.astype(jnp.uint32) + jnp.uint32(_ABOVE_ANY_LOSS)


def _slots(loop: Loop, shapes: Shapes, inputs: Inputs, clocks: Protomer) -> Protomer:
    def compute() -> Protomer:
        return Protomer(*(slot_of(inputs.grid, shapes.search, clock) for clock in clocks))

    return loop.stage(compute)


def _merged(entries: list[Entry], life: Life, clocks: Protomer) -> list[Entry]:
    """Fold each entry at a clock of the protomer below into the birth, or into that protomer's own.

    The results have a row for the protomer below the block.
    """
    attached, cleaved, released, below_cleaved, below_released, *others = entries

    def lowered(values: Array) -> Array:
        return jnp.pad(values, [(0, 1), (0, 0)])

    def own(values: Array) -> Array:
        return jnp.pad(values, [(1, 0), (0, 0)])

    at_birth, merged = attached.beside, []
    for entry, below, slot in (
        (cleaved, below_cleaved, clocks.cleave),
        (released, below_released, clocks.release),
    ):
        is_early = below.slot == life.birth
        at_birth = at_birth + jnp.where(is_early, below.beside, 0)
        beside = own(entry.beside) + lowered(jnp.where(is_early, 0, below.beside))
        merged.append(Entry(entry.count, jnp.maximum(slot, clocks.birth), own(entry.step), beside))
    births = [attached._replace(beside=at_birth), *others]
    return merged + [Entry(e.count, clocks.birth, own(e.step), own(e.beside)) for e in births]


def tally_stayers(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    table: Table,
    block: Protomer,
    present: Array,
    length_below: Array,
) -> Table:
    """Tally a block's `present` sites as never leaving. Its first row is the site below them."""
    end, lane = inputs.grid.count, jnp.arange(shapes.lanes, dtype=jnp.int32)
    absent = Protomer(*(jnp.where(present, clock, jnp.inf) for clock in block))
    slots = _slots(loop, shapes, inputs, absent)
    own, below = (
        jax.tree.map(lambda part, r=r: part[r], slots) for r in (slice(1, None), slice(-1))
    )
    life = tally.life(own, below, end)
    always = jnp.ones(own.birth.shape, bool)
    came_as_atp = block.cleave[1:] >= 0 if shapes.adp else always
    entries = tally.entries(life, came_as_atp, always)
    if shapes.adp:
        entries.append(tally.adp_entry(life, ~came_as_atp))

    length = rows(len(present), length_below)
    # The site below is included because the seed's end is never tallied otherwise.
    cleaved_from = jnp.maximum(slots.cleave, slots.birth)
    if shapes.search == SINGLE:
        top = loop.total(lax.max, jnp.where(cleaved_from == 0, _top(length), 0))
        tops = jnp.maximum(table.tops, jnp.tile(top, shapes.slots))
    else:
        entries = _merged(entries, life, slots)
        tops = loop.raise_to(table.tops, [(place(shapes, 0, cleaved_from, lane), _top(length))])
    return Table(
        _enter(loop, shapes, table.sums, lane, entries),
        tops,
        _log_life(loop, shapes, table.edges, lane, length[1:], life),
    )


class Leavers(NamedTuple):
    own: Protomer
    below: Protomer
    time: Array
    length: Array
    """Of the filament before it left."""


def _leaver_entries(shapes: Shapes, life: Life, leavers: Leavers, leaves: Array) -> list[Entry]:
    own = leavers.own
    is_cleaved = own.cleave <= leavers.time
    entries = tally.entries(life, leaves & (own.cleave >= 0), is_cleaved)
    entries.append(tally.leaving_entry(life, leaves, is_cleaved))
    if shapes.adp:
        entries.append(tally.adp_entry(life, leaves & (own.cleave < 0) & (own.birth >= 0)))
    return entries


def _raise_spans(
    loop: Loop, shapes: Shapes, tops: Array, lane: Array, span: Span, top: Array
) -> Array:
    """Any span is the union of two whose length is a power of two."""
    size = jnp.maximum(span.stop - span.start, 1)
    level = 32 - lax.clz(size)
    top = jnp.where(span.start < span.stop, top, 0)
    starts = span.start, span.start + size - (1 << (level - 1))
    return loop.raise_to(tops, [(place(shapes, level, start, lane), top) for start in starts])


def tally_leavers(
    loop: Loop, shapes: Shapes, inputs: Inputs, table: Table, leavers: Leavers, leaves: Array
) -> Table:
    if shapes.search == SINGLE:  # they have all come and gone before the record
        life = Life(*[jnp.zeros(leaves.shape, jnp.int32)] * len(Life._fields))
        entries = _leaver_entries(shapes, life, leavers, leaves)
        return table._replace(sums=_count(loop, shapes, table.sums, entries))

    def slot(time: Array) -> Array:
        return slot_of(inputs.grid, shapes.search, time)

    def enter(wanted: Array, lane: Array, leavers: Leavers, table: Table) -> Table:
        def slots() -> Life:
            own, below = (Protomer(*map(slot, part)) for part in leavers[:2])
            return tally.life(own, below, jnp.where(wanted, slot(leavers.time), 0))

        life = loop.stage(slots)
        span, top = tally.cleaved_span(life), _top(leavers.length)
        return Table(
            _enter(loop, shapes, table.sums, lane, _leaver_entries(shapes, life, leavers, wanted)),
            _raise_spans(loop, shapes, table.tops, lane, span, top),
            _log_life(loop, shapes, table.edges, lane, leavers.length, life),
        )

    # Most come and go as ATP between two records, and change nothing.
    own, time = leavers.own, leavers.time
    matters = leaves & ((own.cleave <= time) | (slot(own.birth) < slot(time)))
    return loop.select(matters, leavers, enter, table)


def read_out(
    loop: Loop, shapes: Shapes, inputs: Inputs, table: Table
) -> tuple[list[Array], list[Array], Array]:
    """The counts, those beside them, and the length at the top cleaved protomer, by record."""
    sums = table.sums.reshape(-1, shapes.slots, shapes.lanes)
    tops = table.tops.reshape(-1, shapes.slots, shapes.lanes)
    totals = [loop.running(lax.add, plane[:-1]) for plane in sums]
    if not shapes.adp:
        totals.append(jnp.zeros_like(totals[0]))
    top = loop.running(lax.max, tops[0, :-1])
    if len(tops) > 1:
        top = jnp.maximum(top, _split_spans(loop, tops, inputs.span_levels)[:-1])
    return (
        [total & (2**32 - 1) for total in totals],
        [total >> 32 for total in totals],
        top.astype(jnp.int64) - _ABOVE_ANY_LOSS,
    )


def _split_spans(loop: Loop, tops: Array, levels: Array) -> Array:
    """Halve the spans level by level, down to single records."""

    def halve(turn: Array, longer: Array) -> Array:
        level = levels - turn
        doubled = jnp.concatenate([jnp.zeros_like(longer), longer])
        later_half = lax.dynamic_slice_in_dim(
            doubled, len(longer) - (1 << (level - 1)), len(longer)
        )
        return jnp.maximum(tops[level], jnp.maximum(longer, later_half))

    return lax.fori_loop(0, levels, halve, jnp.zeros_like(tops[0]))
