"""What screening finds, and the traces that are left without it."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fitting._evidence.binning import Trace

_LEAST_KEPT = 0.25
"""If screening would leave less than this share of the data, it is the model that is at fault."""


class Flaw(NamedTuple):
    kind: Literal["outliers", "breaks", "pauses", "flat_at_seed"]
    """It is also the key under which a result lists these."""
    trace: int
    start: float
    stop: float
    cut: float = math.inf
    """From when the trace is left out. An outlier costs only its own frame."""


def without(traces: Sequence[Trace], flaws: Sequence[Flaw]) -> list[Trace]:
    """Return every trace without its flaws, even one of which nothing is left."""
    kept = list(traces)
    for flaw in flaws:
        trace = kept[flaw.trace]
        if flaw.kind == "outliers":
            kept[flaw.trace] = trace.where(trace.time != flaw.start)
        else:
            kept[flaw.trace] = trace.before(flaw.cut)
    return kept


def leaves_enough(traces: Sequence[Trace], flaws: Sequence[Flaw]) -> bool:
    left = np.sum([trace.time.size for trace in without(traces, flaws)])
    return bool(left >= _LEAST_KEPT * sum(trace.time.size for trace in traces))
