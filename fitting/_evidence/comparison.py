"""Laying a simulation over the traces of one file: measured = scale × signal + offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._evidence.binning import Trace, binned, interpolation
from fitting._evidence.pauses import Pause
from fitting._solving.blocks import Block
from fitting._solving.optimize import Vector
from fitting._solving.surface import Surface


class Instrument(NamedTuple):
    """How the file's numbers follow from the simulated signal."""

    factor: float
    """Simulated units per unit of the file."""
    scale: float | None
    offset: float | None
    """None if free."""
    averaged: float
    """Filaments per trace."""
    finds_pauses: bool


class Clock(NamedTuple):
    """A free start time. The simulation's records are then moved along under the traces."""

    axis: int
    seconds: float
    """Per unit of the coordinate."""
    records: Vector
    """On the traces' own clock, at a coordinate of zero."""


class Comparison(Block):
    """It weighs by the stated errors alone, until it is given a covariance."""

    predict: Surface

    def __init__(
        self,
        traces: Sequence[Trace],
        grid: Vector,
        instrument: Instrument,
        clock: Clock | None,
        surface: Surface,
        place: tuple[slice, int],
    ) -> None:
        self.all_traces, self.grid, self.instrument, self.clock = traces, grid, instrument, clock
        self.predict, (self._span, self.request) = surface, place
        self.pauses: list[Pause] = []
        self.use_errors = traces[0].errors is not None
        self.rebin()

    def rebin(self) -> None:
        cuts = {pause.trace: pause.cut for pause in self.pauses}
        kept = (trace.before(cuts.get(i, math.inf)) for i, trace in enumerate(self.all_traces))
        self.traces = [trace for trace in kept if trace.time.size]
        most = 24 if self.instrument.averaged < math.inf else 48
        self.bins = binned(self.traces, self.grid, 64 if self.use_errors else most, self.use_errors)
        self._weigh(self._diagonal(self.bins.noise))

    def _diagonal(self, variances: Vector) -> Vector:
        return np.where(self.bins.filled, variances, 1)[..., None] * np.eye(variances.shape[1])

    def _weigh(self, covariance: Vector) -> None:
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._operator = self._whitener @ self.bins.operator
        self._ones = (self._whitener @ self.bins.filled[..., None].astype(float))[..., 0]
        self._data = (self._whitener @ self.bins.means[..., None])[..., 0]

    def _moved(self, x: Vector, by: float = 0) -> Vector:
        """From the simulation's records to the grid."""
        if self.clock is None:
            return np.eye(self.grid.size)
        shift = (x[self.clock.axis] + by) * self.clock.seconds
        before, share = interpolation(self.clock.records, self.grid + shift)
        unit = np.eye(self.clock.records.size)
        return unit[before] * (1 - share[:, None]) + unit[before + 1] * share[:, None]

    def signal(self, x: Vector, values: Vector, jacobian: Vector) -> Vector:
        """Over (concentration, record, column), where the Jacobian follows the mean."""
        own = np.column_stack([values[self._span], jacobian[self._span]]) / self.instrument.factor
        if self.clock is None:
            return own.reshape(-1, self.grid.size, own.shape[1])
        own = own.reshape(-1, self.clock.records.size, own.shape[1])
        moved = self._moved(x) @ own
        slope = (self._moved(x, 0.1) - self._moved(x, -0.1)) / 0.2
        moved[..., 1 + self.clock.axis] = own[..., 0] @ slope.T
        return moved

    def _through(self, operator: Vector, signal: Vector) -> Vector:
        return operator @ (signal[0] if len(signal) == 1 else signal[self.bins.levels])

    def _without_offsets(self, columns: Vector) -> Vector:
        if self.instrument.offset is not None:
            return columns
        ones = self._ones[..., None]
        return columns - ones * (ones * columns).sum(1, keepdims=True) / (ones**2).sum(1)[:, None]

    def linear_terms(self, signal: Vector) -> tuple[float, Vector]:
        """The scale and each trace's offset, by least squares if they are free."""
        shape, (_, scale, offset, *_) = (
            self._through(self._operator, signal[..., :1]),
            self.instrument,
        )
        data = (self._data - (offset or 0) * self._ones)[..., None]
        if scale is None:
            free = self._without_offsets(shape)
            scale = float((free * data).sum() / max((free**2).sum(), 1e-300))
        if offset is not None:
            return scale, np.full(len(self.traces), offset)
        left = (data - scale * shape)[..., 0]
        return scale, (left * self._ones).sum(1) / (self._ones**2).sum(1)

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        signal = self.signal(x, values, jacobian)
        scale, offsets = self.linear_terms(signal)
        columns = self._through(self._operator, signal)
        residuals = scale * columns[..., 0] + offsets[:, None] * self._ones - self._data
        columns = self._without_offsets(columns).reshape(residuals.size, -1)
        shape, slopes = columns[:, 0], scale * columns[:, 1:]
        if self.instrument.scale is None:
            slopes = slopes - np.outer(shape, shape @ slopes) / (shape @ shape + 1e-300)
        return residuals.ravel(), slopes

    def linear_influence(self, x: Vector) -> dict[str, tuple[Vector, Vector]]:
        """How a free scale and the mean free offset follow from the data, and from `x`."""
        signal = self.signal(x, *self.predict(x))
        scale, columns = self.linear_terms(signal)[0], self._through(self._operator, signal)
        columns, found = columns.reshape(-1, 1 + x.size), dict[str, Vector]()
        if self.instrument.scale is None:
            shape = self._without_offsets(columns[:, :1].reshape(*self._ones.shape, 1)).ravel()
            found["scale"] = shape / (shape @ shape + 1e-300)
        if self.instrument.offset is None:
            mean = (self._ones / (self._ones**2).sum(1, keepdims=True)).ravel() / len(self.traces)
            found["offset"] = mean - (mean @ columns[:, 0]) * found.get("scale", 0)
        return {name: (own, -scale * own @ columns[:, 1:]) for name, own in found.items()}

    def fitted(self, signal: Vector, count: int | None = None) -> list[Vector]:
        """At the points of so many traces."""
        scale, offsets = self.linear_terms(signal)
        return [
            scale * np.interp(trace.time, self.grid, signal[trace.level, :, 0]) + offset
            for trace, offset in zip(self.traces[:count], offsets, strict=False)
        ]
