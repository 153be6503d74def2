"""Tau-leaping: while the tip stays ATP, only the protomers that stay need to be drawn."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random
from jaxactin.kernels.compiler import computed_once, get_row, put_row
from jaxactin.kernels.lattice import BLOCK, SEED_CLOCK, Lattice, Rates, Segment, tip_clocks
from jaxactin.kernels.records import Records, Times, bury, passed

_Clocks = tuple[Array, Array, Array]


class _Loop(NamedTuple):
    block: Array
    newest: _Clocks
    """Birth, cleavage and release of the last site drawn."""
    births: Array
    """Of the last block drawn."""
    lattice: Lattice
    records: Records


def _next_site(
    streams: Array, rates: Rates, segment: Segment, site: Array, offset: Array, below: _Clocks
) -> _Clocks:
    """`offset` is the site's place above the tip that the leap found. Below it nothing changes."""
    on, off = segment.on, rates.off[0]
    net = on - off
    bits = random.draw_words(streams, site, 1, 3)
    cleave_draw, release_draw, birth_draw = computed_once(
        site, lambda: [random.exponential(word[0]) for word in bits]
    )
    # Geometric bunches at Poisson times give length its exact mean and variance at any time.
    # Cutting the exponential short makes the bunches; the first site of a leap starts one.
    cut = jnp.where(offset == 0, 0, -jnp.log1p(-off / on))
    spacing = jnp.maximum(birth_draw.astype(jnp.float64) - cut, 0) * (on / net**2)
    birth = computed_once(site, lambda: jnp.where(offset < 0, below[0], below[0] + spacing))
    # A site's last occupant arrives this long after the tip first counts it, on average.
    attached = birth + off / net**2
    cleave = jnp.where(offset < 0, below[1], rates.cleavage.clock(attached, below[1], cleave_draw))
    release = rates.release.clock(cleave, below[2], release_draw)
    return birth, cleave, jnp.where(offset < 0, below[2], release)


def leap_through(
    streams: Array,
    rates: Rates,
    segment: Segment,
    times: Times,
    lattice: Lattice,
    records: Records,
) -> tuple[Lattice, Records]:
    """Leap over a whole segment, if it is a leap.

    All lanes draw the same sites together, so that a block is one contiguous write. A lane joins
    when the block reaches its tip, and drops out once its births pass the end of the segment.
    """
    length, lanes = lattice.cleave.shape
    start_height = lattice.height

    def unfinished(state: _Loop) -> Array:
        return segment.leaps & jnp.any(state.newest[0] <= segment.stop)

    def add_block(state: _Loop) -> _Loop:
        block, below, births, lattice, records = state
        first_site = block * BLOCK
        first_row = first_site & (length - 1)
        grows = (below[0] <= segment.stop) & (start_height < first_site + BLOCK)
        rings = lattice.cleave, lattice.release
        old_cleave, old_release = (lax.dynamic_slice_in_dim(r, first_row, BLOCK) for r in rings)
        full = grows & (first_site - length >= lattice.base)
        lattice, records = bury(
            lattice, records, times, segment.first, (old_cleave, old_release), full
        )
        # As floats, which keeps every vector in the loop below the same width.
        tip = start_height.astype(jnp.float64)
        # Always true. Unless the writes wait for the burial, XLA copies both rings for it.
        buried = (records.counts.cleaved[0] >= 0) & (lattice.buried_cleave >= SEED_CLOCK)
        writable_from = jnp.where(grows & buried, tip, jnp.inf)

        # One site at a time, so that its draws never leave the first-level cache.
        def add_site(i: Array, state: tuple[_Clocks, _Clocks]) -> tuple[_Clocks, _Clocks]:
            below, (births, *rings) = state
            site, row = first_site + i, first_row + i
            new = _next_site(streams, rates, segment, site, site - tip, below)
            cleave, release = (
                put_row(ring, jnp.where(site >= writable_from, clock, get_row(ring, row)), row)
                for ring, clock in zip(rings, new[1:], strict=True)
            )
            return new, (put_row(births, new[0], i), cleave, release)

        start = below, (births, *rings)
        newest, (births, cleave, release) = lax.fori_loop(
            jnp.int32(0), jnp.int32(BLOCK), add_site, start
        )

        def height_at(time: Array, so_far: Array) -> Array:
            born = lax.population_count(passed(births[None], time)[0]).astype(jnp.int32)
            return jnp.where(below[0] <= time, first_site + born, so_far)

        heights = lax.fori_loop(
            jnp.maximum(jnp.sum(times.values < below[0].min()), segment.first),
            jnp.minimum(jnp.sum(times.values <= newest[0].max()), segment.end),
            lambda i, heights: put_row(heights, height_at(times.values[i], heights[i]), i),
            records.height,
        )
        height = lax.cond(
            newest[0].max() > segment.stop,
            lambda: height_at(segment.stop, lattice.height),
            lambda: lattice.height,
        )
        lattice = lattice._replace(cleave=cleave, release=release, height=height)
        return _Loop(block + 1, newest, births, lattice, records._replace(height=heights))

    tip = (jnp.full(lanes, segment.start), *tip_clocks(lattice))
    births = jnp.zeros((BLOCK, lanes))
    start = _Loop(start_height.min() // BLOCK, tip, births, lattice, records)
    end = lax.while_loop(unfinished, add_block, start)
    return end.lattice, end.records
