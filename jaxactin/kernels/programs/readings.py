"""Reading gaps at the records during their growth or crossing, each given the one before."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import fronts, random
from jaxactin.kernels.fronts import Gap, Growth
from jaxactin.kernels.loops.base import Log, Loop, Writes
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import log_span, sum_place, top_place
from jaxactin.kernels.slots import SINGLE, lookup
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

    @property
    def n_readings(self) -> Array:
        return self.growing.stop - self.growing.start + self.crossing.stop - self.crossing.start


class Item(NamedTuple):
    gap: Gap
    windows: Windows
    stream: Array


class _Progress(NamedTuple):
    slot: Array
    time: Array
    bunches: Array
    passed: Array


def whole(count: Array) -> Array:
    """Adding 2**52 leaves the integer in the low bits, without a conversion's range checks."""
    return lax.bitcast_convert_type(count + 2.0**52, jnp.int64) & (2**52 - 1)


def place(shapes: Shapes, plane: int, slot: Array, lane: Array) -> Array:
    return sum_place(shapes, len(PLANES), plane, slot, lane)


def _more(loop: Loop, trials: Array, share: Array, bits: Array) -> Array:
    """Draw a binomial count, which needs no random number while every share is none or all."""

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

    def of_lane(values: Array) -> Array:
        return values if shapes.alike else lookup(values, lane)

    on, off, only_record = loop.stage(
        lambda: (
            of_lane(growth.on),
            of_lane(growth.off),
            of_lane(inputs.grid.first) if shapes.search == SINGLE else None,
        )
    )
    growth = growth._replace(on=on, off=off)  # Readings need no other of its fields.
    all_bunches, most = fronts.n_bunches(growth, size), jnp.max(wanted * item.windows.n_readings)

    def advance(before: _Progress) -> _Progress:
        def when() -> tuple[Array, Array]:
            slot = jnp.where(before.slot + 1 == growing.stop, crossing.start, before.slot + 1)
            slot = jnp.where(slot < crossing.stop, slot, inputs.grid.size)
            if only_record is not None:
                return slot, jnp.broadcast_to(only_record, slot.shape)
            return slot, lookup(inputs.grid.times, jnp.minimum(slot, inputs.grid.size - 1))

        slot, time = loop.stage(when)
        bits = loop.draw_bits(item.stream, slot, 2)
        shares = loop.stage(
            lambda: (
                fronts.share_passed(gap.below.birth, gap.candidate.birth, before.time, time),
                fronts.share_passed(gap.below.cleave, gap.front_arrives, before.time, time),
            )
        )
        bunches = before.bunches + _more(loop, all_bunches - 1 - before.bunches, shares[0], bits[0])
        passed = before.passed + _more(loop, size - 1 - before.passed, shares[1], bits[1])
        return _Progress(slot, time, bunches, passed)

    def tally(progress: _Progress, sums: Sums) -> Sums:
        (counts, tops, edges), slot = sums, progress.slot
        reading = loop.stage(lambda: fronts.read(growth, gap, *progress[1:]))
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

        if shapes.edge_kinds:
            sites = jnp.stack(jnp.broadcast_arrays(front, gap.candidate.length - 1))
            are_edges = real & jnp.stack([reading.starts_island, reading.ends_island])
            edges = log_span(loop, edges, lane, sites, 0, Span(slot, slot + are_edges))
        added, raised = loop.stage(writes)
        return Sums(loop.add(counts, added), loop.raise_to(tops, raised), edges)

    none, slot = jnp.zeros_like(size), jnp.where(wanted, growing.start - 1, inputs.grid.size)
    start = _Progress(slot, gap.below.birth, none, none)
    return loop.unfold(most, shapes.readings, advance, start, tally, sums)
