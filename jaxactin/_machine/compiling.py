"""Compiling each kernel once, in the background, so that several overlap and Ctrl-C is heard."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxactin._machine import kernel_cache
from jaxactin._machine.devices import kernel_form
from jaxactin._machine.limits import cores
from jaxactin.kernels.loops.compiler import as_kernel, kernel_settings

Program = Callable[..., Any]

_THREAD_NAME = "jaxactin-compiler"
_kernels: dict[Hashable, Future[Any]] = {}
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(min(cores(), 4), _THREAD_NAME)


def lowered(program: Program, shapes: Hashable, form: str, sharding: Any, arguments: Any) -> Any:
    """`arguments` matter only by their shapes and types."""

    def described(array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    with kernel_settings():
        abstract = jax.tree.map(described, arguments())
        return as_kernel(program, shapes, form).lower(*abstract)


def _sharding_on(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # from JAX 0.12
    return (make or jax.sharding.SingleDeviceSharding)(device)


def request(program: Program, shapes: Hashable, device: Any, arguments: Callable[[], Any]) -> Any:
    """A future of the compiled program. `shapes` must settle the shapes of all its arguments."""
    form = kernel_form(device)
    key = program, shapes, device, form

    def compile_it() -> Any:
        return lowered(program, shapes, form, _sharding_on(device), arguments).compile()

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


def _leave_without_waiting() -> None:
    """A compilation cannot be stopped, and would hold a script that dies of Ctrl-C for seconds.

    So this does what is left of Python's own exit, and ends the process as that would.
    """
    is_dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if not is_dying or hasattr(sys, "ps1") or os.name != "posix":
        return
    if not wait([f for f in _kernels.values() if f.running()], timeout=0.5).not_done:
        return
    others = (t for t in threading.enumerate() if t is not threading.main_thread() and not t.daemon)
    if all(thread.name.startswith("jaxactin") for thread in others):
        atexit._run_exitfuncs()
        for stream in (own for own in gc.get_objects() if issubclass(type(own), io.IOBase)):
            with contextlib.suppress(Exception):
                stream.flush() if stream.writable() else None
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


# The hook by which executors join their threads. A later entry runs earlier.
threading._register_atexit(_leave_without_waiting)  # type: ignore[attr-defined]
