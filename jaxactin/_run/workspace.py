"""Taking one batch of lanes through the kernels, from their seeds to their arrays."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._run import decode, spares
from jaxactin._run.batch import Batch, records_crossed
from jaxactin._run.decode import Arrays
from jaxactin._run.device_kernels import DeviceKernels, Leg
from jaxactin._run.legs import legs_of
from jaxactin._run.output import Output, counted_as
from jaxactin._run.schedule import Indices
from jaxactin._run.shapes import Bypass
from jaxactin._science.ends import Floats
from jaxactin.kernels import tally
from jaxactin.kernels.loops.packing import Packed
from jaxactin.kernels.programs import jumps, steps
from jaxactin.kernels.programs.jumps import Jumps
from jaxactin.kernels.programs.lattice import Lattices
from jaxactin.kernels.programs.ledger import LOGGED
from jaxactin.kernels.programs.state import Shapes


class EdgesTooManyError(Exception):
    """The log of edges had no room for them all."""


class Records(NamedTuple):
    arrays: Arrays
    """These are views of memory that the next batch takes back."""
    logs: Floats | None
    """What each pool has logged, over (pool, segment, `LOGGED`)."""


class _Uploaded(NamedTuple):
    """A batch whose inputs are on the device."""

    inputs: Batch
    bypass: Bypass
    lattice_legs: list[Leg]
    jumping_legs: list[Leg]
    """The one leg of `fronts`, or none."""


def memory_kind(output: Output, shapes: Shapes, device: jax.Device) -> Hashable:
    """Return what must be equal for one batch to reuse the memory of another."""
    # A run clears only the slots of its own records, so one with more would find leftovers.
    return shapes, device, output.method == "fronts", output.times.size


class Workspace:
    """Runs one batch after another in the same memory."""

    def __init__(self, output: Output, kernels: DeviceKernels) -> None:
        self.kernels = kernels
        self.kind = memory_kind(output, kernels.shapes, kernels.device)
        self._memory: tuple[Packed[Lattices], Packed[Jumps] | None] | None = spares.take(self.kind)
        self._last: _Uploaded | None = None

    def close(self) -> None:
        if self._memory is not None:
            spares.give(self.kind, self._memory)

    def _prepared(self, batch: Batch, bypass: Bypass) -> _Uploaded:
        """Send the inputs, or only their random streams if the last batch had all the rest."""
        last = self._last
        if (
            last is not None
            and last.bypass == bypass
            and batch.differs_only_in_streams(last.inputs)
        ):
            self.kernels.change_streams(batch.lanes.stream)
            return last
        legs = self.kernels.prepare(batch.inputs(), legs_of(batch, bypass))
        n_lattice = len(legs) - (legs[-1].program is jumps.jump)
        self._last = _Uploaded(batch, bypass, legs[:n_lattice], legs[n_lattice:])
        return self._last

    def run(
        self,
        batch: Batch,
        count: int,
        bypass: Bypass,
        reached: Callable[[float], None],
    ) -> Records:
        """Simulate the batch, of whose lanes the first `count` are real."""
        kernels, output = self.kernels, batch.plan.output
        prepared = self._prepared(batch, bypass)
        memory, self._memory = self._memory, None
        state, gaps = memory or (kernels.allocate(steps.step_exactly), None)
        seed_end = None
        for number, leg in enumerate(prepared.lattice_legs):
            state = kernels.run(leg, state, reached=reached, begins=number == 0)
            if output.lattices and seed_end is None and leg.buries:
                stack = state.unpacked().stack
                seed_end = np.asarray(stack.length - stack.height)[:count]
        for leg in prepared.jumping_legs:
            # A gap costs a reading for each record that its front lives through.
            most = max(kernels.most // (2 + 2 * records_crossed(batch.plan)), 1)
            gaps = gaps or kernels.allocate(jumps.jump)
            gaps = kernels.run(leg, gaps, state, reached=reached, begins=True, most=most)
        self._memory = state, gaps
        return Records(
            _arrays(output, batch.shapes, state, gaps, count, seed_end), _logs(batch, state, count)
        )


def _arrays(
    output: Output,
    shapes: Shapes,
    state: Packed[Lattices],
    gaps: Packed[Jumps] | None,
    count: int,
    seed_end: Indices | None,
) -> Arrays:
    """Read the records of the first `count` lanes, which the last kernel has left in its state."""
    tables = np.asarray((gaps or state).large[-1])[:, : output.times.size, :count]
    counts = dict(zip(tally.OBSERVED, tables.transpose(0, 2, 1), strict=False))
    if "bound" in output.wanted and "bound" not in counts:  # These lanes have no buffer.
        counts["bound"] = 0 * counts["length"]
    arrays = {name: counts[counted_as(name)] for name in output.variables}
    if output.edge_kinds:
        logs = [state.unpacked().table.edges, *([gaps.unpacked().sums.edges] if gaps else [])]
        logs = jax.tree.map(np.asarray, logs)
        if any(log.counts.max() > log.words[0].size for log in logs):
            raise EdgesTooManyError
        edges = decode.edges(logs, count, shapes.records)
        if output.islands:
            arrays |= decode.islands(edges, counts)
        if seed_end is not None:
            arrays["stack"] = decode.stacks(edges, counts["length"], seed_end, shapes.buffer)
    return arrays


def _logs(batch: Batch, state: Packed[Lattices], count: int) -> Floats | None:
    if not batch.shapes.pool_lanes:
        return None
    ledger = state.unpacked().ledger
    assert ledger is not None
    shape = count // batch.shapes.pool_lanes, len(batch.plan.schedule.methods) + 1, len(LOGGED)
    return np.array(np.asarray(ledger.log)[: np.prod(shape)]).reshape(shape)
