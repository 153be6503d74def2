"""The order of the kernels that take a batch from its seeds to its last record."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxactin._run.batch import Batch
from jaxactin._run.device_kernels import Leg
from jaxactin._run.schedule import EXACT, LEAP, WASHOUT
from jaxactin._run.shapes import Bypass
from jaxactin.kernels import tally
from jaxactin.kernels.programs import jumps, leaps, steps, washout

_FEWEST_DEEP_SITES = 192
"""Fewer are not worth emptying the ring for."""


def _leap_legs(batch: Batch, number: int, bypass: Bypass) -> Iterator[Leg]:
    """Yield the legs of one leap. Sites that are sure to stay bypass the ring."""
    plan = batch.plan
    depth = plan.depth[batch.variant]
    if bypass is Bypass.BELOW_RING or plan.in_pool:
        depth = np.maximum(depth, batch.shapes.ring)
    leap, n_deep = batch.leap(number, depth)
    if bypass is Bypass.NONE or batch.shapes.tallies_buffer:  # Only burial follows the phosphate.
        n_deep = 0
    elif number + 1 == len(plan.schedule.methods):
        everything = leap._replace(deep_until=np.inf + leap.stop)
        needs_all = batch.shapes.clocks == tally.RELEASES  # The two are then the same kernel.
        program = leaps.leap_past_ring if needs_all else leaps.leap_to_end
        yield Leg(program, number + 1, everything, is_last=True)
        return
    if _FEWEST_DEEP_SITES <= n_deep < np.inf:
        yield Leg(leaps.leap_past_ring, number + 1, leap)
    yield Leg(leaps.leap_into_ring, number + 1, leap)


def legs_of(batch: Batch, bypass: Bypass) -> list[Leg]:
    """Return the kernels that take a batch from its seeds to its last record."""
    stepping = Leg(steps.step_exactly, 0)
    if batch.shapes.pool_lanes:
        stepping = Leg(steps.share_pools, 0, batch.sharing())
    legs, end = [stepping], 0

    def step_to(end: int, *, buries: bool = False, is_last: bool = False) -> None:
        if legs[-1].program is stepping.program:
            legs.pop()
        legs.append(stepping._replace(end=end, buries=buries, is_last=is_last))

    # Lanes that have joined a longer plan have nothing to do in its last segments.
    schedule = batch.plan.schedule
    stops = schedule.stop[np.atleast_1d(batch.variant)]
    n_used = 1 + (stops < stops[:, -1:]).sum(axis=1).max()
    methods = [
        method if number < n_used else EXACT for number, method in enumerate(schedule.methods)
    ]
    for method, run in itertools.groupby(methods):
        start, end = end, end + len(list(run))
        if method == WASHOUT:
            legs += [Leg(washout.wash_out, number + 1) for number in range(start, end)]
        elif method == LEAP:
            for number in range(start, end):
                for leg in _leap_legs(batch, number, bypass):
                    if leg.program is not leaps.leap_into_ring:
                        step_to(number, buries=True)
                    legs.append(leg)
        else:
            step_to(end)
    if not legs[-1].is_last:
        step_to(end, buries=True, is_last=True)
    if batch.plan.output.method == "fronts":
        legs.append(Leg(jumps.jump, 0, batch.growth()))
    return legs
