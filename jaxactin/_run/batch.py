"""Taking one batch of filaments through the kernels, from its seeds to its arrays."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._machine.compiling import Program
from jaxactin._run import decode, spares
from jaxactin._run.calls import Calls
from jaxactin._run.decode import Arrays
from jaxactin._run.inputs import front_growth
from jaxactin._run.plan import Plan
from jaxactin.kernels import tally
from jaxactin.kernels.loops.gpu import BETWEEN_WAITS
from jaxactin.kernels.programs import jumps, lattice
from jaxactin.kernels.programs.lattice import HEADROOM


class EdgesTooManyError(Exception):
    """The log of edges had no room for them all."""


class Phase(NamedTuple):
    program: Program
    end: int
    limit: float = math.inf
    buries: bool = False


def _buried(found: list[Phase]) -> list[Phase]:
    """The last phase steps exactly."""
    return [*found[:-1], found[-1]._replace(buries=True)]


def phases(plan: Plan, ring: int) -> list[Phase]:
    """The kernels that take a batch to the end of the last stretch, and leave it all buried."""
    found, end = [], 0
    for leaps, group in itertools.groupby(plan.stretches, lambda stretch: stretch.leaps):
        end += len(list(group))
        if not leaps:
            found.append(Phase(lattice.step_exactly, end))
            continue
        # Exact steps come before every leap, so this is a single stretch.
        stretch, off = plan.stretches[end - 1], plan.model.omega_off_atp
        if end == len(plan.stretches):
            return [*_buried(found), Phase(lattice.leap_past_ring, end)]
        duration = stretch.stop - plan.stretches[end - 2].stop
        least = (stretch.on_atp - off) * duration - 8 * math.sqrt((stretch.on_atp + off) * duration)
        deep = (least - (ring - HEADROOM)) // BETWEEN_WAITS * BETWEEN_WAITS
        if deep > 0:
            found = [*_buried(found), Phase(lattice.leap_past_ring, end, deep)]
        found.append(Phase(lattice.leap_into_ring, end))
    return _buried(found)


def programs(plan: Plan, ring: int) -> list[Program]:
    """Those that a run needs, the slowest to compile first."""
    last = [jumps.begin, jumps.observe] if plan.method == "fronts" else []
    slow: list[Program] = [jumps.jump] if plan.method == "fronts" else []
    slow += dict.fromkeys(phase.program for phase in phases(plan, ring))
    return [*slow, lattice.observe, lattice.begin, *last]


class Batches:
    """Runs one batch after another in the same memory."""

    def __init__(self, plan: Plan, calls: Calls) -> None:
        self.plan, self.calls = plan, calls
        self.phases = phases(plan, calls.shapes.ring)
        self._kind = calls.shapes, calls.device, plan.method == "fronts"
        self.memory: tuple[Any, Any] | None = spares.take(self._kind)

    def close(self) -> None:
        if self.memory is not None:
            spares.give(self._kind, self.memory)

    def run(self, first: int, count: int, reached: Callable[[float], None]) -> Arrays:
        """The arrays are views of memory that the next run takes back."""
        plan, calls, uses_fronts = self.plan, self.calls, self.plan.method == "fronts"
        memory, self.memory = self.memory, None
        batch, gaps = memory or (calls.allocate(lattice), calls.allocate(jumps) if uses_fronts else None)
        batch, seed_end = calls.once(lattice.begin, batch, np.int32(first)), None
        for program, end, limit, buries in self.phases:
            batch = calls.until_done(program, batch, end, reached, limit=limit, buries=buries)
            if plan.lattices and seed_end is None and buries:
                stack = batch.unpacked().stack
                seed_end = np.asarray(stack.length - stack.height)[:count]
        last = batch = calls.once(lattice.observe, batch)
        if uses_fronts:
            gaps = calls.once(jumps.begin, gaps, batch, calls.extra)
            gaps = calls.until_done(jumps.jump, gaps, 0, reached, most=self._gaps_per_call)
            last = gaps = calls.once(jumps.observe, gaps, batch)
        self.memory = batch, gaps

        tables = np.asarray(last.unpacked().found)[:, : plan.times.size, :count]
        found = dict(zip(tally.OBSERVED, tables.transpose(0, 2, 1), strict=False))
        if plan.edge_kinds:
            logs = [batch.unpacked().table.edges, *([gaps.unpacked().sums.edges] if gaps else [])]
            logs = jax.tree.map(np.asarray, logs)
            if any(log.counts.max() > log.words[0].size for log in logs):
                raise EdgesTooManyError
            edges = decode.edges(logs, count, plan.times.size)
            if plan.islands:
                found["island_length"] = decode.island_lengths(edges, found)
            if seed_end is not None:
                found["stack"] = decode.stacks(edges, found["length"], seed_end)
        return found

    @functools.cached_property
    def _gaps_per_call(self) -> int:
        """A gap costs a reading for each record that its front lives through."""
        plan = self.plan
        crossing = 1 / (
            float(front_growth(plan).candidate_hazard) * max(plan.model.omega_c, 1e-100)
        )
        ends = np.searchsorted(plan.times, plan.times + crossing)
        readings = (ends - np.arange(ends.size)).max()
        return max(self.calls.most // (2 + 2 * int(readings)), 1)
