"""What the kernels need to know about XLA. Nothing here changes a result."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # its home up to JAX 0.10
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

T = TypeVar("T")


@contextmanager
def kernel_settings() -> Iterator[None]:
    """JAX as the kernels expect it, for this thread only, whatever the user has configured."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def as_one_function(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, have XLA compile the whole of `function` to one native function.

    XLA's CPU runtime dispatches each operation of a loop on its own, which costs more than our
    operations do. This is the hint with which it exempts loops that it finds tiny.
    """
    plain = jax.jit(function)  # traced once for both uses
    hinted = xla_metadata_call(plain, xla_cpu_small_call="true", inlineable="false")
    return functools.partial(lax.platform_dependent, cpu=hinted, default=plain)


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function whose last argument, `shapes`, is static."""

    @functools.wraps(function)
    def hinted(*arrays: Any, shapes: Hashable) -> T:
        return as_one_function(functools.partial(function, shapes=shapes))(*arrays)

    options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
    return jax.jit(hinted, static_argnames="shapes", compiler_options=options)


def computed_once(never_negative: Array, compute: Callable[[], T]) -> T:
    """Keep the CPU compiler from repeating `compute` for each use: it cannot fuse past a branch."""
    compute = jax.jit(compute, inline=True)  # traced once for its three uses

    def behind_branch() -> T:
        def blank() -> T:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))

        return lax.cond(never_negative >= 0, compute, blank)

    return lax.platform_dependent(cpu=behind_branch, default=compute)


def get_row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put_row(array: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def scatter(arrays: Sequence[Array], index: Array, values: Sequence[Array]) -> list[Array]:
    """Write values at the same flat indices of several arrays."""
    index = index.ravel().astype(jnp.uint32)
    values = [part.ravel() for part in values]

    def at_once(flat: list[Array]) -> list[Array]:
        pairs = zip(flat, values, strict=True)
        return [array.at[index].set(part, mode="promise_in_bounds") for array, part in pairs]

    # A kernel that is one native function cannot hold XLA's own scatter.
    def one_by_one(flat: list[Array]) -> list[Array]:
        def write(i: Array, flat: list[Array]) -> list[Array]:
            pairs = zip(flat, values, strict=True)
            return [put_row(array, get_row(part, i), get_row(index, i)) for array, part in pairs]

        return lax.fori_loop(np.uint32(0), np.uint32(index.size), write, flat, unroll=8)

    flat = lax.platform_dependent([a.ravel() for a in arrays], cpu=one_by_one, default=at_once)
    return [new.reshape(old.shape) for new, old in zip(flat, arrays, strict=True)]
