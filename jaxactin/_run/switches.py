"""Drawing ahead when a binder first takes each end and lets go of it.

A batch waits for its busiest lane, and an end that is capped early has next to nothing to do. The
binder's history does not depend on the filament's, so its first switches can be drawn here, and
ends of like work put side by side. Each switch then begins a segment, whose rates bring it about at
once. After the last of them, the kernel draws the switches as it draws any event.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxactin._run.joining import extended
from jaxactin._run.plan import Plan
from jaxactin._run.schedule import EXACT, Indices
from jaxactin._run.streams import splitmix
from jaxactin._science.ends import Floats

_N_DRAWN = 4
_N_CUTS = _N_DRAWN + 1
"""The last switch has a segment of no duration to itself."""
_STREAM = -2
"""Otherwise only `fronts` uses this stream, and it takes no binder."""
_AT_ONCE = 1e30


def _times(plan: Plan) -> Floats:
    """Return when each lane's first switches come, or infinity for those after its end."""
    assert plan.phases is not None
    lanes, buffer = plan.lanes, plan.phases.buffer
    end, starts = plan.end[lanes.variant], plan.phases.start[0]
    stream, times = splitmix(lanes.stream, _STREAM), [lanes.birth]
    for number in range(_N_DRAWN):
        rates = buffer.unbinding if number % 2 else buffer.binding
        left = -np.log(((splitmix(stream, number) >> 11) + 0.5) * 2.0**-53)
        time = np.full(left.shape, np.inf)
        for phase, (start, stop) in enumerate(zip(starts, [*starts[1:], np.inf], strict=True)):
            rate, begin = rates[lanes.variant, phase], np.maximum(start, times[-1])
            integrated = rate * np.maximum(np.minimum(stop, end) - begin, 0)
            falls_here = (left > 0) & (left <= integrated)
            time[falls_here] = begin[falls_here] + left[falls_here] / rate[falls_here]
            left = left - integrated
        times.append(time)
    return np.column_stack(times[1:])


def drawn_ahead(plan: Plan) -> Plan:
    """Return the plan with the switches of any binder, and with its busiest lanes first."""
    if plan.phases is None or not plan.phases.may_be_bound.any():
        return plan
    times, variant, schedule = _times(plan), plan.lanes.variant, plan.schedule
    reached = np.minimum(times, plan.end[variant, None])
    bound_share = (reached[:, 1::2] - reached[:, ::2]).sum(axis=1) / plan.end[variant].clip(1e-300)
    change = (plan.phases.buffer.on_factor[variant, -1] - 1) * bound_share
    order = np.argsort(-schedule.effort(plan.rates)[variant] * (1 + change), kind="stable")
    return replace(
        plan,
        schedule=extended(schedule, schedule.methods + (EXACT,) * _N_CUTS),
        lanes=plan.lanes.at(order),
        switches=times[order],
    )


class Cuts(NamedTuple):
    """The segments of some lanes, cut at their switches. Arrays are over (lane, segment)."""

    stop: Floats
    source: Indices
    """The segment of the schedule that each is a part of."""
    n_passed: Indices

    @classmethod
    def of(cls, stops: Floats, switches: Floats) -> "Cuts":
        """Every leap comes before the first binder, so its segment keeps its number."""
        n_own = stops.shape[1] - _N_CUTS
        every = np.hstack([stops[:, :n_own], switches, switches[:, -1:]])
        order = np.argsort(every, axis=1, kind="stable")
        stop, is_own = np.take_along_axis(every, order, axis=1), order < n_own
        is_switch = ~is_own & (stop < np.inf)
        source, n_passed = (np.cumsum(flags, axis=1) - flags for flags in (is_own, is_switch))
        return cls(np.minimum(stop, stops[:, -1:]), source, n_passed)

    def of_parts(self, by_segment: Floats) -> Floats:
        return np.take_along_axis(by_segment, self.source, axis=1)

    def switching(self, binding: Floats, unbinding: Floats) -> tuple[Any, Any]:
        """Return the rates that hold each end in the state that has been drawn for it."""
        is_drawn, is_bound = self.n_passed < _N_CUTS, self.n_passed % 2 == 1
        return (
            np.where(is_drawn, _AT_ONCE * is_bound, binding),
            np.where(is_drawn, _AT_ONCE * ~is_bound, unbinding),
        )
