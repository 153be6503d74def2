"""Tallying for a single record, where a slot is one bit, and a block's entries are bit counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels import tally
from jaxactin.kernels.loops.base import Flags, Log, Loop, Marks, Step, rows
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import Tallies
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.tally import Life
from jaxactin.kernels.tip import DETACH

_BITS = 9
"""Holds the number of leavers between two tallies."""


def flags(shapes: Shapes, inputs: Inputs, present: Array | None) -> Flags:
    """Return the test of whether a site is born, cleaved and released by the record.

    It leaves out the clocks that are not tallied. With ADP monomers it also says whether the site
    came as one. Only so many rows are `present`.
    """

    def at_record(site: Protomer, row: Array) -> tuple[Array, ...]:
        born, *reacted = (clock <= inputs.grid.first for clock in site[: shapes.clocks])
        born = born if present is None else born & (row < present)
        return born, *reacted, *([site.cleave < 0] if shapes.adp and reacted else [])

    return at_record


def _ones_in(words: Array, width: int) -> Array:
    """Count the set bits by halving, since most CPUs have no vector instruction for it."""
    words = words.astype(jnp.int64)
    if width == 1:
        return words
    words -= (words >> 1) & 0x5555555555555555
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    return ((words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56


def _add(shapes: Shapes, sums: Array, counts: dict[int, Array]) -> Array:
    zeros, first = jnp.zeros(shapes.lanes, sums.dtype), min(counts)
    last = min(max(counts), tables.n_counts(shapes) - 1)
    added = jnp.concatenate([counts.get(count, zeros) for count in range(first, last + 1)])
    start = first * shapes.lanes
    return lax.dynamic_update_slice(sums, sums[start:][: added.size] + added, [start])


def tally_stayers(
    loop: Loop, shapes: Shapes, table: Tallies, marks: Marks, below: Array
) -> Tallies:
    """Add `tally.entries` to the one record. `below` is the length under the block."""

    def count(words: Array) -> Array:
        return loop.total(lax.add, _ones_in(words, marks.width))

    born = marks.sites[0]
    if shapes.clocks == tally.BIRTHS:
        return table._replace(sums=_add(shapes, table.sums, {tally.ATTACHED: count(born)}))
    # These two lists have the cleaved, and then the released if those are tallied.
    reacted, reacted_below = ([born & w for w in words[1 : shapes.clocks]] for words in marks[:2])
    atp = born & ~marks.sites[-1] if shapes.adp else born
    shape = tally.ISLAND * count(reacted_below[0] & ~reacted[0])
    counts = {tally.CLEAVED: count(reacted[0] & atp), tally.ATTACHED_ADP: count(born & ~atp)}
    if shapes.clocks == tally.RELEASES:
        shape += tally.ADP_TIP * (count(reacted[1]) - count(reacted_below[1]))
        counts[tally.RELEASED] = count(reacted[1] & atp)
    counts[tally.ATTACHED] = count(atp) + (shape << 32)

    # By the sites below, because the seed's end is never tallied otherwise.
    lower = marks.below[0] & marks.below[1]
    row = rows(len(lower)) * marks.width + (8 * lower.itemsize - 1 - lax.clz(lower)).astype(
        jnp.int32
    )
    top = loop.total(lax.max, jnp.where(lower > 0, tables.top_of(below + row), 0))
    tops = lax.dynamic_update_slice(table.tops, jnp.maximum(table.tops[: top.size], top), [0])

    edges, lane = table.edges, jnp.arange(shapes.lanes, dtype=jnp.int32)
    for kind in range(shapes.edge_kinds):
        words = reacted[kind] ^ reacted_below[kind]
        edges = _log_bits(loop, edges, lane, below, kind, words, marks.width)
    return table._replace(sums=_add(shapes, table.sums, counts), tops=tops, edges=edges)


def _log_bits(
    loop: Loop, log: Log, lane: Array, below: Array, kind: int, words: Array, width: int
) -> Log:
    """Log a word at a time. Where a span's ends would be, the entry holds the bits."""
    halves = [words] if width <= 32 else [words & np.uint64(2**32 - 1), words >> 32]
    for i, half in enumerate(halves):
        site = below + rows(len(half)) * width + 32 * i
        log = tables.log_edges(loop, log, lane, site, kind, half != 0, half.astype(jnp.int64))
    return log


def leaver_word(shapes: Shapes, step: Step) -> Array:
    """Pack what a detachment adds to each count into one word, so that one sum does them all.

    Such protomers have come and gone before the record, and leave the islands and the tip as they
    were.
    """
    gone = Life(*[jnp.zeros(step.event.shape, jnp.int32)] * len(Life._fields))
    entries = tally.leaver_entries(gone, step.tip, step.time, step.event == DETACH, shapes.adp)
    entries = tally.needed(entries, shapes.clocks)
    word = sum(entry.step.astype(jnp.int64) << _BITS * entry.counter for entry in entries)
    (left,) = (entry for entry in entries if entry.counter == tally.LEFT)
    return word + (left.beside.astype(jnp.int64) << _BITS * len(tally.COUNTS))


def tally_leavers(loop: Loop, shapes: Shapes, table: Tallies, words: Array) -> Tallies:
    word = loop.total(lax.add, words)
    counts = {count: (word >> _BITS * count) & (2**_BITS - 1) for count in tally.COUNTS}
    counts[tally.LEFT] += word >> _BITS * len(tally.COUNTS) << 32
    return table._replace(sums=_add(shapes, table.sums, counts))
