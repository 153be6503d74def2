"""The kernel of `fronts`, which goes on from filaments that have been stepped and buried.

A gap is tallied as a whole once it has grown, and again once its front has crossed it. In between
it needs `readings`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import fronts, random
from jaxactin.kernels.fronts import Candidate, Gap, Growth
from jaxactin.kernels.loops.base import EVERY, Loop, Pick, Writes, only_if, rows_at, sliced
from jaxactin.kernels.programs import readout
from jaxactin.kernels.programs import table as tables
from jaxactin.kernels.programs.lattice import Lattices
from jaxactin.kernels.programs.readings import (
    BORN,
    CLEAVED,
    ISLAND_SHIFT,
    NEVER_LOWER,
    PARTLY_BORN,
    PARTLY_CLEAVED,
    PLANES,
    Item,
    Sums,
    Windows,
    place,
    read_gaps,
    whole,
)
from jaxactin.kernels.programs.state import Inputs, Shapes, Stint, status
from jaxactin.kernels.programs.table import top_place
from jaxactin.kernels.slots import SINGLE, lookup, slot_of
from jaxactin.kernels.tally import Span

_GAP_STREAM, _READING_STREAM = -1, -2
"""A lane's streams from 0 upward are those of its segments."""
_N_OBSERVED = 5
"""The first of `tally.OBSERVED`. The others need release."""


class Jumps(NamedTuple):
    n_gaps: Array
    newest: Candidate
    sums: Sums
    results: Array
    """The observables, over (name, record, lane), once they have been read out."""


class _GapBlock(NamedTuple):
    """A block of gaps, after a row for the candidate below them."""

    candidate: Candidate
    front_arrives: Array


class _Slots(NamedTuple):
    birth: Array
    cleave: Array
    crossed: Array


def blank_jumps(shapes: Shapes) -> Jumps:
    plane, zeros = shapes.slots * shapes.lanes, jnp.zeros(shapes.lanes)
    counts, tops = jnp.zeros(len(PLANES) * plane, jnp.int64), jnp.zeros(plane, jnp.int64)
    sums = Sums(counts, tops, tables.blank_edges(shapes))
    results = jnp.zeros((_N_OBSERVED, shapes.records, shapes.lanes), jnp.int64)
    return Jumps(jnp.int64(0), Candidate(*[zeros] * 3), sums, results)


def _begun(
    loop: Loop, shapes: Shapes, inputs: Inputs, lattices: Lattices, growth: Growth, used: Jumps
) -> Jumps:
    end = loop.read_site(lattices.stack.ring, lattices.stack.height - 1)
    start = jnp.broadcast_to(growth.start, shapes.lanes)
    newest = Candidate(
        lattices.stack.length.astype(jnp.float64), start, jnp.maximum(end.cleave, start)
    )
    sums = Sums(
        tables.cleared(loop, shapes, inputs, used.sums.counts, len(PLANES), 0),
        tables.cleared(loop, shapes, inputs, used.sums.tops, 1, 0),
        tables.blank_edges(shapes),
    )
    return Jumps(jnp.int64(0), newest, sums, used.results)


def _draw_gaps(loop: Loop, inputs: Inputs, growth: Growth, jumps: Jumps) -> _GapBlock:
    stream = loop.stage(lambda: random.splitmix(inputs.stream, _GAP_STREAM))

    def draw(number: Array) -> fronts.Extent:
        bits = loop.draw_bits(stream, jumps.n_gaps + number, 4)
        draws = loop.stage(lambda: fronts.variates(growth, bits))
        size = loop.stage(lambda: fronts.gap_size(growth, draws))
        return loop.stage(lambda: fronts.extent(growth, size, draws))

    def link(below: _GapBlock, extent: fronts.Extent) -> _GapBlock:
        arrives = below.candidate.cleave + extent.travel
        return _GapBlock(fronts.next_candidate(below.candidate, extent), arrives)

    return loop.chain(link, _GapBlock(jumps.newest, -jumps.newest.cleave), draw, loop.gaps)


def _gap(chain: _GapBlock, pick: Pick) -> Gap:
    return Gap(pick.lower(chain.candidate), *pick.upper(chain))


def _gap_slots(shapes: Shapes, inputs: Inputs, chain: _GapBlock) -> _Slots:
    times = chain.candidate.birth, chain.candidate.cleave, chain.front_arrives
    return _Slots(*(slot_of(inputs.grid, shapes.search, time) for time in times))


