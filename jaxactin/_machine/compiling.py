"""Compiling each kernel once, in the background, so that several overlap and Ctrl-C is heard."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxactin._machine import kernel_cache
from jaxactin._machine.devices import cores, kernel_form
from jaxactin.kernels.loops.compiler import as_kernel, kernel_settings

Program = Callable[..., Any]

_kernels: dict[Hashable, Future[Any]] = {}
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(min(cores(), 4), "jaxactin-compiler")


def lowered(program: Program, shapes: Hashable, form: str, sharding: Any, arguments: Any) -> Any:
    """`arguments` matter only by their shapes and types."""

    def described(array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    with kernel_settings():
        abstract = jax.tree.map(described, arguments())
        return as_kernel(program, shapes, form).lower(*abstract)


def request(program: Program, shapes: Hashable, device: Any, arguments: Callable[[], Any]) -> Any:
    """A future of the compiled program. `shapes` must settle the shapes of all its arguments."""
    form = kernel_form(device)
    key = program, shapes, device, form

    def compile_it() -> Any:
        sharding = jax.sharding.SingleDeviceSharding(device)
        return lowered(program, shapes, form, sharding, arguments).compile()

    with _lock:
        known = _kernels.get(key)
        if known is None or known.cancelled() or (known.done() and known.exception()):
            name = f"{program.__module__}.{program.__name__} {shapes} {form}"
            _kernels[key] = _compilers.submit(kernel_cache.kept, name, device, compile_it)
        return _kernels[key]


def drop_waiting() -> None:
    """After an interruption, so that the process need not compile them before it can exit."""
    with _lock:
        for future in _kernels.values():
            future.cancel()
