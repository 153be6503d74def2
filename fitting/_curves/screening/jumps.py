"""Finding outlying frames and breaks. This needs no model, so it comes before any fit."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fitting._curves.binning import Trace
from fitting._curves.screening.flaws import Flaw, without
from fitting._statistics import tails
from fitting._statistics.sources import Floats

_STANDARD_DEVIATIONS = 6
"""Normal noise goes this far once in a billion frames, and a tracker's tails are heavier."""
_WINDOW = 7
"""A running median of so many frames passes over up to three outliers in a row."""
_SPEED_WINDOW = 15
_FEWEST_FRAMES = 12


def _speeds(trace: Trace) -> Floats:
    """Return the local speed between each two frames, unmoved by a few jumps."""
    lag = 3  # Over one frame, the noise would swamp the speed.
    intervals = np.maximum(trace.time[lag:] - trace.time[:-lag], 1e-12)
    slopes = (trace.values[lag:] - trace.values[:-lag]) / intervals
    return ndimage.median_filter(np.pad(slopes, lag // 2, "edge"), _SPEED_WINDOW, mode="mirror")


def _excess_steps(trace: Trace) -> Floats:
    return np.diff(trace.values) - _speeds(trace) * np.diff(trace.time)


def find_jumps(traces: Sequence[Trace], *, are_alike: bool = True) -> list[Flaw]:
    """Find frames that lie far from their neighbours, and lasting jumps, which are breaks.

    What follows a break is left out, since the new end has other protomers than the model's.
    Unless the filaments `are_alike`, some may move far faster than most, as under a binder.
    """
    long_enough = {i: trace for i, trace in enumerate(traces) if trace.time.size >= _FEWEST_FRAMES}
    if not long_enough:
        return []
    steps = np.concatenate([_excess_steps(trace) for trace in long_enough.values()])
    # A high quantile holds even if most steps are zero, as with lengths in whole pixels.
    step_sd = np.quantile(abs(steps), 0.85) / tails.normal_at(0.075)
    step_sd = step_sd or float(np.sqrt(np.mean(steps**2)))
    # No sudden change of speed counts as a jump, as long as filaments are seen to move that fast.
    top_speeds = [abs(_speeds(trace)).max() for trace in long_enough.values()]
    top_speed = np.median(top_speeds) if are_alike else max(top_speeds)

    flaws = []
    for number, trace in long_enough.items():
        detrended = np.append(0, np.cumsum(_excess_steps(trace)))
        misses = detrended - ndimage.median_filter(detrended, _WINDOW, mode="mirror")
        intervals = np.pad(np.diff(trace.time), 1, "edge")
        reach = top_speed * np.maximum(intervals[1:], intervals[:-1])
        is_outlier = abs(misses) > _STANDARD_DEVIATIONS * step_sd / np.sqrt(2) + reach
        outliers = [Flaw("outliers", 0, time, time) for time in trace.time[is_outlier].tolist()]
        (trace,) = without([trace], outliers)
        cut = np.inf
        if trace.time.size >= _FEWEST_FRAMES:
            limit = _STANDARD_DEVIATIONS * step_sd + top_speed * np.diff(trace.time)
            for frame in np.flatnonzero(abs(_excess_steps(trace)) > limit)[:1]:
                before, cut = trace.time[frame : frame + 2].tolist()
                flaws.append(Flaw("breaks", number, before, cut, cut))
        flaws += [outlier._replace(trace=number) for outlier in outliers if outlier.start < cut]
    return flaws
