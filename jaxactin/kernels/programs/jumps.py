"""The kernels of `fronts`, which go on from filaments that have been stepped and buried.

A gap is tallied as a whole once it has grown, and again once its front has crossed it. At the
records that fall within those two stretches it is read, each time given the reading before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import fronts, random, tally
from jaxactin.kernels.fronts import Candidate, Gap, Growth
from jaxactin.kernels.loops.base import Log, Loop, rows
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.state import Inputs, Shapes, Task, status
from jaxactin.kernels.programs.table import Table, place
from jaxactin.kernels.slots import lookup, slot_of
from jaxactin.kernels.tally import Span

_BORN, _CLEAVED, _PARTLY_BORN, _PARTLY_CLEAVED = _PLANES = range(4)
"""The first two hold differences, and the others what a reading adds to its own record."""
_ISLAND_SHIFT = 36
"""Islands are counted above the partly cleaved."""
_GAP_STREAM, _READING_STREAM = -1, -2
_NEVER_LOWER = 2.0**32


class Sums(NamedTuple):
    counts: Array
    """Flat over (plane, slot, lane)."""
    tops: Array
    """Flat over (slot, lane): the greatest length at a cleaved site, plus `_NEVER_LOWER`."""
    edges: Log


class Jumps(NamedTuple):
    filament: Array
    n_gaps: Array
    newest: Candidate
    sums: Sums


class _Windows(NamedTuple):
    """The records at which a gap is read."""

    growing: Span
    crossing: Span


class _Item(NamedTuple):
    gap: Gap
    windows: _Windows
    stream: Array


class _Progress(NamedTuple):
    since: Array
    bunches: Array
    passed: Array


def blank_jumps(shapes: Shapes) -> Jumps:
    plane, zeros = shapes.slots * shapes.lanes, jnp.zeros(shapes.lanes)
    counts, tops = jnp.zeros(len(_PLANES) * plane, jnp.int64), jnp.zeros(plane, jnp.int64)
    sums = Sums(counts, tops, tables.blank_edges(shapes))
    return Jumps(zeros.astype(jnp.uint64), jnp.int64(0), Candidate(zeros, zeros, zeros), sums)


def begin(loop: Loop, shapes: Shapes, _: None, batch: Batch, growth: Growth) -> Jumps:
    end = loop.read_site(batch.stack.ring, batch.stack.height - 1)
    start = jnp.full(shapes.lanes, growth.start)
    newest = Candidate(
        batch.stack.length.astype(jnp.float64), start, jnp.maximum(end.cleave, start)
    )
    return blank_jumps(shapes)._replace(filament=batch.cursor.filament, newest=newest)


def _whole(count: Array) -> Array:
    return count.astype(jnp.int64)


def _draw_gaps(loop: Loop, growth: Growth, jumps: Jumps) -> tuple[Gap, Candidate]:
    stream = loop.stage(lambda: random.splitmix(jumps.filament, _GAP_STREAM))

    def draw(number: Array) -> fronts.Extent:
        bits = loop.draw_bits(stream, jumps.n_gaps + number, 4)
        draws = loop.stage(lambda: fronts.variates(growth, bits))
        size = loop.stage(lambda: fronts.gap_size(growth, draws))
        return loop.stage(lambda: fronts.extent(growth, size, draws))

    def link(below: tuple[Candidate, Array], extent: fronts.Extent) -> tuple[Candidate, Array]:
        return fronts.next_candidate(below[0], extent), below[0].cleave + extent.travel

    chain, arrivals = loop.chain(link, (jumps.newest, jumps.newest.cleave), draw, loop.gaps)
    below, candidate, newest = (
        Candidate(*(part[which] for part in chain)) for which in (slice(-1), slice(1, None), -1)
    )
    return Gap(below, candidate, arrivals[1:]), newest


def _more(loop: Loop, trials: Array, share: Array, bits: Array) -> Array:
    """A binomial count, which needs no draw while every share is none or all."""

    def draw(_: Array) -> Array:
        rarer = jnp.minimum(share, 1 - share)
        n, p = loop.stage(lambda: (trials.astype(jnp.float32), rarer.astype(jnp.float32)))
        count = jnp.clip(loop.stage(lambda: random.binomial(n, p, bits)), 0, trials)
        return jnp.where(share > 0.5, trials - count, count)

    return loop.when(lambda: jnp.max(share * (1 - share)) > 0, draw, trials * share)


def _read(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    growth: Growth,
    item: _Item,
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
            slot = jnp.where(number < n_readings, slot, inputs.grid.count)
            return slot, lookup(inputs.grid.times, jnp.minimum(slot, inputs.grid.count - 1))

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

    def read_some(state: tuple[Array, _Progress, Sums]) -> tuple[Array, _Progress, Sums]:
        first, progress, (counts, tops, edges) = state
        added, raised = [], []
        for i in range(loop.readings):
            progress, slot, reading = read(first + i, progress)
            real = slot < inputs.grid.count
            born = jnp.where(real & (slot < growing.stop), _whole(reading.born), 0)
            islands = _whole(reading.starts_island) << _ISLAND_SHIFT
            cleaved = jnp.where(real, _whole(reading.cleaved) + islands, 0)
            added += [(place(shapes, _PARTLY_BORN, slot, lane), born)]
            added += [(place(shapes, _PARTLY_CLEAVED, slot, lane), cleaved)]
            front = gap.below.length + reading.cleaved
            top = jnp.where(real & (reading.cleaved > 0), _whole(front + _NEVER_LOWER), 0)
            raised += [(place(shapes, 0, slot, lane), top)]
            if shapes.edge_kinds:
                for site, is_edge in (
                    (front, reading.starts_island),
                    (gap.candidate.length - 1, reading.ends_island),
                ):
                    span = Span(slot, slot + (real & is_edge))
                    edges = tables.log_edges(loop, edges, lane, site, 0, span)
        sums = Sums(loop.add(counts, added), loop.raise_to(tops, raised), edges)
        return first + loop.readings, progress, sums

    none = jnp.zeros_like(size)
    start = jnp.int32(0), _Progress(gap.below.birth, none, none), sums
    return loop.until(
        lambda state: state[0] >= most, read_some, start, jnp.int64(2**62), 8 * loop.readings
    )[2]


def jump(
    loop: Loop, shapes: Shapes, jumps: Jumps, inputs: Inputs, task: Task, growth: Growth
) -> tuple[Jumps, Array]:
    lane = jnp.arange(shapes.lanes, dtype=jnp.int32)
    end = inputs.grid.times[inputs.grid.count - 1]

    def add_gaps(jumps: Jumps) -> Jumps:
        gap, newest = _draw_gaps(loop, growth, jumps)
        below, candidate = gap.below, gap.candidate
        times = below.birth, candidate.birth, below.cleave, candidate.cleave, gap.front_arrives
        begun, grown, entered, cleaved, crossed = loop.stage(
            lambda: [slot_of(inputs.grid, shapes.search, time) for time in times]
        )
        crossing = Span(jnp.maximum(entered, grown), jnp.maximum(crossed, grown))

        size = _whole(candidate.length - below.length)
        counts, tops, edges = jumps.sums
        whole = (
            (_BORN, grown, size),
            (_CLEAVED, cleaved, 0 * size + 1),
            (_CLEAVED, crossing.stop, size - 1),
        )
        counts = loop.add(
            counts, [(place(shapes, plane, slot, lane), n) for plane, slot, n in whole]
        )
        top = _whole(candidate.length + _NEVER_LOWER)
        tops = loop.raise_to(tops, [(place(shapes, 0, cleaved, lane), top)])
        if shapes.edge_kinds:  # a cleaved candidate above ATP, before any front has entered
            waiting = Span(cleaved, crossing.start)
            edges = tables.log_edges(loop, edges, lane, candidate.length - 1, 0, waiting)

        readings = random.splitmix(jumps.filament, _READING_STREAM)
        stream = random.splitmix(readings, rows(loop.gaps) + jumps.n_gaps)
        item = _Item(gap, _Windows(Span(begun, grown), crossing), stream)
        sums = loop.select(
            grown - begun + crossing.stop - crossing.start,
            item,
            lambda wanted, lane, item, sums: _read(
                loop, shapes, inputs, growth, item, wanted, lane, sums
            ),
            Sums(counts, tops, edges),
        )
        return Jumps(jumps.filament, jumps.n_gaps + loop.gaps, newest, sums)

    def done(jumps: Jumps) -> Array:
        return jnp.min(jumps.newest.birth) > end

    jumps = loop.until(done, add_gaps, jumps, task.most, loop.gaps)
    return jumps, status(done(jumps), jnp.bool_(False), jumps.newest.birth)


def observe(
    loop: Loop, shapes: Shapes, _: None, inputs: Inputs, table: Table, sums: Sums
) -> dict[str, Array]:
    """What the gaps add to the observables of the sites below them."""
    found = tally.observables(*tables.read_out(loop, shapes, inputs, table))
    planes = sums.counts.reshape(len(_PLANES), shapes.slots, shapes.lanes)[:, :-1]
    partly = planes[_PARTLY_CLEAVED]
    born = loop.running(lax.add, planes[_BORN]) + planes[_PARTLY_BORN]
    cleaved = loop.running(lax.add, planes[_CLEAVED]) + (partly & (2**_ISLAND_SHIFT - 1))
    top = loop.running(lax.max, sums.tops.reshape(shapes.slots, shapes.lanes)[:-1])
    top = jnp.maximum(top - int(_NEVER_LOWER), found["length"] - found["tip_length"])
    return {
        "length": found["length"] + born,
        "cap_length": found["cap_length"] + born - cleaved,
        "tip_length": found["length"] + born - top,
        "n_islands": found["n_islands"] + (partly >> _ISLAND_SHIFT),
        "n_cleaved": found["n_cleaved"] + cleaved,
    }
