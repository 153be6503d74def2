"""Laying a signal over binned traces: measured = scale × signal + offset.

A free scale and each trace's free offset enter linearly, so they are solved for at every point and
are no coordinates of the search (variable projection).
"""

from collections.abc import Sequence

import numpy as np

from fitting._evidence.binning import Bins, Trace
from fitting._evidence.instrument import Instrument
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Residuals
from fitting._statistics.sources import Prediction


def per_trace(operator: Array, by_level: Array, bins: Bins) -> Array:
    """Apply each trace's operator to the array of its own concentration."""
    if len(by_level) > 1:
        return operator @ by_level[bins.levels]
    flat = operator.reshape(-1, operator.shape[-1]) @ by_level[0]
    return flat.reshape(*operator.shape[:-1], -1)


class Comparison:
    """Traces weighted by a fixed covariance, which is over (trace, bin, bin)."""

    def __init__(self, instrument: Instrument, bins: Bins, covariance: Array) -> None:
        self.instrument, self.bins = instrument, bins
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self.operator = self.whitener @ bins.operator
        self.ones = self.whitener @ bins.filled[..., None].astype(float)
        self._data = self.whitener @ bins.means[..., None] - (instrument.offset or 0) * self.ones

    def _offsets_of(self, columns: Array) -> Array:
        return (self.ones * columns).sum(1, keepdims=True) / (self.ones**2).sum(1, keepdims=True)

    def without_offsets(self, columns: Array) -> Array:
        """Remove what free offsets would absorb of weighted columns over (trace, bin, column)."""
        if self.instrument.offset is not None:
            return columns
        return columns - self.ones * self._offsets_of(columns)

    def _free_scale(self, shape: Array) -> float:
        """`shape` is the weighted signal without offsets. A held scale is already in it."""
        if self.instrument.scale is not None:
            return 1.0
        return float((shape * self._data).sum() / max((shape**2).sum(), 1e-300))

    def linear_terms(self, signal: Array) -> tuple[float, Array]:
        """Return the factor that a free scale puts on the signal, and each trace's offset."""
        shape = per_trace(self.operator, signal[..., :1], self.bins)
        scale = self._free_scale(self.without_offsets(shape))
        if self.instrument.offset is not None:
            return scale, np.full(len(shape), self.instrument.offset)
        return scale, self._offsets_of(self._data - scale * shape).ravel()

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        columns = per_trace(self.operator, self.instrument.signal(x, *prediction), self.bins)
        columns = self.without_offsets(columns)
        scale = self._free_scale(columns[..., :1])
        values = (scale * columns[..., :1] - self.without_offsets(self._data)).ravel()
        columns = columns.reshape(values.size, -1)
        shape, slopes = columns[:, 0], scale * columns[:, 1:]
        if self.instrument.scale is None:
            slopes = slopes - np.outer(shape, shape @ slopes) / (shape @ shape + 1e-300)
        n_predicted = prediction.slopes.shape[1]
        return Residuals(values, slopes[:, :n_predicted], slopes[:, n_predicted:])

    def linear_influence(self, signal: Array) -> dict[str, tuple[Array, Array]]:
        """Say how a free scale and the mean free offset follow from the weighted data.

        The second array of each is how it follows from the signal's other columns.
        """
        columns = per_trace(self.operator, signal, self.bins)
        flat, by_data = columns.reshape(-1, columns.shape[-1]), dict[str, Array]()
        if self.instrument.scale is None:
            shape = self.without_offsets(columns[..., :1]).ravel()
            by_data["scale"] = shape / (shape @ shape + 1e-300)
        if self.instrument.offset is None:
            mean = (self.ones / (self.ones**2).sum(1, keepdims=True)).ravel() / len(columns)
            by_data["offset"] = mean - (mean @ flat[:, 0]) * by_data.get("scale", 0)
        scale = self.linear_terms(signal)[0]
        return {name: (row, -scale * row @ flat[:, 1:]) for name, row in by_data.items()}

    def fitted(self, signal: Array, traces: Sequence[Trace]) -> list[Array]:
        """Return the fit at each point of the traces, which may be only the first few."""
        scale, offsets = self.linear_terms(signal)
        return [
            scale * np.interp(trace.time, self.instrument.grid, signal[trace.level, :, 0]) + offset
            for trace, offset in zip(traces, offsets, strict=False)
        ]
