"""Finding when traces begin to end because their filaments have shrunk to their seeds.

The fastest get there first. The mean of the rest is then too slow, so all are cut from that time.
"""

import math
from collections.abc import Sequence

import numpy as np

from fitting._curves.binning import Trace


def first_arrivals(traces: Sequence[Trace]) -> float:
    """Return the time by which a tenth have ended, or infinity if the ends look like chance.

    A trace that is lost by chance has shrunk the farther, the longer it has lasted. One that ends
    at its seed has shrunk by what it had grown, however long that took.
    """
    traces = [trace for trace in traces if trace.time.size >= 12]
    ends = np.array([trace.time[-1] for trace in traces])
    if len(traces) < 4 or not np.ptp(ends):
        return math.inf
    falls = [np.max(trace.values) - np.mean(trace.values[-2:]) for trace in traces]
    speed = -np.median([np.polyfit(t.time[-20:], t.values[-20:], 1)[0] for t in traces])
    if speed <= 0 or np.polyfit(ends, falls, 1)[0] > 0.8 * speed:
        return math.inf
    return float(np.quantile(ends, 0.1, method="higher"))
