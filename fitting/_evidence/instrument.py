"""What an instrument makes of the simulated records: its clock, its drift, bleaching and gain.

These all act after the simulation, so they and their derivatives cost no further runs.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fitting._evidence.binning import interpolation
from fitting._statistics.least_squares import Array
from jaxactin._internal import PROTOMER_NM


class Setting(NamedTuple):
    """A condition that is either exact, or `start` plus `unit` times a coordinate of the fit."""

    start: float
    axis: int | None = None
    unit: float = 0.0

    def at(self, x: Array) -> float:
        return self.start if self.axis is None else self.start + self.unit * x[self.axis]


@dataclass(frozen=True)
class Instrument:
    """How one file's numbers follow from its sample's predictions."""

    grid: Array
    """The times at which the signal is needed, on the file's own clock."""
    records: Array
    """The times that are simulated, on that clock at its stated start."""
    span: slice
    """Where their means lie among the predictions, over (channel, concentration, record)."""
    factor: float
    """Simulated units per unit of the file."""
    averaged: float
    """Filaments per trace."""
    weights: Sequence[Setting]
    """The brightness of each channel."""
    start_time: Setting
    stalls: Setting
    bleaching: Setting
    drift: Setting
    scale: Setting | None
    offset: float | None
    """These two are None if they are free. `Comparison` then solves for them directly."""
    corners: Sequence[int] = ()
    """The places of the records at which the signal turns sharply."""

    @functools.cached_property
    def own_axes(self) -> list[int]:
        """In the order of the last columns of `signal`."""
        settings = (*self.weights, self.start_time, self.stalls, self.bleaching, self.drift)
        return [s.axis for s in (*settings, self.scale or Setting(1)) if s.axis is not None]

    @functools.cached_property
    def _differences(self) -> tuple[Array, Array]:
        """The matrices that take the records to the slopes at each interval's start and end.

        No difference reaches across a corner, where it would make the curve overshoot.
        """
        identity, stretches = np.eye(self.records.size), []
        for first, last in itertools.pairwise([0, *self.corners, self.records.size - 1]):
            rows = slice(first, last + 1)
            stretches.append(np.gradient(identity[rows], self.records[rows], axis=0))
        return (
            np.concatenate([stretch[:-1] for stretch in stretches]),
            np.concatenate([stretch[1:] for stretch in stretches]),
        )

    @functools.cached_property
    def _intervals(self) -> Array:
        return np.diff(self.records)

    def _at_times(self, records: Array, times: Array) -> tuple[Array, Array]:
        """Interpolate by cubic Hermite, which is smooth in the clock. Also return the speed."""
        before, share = interpolation(self.records, times)
        u, width = share[:, None], self._intervals[before, None]
        first = records.take(before, axis=1)
        change = records.take(before + 1, axis=1) - first
        early, late = (width * (matrix[before] @ records) - change for matrix in self._differences)
        bend = early - u * (early + late)
        values = first + u * (change + (1 - u) * bend)
        change, early, late, bend = (part[..., :1] for part in (change, early, late, bend))
        return values, (change + (1 - 2 * u) * bend - u * (1 - u) * (early + late)) / width

    def signal(self, x: Array, means: Array, changes: Array) -> Array:
        """Return what the file would show, before any free scale or offset.

        It is over (concentration, time of the grid, column). The columns are the mean, its
        response to each column of `changes` in the predictions, and its derivative along each of
        `own_axes`.
        """
        stacked = np.column_stack([means[self.span], changes[self.span]])
        channels = stacked.reshape(len(self.weights), -1, self.records.size, stacked.shape[1])
        pairs = list(zip(self.weights, channels, strict=True))
        columns = [sum(weight.at(x) * channel for weight, channel in pairs)]
        columns += [w.unit * channel[..., :1] for w, channel in pairs if w.axis is not None]
        signal = np.concatenate(columns, axis=-1)

        elapsed = (self.grid - self.grid[0])[:, None]
        if self.records is not self.grid:
            delay = self.start_time.at(x) - self.start_time.start
            times = self.grid + delay - self.stalls.at(x) * elapsed[:, 0]
            signal, speed = self._at_times(signal, times)
            signal = _with_derivative(signal, self.start_time, speed)
            signal = _with_derivative(signal, self.stalls, -speed * elapsed)
        if self.bleaching != Setting(0):
            signal = signal * np.exp(-self.bleaching.at(x) * elapsed)
            signal = _with_derivative(signal, self.bleaching, -elapsed * signal[..., :1])
        if self.drift != Setting(0):
            drifted = np.broadcast_to(elapsed / PROTOMER_NM, signal[..., :1].shape)
            signal[..., :1] += self.drift.at(x) * drifted
            signal = _with_derivative(signal, self.drift, drifted)
        if self.scale is not None:
            signal = _with_derivative(self.scale.at(x) * signal, self.scale, signal[..., :1])
        return signal / self.factor

    @property
    def is_bulk(self) -> bool:
        return self.averaged == math.inf


def _with_derivative(signal: Array, setting: Setting, derivative: Array) -> Array:
    if setting.axis is None:
        return signal
    return np.concatenate([signal, setting.unit * derivative], axis=-1)
