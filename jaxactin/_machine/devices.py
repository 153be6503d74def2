"""Which devices a run uses, and with how many threads."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxactin import _checks
from jaxactin._checks import InputError

DeviceChoice = Sequence[Any] | None

FORM_VARIABLE = "JAXACTIN_KERNEL_FORM"


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _find(choice: Any) -> Any:
    if isinstance(choice, jax.Device):
        return choice
    platform, _, index = str(choice).rpartition(":")
    try:
        return jax.local_devices(backend=platform or None)[int(index.replace("-", "?"))]
    except (RuntimeError, IndexError, ValueError):
        names = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise InputError(f"devices names {choice!r}, but this machine has {names}") from None


def chosen_workers(devices: DeviceChoice, threads: int | None) -> list[Any]:
    """One entry per thread: the device that it feeds."""
    if devices is not None and not isinstance(devices, list | tuple):
        devices = [devices]
    chosen = jax.local_devices() if devices is None else [_find(choice) for choice in devices]
    if not chosen:
        raise InputError("devices is empty: name at least one, or leave it out to use all")
    if threads is None:
        on_cpu = all(device.platform == "cpu" for device in chosen)
        threads = max(cores(), len(chosen)) if on_cpu else len(chosen)
    threads = _checks.integer("threads", threads, maximum=4096)
    return [chosen[i % len(chosen)] for i in range(threads)]


def checked_batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else _checks.integer("batch_size", batch_size, maximum=2**20)


def memory_of(device: Any) -> float:
    """The bytes that JAX may use on an accelerator."""
    return float((device.memory_stats() or {}).get("bytes_limit", 2**32))


def kernel_form(device: Any) -> str:
    """Which way of looping a device gets. The variable lets a CPU test the GPU's."""
    if device.platform != "cpu":
        return "gpu"
    return _checks.choice(FORM_VARIABLE, os.environ.get(FORM_VARIABLE, "cpu"), ("cpu", "gpu"))
