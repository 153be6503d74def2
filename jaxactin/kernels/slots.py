"""Finding a time's slot: the number of the first record that is taken at or after it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

SINGLE, EVEN = -1, 0
"""Kinds of search. Any other is the number of bisections that follow a look-up in the cells."""


class Grid(NamedTuple):
    size: Array
    """The number of records, and so the slot of whatever comes after the last."""
    first: Array
    """The time of the first record. If there is only one, each lane has its own."""
    per_second: Array
    times: Array
    """Padded with infinity."""
    cell_offset: Array
    cell_shift: Array
    """A float's bits rise with its logarithm, so a large offset gives even cells, and a small one
    cells that widen with time."""
    cell_slots: Array
    """The number of records in the cells before each."""


def lookup(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _low_bits(whole: Array) -> Array:
    """Adding 2**52 leaves the integer in the low bits, without a conversion's range checks."""
    return lax.bitcast_convert_type(whole + 2.0**52, jnp.int64).astype(jnp.int32)


def slot_of(grid: Grid, search: int, time: Array) -> Array:
    if search == SINGLE:
        return (time > grid.first).astype(jnp.int32)
    if search == EVEN:
        slot = jnp.clip(jnp.ceil((time - grid.first) * grid.per_second), 0, grid.size)
        # NVIDIA's assembler, up to 13.0, mistakes a store of a float's low bits for a conversion.
        return lax.platform_dependent(slot, cpu=_low_bits, default=lambda s: s.astype(jnp.int32))

    def bits(value: Array) -> Array:
        return lax.bitcast_convert_type(value + grid.cell_offset, jnp.int64)

    cell = (bits(jnp.maximum(time, 0)) - bits(jnp.zeros(()))) >> grid.cell_shift
    last_cell = grid.cell_slots.size - 1
    slot = lookup(grid.cell_slots, jnp.minimum(cell, last_cell).astype(jnp.int32))
    for step in (1 << power for power in reversed(range(search))):
        probe = lookup(grid.times, jnp.minimum(slot + (step - 1), grid.size))
        slot = jnp.where(probe < time, slot + step, slot)
    return slot
