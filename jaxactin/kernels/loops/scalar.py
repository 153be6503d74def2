"""Loops and indexed access that XLA can keep inside one native CPU function."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
Index = Array | np.uint32 | int


def get(array: Array, start: Sequence[Index], sizes: Sequence[int]) -> Array:
    start = [jnp.asarray(i, jnp.uint32) for i in start]
    return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False)


def put(array: Array, part: Array, start: Sequence[Index]) -> Array:
    start = [jnp.asarray(i, jnp.uint32) for i in start]
    return lax.dynamic_update_slice(array, part, start, allow_negative_indices=False)


def item(array: Array, index: Index) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def set_item(array: Array, value: Array, index: Index) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def counted_loop(count: Array | int, act: Callable[[Array, T], T], state: T) -> T:
    return lax.while_loop(
        lambda loop: loop[0] < count,
        lambda loop: (loop[0] + 1, act(*loop)),  # type: ignore[arg-type]
        (np.uint32(0), state),
    )[1]


def each(count: int, act: Callable[[Array, T], T], state: T, unroll: int) -> T:
    """Run a scalar loop. Its counter lives in memory, so a turn has to do several things."""
    unroll = math.gcd(count, 1 << (max(unroll, 1).bit_length() - 1))
    once = jax.jit(act)

    def turn(number: Array, state: T) -> T:
        # With a visible bound on the index, LLVM drops the clamp that XLA puts on every access.
        first = jnp.minimum(number, count // unroll - 1) * unroll
        for offset in range(unroll):
            state = once(first + offset, state)
        return state

    return counted_loop(count // unroll, turn, state)


def blank_rows(count: int, row: T) -> T:
    """Filled with `row`. Zeros would be made once, and then copied for each use."""
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape)), row)


def row_of(block: T, number: Index) -> T:
    return jax.tree.map(lambda part: item(part, number), block)


def set_row(block: T, row: T, number: Index) -> T:
    return jax.tree.map(lambda whole, part: set_item(whole, part, number), block, row)
