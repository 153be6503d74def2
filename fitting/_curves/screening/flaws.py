"""What screening finds, and the traces that are left without it."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from fitting._curves.binning import Trace
from fitting._curves.screening.seeds import first_arrivals

_LEAST_KEPT = 0.25
"""If screening would leave less than this share of the data, it is the model that is at fault."""


FlawKind = Literal["pauses", "breaks", "outliers", "flat_at_seed"]
"""These are also the keys under which a result lists them."""


class Flaw(NamedTuple):
    kind: FlawKind
    trace: int
    start: float
    stop: float
    cut: float = math.inf
    """From when the trace is left out. An outlier costs only its own frame."""


class Screening(NamedTuple):
    """The outcome for one file."""

    flaws: list[Flaw]
    would_cut_most: bool = False
    """Whether other flaws were found, but so many that they are not believed."""

    def adding(self, more: Sequence[Flaw], traces: Sequence[Trace]) -> "Screening":
        flaws = [*self.flaws, *more]
        left = sum(trace.time.size for trace in without(traces, flaws))
        if left < _LEAST_KEPT * sum(trace.time.size for trace in traces):
            return self._replace(would_cut_most=True)
        return self._replace(flaws=flaws)

    def end_for_all(self, traces: Sequence[Trace]) -> float:
        """Return the time after which the traces that are left would be a biased sample."""
        spoilt = {flaw.trace for flaw in self.flaws if flaw.kind in ("pauses", "breaks")}
        left = enumerate(without(traces, self.flaws))
        return first_arrivals([trace for number, trace in left if number not in spoilt])

    @property
    def cut_traces(self) -> set[int]:
        return {flaw.trace for flaw in self.flaws if flaw.kind != "outliers"}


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
