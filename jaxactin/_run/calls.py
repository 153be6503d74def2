"""One plan's kernels on one device, called until their work is done."""

import functools
import math
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from jaxactin._machine import compiling
from jaxactin._machine.compiling import Program
from jaxactin._machine.threads import stop_if_called_off
from jaxactin.kernels.loops.gpu import BETWEEN_WAITS
from jaxactin.kernels.programs import jumps, lattice, pilot
from jaxactin.kernels.programs.state import Inputs, Shapes, Task

_WORK_PER_CALL = {"cpu": 2**21, "gpu": 2**28}
"""Sites or events of all lanes together: a tenth of a second or so, which Ctrl-C has to wait."""
_MOST_PER_LANE = 2**15


class RingTooShortError(Exception):
    """Shrinkage has reached a site that was no longer kept."""


def example_arguments(program: Program, shapes: Shapes, inputs: Inputs, extra: Any) -> Any:
    """What a program takes after its loop and shapes. `extra` is the `Growth` or the `Pool`."""
    task, batch = (
        Task(np.int32(0), np.int64(0)),
        jax.eval_shape(lambda: lattice.blank_batch(shapes)),
    )
    if program is pilot.share_pool:
        return jax.eval_shape(lambda: pilot.blank_pilot(shapes)), inputs, task, extra
    state = jax.eval_shape(lambda: jumps.blank_jumps(shapes))
    return {
        lattice.allocate: (None,),
        lattice.begin: (batch, inputs, np.int32(0)),
        lattice.observe: (None, inputs, batch.table),
        pilot.begin: (None, inputs, extra),
        jumps.begin: (None, batch, extra),
        jumps.jump: (state, inputs, task, extra),
        jumps.observe: (None, inputs, batch.table, state.sums),
    }.get(program, (batch, inputs, task))


class Calls:
    def __init__(self, shapes: Shapes, inputs: Inputs, extra: Any, device: Any) -> None:
        self.shapes, self.device = shapes, device
        # Sent once: sending them with each call would cost a short run much of its time.
        self._zero, self.inputs, self.extra = jax.device_put((np.int32(0), inputs, extra), device)
        self._kernels: dict[Program, Any] = {}
        self._tasks: dict[tuple[int, int], Task] = {}
        budget = _WORK_PER_CALL["cpu" if device.platform == "cpu" else "gpu"] // shapes.lanes
        self.most = min(max(budget // BETWEEN_WAITS, 1) * BETWEEN_WAITS, _MOST_PER_LANE)

    def _request(self, program: Program) -> Any:
        example = functools.partial(
            example_arguments, program, self.shapes, self.inputs, self.extra
        )
        return compiling.request(program, self.shapes, self.device, example)

    def prepare(self, programs: Iterable[Program]) -> None:
        for program in programs:
            self._request(program)

    def once(self, program: Program, *arguments: Any) -> Any:
        while program not in self._kernels:
            stop_if_called_off()
            try:
                self._kernels[program] = self._request(program).result(timeout=0.2)
            except (TimeoutError, CancelledError):  # the latter if another run was interrupted
                continue
        stop_if_called_off()
        return self._kernels[program](self._zero, *arguments)[1]

    def until_done(
        self,
        program: Program,
        state: Any,
        end: int,
        reached: Callable[[float], None],
        *,
        limit: float = math.inf,
        most: int | None = None,
    ) -> Any:
        """Or until it has done `limit` sites. `reached` is told the lanes' mean time."""
        extra = (self.extra,) if program in (jumps.jump, pilot.share_pool) else ()
        while limit > 0:
            work = end, int(min(most or self.most, limit))
            if work not in self._tasks:
                task = Task(np.int32(work[0]), np.int64(work[1]))
                self._tasks[work] = jax.device_put(task, self.device)
            state, status = self.once(program, state, self.inputs, self._tasks[work], *extra)
            done, too_short, time = np.asarray(status).tolist()
            if too_short:
                raise RingTooShortError
            if done:
                break
            reached(time)
            limit -= work[1]
        return state
