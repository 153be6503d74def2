"""One plan's kernels on one device, called until their work is done."""

import functools
import math
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxactin._machine import compiling
from jaxactin._machine.compiling import Program
from jaxactin._machine.threads import stop_if_called_off
from jaxactin.kernels.loops.compiler import kernel_settings
from jaxactin.kernels.loops.packing import Packed, packed
from jaxactin.kernels.programs import jumps, lattice, pilot
from jaxactin.kernels.programs.state import Inputs, Shapes, Task

_WORK_PER_CALL = {"cpu": 2**22, "gpu": 2**28}
"""Sites or events of all lanes together: a fraction of a second, which Ctrl-C has to wait."""
_MOST_PER_LANE = 2**15
_SMALL_INPUT = 4
_BLANKS: dict[Program, Any] = {jumps.jump: jumps.blank_jumps, pilot.share_pool: pilot.blank_pilot}


class RingTooShortError(Exception):
    """Shrinkage has reached a site that was no longer kept."""


class Phase(NamedTuple):
    """A program's share of a run. `Task` explains the fields."""

    program: Program
    end: int
    limit: float = math.inf
    """It stops after this many sites, done or not."""
    buries: bool = False
    is_last: bool = False


@functools.lru_cache(256)
def _shapes_of(blank: Callable[[Shapes], Any], shapes: Shapes) -> Packed[Any]:
    with kernel_settings():
        return jax.eval_shape(lambda: packed(blank(shapes), shapes.lanes))


def _state_shapes(program: Program, shapes: Shapes) -> Packed[Any]:
    return _shapes_of(_BLANKS.get(program, lattice.blank_batch), shapes)


_TASK = packed(Task._make([np.int32(0), np.int64(0), np.False_, np.int32(0), np.False_]), 1)


def example_arguments(program: Program, shapes: Shapes, inputs: Inputs, extra: Any) -> Any:
    """What a program's kernel takes. `extra` is the `Growth` or the `Pool`."""
    others = [packed(extra, _SMALL_INPUT)] if program in _BLANKS else []
    if program is jumps.jump:
        others.append(_shapes_of(lattice.blank_batch, shapes))
    return _state_shapes(program, shapes), np.int32(0), packed(inputs, _SMALL_INPUT), _TASK, *others


class Calls:
    def __init__(self, shapes: Shapes, inputs: Inputs, extra: Any, device: Any) -> None:
        self.shapes, self.device, self._given = shapes, device, (inputs, extra)
        # Sent once: sending them with each call would cost a short run much of its time.
        constants = np.int32(0), packed(inputs, _SMALL_INPUT), extra and packed(extra, _SMALL_INPUT)
        self._zero, self._inputs, self.extra = jax.device_put(constants, device)
        self._kernels: dict[Program, Any] = {}
        budget = _WORK_PER_CALL["cpu" if device.platform == "cpu" else "gpu"] // shapes.lanes
        self.most = min(max(budget // shapes.stride, 1) * shapes.stride, _MOST_PER_LANE)

    def allocate(self, program: Program) -> Packed[Any]:
        """Zeroed memory for a program's state."""

        def zeros(like: Any) -> Any:
            if self.device.platform == "cpu":  # which needs no compilation
                return jax.device_put(np.zeros(like.shape, like.dtype), self.device)
            return jnp.zeros(like.shape, like.dtype, device=self.device)

        return jax.tree.map(zeros, _state_shapes(program, self.shapes))

    def _request(self, program: Program) -> Any:
        example = functools.partial(example_arguments, program, self.shapes, *self._given)
        return compiling.request(program, self.shapes, self.device, example)

    def prepare(self, programs: Iterable[Program]) -> None:
        for program in programs:
            self._request(program)

    def _kernel(self, program: Program) -> Any:
        while True:
            stop_if_called_off()
            if program in self._kernels:
                return self._kernels[program]
            try:
                self._kernels[program] = self._request(program).result(timeout=0.2)
            except (TimeoutError, CancelledError):  # the latter if another run was interrupted
                continue

    def run(
        self,
        phase: Phase,
        state: Any,
        *others: Any,
        reached: Callable[[float], None],
        first: int = -1,
        most: int | None = None,
    ) -> Any:
        """`reached` is told the lanes' mean time whenever there is more to do."""
        limit = phase.limit
        while limit > 0:
            work = int(min(most or self.most, limit))
            words = np.array([phase.end, work, phase.buries, first, phase.is_last])
            task: Packed[Task] = Packed(words, [], _TASK.tree, _TASK.small)
            kernel = self._kernel(phase.program)
            state, status = kernel(state, self._zero, self._inputs, task, *others)
            done, too_short, time = np.asarray(status).tolist()
            if too_short:
                raise RingTooShortError
            if done:
                break
            reached(time)
            limit, first = limit - work, -1
        return state
