"""Keeping work on the CPU while it is too little to repay a GPU's compilation.

Nobody knows how often a script will call again. So the time that the CPU spends in a kernel's place
is added up, and the GPU takes over once that would pass the time to compile it. The total is then
at most about twice the least possible.
"""

import collections
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax

from jaxactin._machine import compiling
from jaxactin._machine.devices import DeviceChoice, chosen_workers, host
from jaxactin._run.engine import Runner
from jaxactin._run.plan import Work

_SECONDS_TO_COMPILE = 10.0
"""One kernel for a GPU, beyond what the CPU's own form takes."""

_spent_on_cpu = collections.Counter[Hashable]()
_lock = threading.Lock()


@functools.cache  # so that it warns once
def _say_that_the_gpu_is_idle() -> None:
    warnings.warn(
        "this work takes less time on the CPU than its kernels would take to compile for the GPU, "
        "so it stays on the CPU until more has come. devices='gpu:0' uses the GPU at once, and "
        "devices='cpu:0' silences this",
        stacklevel=4,
    )


class Placement(NamedTuple):
    """Where work may run. Each list has a device for each thread."""

    workers: Sequence[jax.Device]
    on_cpu: Sequence[jax.Device] = ()
    """These stand in for the others. There are none if the user has named the devices."""

    @classmethod
    def of(cls, devices: DeviceChoice, threads: int | None) -> "Placement":
        workers = chosen_workers(devices, threads)
        if devices is not None or workers[0].platform == "cpu" or host() is None:
            return cls(workers)
        return cls(workers, chosen_workers([host()], threads))

    def chosen(
        self,
        works: Sequence[Work],
        runners_of: Callable[[Sequence[Work], Sequence[jax.Device]], list[Runner]],
        repeats: float = 1,
    ) -> Sequence[jax.Device]:
        """Return the workers for these works, of which so many `repeats` are known to come."""
        if not self.on_cpu:
            return self.workers
        needed = {k for runner in runners_of(works, self.workers) for k in runner.kernels()}
        missing = frozenset(k for k in needed if not compiling.is_at_hand(*k, self.workers[0]))
        seconds = sum(work.cpu_seconds for work in works) / len(self.on_cpu)
        with _lock:
            spent = sum(_spent_on_cpu[kernel] for kernel in missing)
            if spent + repeats * seconds >= _SECONDS_TO_COMPILE * len(missing):
                return self.workers
            _spent_on_cpu.update(dict.fromkeys(missing, seconds / len(missing)))  # type: ignore[arg-type]
        _say_that_the_gpu_is_idle()
        return self.on_cpu
