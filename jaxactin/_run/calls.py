"""One plan's kernels on one device, called until their work is done."""

import functools
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxactin._machine import compiling
from jaxactin._machine.compiling import Program
from jaxactin._machine.threads import stop_if_called_off
from jaxactin.kernels.loops.compiler import kernel_settings
from jaxactin.kernels.loops.gpu import BETWEEN_WAITS
from jaxactin.kernels.loops.packing import Packed, packed
from jaxactin.kernels.programs import jumps, lattice, pilot
from jaxactin.kernels.programs.state import Inputs, Shapes, Task

_WORK_PER_CALL = {"cpu": 2**21, "gpu": 2**28}
"""Sites or events of all lanes together: a tenth of a second or so, which Ctrl-C has to wait."""
_MOST_PER_LANE = 2**15


class RingTooShortError(Exception):
    """Shrinkage has reached a site that was no longer kept."""


_SMALL_INPUT = 4
_BLANKS = {lattice: lattice.blank_batch, jumps: jumps.blank_jumps, pilot: pilot.blank_pilot}


@functools.lru_cache(256)
def _state_shapes(family: ModuleType, shapes: Shapes) -> Packed[Any]:
    with kernel_settings():
        return jax.eval_shape(lambda: packed(_BLANKS[family](shapes), shapes.lanes))


def _task(end: int, most: int, buries: bool) -> Packed[Task]:
    return packed(Task(np.int32(end), np.int64(most), np.bool_(buries)), 1)


def example_arguments(program: Program, shapes: Shapes, inputs: Inputs, extra: Any) -> Any:
    """What a program's kernel takes. `extra` is the `Growth` or the `Pool`."""
    task, batch = _task(0, 0, False), _state_shapes(lattice, shapes)
    extra = extra and packed(extra, _SMALL_INPUT)
    others = {
        lattice.begin: (np.int32(0),),
        lattice.observe: (),
        pilot.begin: (extra,),
        pilot.share_pool: (task, extra),
        jumps.begin: (batch, extra),
        jumps.jump: (task, extra),
        jumps.observe: (batch,),
    }.get(program, (task,))
    state = _state_shapes(sys.modules[program.__module__], shapes)
    return state, np.int32(0), packed(inputs, _SMALL_INPUT), *others


class Calls:
    def __init__(self, shapes: Shapes, inputs: Inputs, extra: Any, device: Any) -> None:
        self.shapes, self.device, self._given = shapes, device, (inputs, extra)
        # Sent once: sending them with each call would cost a short run much of its time.
        self._zero, self._inputs, self.extra = jax.device_put(
            (np.int32(0), packed(inputs, _SMALL_INPUT), extra and packed(extra, _SMALL_INPUT)),
            device,
        )
        self._kernels: dict[Program, Any] = {}
        self._tasks: dict[tuple[int, int, bool], Packed[Task]] = {}
        budget = _WORK_PER_CALL["cpu" if device.platform == "cpu" else "gpu"] // shapes.lanes
        self.most = min(max(budget // BETWEEN_WAITS, 1) * BETWEEN_WAITS, _MOST_PER_LANE)

    def allocate(self, family: ModuleType) -> Packed[Any]:
        """Zeroed memory for the state of a module's programs."""

        def zeros(like: Any) -> Any:
            if self.device.platform == "cpu":  # which needs no compilation, and touches no page
                return jax.device_put(np.zeros(like.shape, like.dtype), self.device)
            return jnp.zeros(like.shape, like.dtype, device=self.device)

        return jax.tree.map(zeros, _state_shapes(family, self.shapes))

    def _request(self, program: Program) -> Any:
        example = functools.partial(example_arguments, program, self.shapes, *self._given)
        return compiling.request(program, self.shapes, self.device, example)

    def prepare(self, programs: Iterable[Program]) -> None:
        for program in programs:
            self._request(program)

    def _call(self, program: Program, state: Any, *others: Any) -> Any:
        while program not in self._kernels:
            stop_if_called_off()
            try:
                self._kernels[program] = self._request(program).result(timeout=0.2)
            except (TimeoutError, CancelledError):  # the latter if another run was interrupted
                continue
        stop_if_called_off()
        return self._kernels[program](state, self._zero, self._inputs, *others)

    def once(self, program: Program, state: Any, *others: Any) -> Any:
        return self._call(program, state, *others)[0]

    def until_done(
        self,
        program: Program,
        state: Any,
        end: int,
        reached: Callable[[float], None],
        *,
        limit: float = math.inf,
        most: int | None = None,
        buries: bool = False,
    ) -> Any:
        """Or until it has done `limit` sites. `reached` is told the lanes' mean time."""
        extra = (self.extra,) if program in (jumps.jump, pilot.share_pool) else ()
        while limit > 0:
            work = end, int(min(most or self.most, limit)), buries
            if work not in self._tasks:
                self._tasks[work] = jax.device_put(_task(*work), self.device)
            state, status = self._call(program, state, self._tasks[work], *extra)
            done, too_short, time = np.asarray(status).tolist()
            if too_short:
                raise RingTooShortError
            if done:
                break
            reached(time)
            limit -= work[1]
        return state
