"""What the kernels need to know about XLA. Nothing here changes a result."""

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxactin.kernels.loops.cpu import CpuLoop
from jaxactin.kernels.loops.gpu import GpuLoop

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # its home up to JAX 0.10
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

T = TypeVar("T")

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}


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


def as_kernel(program: Callable[..., Any], shapes: Hashable, form: str) -> Any:
    """`program(loop, shapes, state, ...)` in its "cpu" or "gpu" form, as a jitted function.

    That takes an int32 zero, and then the state, whose memory it reuses, and the rest. It
    returns the zero and the program's result.
    """

    def on_cpu(zero: Array, *arguments: Any) -> Any:
        # XLA aborts if such a function ignores an argument, so each has a part in the zero.
        for array in jax.tree.leaves(arguments):
            zero &= (array.ravel()[0] > 0).astype(zero.dtype)
        return zero, program(CpuLoop(zero), shapes, *arguments)

    def kernel(zero: Array, state: Any, *others: Any) -> Any:
        if form == "cpu":
            return _hinted(on_cpu)(zero, state, *others)
        return zero, program(GpuLoop(), shapes, state, *others)

    kernel.__name__ = program.__name__
    return jax.jit(kernel, donate_argnums=1, keep_unused=True, compiler_options=_CPU_OPTIONS)
