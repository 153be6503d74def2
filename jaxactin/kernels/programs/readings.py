"""Reading gaps at the records during their growth or crossing, each given the one before."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import fronts, random
from jaxactin.kernels.fronts import Gap, Growth
from jaxactin.kernels.loops.base import Log, Loop, Writes
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import log_span, sum_place, top_place
from jaxactin.kernels.slots import lookup
from jaxactin.kernels.tally import Span

BORN, CLEAVED, PARTLY_BORN, PARTLY_CLEAVED = PLANES = range(4)
"""The first two hold differences, and the others what a reading adds to its own record."""
ISLAND_SHIFT = 36
"""Islands are counted above the partly cleaved."""
NEVER_LOWER = 2.0**32


class Sums(NamedTuple):
    counts: Array
    """Flat over (slot, plane, lane)."""
    tops: Array
    """Flat over (slot, lane): the greatest length at a cleaved site, plus `NEVER_LOWER`."""
    edges: Log


class Windows(NamedTuple):
    """The records at which a gap is read."""

    growing: Span
    crossing: Span


class Item(NamedTuple):
    gap: Gap
    windows: Windows
    stream: Array


class _Progress(NamedTuple):
    since: Array
    bunches: Array
    passed: Array


def whole(count: Array) -> Array:
    """Adding 2**52 leaves the integer in the low bits, without a conversion's range checks."""
    return lax.bitcast_convert_type(count + 2.0**52, jnp.int64) & (2**52 - 1)


def place(shapes: Shapes, plane: int, slot: Array, lane: Array) -> Array:
    return sum_place(shapes, len(PLANES), plane, slot, lane)


def _more(loop: Loop, trials: Array, share: Array, bits: Array) -> Array:
    """A binomial count, which needs no draw while every share is none or all."""

    def draw(_: Array) -> Array:
        rarer = jnp.minimum(share, 1 - share)
        n, p = loop.stage(lambda: (trials.astype(jnp.float32), rarer.astype(jnp.float32)))
        count = jnp.clip(loop.stage(lambda: random.binomial(n, p, bits)), 0, trials)
        return jnp.where(share > 0.5, trials - count, count)

    return loop.when(lambda: jnp.max(share * (1 - share)) > 0, draw, trials * share)


def read_gaps(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    growth: Growth,
    item: Item,
    wanted: Array,
    lane: Array,
    sums: Sums,
) -> Sums:
    gap, (growing, crossing) = item.gap, item.windows
    size = gap.candidate.length - gap.below.length
    n_growing = growing.stop - growing.start
    n_readings = jnp.where(wanted, n_growing + crossing.stop - crossing.start, 0)
    all_bunches, most = fronts.n_bunches(growth, size), jnp.max(n_readings)

    def read(number: Array, before: _Progress) -> tuple[_Progress, Array, fronts.Reading]:
        def when() -> tuple[Array, Array]:
            slot = jnp.where(number < n_growing, growing.start, crossing.start - n_growing) + number
            slot = jnp.where(number < n_readings, slot, inputs.grid.size)
            return slot, lookup(inputs.grid.times, jnp.minimum(slot, inputs.grid.size - 1))

        slot, time = loop.stage(when)
        bits = loop.draw_bits(item.stream, number, 2)
        shares = loop.stage(
            lambda: (
                fronts.share_passed(gap.below.birth, gap.candidate.birth, before.since, time),
                fronts.share_passed(gap.below.cleave, gap.front_arrives, before.since, time),
            )
        )
        bunches = before.bunches + _more(loop, all_bunches - 1 - before.bunches, shares[0], bits[0])
        passed = before.passed + _more(loop, size - 1 - before.passed, shares[1], bits[1])
        reading = loop.stage(lambda: fronts.read(growth, gap, time, bunches, passed))
        return _Progress(time, bunches, passed), slot, reading

    def read_and_tally(number: Array, state: tuple[_Progress, Sums]) -> tuple[_Progress, Sums]:
        counts, tops, edges = state[1]
        progress, slot, reading = read(number, state[0])
        real, front = slot < inputs.grid.size, gap.below.length + reading.cleaved

        def writes() -> tuple[Writes, Writes]:
            born = jnp.where(real & (slot < growing.stop), whole(reading.born), 0)
            islands = reading.starts_island.astype(jnp.int64) << ISLAND_SHIFT
            cleaved = jnp.where(real, whole(reading.cleaved) + islands, 0)
            top = jnp.where(real & (reading.cleaved > 0), whole(front + NEVER_LOWER), 0)
            added = (PARTLY_BORN, born), (PARTLY_CLEAVED, cleaved)
            return (
                [(place(shapes, plane, slot, lane), count) for plane, count in added],
                [(top_place(shapes, 0, slot, lane), top)],
            )

        ends = (front, reading.starts_island), (gap.candidate.length - 1, reading.ends_island)
        for site, is_edge in ends if shapes.edge_kinds else ():
            edges = log_span(loop, edges, lane, site, 0, Span(slot, slot + (real & is_edge)))
        added, raised = loop.stage(writes)
        return progress, Sums(loop.add(counts, added), loop.raise_to(tops, raised), edges)

    none = jnp.zeros_like(size)
    start = _Progress(gap.below.birth, none, none), sums
    return loop.repeat(most, shapes.records, read_and_tally, start)[1]
