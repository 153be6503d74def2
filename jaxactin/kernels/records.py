"""Counting observables. A block of sites becomes one word per record, with a bit per site."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels.compiler import put_row, scatter
from jaxactin.kernels.lattice import BLOCK, Lattice

RECORDS_PER_PASS = 8
_ROWS = 8
_TICKS = 2**30
_NOT_YET_KNOWN = np.iinfo(np.int32).max


class Counts(NamedTuple):
    """Sums and maxima over the sites counted so far, each over (record, lane)."""

    cleaved: Array
    released: Array
    islands: Array
    above_cleaved: Array
    """One more than the highest cleaved site."""
    above_released: Array

    def merge(self, other: "Counts") -> "Counts":
        return Counts(
            self.cleaved + other.cleaved,
            self.released + other.released,
            self.islands + other.islands,
            jnp.maximum(self.above_cleaved, other.above_cleaved),
            jnp.maximum(self.above_released, other.above_released),
        )


class Records(NamedTuple):
    counts: Counts
    height: Array
    seed_lost: Array
    cleaved_lost: Array
    cleaved_words: Array
    """Snapshots over (record, block, lane), with no blocks unless they were asked for."""
    released_words: Array


class Times(NamedTuple):
    """Record times, padded with infinity after the first `used`."""

    values: Array
    used: Array


def blank_records(n_records: int, snapshot_blocks: int, lanes: int) -> Records:
    zeros = jnp.zeros((n_records, lanes), jnp.int32)
    words = jnp.zeros((n_records, snapshot_blocks, lanes), jnp.uint64)
    return Records(Counts(*[zeros] * 5), zeros + _NOT_YET_KNOWN, zeros, zeros, words, words)


def _tick(times: Times) -> Array:
    return jnp.maximum(times.values[times.used - 1], 1e-100) / _TICKS


def _in_ticks(clocks: Array, times: Times) -> Array:
    """Clocks as int32, which compare twice as fast. For a single record that does not pay."""
    if times.values.size == 1:
        return clocks
    return jnp.ceil(jnp.clip(clocks * (1 / _tick(times)), -1, _TICKS + 1)).astype(jnp.int32)


def _record_ticks(times: Times) -> Array:
    """Rounding moves a record's reading by at most 2**-31 of the run."""
    if times.values.size == 1:
        return times.values
    return jnp.floor(jnp.minimum(times.values / _tick(times), _TICKS) + 0.5).astype(jnp.int32)


