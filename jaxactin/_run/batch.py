"""Taking one batch of filaments through the kernels, from its seeds to its arrays."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._machine.compiling import Program
from jaxactin._run import decode
from jaxactin._run.calls import Calls
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan
from jaxactin.kernels.loops.gpu import BETWEEN_WAITS
from jaxactin.kernels.programs import jumps, lattice
from jaxactin.kernels.programs.lattice import HEADROOM, Batch


class EdgesTooManyError(Exception):
    """The log of edges had no room for them all."""


class Phase(NamedTuple):
    program: Program
    end: int
    limit: float = math.inf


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
            return [*found, Phase(lattice.bury_all, end), Phase(lattice.leap_past_ring, end)]
        duration = stretch.stop - plan.stretches[end - 2].stop
        least = (stretch.on_atp - off) * duration - 8 * math.sqrt((stretch.on_atp + off) * duration)
        deep = (least - (ring - HEADROOM)) // BETWEEN_WAITS * BETWEEN_WAITS
        if deep > 0:
            found += [Phase(lattice.bury_all, end), Phase(lattice.leap_past_ring, end, deep)]
        found.append(Phase(lattice.leap_into_ring, end))
    return [*found, Phase(lattice.bury_all, end)]


def programs(plan: Plan, ring: int) -> list[Program]:
    """Those that a run needs, the slowest to compile first."""
    last = [jumps.begin, jumps.observe] if plan.method == "fronts" else [lattice.observe]
    slow: list[Program] = [jumps.jump] if plan.method == "fronts" else []
    slow += dict.fromkeys(phase.program for phase in phases(plan, ring))
    return [*slow, lattice.allocate, lattice.begin, *last]


class Batches:
    """Runs one batch after another in the same memory."""

    def __init__(self, plan: Plan, calls: Calls) -> None:
        self.plan, self.calls = plan, calls
        self.phases = phases(plan, calls.shapes.ring)
        self.memory: Batch | None = None

    def run(self, first: int, count: int, reached: Callable[[float], None]) -> Arrays:
        plan, calls = self.plan, self.calls
        batch, self.memory = self.memory or calls.once(lattice.allocate, None), None
        batch = calls.once(lattice.begin, batch, calls.inputs, np.int32(first))
        seed_end = None
        for program, end, limit in self.phases:
            if plan.lattices and seed_end is None and program is lattice.bury_all:
                seed_end = (np.array(batch.stack.length) - np.array(batch.stack.height))[:count]
            batch = calls.until_done(program, batch, end, reached, limit=limit)
        logs = [batch.table.edges]
        if plan.method == "fronts":
            state = calls.once(jumps.begin, None, batch, calls.extra)
            state = calls.until_done(jumps.jump, state, 0, reached, most=self._gaps_per_call())
            tables = calls.once(jumps.observe, None, calls.inputs, batch.table, state.sums)
            logs.append(state.sums.edges)
        else:
            tables = calls.once(lattice.observe, None, calls.inputs, batch.table)
        found = {name: np.asarray(tables[name])[: plan.times.size, :count].T for name in tables}
        if plan.edge_kinds:
            logs = jax.tree.map(np.asarray, logs)
            if any(log.counts.max() > log.words[0].size for log in logs):
                raise EdgesTooManyError
            edges = decode.edges(logs, count)
            if plan.islands:
                found["island_length"] = decode.island_lengths(edges, found)
            if seed_end is not None:
                found["stack"] = decode.stacks(edges, found["length"], seed_end)
        self.memory = batch
        return found

    def _gaps_per_call(self) -> int:
        """A gap costs a reading for each record that its front lives through."""
        plan = self.plan
        crossing = 1 / (float(self.calls.extra.candidate_hazard) * max(plan.model.omega_c, 1e-100))
        ends = np.searchsorted(plan.times, plan.times + crossing)
        readings = (ends - np.arange(ends.size)).max()
        return max(self.calls.most // (2 + 2 * int(readings)), 1)
