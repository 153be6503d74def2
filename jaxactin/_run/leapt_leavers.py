"""Counting the protomers that are cleaved and then leave, during a leap, which draws none of them.

Each adds one to `n_cleaved` and to `n_released`, and changes nothing else. They are rare, about one
in a thousand at the most, so they are drawn here as a Poisson process and not in the kernels.
"""

import numpy as np

from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan
from jaxactin._run.streams import splitmix

_COUNTS = ("n_cleaved", "n_released")
_FIRST_STREAM = -3
"""The kernels use a lane's streams from -2 upward."""


def _add_segment(counts: list[np.ndarray], plan: Plan, number: int) -> None:
    schedule, lanes, times = plan.schedule, plan.lanes, plan.output.times
    rate = schedule.leap.cleaved_leavers[:, number]
    if not rate.any():
        return
    stream = splitmix(lanes.stream, _FIRST_STREAM - number)
    # Nearly every lane has none, which its first word shows without a logarithm.
    chance_of_none = np.exp(-rate * schedule.durations[:, number]) * (1 - 1e-9)
    least_word = (2.0**64 * chance_of_none).astype(np.uint64)
    least_word = least_word if rate.size == 1 else least_word[lanes.variant]
    waiting = np.flatnonzero(splitmix(stream, 0) >= least_word)
    waiting = waiting[rate[lanes.variant[waiting]] > 0]
    variant, stream = lanes.variant[waiting], stream[waiting]
    time, stop = schedule.start[variant, number], schedule.stop[variant, number]
    rate, rows, drawn = rate[variant], lanes.row[waiting], 0
    # Lanes draw in rounds of fixed sizes, so that none depends on how many others there are.
    width = 1
    while rows.size:
        words = splitmix(stream[:, None], drawn + np.arange(width))
        waits = -np.log(((words >> 11) + 0.5) * 2.0**-53) / rate[:, None]
        arrivals = time[:, None] + np.cumsum(waits, axis=1)
        lane, draw = np.nonzero(arrivals <= stop[:, None])
        if lane.size:
            slots = np.searchsorted(times, arrivals[lane, draw])
            touched, place = np.unique(lane, return_inverse=True)
            steps = np.bincount(place * times.size + slots, minlength=touched.size * times.size)
            added = np.cumsum(steps.reshape(touched.size, -1), axis=1)
            for count in counts:
                count[rows[touched]] += added
        goes_on = arrivals[:, -1] <= stop
        time, stop, rate, rows, stream = (
            values[goes_on] for values in (arrivals[:, -1], stop, rate, rows, stream)
        )
        drawn, width = drawn + width, min(3 * width, 1024)


def add_to(arrays: Arrays, plan: Plan) -> None:
    """Add the plan's leavers to the arrays, whose rows are those of all lanes."""
    counts = [arrays[name] for name in _COUNTS if name in arrays]
    for number in np.flatnonzero(plan.schedule.is_leap).tolist() if counts else ():
        _add_segment(counts, plan, number)
