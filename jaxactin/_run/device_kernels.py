"""The kernels of one shape on one device, each called until its work is done."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled
from numpy.typing import NDArray

from jaxactin._machine import compiling
from jaxactin._machine.threads import stop_if_called_off
from jaxactin.kernels.fronts import Growth
from jaxactin.kernels.leap import Leap
from jaxactin.kernels.loops.compiler import Program, kernel_settings
from jaxactin.kernels.loops.packing import Packed, packed
from jaxactin.kernels.programs import jumps, lattice
from jaxactin.kernels.programs.ledger import Sharing
from jaxactin.kernels.programs.state import Inputs, Shapes, Stint

State = TypeVar("State", lattice.Lattices, jumps.Jumps)
"""What a program hands from one of its calls to the next."""

_WORK_PER_CALL = {"cpu": 2**22, "gpu": 2**28}
"""Sites or events of all lanes together: a fraction of a second, which Ctrl-C has to wait."""
_MOST_PER_LANE = 2**15
"""This keeps the calls of a narrow batch short too."""
_STINT = packed(Stint._make([np.int32(0), np.int64(0), np.False_, np.False_, np.False_]), 1)


class RingTooShortError(Exception):
    """Shrinkage has reached a site that was no longer kept."""


class Leg(NamedTuple):
    """A program's share of a batch. `Stint` explains `end`, `buries` and `is_last`."""

    program: Program
    end: int
    extra: Leap | Sharing | Growth | Packed[Leap | Sharing | Growth] | None = None
    """What the program takes beside the inputs. `DeviceKernels.prepare` packs it."""
    buries: bool = False
    is_last: bool = False


@functools.lru_cache(256)
def _shapes_of(blank: Callable[[Shapes], State], shapes: Shapes) -> Packed[State]:
    with kernel_settings():
        return jax.eval_shape(lambda: packed(blank(shapes), shapes.lanes))


def _state_shapes(program: Program, shapes: Shapes) -> Packed[Any]:
    return _shapes_of(jumps.blank_jumps if program is jumps.jump else lattice.blank_batch, shapes)


def example_arguments(leg: Leg, shapes: Shapes, inputs: Packed[Inputs]) -> tuple[Any, ...]:
    """Return arguments with the shapes and types that the kernel of a packed leg takes."""
    others: list[object] = [] if leg.extra is None else [leg.extra]
    if leg.program is jumps.jump:
        others.append(_shapes_of(lattice.blank_batch, shapes))
    state = _state_shapes(leg.program, shapes)
    return state, np.int32(0), inputs, _STINT, *others


def zeros_on(device: jax.Device, like: jax.ShapeDtypeStruct) -> jax.Array:
    """Given only `device`, JAX would fill the array on its default device and then copy it over."""
    with jax.default_device(device):
        return jnp.zeros(like.shape, like.dtype, device=device)


class DeviceKernels:
    """It holds the compiled kernels, and the inputs of the batch that was last prepared."""

    _inputs: Packed[Inputs]
    _input_words: NDArray[np.int64]
    """The host's copy of their small arrays."""

    def __init__(self, shapes: Shapes, device: jax.Device) -> None:
        self.shapes, self.device = shapes, device
        self._zero = jax.device_put(np.int32(0), device)
        self._kernels: dict[Program, Compiled] = {}
        budget = _WORK_PER_CALL["cpu" if device.platform == "cpu" else "gpu"] // shapes.lanes
        self.most = min(max(budget // shapes.stride, 1) * shapes.stride, _MOST_PER_LANE)

    def allocate(self, program: Program) -> Packed[Any]:
        """Return zeroed memory for a program's state."""

        def zeros(like: jax.ShapeDtypeStruct) -> jax.Array:
            if self.device.platform == "cpu":  # That needs no compilation.
                return jax.device_put(np.zeros(like.shape, like.dtype), self.device)
            return zeros_on(self.device, like)

        return jax.tree.map(zeros, _state_shapes(program, self.shapes))

    def _request(self, leg: Leg) -> Future[Compiled]:
        example = functools.partial(example_arguments, leg, self.shapes, self._inputs)
        return compiling.request(leg.program, self.shapes, self.device, example)

    def prepare(self, inputs: Inputs, legs: Sequence[Leg]) -> list[Leg]:
        """Send a batch's inputs once for all its calls, and have its kernels compile side by side.

        Returns:
            The legs with their `extra` on the device.
        """
        bundle = packed(inputs, self.shapes.lanes)
        extras = {id(leg.extra): leg.extra for leg in legs if leg.extra is not None}
        packed_extras = {key: packed(extra, self.shapes.lanes) for key, extra in extras.items()}
        self._input_words = np.asarray(bundle.words)
        self._inputs, on_device = jax.device_put((bundle, packed_extras), self.device)
        legs = [leg._replace(extra=on_device.get(id(leg.extra))) for leg in legs]
        for leg in legs:
            if leg.program not in self._kernels:
                self._request(leg)
        return legs

    def change_streams(self, streams: NDArray[np.uint64]) -> None:
        """Go on to other filaments of the same kind. Their streams come first among the inputs."""
        words = np.concatenate([streams.view(np.int64), self._input_words[streams.size :]])
        self._inputs = dataclasses.replace(self._inputs, words=words)

    def _kernel(self, leg: Leg) -> Compiled:
        while True:
            stop_if_called_off()
            if leg.program in self._kernels:
                return self._kernels[leg.program]
            try:
                self._kernels[leg.program] = self._request(leg).result(timeout=0.2)
            except (TimeoutError, CancelledError):  # The latter is from another run's Ctrl-C.
                continue

    def run(
        self,
        leg: Leg,
        state: Packed[State],
        *others: Packed[lattice.Lattices],
        reached: Callable[[float], None],
        begins: bool,
        most: int | None = None,
    ) -> Packed[State]:
        """Call a leg's kernel until it is done, and return the state that it leaves.

        Args:
            leg: As `prepare` returned it.
            state: Its memory is reused, so it must not be read again.
            others: The lattice, for a program that only reads it.
            reached: It is told the lanes' mean time whenever there is more to do.
            begins: Whether the state is to start afresh.
            most: Sites, events or gaps per lane and call, if not the usual number.
        """
        rest = others if leg.extra is None else (leg.extra, *others)
        while True:
            words = np.array([leg.end, most or self.most, leg.buries, begins, leg.is_last])
            call: Packed[Stint] = Packed(words, [], _STINT.tree, _STINT.small)
            state, status = self._kernel(leg)(state, self._zero, self._inputs, call, *rest)
            done, too_short, time = np.asarray(status).tolist()
            if too_short:
                raise RingTooShortError
            if done:
                return state
            reached(time)
            begins = False
