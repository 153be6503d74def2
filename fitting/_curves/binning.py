"""Traces as means over bins of time, which are linear in a simulation's records.

A few dozen means hold nearly all that a trace says of the rates, and their covariance can be
simulated well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._statistics.sources import Floats

_MOST_RECORDS = 250
"""Records cost simulation time, and a smooth curve is interpolated well between so many."""


class Trace(NamedTuple):
    label: str
    time: Floats
    values: Floats
    errors: Floats | None
    level: int
    """Which of the file's concentrations it had."""

    @property
    def variances(self) -> Floats:
        """The squares of the stated errors, or else ones."""
        return np.ones(self.time.size) if self.errors is None else self.errors**2

    def where(self, kept: NDArray[np.bool_]) -> "Trace":
        errors = None if self.errors is None else self.errors[kept]
        return self._replace(time=self.time[kept], values=self.values[kept], errors=errors)

    def before(self, time: float) -> "Trace":
        return self.where(self.time < time)


class Bins(NamedTuple):
    """Over (trace, bin). A bin without points has zeros throughout."""

    operator: Floats
    """From the records to each mean, along a last axis."""
    means: Floats
    noise: Floats
    """A mean's variance if each point has its stated error, or else an error of 1."""
    filled: NDArray[np.bool_]
    grid: Floats

    def diagonal(self, variances: Floats) -> Floats:
        """Return variances over (trace, bin) as covariances over (trace, bin, bin)."""
        return variances[..., None] * np.eye(self.filled.shape[1])


def _dense_early(times: Floats, count: int, power: float) -> Floats:
    """Pick some of the times, with the first and the last. Most happens early in a curve."""
    if times.size <= count:
        return times
    ranks = np.linspace(0, 1, count) ** power * (times.size - count) + np.arange(count)
    return times[np.round(ranks).astype(int)]


def distinct_times(traces: Sequence[Trace]) -> Floats:
    return np.unique(np.concatenate([trace.time for trace in traces]))


def record_times(traces: Sequence[Trace], corners: Sequence[float]) -> Floats:
    """Return the traces' own times, or if those are many, some and the protocol's corners."""
    times = distinct_times(traces)
    if times.size <= _MOST_RECORDS:
        return times
    # By rank to follow dense stretches, and evenly to follow sparse ones.
    chosen = [_dense_early(times, 170, 2), np.linspace(times[0], times[-1], 70)]
    return np.unique(np.concatenate([*chosen, np.clip(corners, times[0], times[-1])]))


def interpolation(grid: Floats, times: Floats) -> tuple[NDArray[np.int64], Floats]:
    """Return the record before each time, and the weight of the one after."""
    place = np.interp(times, grid, np.arange(grid.size))
    before = np.clip(place.astype(int), 0, max(grid.size - 2, 0))
    return before, place - before


def binned(traces: Sequence[Trace], grid: Floats, most: int) -> Bins:
    times = distinct_times(traces)
    starts = times if times.size <= most else _dense_early(times, most + 1, 1.5)[:-1]
    shape = len(traces), starts.size
    operator, means, weights = np.zeros((*shape, grid.size)), np.zeros(shape), np.zeros(shape)
    for i, trace in enumerate(traces):
        bin_of_point = np.searchsorted(starts, trace.time, side="right") - 1
        weight = 1 / trace.variances
        before, share = interpolation(grid, trace.time)
        for step, part in ((0, 1 - share), (min(grid.size - 1, 1), share)):
            flat = np.bincount(
                bin_of_point * grid.size + before + step, weight * part, operator[i].size
            )
            operator[i] += flat.reshape(starts.size, -1)
        means[i] = np.bincount(bin_of_point, weight * trace.values, starts.size)
        weights[i] = np.bincount(bin_of_point, weight, starts.size)
    noise = np.divide(1, weights, out=np.zeros(shape), where=weights > 0)
    return Bins(operator * noise[..., None], means * noise, noise, weights > 0, grid)
