"""Lengthening schedules, so that variants with different ones can share a plan."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxactin._run.schedule import WASHOUT, Indices, Schedule
from jaxactin._science.ends import Floats
from jaxactin._science.regimes import LeapRates

_FEWEST_IN_A_PLAN = 100
"""Filaments. Fewer would leave much of a batch idle."""


def extended(schedule: Schedule, methods: tuple[int, ...]) -> Schedule:
    """Add segments of no duration at the end, which changes no history."""

    def padded(values: Floats, value: Any) -> Floats:
        padding = np.broadcast_to(value, (len(values), len(methods) - values.shape[1]))
        return np.hstack([values, padding])

    return Schedule(
        methods,
        schedule.birth,
        padded(schedule.stop, schedule.stop[:, -1:]),
        padded(schedule.on_atp, 1e-6),
        padded(schedule.on_adp, 0),
        LeapRates(*(padded(rate, 0) for rate in schedule.leap)),
        padded(schedule.slowing, 0),
    )


def gathered(
    schedules: Iterable[tuple[Indices, Schedule]], sizes: Indices
) -> Iterator[tuple[Indices, Schedule]]:
    """Let variants that are too few to fill a batch join some whose methods go on for longer.

    `sizes` are the variants' numbers of filaments.
    """
    waiting = sorted(schedules, key=lambda pair: len(pair[1].methods))
    while waiting:
        group = [waiting.pop(0)]
        for other in list(waiting):
            methods, longer = group[-1][1].methods, other[1].methods
            is_few = sizes[group[-1][0]].sum() < _FEWEST_IN_A_PLAN
            if (
                is_few
                and longer[: len(methods)] == methods
                and WASHOUT not in longer[len(methods) :]
            ):
                group.append(other)
                waiting = [pair for pair in waiting if pair is not other]
        if len(group) == 1:
            yield group[0]
            continue
        variants, parts = zip(*group, strict=True)
        methods = parts[-1].methods
        birth, stop, on_atp, on_adp, leap, slowing = zip(
            *(extended(part, methods)[1:] for part in parts), strict=True
        )
        leaps = LeapRates(*map(np.concatenate, zip(*leap, strict=True)))
        birth, stop, on_atp, on_adp, slowing = map(
            np.concatenate, (birth, stop, on_atp, on_adp, slowing)
        )
        yield (
            np.concatenate(variants),
            Schedule(methods, birth, stop, on_atp, on_adp, leaps, slowing),
        )
