"""The kernels of `fronts`, which go on from filaments that have been stepped and buried.

A gap is tallied as a whole once it has grown, and again once its front has crossed it. At the
records that fall within those two stretches it is read, each time given the reading before.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import fronts, random
from jaxactin.kernels.fronts import Candidate, Gap, Growth
from jaxactin.kernels.loops.base import EVERY, Log, Loop, Pick, Writes, only_if, rows_at, sliced
from jaxactin.kernels.programs import readout
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.lattice import Batch
from jaxactin.kernels.programs.state import Inputs, Shapes, Task, status
from jaxactin.kernels.programs.table import sum_place, top_place
from jaxactin.kernels.slots import SINGLE, lookup, slot_of
from jaxactin.kernels.tally import Span

_BORN, _CLEAVED, _PARTLY_BORN, _PARTLY_CLEAVED = _PLANES = range(4)
"""The first two hold differences, and the others what a reading adds to its own record."""
_ISLAND_SHIFT = 36
"""Islands are counted above the partly cleaved."""
_GAP_STREAM, _READING_STREAM = -1, -2
_N_OBSERVED = 5
"""The first of `tally.OBSERVED`. The others need release."""
_NEVER_LOWER = 2.0**32


class Sums(NamedTuple):
    counts: Array
    """Flat over (slot, plane, lane)."""
    tops: Array
    """Flat over (slot, lane): the greatest length at a cleaved site, plus `_NEVER_LOWER`."""
    edges: Log


class Jumps(NamedTuple):
    filament: Array
    n_gaps: Array
    newest: Candidate
    sums: Sums
    found: Array
    """Where `observe` puts its results."""


class _Chain(NamedTuple):
    """A block of gaps, after a row for the candidate below them."""

    candidate: Candidate
    front_arrives: Array


class _Slots(NamedTuple):
    birth: Array
    cleave: Array
    crossed: Array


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
    found = jnp.zeros((_N_OBSERVED, shapes.records, shapes.lanes), jnp.int64)
    return Jumps(zeros.astype(jnp.uint64), jnp.int64(0), Candidate(*[zeros] * 3), sums, found)


def _begun(
    loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, growth: Growth, used: Jumps
) -> Jumps:
    end = loop.read_site(batch.stack.ring, batch.stack.height - 1)
    start = jnp.full(shapes.lanes, growth.start)
    newest = Candidate(
        batch.stack.length.astype(jnp.float64), start, jnp.maximum(end.cleave, start)
    )
    sums = Sums(
        tables.cleared(loop, shapes, inputs, used.sums.counts, len(_PLANES), 0),
        tables.cleared(loop, shapes, inputs, used.sums.tops, 1, 0),
        tables.blank_edges(shapes),
    )
    return Jumps(batch.cursor.filament, jnp.int64(0), newest, sums, used.found)


def _whole(count: Array) -> Array:
    """Adding 2**52 leaves the integer in the low bits, without a conversion's range checks."""
    return lax.bitcast_convert_type(count + 2.0**52, jnp.int64) & (2**52 - 1)


def _place(shapes: Shapes, plane: int, slot: Array, lane: Array) -> Array:
    return sum_place(shapes, len(_PLANES), plane, slot, lane)


def _draw_gaps(loop: Loop, growth: Growth, jumps: Jumps) -> _Chain:
    stream = loop.stage(lambda: random.splitmix(jumps.filament, _GAP_STREAM))

    def draw(number: Array) -> fronts.Extent:
        bits = loop.draw_bits(stream, jumps.n_gaps + number, 4)
        draws = loop.stage(lambda: fronts.variates(growth, bits))
        size = loop.stage(lambda: fronts.gap_size(growth, draws))
        return loop.stage(lambda: fronts.extent(growth, size, draws))

    def link(below: _Chain, extent: fronts.Extent) -> _Chain:
        arrives = below.candidate.cleave + extent.travel
        return _Chain(fronts.next_candidate(below.candidate, extent), arrives)

    return loop.chain(link, _Chain(jumps.newest, -jumps.newest.cleave), draw, loop.gaps)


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
            islands = reading.starts_island.astype(jnp.int64) << _ISLAND_SHIFT
            cleaved = jnp.where(real, _whole(reading.cleaved) + islands, 0)
            added += [(_place(shapes, _PARTLY_BORN, slot, lane), born)]
            added += [(_place(shapes, _PARTLY_CLEAVED, slot, lane), cleaved)]
            front = gap.below.length + reading.cleaved
            top = jnp.where(real & (reading.cleaved > 0), _whole(front + _NEVER_LOWER), 0)
            raised += [(top_place(shapes, 0, slot, lane), top)]
            if shapes.edge_kinds:
                for site, is_edge in (
                    (front, reading.starts_island),
                    (gap.candidate.length - 1, reading.ends_island),
                ):
                    span = Span(slot, slot + (real & is_edge))
                    edges = tables.log_span(loop, edges, lane, site, 0, span)
        added, raised = loop.stage(lambda: (added, raised))
        sums = Sums(loop.add(counts, added), loop.raise_to(tops, raised), edges)
        return first + loop.readings, progress, sums

    none = jnp.zeros_like(size)
    start = jnp.int32(0), _Progress(gap.below.birth, none, none), sums
    return loop.until(
        lambda state: state[0] >= most, read_some, start, jnp.int64(2**62), 8 * loop.readings
    )[2]


