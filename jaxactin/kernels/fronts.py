"""Jumping from one possible origin of a cleavage front to the next.

A site is a candidate if its spontaneous clock is short enough to matter. A gap is the sites up to
and including the next candidate. Sites are counted in float64, which holds integers up to 2**53.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random
from jaxactin.kernels.compiler import computed_once, kernel, put_row, scatter
from jaxactin.kernels.records import Times

GAPS = 32
_GAP_STREAM, _BRIDGE_STREAM = 2**32 - 1, 2**32 - 2


class FrontShapes(NamedTuple):
    edges: int
    """Room for island edges at each record; zero if islands are not wanted."""


class Growth(NamedTuple):
    """Steady growth from `start`, for the records from `first` onward."""

    key: Array
    start: Array
    first: Array
    times: Times
    on: Array
    off: Array
    front_wait: Array
    """Mean time for a front to pass one site."""
    spontaneous_wait: Array
    candidate_hazard: Array
    """A site is a candidate if its spontaneous clock is under this many mean waits."""


class FrontRecords(NamedTuple):
    """What the sites above the starting height add to each (record, lane)."""

    born: Array
    cleaved: Array
    islands: Array
    above_cleaved: Array
    n_edges: Array
    edges: Array
    """Over (record, edge, lane): sites that differ from the one below in being ATP."""


class _Site(NamedTuple):
    height: Array
    birth: Array
    cleave: Array


class _Gaps(NamedTuple):
    below: _Site
    candidate: _Site
    size: Array
    bunches: Array
    front_arrives: Array


_Pair = tuple[Array, Array]
_Loop = tuple[Array, _Site, FrontRecords]
_Reading = tuple[FrontRecords, Array, Array, Array]


def _draw_gaps(growth: Growth, streams: Array, block: Array, newest: _Site) -> tuple[_Site, _Gaps]:
    net = growth.on - growth.off
    size_bits, birth_bits, travel_bits, clock_bits = random.draw_words(streams, block, GAPS, 4)
    chance = -jnp.expm1(-growth.candidate_hazard).astype(jnp.float32)
    size_draw, birth_draw, travel_draw, hazard = computed_once(
        block,
        lambda: (
            random.exponential(size_bits),
            random.normal(birth_bits),
            random.normal(travel_bits),
            random.hazard_of(chance * random.uniform(clock_bits)),
        ),
    )
    size = 1 + jnp.floor(size_draw * (1 / growth.candidate_hazard))
    # Sites arrive in bunches as large as the Fano factor of length, which restores its variance.
    bunches = jnp.maximum(jnp.floor(size * (net / (growth.on + growth.off)) + 0.5), 1)
    draws = (
        size,
        random.gamma(bunches, birth_draw) * size / (bunches * net),
        random.gamma(size, travel_draw) * growth.front_wait,
        hazard * growth.spontaneous_wait + growth.off / net**2,
    )

    def next_candidate(below: _Site, draw: tuple[Array, ...]) -> tuple[_Site, _Site]:
        size, growing, travel, spontaneous = draw
        birth = below.birth + growing
        cleave = jnp.clip(below.cleave + travel, birth, birth + spontaneous)
        return (_Site(below.height + size, birth, cleave),) * 2

    last, candidate = lax.scan(next_candidate, newest, draws)
    below = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), newest, candidate)
    return last, _Gaps(below, candidate, size, bunches, below.cleave + draws[2])


def _advance(
    done: Array, steps: Array, span: _Pair, since: Array, time: Array, bits: Array
) -> Array:
    """How many of `steps` uniform times in `span` have passed, given `done` at `since`."""
    start, stop = span

    def bridge() -> Array:
        known = jnp.maximum(start, since)
        share = jnp.clip((time - known) / jnp.maximum(stop - known, 1e-30), 0, 1)
        return done + random.binomial(steps - done, jnp.where(time >= stop, 1, share), bits, time)

    under_way = jnp.sum(((start < time) & (time < stop)).astype(jnp.int64)) > 0
    return lax.cond(under_way, bridge, lambda: jnp.where(time >= stop, steps, 0))


def _add_edges(records: FrontRecords, record: Array, sites: Array, wanted: Array) -> FrontRecords:
    _, room, lanes = records.edges.shape

    def add(state: _Pair, row: _Pair) -> tuple[_Pair, None]:
        edges, count = state
        index = (record * room + jnp.minimum(count, room - 1)) * lanes + jnp.arange(lanes)
        return (scatter([edges], index, [row[0]])[0], count + row[1].astype(jnp.int32)), None

    edges, count = lax.scan(add, (records.edges, records.n_edges[record]), (sites, wanted))[0]
    return records._replace(edges=edges, n_edges=put_row(records.n_edges, count, record))


def _count(
    records: FrontRecords, record: Array, time: Array, gaps: _Gaps, bunches: Array, passed: Array
) -> FrontRecords:
    interior = gaps.size - 1
    partly = jnp.minimum(jnp.floor(bunches * gaps.size / gaps.bunches + 0.5), interior)
    born = jnp.where(gaps.candidate.birth <= time, gaps.size, partly)
    passed = jnp.minimum(passed, born)
    has_front, candidate_cleaved = gaps.below.cleave <= time, gaps.candidate.cleave <= time
    starts = has_front & (passed < born) & ((passed < interior) | ~candidate_cleaved)
    front = gaps.below.height + passed
    above = jnp.where(candidate_cleaved, gaps.candidate.height, jnp.where(passed > 0, front, 0))

    def add_gap(sums: tuple[Array, ...], gap: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        return (*map(jnp.add, sums[:3], gap[:3]), jnp.maximum(sums[3], gap[3])), None

    cleaved = passed + jnp.where(candidate_cleaved, 1.0, 0.0)
    parts = (born, cleaved, jnp.where(starts, 1.0, 0.0), above)
    sums = lax.scan(add_gap, tuple(total[record] for total in records[:4]), parts)[0]
    rows = (put_row(total, row, record) for total, row in zip(records, sums, strict=False))
    records = records._replace(**dict(zip(records._fields, rows, strict=False)))
    if records.edges.shape[1] == 0:
        return records
    ends = candidate_cleaved & ((passed < interior) | ~has_front)
    sites = jnp.concatenate([front, gaps.candidate.height - 1]).astype(jnp.int64)
    return _add_edges(records, record, sites, jnp.concatenate([starts, ends]))


@kernel
def run_fronts(
    growth: Growth, first_filament: Array, height: Array, tip_cleave: Array, shapes: FrontShapes
) -> FrontRecords:
    filaments = first_filament + jnp.arange(height.size)
    gap_streams = random.threefry(growth.key, filaments, _GAP_STREAM)
    bridge_streams = random.threefry(growth.key, filaments, _BRIDGE_STREAM)
    times, n_records = growth.times

    def add_block(state: _Loop) -> _Loop:
        block, below, records = state
        newest, gaps = _draw_gaps(growth, gap_streams, block, below)

        def read(record: Array, state: _Reading) -> _Reading:
            records, since, bunches, passed = state
            time = times[record]
            bits = random.draw_words(bridge_streams, block * n_records + record, GAPS, 2)
            growing = gaps.below.birth, gaps.candidate.birth
            travelling = gaps.below.cleave, gaps.front_arrives
            bunches = _advance(bunches, gaps.bunches - 1, growing, since, time, bits[0])
            passed = _advance(passed, gaps.size - 1, travelling, since, time, bits[1])
            return _count(records, record, time, gaps, bunches, passed), time, bunches, passed

        first = jnp.maximum(jnp.sum(times < below.birth.min(), dtype=jnp.int32), growth.first)
        none = jnp.zeros_like(gaps.size)
        records = lax.fori_loop(first, n_records, read, (records, growth.start, none, none))[0]
        return block + 1, newest, records

    zeros = jnp.zeros((times.size, height.size), jnp.float64)
    edges = jnp.zeros((times.size, shapes.edges, height.size), jnp.int64)
    tip = _Site(height.astype(jnp.float64), jnp.full(height.shape, growth.start), tip_cleave)
    blank = FrontRecords(zeros, zeros, zeros, zeros, zeros.astype(jnp.int32), edges)
    return lax.while_loop(
        lambda state: jnp.any(state[1].birth <= times[n_records - 1]),
        add_block,
        (jnp.int64(0), tip, blank),
    )[2]
