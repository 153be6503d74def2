"""Taking one batch of filaments through the kernels, from its seeds to its arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxactin._machine.compiling import Program
from jaxactin._model import off_rates
from jaxactin._protocol import Protocol
from jaxactin._run import decode, spares
from jaxactin._run.calls import Calls, Phase
from jaxactin._run.decode import Arrays
from jaxactin._run.inputs import records_crossed
from jaxactin._run.plan import Plan
from jaxactin.kernels import tally
from jaxactin.kernels.loops.ring import HEADROOM
from jaxactin.kernels.programs import jumps, leaps, steps, washout
from jaxactin.kernels.programs.state import Shapes

_SHORTEST_WASHOUT = 256
"""Protomers that may leave. Fewer are not worth a kernel of their own."""


class EdgesTooManyError(Exception):
    """The log of edges had no room for them all."""


def _program(plan: Plan, number: int) -> Program:
    stretch = plan.stretches[number]
    if stretch.leaps:
        return leaps.leap_past_ring
    is_washout = isinstance(plan.supply, Protocol) and stretch.on_atp + stretch.on_adp == 0
    if is_washout and plan.durations[number] * max(off_rates(plan.model)) >= _SHORTEST_WASHOUT:
        return washout.wash_out
    return steps.step_exactly


def _sites_past_ring(plan: Plan, number: int, shapes: Shapes) -> float:
    """How many sites of a leap are sure to lie below all that the ring holds at its end."""
    on, off, duration = plan.on_rates[number], plan.model.omega_off_atp, plan.durations[number]
    least = (on - off) * duration - 8 * math.sqrt((on + off) * duration)
    return (least - (shapes.ring - HEADROOM)) // shapes.stride * shapes.stride


def phases(plan: Plan, shapes: Shapes) -> list[Phase]:
    """The kernels that take a batch from its seeds to the end of the last stretch."""
    found, last = [Phase(steps.step_exactly, 0)], len(plan.stretches)

    def step_to(end: int, *, buries: bool = False) -> None:
        if found[-1].program is steps.step_exactly:
            found.pop()
        found.append(Phase(steps.step_exactly, end, buries=buries))

    for number in range(last):
        program, end = _program(plan, number), number + 1
        if program is steps.step_exactly:
            step_to(end)
        elif program is washout.wash_out:
            found.append(Phase(program, end))
        elif end == last:
            step_to(number, buries=True)
            return [*found, Phase(program, end, is_last=True)]
        else:
            if (deep := _sites_past_ring(plan, number, shapes)) > 0:
                step_to(number, buries=True)
                found.append(Phase(program, end, deep))
            found.append(Phase(leaps.leap_into_ring, end))
    step_to(last, buries=True)
    return [*found[:-1], found[-1]._replace(is_last=True)]


class Batches:
    """Runs one batch after another in the same memory."""

    def __init__(self, plan: Plan, calls: Calls) -> None:
        self.plan, self.calls = plan, calls
        self.phases = phases(plan, calls.shapes)
        calls.prepare([jumps.jump] * (plan.method == "fronts") + [p.program for p in self.phases])
        # A run clears only the slots of its own records, so one with more would find leftovers.
        self._kind = calls.shapes, calls.device, plan.method == "fronts", plan.times.size
        self.memory: tuple[Any, Any] | None = spares.take(self._kind)

    def close(self) -> None:
        if self.memory is not None:
            spares.give(self._kind, self.memory)

    def run(self, first: int, count: int, reached: Callable[[float], None]) -> Arrays:
        """The arrays are views of memory that the next run takes back."""
        plan, calls = self.plan, self.calls
        memory, self.memory = self.memory, None
        batch, gaps = memory or (calls.allocate(steps.step_exactly), None)
        seed_end = None
        for phase in self.phases:
            batch, first = calls.run(phase, batch, reached=reached, first=first), -1
            if plan.lattices and seed_end is None and phase.buries:
                stack = batch.unpacked().stack
                seed_end = np.asarray(stack.length - stack.height)[:count]
        if plan.method == "fronts":
            phase, gaps = Phase(jumps.jump, 0), gaps or calls.allocate(jumps.jump)
            most = self._gaps_per_call
            gaps = calls.run(phase, gaps, calls.extra, batch, reached=reached, first=0, most=most)
        self.memory = batch, gaps

        tables = np.asarray((gaps or batch).large[-1])[:, : plan.times.size, :count]
        found = dict(zip(tally.OBSERVED, tables.transpose(0, 2, 1), strict=False))
        if plan.edge_kinds:
            logs = [batch.unpacked().table.edges, *([gaps.unpacked().sums.edges] if gaps else [])]
            logs = jax.tree.map(np.asarray, logs)
            if any(log.counts.max() > log.words[0].size for log in logs):
                raise EdgesTooManyError
            edges = decode.edges(logs, count, plan.times.size)
            if plan.islands:
                found |= decode.islands(edges, found)
            if seed_end is not None:
                found["stack"] = decode.stacks(edges, found["length"], seed_end)
        return found

    @functools.cached_property
    def _gaps_per_call(self) -> int:
        """A gap costs a reading for each record that its front lives through."""
        return max(self.calls.most // (2 + 2 * records_crossed(self.plan)), 1)
