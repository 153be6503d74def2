"""One batch of filaments from seed to last record, as a single compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random
from jaxactin.kernels.compiler import kernel, put_row
from jaxactin.kernels.exact import step_through
from jaxactin.kernels.lattice import Lattice, Rates, Segment, bare_seeds, tip_clocks
from jaxactin.kernels.leap import leap_through
from jaxactin.kernels.records import Records, Times, blank_records, complete


class Shapes(NamedTuple):
    """Everything that a compilation depends on, apart from the sizes of the inputs."""

    lanes: int
    length: int
    snapshot_blocks: int


class Program(NamedTuple):
    key: Array
    rates: Rates
    segments: Segment
    """Padded after the first `n_segments`."""
    n_segments: Array
    times: Times
    depletion: Array
    """The fall in attachment rate per protomer of mean length: zero unless the pool is closed."""


class Outcome(NamedTuple):
    records: Records
    too_short: Array
    height: Array
    tip_cleave: Array
    on: Array
    """The attachment rate that each segment ran at."""


class _Loop(NamedTuple):
    lattice: Lattice
    records: Records
    on: Array
    earlier_length: Array
    earlier_time: Array


@kernel
def run_batch(program: Program, first_filament: Array, shapes: Shapes) -> Outcome:
    filaments = first_filament + jnp.arange(shapes.lanes)
    rates, times = program.rates, program.times

    def run_segment(number: Array, state: _Loop) -> _Loop:
        lattice, records, on, earlier_length, earlier_time = state
        segment = jax.tree.map(lambda column: column[number], program.segments)
        # The pool is read at the segment's midpoint, which makes its error second order.
        length = jnp.sum(lattice.height - lattice.seed_lost, dtype=jnp.int64) / shapes.lanes
        slope = (length - earlier_length) / jnp.maximum(segment.start - earlier_time, 1e-100)
        taken = program.depletion * (length + slope * (segment.stop - segment.start) / 2)
        segment = segment._replace(on=jnp.maximum(segment.on - taken, 0))

        streams = random.threefry(program.key, filaments, segment.number)
        lattice, records = step_through(streams, rates, segment, times, lattice, records)
        lattice, records = leap_through(streams, rates, segment, times, lattice, records)
        records = lax.fori_loop(
            segment.first, segment.end, lambda i, done: complete(lattice, done, times, i), records
        )
        return _Loop(lattice, records, put_row(on, segment.on, number), length, segment.start)

    start = _Loop(
        bare_seeds(shapes.length, shapes.lanes),
        blank_records(times.values.size, shapes.snapshot_blocks, shapes.lanes),
        program.segments.on,
        jnp.zeros(()),
        jnp.zeros(()),
    )
    lattice, records, on, *_ = lax.fori_loop(0, program.n_segments, run_segment, start)
    return Outcome(records, lattice.too_short, lattice.height, tip_clocks(lattice)[0], on)