def _windows(slots: _Slots, pick: Pick) -> Windows:
    below, upper = pick.lower(slots), pick.upper(slots)
    crossing = Span(jnp.maximum(below.cleave, upper.birth), jnp.maximum(upper.crossed, upper.birth))
    return Windows(Span(below.birth, upper.birth), crossing)


def _tally_whole(loop: Loop, shapes: Shapes, sums: Sums, chain: _GapBlock, slots: _Slots) -> Sums:
    lane = jnp.arange(shapes.lanes, dtype=jnp.int32)

    def writes() -> tuple[Writes, Writes]:
        gap, upper, crossing = (
            _gap(chain, EVERY),
            EVERY.upper(slots),
            _windows(slots, EVERY).crossing,
        )
        size = whole(gap.candidate.length - gap.below.length)
        entries = (
            (BORN, upper.birth, size),
            (CLEAVED, upper.cleave, 0 * size + 1),
            (CLEAVED, crossing.stop, size - 1),
        )
        return (
            [(place(shapes, plane, slot, lane), count) for plane, slot, count in entries],
            [(top_place(shapes, 0, upper.cleave, lane), whole(gap.candidate.length + NEVER_LOWER))],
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
    stint: Stint,
    growth: Growth,
    lattices: Lattices,
) -> tuple[Jumps, Array]:
    grid = inputs.grid
    end = grid.first if shapes.search == SINGLE else grid.times[grid.size - 1]

    def add_gaps(jumps: Jumps) -> Jumps:
        chain = _draw_gaps(loop, inputs, growth, jumps)
        slots = loop.stage(lambda: _gap_slots(shapes, inputs, chain))
        sums = _tally_whole(loop, shapes, jumps.sums, chain, slots)
        readings = random.splitmix(inputs.stream, _READING_STREAM)

        def read(wanted: Array, lane: Array, pick: Pick, sums: Sums) -> Sums:
            def item() -> Item:
                number = pick.row.astype(jnp.int64) + jumps.n_gaps
                stream = random.splitmix(lookup(readings, lane), number)
                return Item(_gap(chain, pick), _windows(slots, pick), stream)

            return read_gaps(loop, shapes, inputs, growth, loop.stage(item), wanted, lane, sums)

        def effort() -> Array:
            return _windows(slots, EVERY).n_readings

        sums = loop.select(effort, read, sums, graded=shapes.search != SINGLE)
        newest = sliced(chain.candidate, -1)
        return Jumps(jumps.n_gaps + loop.gaps, newest, sums, jumps.results)

    def done(jumps: Jumps) -> Array:
        return jnp.all(jumps.newest.birth > end)

    begin = functools.partial(_begun, loop, shapes, inputs, lattices, growth)
    jumps = only_if(stint.begins, begin, jumps)
    jumps = loop.until(done, add_gaps, jumps, stint.most, loop.gaps)
    jumps = only_if(
        done(jumps), functools.partial(_observed, loop, shapes, inputs, lattices), jumps
    )
    return jumps, status(done(jumps), jnp.bool_(False), jumps.newest.birth)


def _observed(
    loop: Loop, shapes: Shapes, inputs: Inputs, lattices: Lattices, jumps: Jumps
) -> Jumps:
    """Fill `results`: what the gaps add to what has been found of the sites below them."""

    def with_gaps(columns: readout.Columns) -> readout.Observables:
        length, cap, tip, islands, n_cleaved = (
            rows_at(values, columns.first, columns.count)
            for values in lattices.results[:_N_OBSERVED]
        )
        counts, width = jumps.sums.counts, len(PLANES)
        summed = jnp.split(columns.running(lax.add, counts, width), width, 1)
        partly = jnp.split(columns.plain(counts, width), width, 1)
        born = summed[BORN] + partly[PARTLY_BORN]
        cleaved = summed[CLEAVED] + (partly[PARTLY_CLEAVED] & (2**ISLAND_SHIFT - 1))
        top = columns.running(lax.max, jumps.sums.tops) - int(NEVER_LOWER)
        return {
            "length": length + born,
            "cap_length": cap + born - cleaved,
            "tip_length": length + born - jnp.maximum(top, length - tip),
            "n_islands": islands + (partly[PARTLY_CLEAVED] >> ISLAND_SHIFT),
            "n_cleaved": n_cleaved + cleaved,
        }

    return jumps._replace(results=readout.read_out(loop, shapes, inputs, with_gaps, jumps.results))
