"""Tau-leaping: while the tip stays ATP, only the protomers that stay need to be drawn."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random
from jaxactin.kernels.compiler import computed_once, put_row
from jaxactin.kernels.lattice import BLOCK, Lattice, Rates, Segment, tip_clocks
from jaxactin.kernels.records import Records, Times, bury, passed

_Clocks = tuple[Array, Array, Array]


class _Loop(NamedTuple):
    block: Array
    newest: _Clocks
    """Birth, cleavage and release of the last site drawn."""
    lattice: Lattice
    records: Records


def _draw_block(
    streams: Array, rates: Rates, segment: Segment, block: Array, offset: Array, newest: _Clocks
) -> tuple[_Clocks, _Clocks]:
    """The clocks of one block. `offset` is each site's place above the tip that the leap found."""
    on, off = segment.on, rates.off[0]
    net = on - off
    cleave_bits, release_bits, birth_bits = random.draw_words(streams, block, BLOCK, 3)

    # Geometric bunches at Poisson times give length its exact mean and variance at any time.
    # Cutting the exponential short makes the bunches; the first site of a leap starts one.
    cut = jnp.where(offset == 0, 0, -jnp.log1p(-off / on).astype(jnp.float32))
    spacing = jnp.where(offset < 0, 0, jnp.maximum(random.exponential(birth_bits) - cut, 0))
    bunch_interval = on / net**2
    # A site's last occupant arrives this long after the tip first counts it, on average.
    delay = off / net**2

    def next_site(below: _Clocks, draws: tuple[Array, ...]) -> tuple[_Clocks, _Clocks]:
        spacing, cleave_draw, release_draw = draws
        is_new = cleave_draw > 0
        birth = below[0] + spacing.astype(jnp.float64) * bunch_interval
        cleave = rates.cleavage.clock(birth + delay, below[1], cleave_draw)
        release = rates.release.clock(cleave, below[2], release_draw)
        site = birth, jnp.where(is_new, cleave, below[1]), jnp.where(is_new, release, below[2])
        return site, site

    cleave_draws = jnp.where(offset < 0, 0, random.exponential(cleave_bits))
    return lax.scan(next_site, newest, (spacing, cleave_draws, random.exponential(release_bits)))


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
        block, below, lattice, records = state
        first_site = block * BLOCK
        offset = first_site + jnp.arange(BLOCK, dtype=jnp.int32)[:, None] - start_height[None]
        newest, (birth, cleave, release) = _draw_block(
            streams, rates, segment, block, offset, below
        )

        def height_at(time: Array, so_far: Array) -> Array:
            born = lax.population_count(passed(birth[None], time)[0]).astype(jnp.int32)
            return jnp.where(below[0] <= time, first_site + born, so_far)

        heights = lax.fori_loop(
            jnp.maximum(jnp.sum(times.values < below[0].min()), segment.first),
            jnp.minimum(jnp.sum(times.values <= newest[0].max()), segment.end),
            lambda i, heights: put_row(heights, height_at(times.values[i], heights[i]), i),
            records.height,
        )
        height = height_at(segment.stop, lattice.height)
        grows = (height > first_site) & (start_height < first_site + BLOCK)

        row = first_site & (length - 1)
        rings = lattice.cleave, lattice.release
        # Read lazily, the old rows would keep the rings from being written in place.
        old_cleave, old_release = computed_once(
            block, lambda: [lax.dynamic_slice_in_dim(ring, row, BLOCK) for ring in rings]
        )
        lattice, records = bury(
            lattice._replace(height=height),
            records._replace(height=heights),
            times,
            segment.first,
            (old_cleave, old_release),
            grows & (first_site - length >= lattice.base),
        )

        def write(ring: Array, new: Array, old: Array) -> Array:
            rows = jnp.where(grows[None] & (offset >= 0), new, old)
            return lax.dynamic_update_slice_in_dim(ring, rows, row, 0)

        lattice = lattice._replace(
            cleave=write(lattice.cleave, cleave, old_cleave),
            release=write(lattice.release, release, old_release),
        )
        return _Loop(block + 1, newest, lattice, records)

    tip = (jnp.full(lanes, segment.start), *tip_clocks(lattice))
    end = lax.while_loop(
        unfinished, add_block, _Loop(start_height.min() // BLOCK, tip, lattice, records)
    )
    return end.lattice, end.records
