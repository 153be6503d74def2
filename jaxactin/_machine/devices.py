"""Which devices a run uses, and with how many threads."""

import functools
import os
import platform
import shutil
import subprocess
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._machine.forks import refuse_if_forked
from jaxactin._machine.limits import cores
from jaxactin.kernels.loops.compiler import eager_kernel_settings

DeviceChoice = Sequence[Any] | None

FORM_VARIABLE = "JAXACTIN_KERNEL_FORM"
_THREADS_PER_GPU = 2
"""One keeps it busy while the other decodes its results."""


def _find(choice: Any) -> Any:
    if isinstance(choice, jax.Device):
        return choice
    backend, _, index = str(choice).rpartition(":")
    try:
        return jax.local_devices(backend=backend or None)[int(index.replace("-", "?"))]
    except (RuntimeError, IndexError, ValueError):
        names = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise InputError(f"devices names {choice!r}, but this machine has {names}") from None


def names_of(devices: DeviceChoice) -> DeviceChoice:
    """Return the choice in a form that another process can take. A JAX device cannot be pickled."""
    if devices is None:
        return None
    return [
        f"{one.platform}:{one.client.local_devices().index(one)}"
        if isinstance(one, jax.Device)
        else one
        for one in (devices if isinstance(devices, list | tuple) else [devices])
    ]


def _has_nvidia_card() -> bool:
    if any(Path("/dev").glob("nvidia[0-9]*")):
        return True
    if (tool := shutil.which("nvidia-smi")) is None:
        return False
    try:
        return b"GPU 0" in subprocess.run([tool, "-L"], capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False


def _asked_for_cpu() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    return hidden or jax.config.values["jax_platforms"] == "cpu"


@functools.cache  # so that it warns once
def _warn_of_an_unused_card() -> None:
    if not _asked_for_cpu() and _has_nvidia_card():
        remedy = "install jaxactin's cuda13 or cuda extra, whichever the driver supports"
        if platform.system() == "Windows":
            remedy = "JAX has no CUDA build for Windows itself, so run jaxactin in WSL 2 to use it"
        warnings.warn(
            f"this machine has an NVIDIA card, but JAX has fallen back to the CPU: {remedy}. "
            "Setting JAX_PLATFORMS=cpu silences this",
            stacklevel=4,
        )


@functools.cache
def _has_float64(device: jax.Device) -> bool:
    """The kernels' clocks need it. Some back ends refuse it, and others round it to float32."""
    if device.platform in ("cpu", "gpu"):
        return True
    try:
        with eager_kernel_settings():
            nearly_one = jax.device_put(np.float64(1 + 2**-50), device)
            return float(nearly_one - 1) == 2**-50
    except (RuntimeError, TypeError, ValueError):
        return False


def _with_float64(chosen: list[jax.Device], *, are_named: bool) -> list[jax.Device]:
    """Return the devices, or the CPU in place of default ones that cannot run the kernels."""
    lacking = next((device for device in chosen if not _has_float64(device)), None)
    if lacking is None:
        return chosen
    cause = f"{lacking} has no float64, which the filaments' clocks need"
    if are_named or host() is None:
        raise InputError(f"{cause}: use a CUDA device, or the CPU with JAX_PLATFORMS=cpu")
    warnings.warn(f"{cause}, so the CPU is used. JAX_PLATFORMS=cpu silences this", stacklevel=4)
    return [host()]


def chosen_workers(devices: DeviceChoice, threads: int | None) -> list[jax.Device]:
    """Return a device for each thread to feed. These entries are called workers throughout."""
    refuse_if_forked()
    if devices is not None and not isinstance(devices, list | tuple):
        devices = [devices]
    chosen = jax.local_devices() if devices is None else [_find(choice) for choice in devices]
    if not chosen:
        raise InputError("devices is empty: name at least one, or leave it out to use all")
    chosen = _with_float64(chosen, are_named=devices is not None)
    on_cpu = all(device.platform == "cpu" for device in chosen)
    if on_cpu and devices is None:
        _warn_of_an_unused_card()
    if threads is None:
        threads = max(cores(), len(chosen)) if on_cpu else _THREADS_PER_GPU * len(chosen)
    threads = checks.integer("threads", threads, maximum=4096)
    return [chosen[i % len(chosen)] for i in range(threads)]


def host() -> Any:
    """Return the CPU, or None if the user has restricted JAX to other platforms."""
    refuse_if_forked()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@functools.cache
def private_cpu() -> Any:
    """Return the CPU as a device with a queue and threads of its own.

    A callback occupies the queue of JAX's CPU, where the computations that wait for its result may
    take every other place. Kernels that it sent there would never run.
    """
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


@contextmanager
def on_host() -> Iterator[None]:
    """Compute on the CPU. A GPU would make a launch of every small operation."""
    with eager_kernel_settings(), jax.default_device(host()):
        yield


def checked_batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else checks.integer("batch_size", batch_size, maximum=2**20)


def memory_of(device: jax.Device) -> float:
    """Return the bytes that JAX may use on an accelerator."""
    return float((device.memory_stats() or {}).get("bytes_limit", 2**32))


def kernel_form(device: jax.Device) -> str:
    """Return which way of looping a device gets. The variable lets a CPU test the GPU's."""
    if device.platform != "cpu":
        return "gpu"
    return checks.choice(FORM_VARIABLE, os.environ.get(FORM_VARIABLE, "cpu"), ("cpu", "gpu"))
