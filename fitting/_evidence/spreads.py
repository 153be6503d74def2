"""How much traces differ from one another, as a block. It can settle what their mean leaves open.

Any difference between filaments that the model lacks adds to it, so it is a last resort.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special, stats

from fitting._evidence.binning import Bins, binned
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveBlock
from fitting._solving.blocks import Block, Misfit
from fitting._solving.optimize import Point, Vector

ALLOWED_DIFFERENCE = 0.2
"""Between filaments, in each fitted rate."""
_BINS = 8
_HEAVY_TAILS = 1.3
"""A sample variance's own variance, over what it would be for normal steps."""


def _complete_steps(bins: Bins) -> NDArray[np.bool_]:
    """Over (trace, step): whether the trace has nearly all points of the two bins."""
    least = np.where(bins.filled, bins.noise, np.inf).min(axis=0)
    is_complete = bins.filled & (bins.noise < 1.3 * least)
    return is_complete[:, 1:] & is_complete[:, :-1]


def steps_of(curves: CurveBlock) -> Vector:
    """From the records to the change between neighbouring bins, for each step."""
    bins = binned(curves.traces, curves.grid, _BINS, False)
    weights = _complete_steps(bins)[..., None]
    return (np.diff(bins.operator, axis=1) * weights).sum(0) / np.maximum(weights.sum(0), 1)


class SpreadBlock(Block):
    """Compares the logarithms of the steps' variances, which `span` finds among the predictions."""

    def __init__(self, curves: CurveBlock, steps: Vector, span: slice) -> None:
        self.curves, self.predict = curves, curves.predict
        bins = binned(curves.traces, curves.grid, _BINS, False)
        counted = _complete_steps(bins)
        if counted.shape[1] != len(steps):  # pauses have taken the last bins away
            counted = np.zeros((len(bins.means), len(steps)), bool)
        kept = counted.sum(0) >= ENOUGH_FOR_SCATTER
        self._rows, self._steps = np.arange(span.start, span.stop)[kept], steps[kept]
        self.size = int(kept.sum())
        if self.size:
            counted, freedom = counted[:, kept], counted[:, kept].sum(0) - 1
            variances = np.var(np.diff(bins.means)[:, kept], axis=0, ddof=1, where=counted)
            bias = special.digamma(freedom / 2) - np.log(freedom / 2)
            self._measured = np.log(np.maximum(variances, 1e-300)) - bias
            self._noise = np.mean(
                (bins.noise[:, 1:] + bins.noise[:, :-1])[:, kept], 0, where=counted
            )
            shared = counted.T.astype(float) @ counted
            self._sampling = _HEAVY_TAILS * 2 * shared / np.outer(freedom, freedom)

    def reweigh(self, x: Vector, known: Vector) -> None:
        curves = self.curves
        signal = curves.signal(x, *self.predict(x))
        scale = curves.linear_terms(signal)[0]
        self._scale = (scale / curves.instrument.factor) ** 2
        # The filaments differ by anything from nothing to the allowance: half, give or take half.
        slopes = ALLOWED_DIFFERENCE * scale * self._steps @ signal[0, :, 1:]
        unknown, pixels = (slopes**2).sum(axis=1) / 2, curves.pixel_variance * self._noise
        self._others = pixels + unknown
        own = self._steps @ curves.spread[0] @ self._steps.T + np.diag(self._others)
        total = np.diag(own)
        covariance = self._sampling * own**2 / np.outer(total, total)
        covariance = covariance + np.outer(unknown / total, unknown / total)
        self._whitener = linalg.inv(linalg.cholesky(covariance, lower=True))

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        own = self._scale * np.exp(values[self._rows])
        total = own + self._others
        slopes = (own / total)[:, None] * jacobian[self._rows]
        return self._whitener @ (np.log(total) - self._measured), self._whitener @ slopes

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        left = max(self.size - leverage, 1)
        return Misfit(point.chi_square, left, float(stats.chi2.sf(point.chi_square, left)))
