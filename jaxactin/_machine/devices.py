"""Which devices a run uses, with how many threads, and how large a batch is on each."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxactin import _checks
from jaxactin._checks import InputError

DeviceChoice = Sequence[Any] | None

_CPU_LANES = (128, 16)  # 128 lanes keep a block's working set in a core's own cache
_ACCELERATOR_LANES = (65536, 16384, 4096, 1024, 256, 16)
_CPU_BATCH_BYTES = 2**28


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


def workers(devices: DeviceChoice, threads: int | None) -> list[Any]:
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


def batch_lanes(device: Any, bytes_per_lane: float, share: int) -> int:
    """The widest batch that fits the device, unless a narrower one holds its whole `share`."""
    sizes, budget = list(_CPU_LANES), float(_CPU_BATCH_BYTES)
    if device.platform != "cpu":
        budget = (device.memory_stats() or {}).get("bytes_limit", 2**32) / 4
        sizes = [size for size in _ACCELERATOR_LANES if size < 4 * share or size <= 256]
    return next((size for size in sizes if size * bytes_per_lane <= budget), sizes[-1])
