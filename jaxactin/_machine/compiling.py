"""Compiling each kernel once, in the background, so that several overlap and Ctrl-C is heard."""

import atexit
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait

import jax
from jax.sharding import Sharding
from jax.stages import Compiled, Lowered

from jaxactin._machine import kernel_cache
from jaxactin._machine.devices import kernel_form
from jaxactin._machine.limits import cores
from jaxactin.kernels.loops.compiler import LoopShapes, Program, as_kernel, kernel_settings

ExampleArguments = Callable[[], tuple[object, ...]]
"""It gives a kernel's arguments, of which only the shapes and types matter."""

_THREAD_NAME = "jaxactin-compiler"
_kernels: dict[tuple[str, jax.Device], Future[Compiled]] = {}
_lock = threading.Lock()
_turns = threading.Semaphore(min(cores(), 4))


def _in_background(
    work: Callable[[], Compiled], after: Sequence[Future[Compiled]]
) -> Future[Compiled]:
    """Do the work in a daemon thread. Python would wait for an executor's, even after Ctrl-C."""
    future: Future[Compiled] = Future()

    def take_turn() -> None:
        wait(after)
        with _turns:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)

    threading.Thread(target=take_turn, name=_THREAD_NAME, daemon=True).start()
    return future


def lowered(
    program: Program, shapes: LoopShapes, form: str, sharding: Sharding, arguments: ExampleArguments
) -> Lowered:
    """Trace a program in its "cpu" or its "gpu" form, ready to be compiled."""

    def described(array: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    with kernel_settings():
        abstract = jax.tree.map(described, arguments())
        return as_kernel(program, shapes, form).lower(*abstract)


def _sharding_on(device: jax.Device) -> Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # from JAX 0.12
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _name(program: Program, shapes: LoopShapes, device: jax.Device) -> str:
    return f"{program.__module__}.{program.__name__} {shapes} {kernel_form(device)}"


def _is_usable(future: Future[Compiled] | None) -> bool:
    return future is not None and not (future.done() and (future.cancelled() or future.exception()))


def is_at_hand(program: Program, shapes: LoopShapes, device: jax.Device) -> bool:
    """Say whether this process or an earlier one has compiled the kernel, or has begun to."""
    name = _name(program, shapes, device)
    return _is_usable(_kernels.get((name, device))) or kernel_cache.has(name, device)


def request(
    program: Program, shapes: LoopShapes, device: jax.Device, arguments: ExampleArguments
) -> Future[Compiled]:
    """Return a future of the compiled program. `shapes` must settle those of all its arguments."""
    name, form = _name(program, shapes, device), kernel_form(device)

    def compile_it() -> Compiled:
        return lowered(program, shapes, form, _sharding_on(device), arguments).compile()

    with _lock:
        if not _is_usable(_kernels.get((name, device))):
            # It waits for any other device that compiles the same, and then finds that kept.
            others = [future for key, future in _kernels.items() if key[0] == name]
            obtain = functools.partial(kernel_cache.kept, name, device, compile_it)
            _kernels[name, device] = _in_background(obtain, after=others[:1])
        return _kernels[name, device]


def drop_waiting() -> None:
    """Call off the compilations that have not begun, so that the process can exit sooner."""
    with _lock:
        for future in _kernels.values():
            future.cancel()


@atexit.register
def _finish_before_exit() -> None:
    """A usual exit would tear XLA down under a running compilation, so that waits for it.

    A script that dies of Ctrl-C ends by the signal instead, which tears nothing down.
    """
    drop_waiting()
    is_interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if not is_interrupted or hasattr(sys, "ps1") or os.name != "posix":
        wait([future for future in _kernels.values() if future.running()])