def passed(clocks: Array, time: Array) -> Array:
    """One word per block of (n, BLOCK, lanes) clocks: bit i is set if clock i has passed."""
    n_blocks, _, lanes = clocks.shape
    # Words are built at the clocks' own width, which keeps the vectors full.
    width = 8 * clocks.dtype.itemsize
    parts = clocks.reshape(n_blocks, BLOCK // width, width, lanes)
    time = time.reshape(-1, 1, 1)

    def add_rows(number: Array, word: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(parts, width - _ROWS * (number + 1), _ROWS, axis=2)
        word = word << _ROWS
        for row in range(_ROWS):
            word = jnp.where(rows[:, :, row] <= time, word | (1 << row), word)
        return word

    blank = jnp.zeros((max(n_blocks, time.size), BLOCK // width, lanes), f"uint{width}")
    word = lax.fori_loop(0, width // _ROWS, add_rows, blank).astype(jnp.uint64)
    return word[:, 0] if width == BLOCK else word[:, 0] | (word[:, 1] << width)


def _count(
    cleaved: Array, released: Array, cleaved_below: Array, first_site: Array, n_sites: Array
) -> Counts:
    """Count the lowest `n_sites` bits of each word."""
    n_bits = jnp.clip(n_sites, 0, BLOCK).astype(jnp.uint64)
    present = lax.shift_left(jnp.ones_like(n_bits), n_bits) - 1
    island_starts = ~cleaved & ((cleaved << 1) | cleaved_below.astype(jnp.uint64))

    def total(word: Array) -> Array:
        return lax.population_count(word & present).astype(jnp.int32)

    def above(word: Array) -> Array:
        width = BLOCK - lax.clz(word & present).astype(jnp.int32)
        return jnp.where(width > 0, first_site + width, 0)

    return Counts(
        total(cleaved), total(released), total(island_starts), above(cleaved), above(released)
    )


def _snapshot(
    records: Records, record: Array, site: Array, keep: Array, cleaved: Array, released: Array
) -> Records:
    _, blocks, lanes = records.cleaved_words.shape
    if blocks == 0:
        return records
    # The last block is a bin. A filament that reaches it shows by its height, and is run again.
    block = jnp.where(keep, jnp.minimum(site // BLOCK, blocks - 1), blocks - 1)
    index = (record * blocks + block) * lanes + jnp.arange(lanes)[None]
    words = scatter((records.cleaved_words, records.released_words), index, (cleaved, released))
    return records._replace(cleaved_words=words[0], released_words=words[1])


def bury(
    lattice: Lattice,
    records: Records,
    times: Times,
    first: Array,
    clocks: tuple[Array, Array],
    chosen: Array,
) -> tuple[Lattice, Records]:
    """Count the chosen lanes' lowest block toward records `first` onward, and free its rows."""
    cleave, release, below = (_in_ticks(part, times) for part in (*clocks, lattice.buried_cleave))
    record_ticks = _record_ticks(times)
    size = min(RECORDS_PER_PASS, times.values.size)
    base = lattice.base[None]

    def one_pass(number: Array, records: Records) -> Records:
        start = number * size

        def rows(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, start, size)

        time = rows(record_ticks)[:, None]
        record = start + jnp.arange(size, dtype=jnp.int32)[:, None]
        wanted = (record >= first) & chosen[None]
        cleaved = passed(cleave[None], time)
        released = passed(release[None], time)
        n_sites = jnp.where(wanted, rows(records.height) - base, 0)
        block = _count(cleaved, released, below[None] <= time, base, n_sites)
        counts = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            records.counts,
            jax.tree.map(rows, records.counts).merge(block),
        )
        return _snapshot(records._replace(counts=counts), record, base, wanted, cleaved, released)

    records = lax.fori_loop(first // size, (times.used + size - 1) // size, one_pass, records)
    return lattice._replace(
        base=jnp.where(chosen, lattice.base + BLOCK, lattice.base),
        buried_cleave=jnp.where(chosen, clocks[0][-1], lattice.buried_cleave),
    ), records


def complete(lattice: Lattice, records: Records, times: Times, record: Array) -> Records:
    """Finish one record by counting the sites that are still in the ring."""
    length, lanes = lattice.cleave.shape
    time = times.values[record]
    if times.values.size > 1:
        # Read as buried sites were, unless the record is so early that a tick would matter.
        rounded = _record_ticks(times)[record]
        time = jnp.where(rounded < 2**10, time, rounded * _tick(times))
    height = jnp.minimum(records.height[record], lattice.height)
    cleaved = passed(lattice.cleave.reshape(-1, BLOCK, lanes), time)
    released = passed(lattice.release.reshape(-1, BLOCK, lanes), time)

    base = lattice.base[None]
    site = base + ((jnp.arange(0, length, BLOCK, dtype=jnp.int32)[:, None] - base) & (length - 1))
    top_of_block_below = jnp.roll(cleaved, 1, 0) >> (BLOCK - 1) > 0
    below = jnp.where(site == base, lattice.buried_cleave[None] <= time, top_of_block_below)
    blocks = _count(cleaved, released, below, site, height[None] - site)
    ring = Counts(
        *(part.sum(0, dtype=jnp.int32) for part in blocks[:3]),
        *(part.max(0) for part in blocks[3:]),
    )
    merged = jax.tree.map(lambda whole: whole[record], records.counts).merge(ring)
    records = records._replace(
        counts=jax.tree.map(lambda whole, row: put_row(whole, row, record), records.counts, merged),
        height=put_row(records.height, height, record),
        seed_lost=put_row(records.seed_lost, lattice.seed_lost, record),
        cleaved_lost=put_row(records.cleaved_lost, lattice.cleaved_lost, record),
    )
    return _snapshot(records, record, site, site < height[None], cleaved, released)
