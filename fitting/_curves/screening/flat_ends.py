"""A first guess at the traces that end flat, which needs no model."""

from collections.abc import Sequence

import numpy as np

from fitting._curves.binning import Trace
from fitting._curves.screening.flaws import Flaw

_FEWEST_FLAT_FRAMES = 8
_LEAST_FALL = 10
"""In standard deviations of the noise, by which a trace must have shrunk before it goes flat."""
_FASTEST_CREEP = 0.15
"""As a share of the speed just before."""


def _flat_end(trace: Trace) -> int | None:
    """Return the frame from which a trace that was shrinking stays level, if there is one."""
    values, time = trace.values, trace.time
    if values.size < 3 * _FEWEST_FLAT_FRAMES:
        return None
    # Second differences are free of the trend, and have six times the variance of one frame.
    noise = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6)
    level = np.median(values[-_FEWEST_FLAT_FRAMES:])
    above = np.flatnonzero(values > level + _LEAST_FALL * noise)
    if not above.size:
        return None
    arrivals = np.flatnonzero(values[above[-1] :] < level + noise)
    if not arrivals.size:  # The trace ends above its last few frames, so it is still growing.
        return None
    first = int(above[-1] + arrivals[0])
    if values.size - first < _FEWEST_FLAT_FRAMES or time[first] in (time[above[-1]], time[-1]):
        return None
    speed = (values[above[-1]] - level) / (time[first] - time[above[-1]])
    creep = np.polyfit(time[first:] - time[first], values[first:], 1)[0]
    return first if abs(creep) < _FASTEST_CREEP * speed else None


def guess_flat_ends(traces: Sequence[Trace]) -> list[Flaw]:
    flaws = []
    for number, trace in enumerate(traces):
        if (first := _flat_end(trace)) is not None:
            start, stop, cut = trace.time[[first, -1, max(first - 2, 0)]].tolist()
            flaws.append(Flaw("flat_at_seed", number, start, stop, cut))
    return flaws