def _gap(chain: _Chain, pick: Pick) -> Gap:
    return Gap(pick.lower(chain.candidate), *pick.upper(chain))


def _gap_slots(shapes: Shapes, inputs: Inputs, chain: _Chain) -> _Slots:
    times = chain.candidate.birth, chain.candidate.cleave, chain.front_arrives
    return _Slots(*(slot_of(inputs.grid, shapes.search, time) for time in times))


def _windows(slots: _Slots, pick: Pick) -> _Windows:
    below, own = pick.lower(slots), pick.upper(slots)
    crossing = Span(jnp.maximum(below.cleave, own.birth), jnp.maximum(own.crossed, own.birth))
    return _Windows(Span(below.birth, own.birth), crossing)


def _tally_whole(loop: Loop, shapes: Shapes, sums: Sums, chain: _Chain, slots: _Slots) -> Sums:
    lane = jnp.arange(shapes.lanes, dtype=jnp.int32)

    def writes() -> tuple[Writes, Writes]:
        gap, own, crossing = _gap(chain, EVERY), EVERY.upper(slots), _windows(slots, EVERY).crossing
        size = _whole(gap.candidate.length - gap.below.length)
        whole = (
            (_BORN, own.birth, size),
            (_CLEAVED, own.cleave, 0 * size + 1),
            (_CLEAVED, crossing.stop, size - 1),
        )
        return (
            [(_place(shapes, plane, slot, lane), count) for plane, slot, count in whole],
            [(top_place(shapes, 0, own.cleave, lane), _whole(gap.candidate.length + _NEVER_LOWER))],
        )

    counts, tops = loop.stage(writes)
    edges = sums.edges
    if shapes.edge_kinds:  # a cleaved candidate above ATP, before any front has entered
        waiting = Span(EVERY.upper(slots.cleave), _windows(slots, EVERY).crossing.start)
        edges = tables.log_span(
            loop, edges, lane, EVERY.upper(chain.candidate.length) - 1, 0, waiting
        )
    return Sums(loop.add(sums.counts, counts), loop.raise_to(sums.tops, tops), edges)


def jump(
    loop: Loop,
    shapes: Shapes,
    jumps: Jumps,
    inputs: Inputs,
    task: Task,
    growth: Growth,
    batch: Batch,
) -> tuple[Jumps, Array]:
    end = inputs.grid.times[inputs.grid.count - 1]

    def add_gaps(jumps: Jumps) -> Jumps:
        chain = _draw_gaps(loop, growth, jumps)
        slots = loop.stage(lambda: _gap_slots(shapes, inputs, chain))
        sums = _tally_whole(loop, shapes, jumps.sums, chain, slots)
        readings = random.splitmix(jumps.filament, _READING_STREAM)

        def read(wanted: Array, lane: Array, pick: Pick, sums: Sums) -> Sums:
            def item() -> _Item:
                number = pick.row.astype(jnp.int64) + jumps.n_gaps
                stream = random.splitmix(lookup(readings, lane), number)
                return _Item(_gap(chain, pick), _windows(slots, pick), stream)

            return _read(loop, shapes, inputs, growth, loop.stage(item), wanted, lane, sums)

        def effort() -> Array:
            return sum(span.stop - span.start for span in _windows(slots, EVERY))

        sums = loop.select(effort, read, sums, graded=shapes.search != SINGLE)
        newest = sliced(chain.candidate, -1)
        return Jumps(jumps.filament, jumps.n_gaps + loop.gaps, newest, sums, jumps.found)

    def done(jumps: Jumps) -> Array:
        return jnp.min(jumps.newest.birth) > end

    begin = functools.partial(_begun, loop, shapes, inputs, batch, growth)
    jumps = only_if(task.first >= 0, begin, jumps)
    jumps = loop.until(done, add_gaps, jumps, task.most, loop.gaps)
    jumps = only_if(done(jumps), functools.partial(_observed, loop, shapes, inputs, batch), jumps)
    return jumps, status(done(jumps), jnp.bool_(False), jumps.newest.birth)


def _observed(loop: Loop, shapes: Shapes, inputs: Inputs, batch: Batch, jumps: Jumps) -> Jumps:
    """Fill `found`: what the gaps add to what has been found of the sites below them."""

    def with_gaps(columns: readout.Columns) -> readout.Found:
        length, cap, tip, islands, n_cleaved = (
            rows_at(values, columns.first, columns.count) for values in batch.found[:_N_OBSERVED]
        )
        counts, width = jumps.sums.counts, len(_PLANES)
        whole = jnp.split(columns.running(lax.add, counts, width), width, 1)
        partly = jnp.split(columns.plain(counts, width), width, 1)
        born = whole[_BORN] + partly[_PARTLY_BORN]
        cleaved = whole[_CLEAVED] + (partly[_PARTLY_CLEAVED] & (2**_ISLAND_SHIFT - 1))
        top = columns.running(lax.max, jumps.sums.tops) - int(_NEVER_LOWER)
        return {
            "length": length + born,
            "cap_length": cap + born - cleaved,
            "tip_length": length + born - jnp.maximum(top, length - tip),
            "n_islands": islands + (partly[_PARTLY_CLEAVED] >> _ISLAND_SHIFT),
            "n_cleaved": n_cleaved + cleaved,
        }

    return jumps._replace(found=readout.read_out(loop, shapes, inputs, with_gaps, jumps.found))
