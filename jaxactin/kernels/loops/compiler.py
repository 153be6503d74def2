"""What the kernels need to know about XLA. Nothing here changes a result."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import jax
from jax import Array, lax

from jaxactin.kernels.loops.base import Loop
from jaxactin.kernels.loops.cpu import CpuLoop
from jaxactin.kernels.loops.gpu import GpuLoop
from jaxactin.kernels.loops.packing import Packed, packed
from jaxactin.kernels.loops.ring import Ring

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # its home up to JAX 0.10
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

T = TypeVar("T")
Program = Callable[..., tuple[Any, Array]]
"""From `(loop, shapes, state, inputs, call, ...)` to the next state and a status."""

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
GPU_OPTIONS = {
    # On a card, the autotuner would compile and time other code than that which has been checked.
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    # From the H100 on, this lets a launch begin before the last one has ended, and wait before it
    # reads. NVIDIA's assembler moves some reads ahead of that wait, where they can see old values.
    "xla_gpu_enable_pdl": False,
}


class LoopShapes(Hashable, Protocol):
    """As much of a program's shapes as its loops depend on."""

    @property
    def lanes(self) -> int: ...
    @property
    def stride(self) -> int: ...
    @property
    def layout(self) -> Ring: ...


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Set JAX up as the kernels expect it, for this thread only, whatever the user has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextmanager
def eager_kernel_settings() -> Iterator[None]:
    """Apply `kernel_settings`, and compute at once even if `jit` is tracing the caller."""
    with kernel_settings(), jax.core.eval_context():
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


def as_kernel(program: Program, shapes: LoopShapes, form: str) -> jax.stages.Wrapped:
    """Jit `program(loop, shapes, state, ...)` in its "cpu" or its "gpu" form.

    That takes the state, whose memory it reuses, an int32 zero and the other arguments, any of
    which may be packed. It returns the packed state, and the program's status.
    """

    def run(loop: Loop, *arguments: object) -> tuple[Packed[T], Array]:
        plain = (a.unpacked() if isinstance(a, Packed) else a for a in arguments)
        state, status = program(loop, shapes, *plain)
        return packed(state, shapes.lanes), status

    def on_cpu(state: Packed[T], zero: Array, *others: object) -> tuple[Packed[T], Array]:
        # XLA aborts if such a function ignores an argument, so each has a part in the zero.
        for array in jax.tree.leaves((state, others)):
            zero &= (array.ravel()[0] > 0).astype(zero.dtype)
        # All that follows waits for those reads, or else XLA would copy what it writes to. The
        # loop keeps it from repeating them later.
        zero = lax.while_loop(lambda n: n > 0, lambda n: n >> 1, zero)
        arguments = [
            dataclasses.replace(part, words=part.words + zero) if isinstance(part, Packed) else part
            for part in (state, *others)
        ]
        return run(CpuLoop(shapes.layout, zero), *arguments)

    def kernel(state: Packed[T], zero: Array, *others: object) -> tuple[Packed[T], Array]:
        if form == "cpu":
            return _hinted(on_cpu)(state, zero, *others)
        return run(GpuLoop(shapes.layout, shapes.stride), state, *others)

    kernel.__name__ = program.__name__
    options = _CPU_OPTIONS | GPU_OPTIONS
    return jax.jit(kernel, donate_argnums=0, keep_unused=True, compiler_options=options)
