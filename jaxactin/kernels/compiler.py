"""What the kernels need to know about XLA. Nothing here changes a result."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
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

_tracing_for_cpu = ContextVar("tracing_for_cpu", default=False)


@contextmanager
def kernel_settings() -> Iterator[None]:
    """JAX as the kernels expect it, for this thread only, whatever the user has configured."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _hinted(function: Callable[..., T]) -> Callable[..., T]:
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def as_one_function(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, have XLA compile the whole of `function` to one native function.

    XLA's CPU runtime dispatches each operation of a loop on its own, which costs more than our
    operations do. This is the hint with which it exempts loops that it finds tiny.
    """
    plain = jax.jit(function)  # traced once for both uses
    return functools.partial(lax.platform_dependent, cpu=_hinted(plain), default=plain)


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function whose last argument, `shapes`, is static: as one function for a CPU.

    The platform is a static argument too, since tracing for every platform takes twice as long.
    """

    def for_platform(*arrays: Any, shapes: Hashable, platform: str = "cpu") -> T:
        bound = functools.partial(function, shapes=shapes)
        token = _tracing_for_cpu.set(platform == "cpu")
        try:
            return (_hinted(bound) if platform == "cpu" else bound)(*arrays)
        finally:
            _tracing_for_cpu.reset(token)

    for_platform.__name__ = function.__name__
    options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
    return jax.jit(for_platform, static_argnames=("shapes", "platform"), compiler_options=options)


def computed_once(never_negative: Array, compute: Callable[[], T]) -> T:
    """Keep the CPU compiler from repeating `compute` for each use: it cannot fuse past a branch."""
    if not _tracing_for_cpu.get():
        return compute()
    results = []

    def taken() -> T:
        results.append(compute())
        return results[0]

    def never_taken() -> T:
        return jax.tree.map(lambda result: lax.full(result.shape, 0, result.dtype), results[0])

    return lax.switch((never_negative < 0).astype(jnp.int32), [taken, never_taken])


def get_row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put_row(array: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def scatter(arrays: Sequence[Array], index: Array, values: Sequence[Array]) -> list[Array]:
    """Write values at the same flat indices of several arrays."""
    index = index.ravel().astype(jnp.uint32)
    values = [part.ravel() for part in values]

    flat = [array.ravel() for array in arrays]

    def write(i: Array, flat: list[Array]) -> list[Array]:
        pairs = zip(flat, values, strict=True)
        return [put_row(array, get_row(part, i), get_row(index, i)) for array, part in pairs]

    if _tracing_for_cpu.get():  # one native function cannot hold XLA's own scatter
        flat = lax.fori_loop(np.uint32(0), np.uint32(index.size), write, flat, unroll=8)
    else:
        pairs = zip(flat, values, strict=True)
        flat = [array.at[index].set(part, mode="promise_in_bounds") for array, part in pairs]
    return [new.reshape(old.shape) for new, old in zip(flat, arrays, strict=True)]
