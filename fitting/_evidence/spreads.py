"""How much traces differ from one another, as evidence. It can settle what their mean leaves open.

Any difference between filaments that the model lacks adds to it, so it is a last resort.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fitting._evidence.binning import Bins, Trace, binned
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveEvidence
from fitting._statistics import tails
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import BlockErrors, Misfit, Outcome, Residuals, Situation
from fitting._statistics.sources import Prediction

ALLOWED_DIFFERENCE = 0.2
"""Filaments may differ by up to this share in each fitted rate."""
_BINS = 8
"""A step between two such long bins is mostly the filament's own, and not tracking noise."""
_HEAVY_TAILS = 1.3
"""A sample variance's own variance, over what it would be for normal steps."""
_LARGEST_EXPONENT = 200
"""An emulator that extrapolates can give any logarithm of a variance, which must not overflow."""


def _complete_steps(bins: Bins) -> NDArray[np.bool_]:
    """Say for each trace and step whether the trace has nearly all points of the two bins."""
    least = np.where(bins.filled, bins.noise, np.inf).min(axis=0)
    is_complete = bins.filled & (bins.noise < 1.3 * least)
    return is_complete[:, 1:] & is_complete[:, :-1]


def _steps(bins: Bins) -> Array:
    weights = _complete_steps(bins)[..., None]
    return (np.diff(bins.operator, axis=1) * weights).sum(0) / np.maximum(weights.sum(0), 1)


def step_contrasts(traces: Sequence[Trace], grid: Array) -> Array:
    """Return the matrix that takes the times of the grid to the steps between neighbouring bins."""
    return _steps(binned(traces, grid, _BINS, False))


@dataclass(frozen=True)
class SpreadEvidence:
    """It compares the logarithms of the steps' variances."""

    curves: CurveEvidence
    rows: NDArray[np.int64]
    """Where those lie among the predictions."""
    contrasts: Array
    measured: Array
    sampling: Array
    """Their covariance, as a multiple of the squared correlations of the steps."""
    noise: Array
    """What tracking noise of variance 1 adds to each step's variance."""
    fitted_columns: list[int]
    """The columns of the prediction's slopes that belong to fitted rates."""
    own_axes: list[int] = field(default_factory=list)

    @property
    def source(self) -> int:
        return self.curves.source

    def weighted(self, situation: Situation) -> "SpreadBlock":
        instrument, x = self.curves.instrument, situation.x
        n_axes = situation.prediction.slopes.shape[1] + len(self.curves.own_axes)
        block = self.curves.weighted(situation._replace(known=np.eye(n_axes)))
        signal = instrument.signal(x, *situation.prediction)
        free_scale = block.comparison.linear_terms(signal)[0]
        scale = free_scale * (1 if instrument.scale is None else instrument.scale.at(x))
        # The filaments differ by anything from nothing to the allowance: half, give or take half.
        slopes = free_scale * self.contrasts @ signal[0, :, 1:][:, self.fitted_columns]
        unknown = ((ALLOWED_DIFFERENCE * slopes) ** 2).sum(axis=1) / 2
        added = block.point_variance * self.noise + unknown
        steps = self.contrasts @ block.noise.of_one_filament[0] @ self.contrasts.T + np.diag(added)
        total = np.diag(steps)
        covariance = self.sampling * steps**2 / np.outer(total, total)
        covariance = covariance + np.outer(unknown / total, unknown / total)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        return SpreadBlock(self, (scale / instrument.factor) ** 2, added, whitener)


def spread_evidence(
    curves: CurveEvidence, contrasts: Array, first_row: int, fitted_columns: list[int]
) -> SpreadEvidence | None:
    """Return None if too few traces are left, or screening has moved the simulated steps.

    The `contrasts` are those that were simulated, over the instrument's records.
    """
    bins = binned(curves.traces, curves.instrument.grid, _BINS, False)
    counted = _complete_steps(bins)
    steps = step_contrasts(curves.traces, curves.instrument.records)
    if steps.shape != contrasts.shape:
        return None
    kept = (counted.sum(0) >= ENOUGH_FOR_SCATTER) & (abs(steps - contrasts).sum(axis=1) < 0.5)
    if not kept.any():
        return None
    counted, freedom = counted[:, kept], counted[:, kept].sum(0) - 1
    variances = np.var(np.diff(bins.means)[:, kept], axis=0, ddof=1, where=counted)
    # This is the mean of the logarithm of a chi-square over its degrees of freedom.
    bias = special.digamma(freedom / 2) - np.log(freedom / 2)
    in_both = counted.T.astype(float) @ counted
    return SpreadEvidence(
        curves,
        rows=first_row + np.flatnonzero(kept),
        contrasts=_steps(bins)[kept],
        measured=np.log(np.maximum(variances, 1e-300)) - bias,
        sampling=_HEAVY_TAILS * 2 * in_both / np.outer(freedom, freedom),
        noise=np.mean((bins.noise[:, 1:] + bins.noise[:, :-1])[:, kept], 0, where=counted),
        fitted_columns=fitted_columns,
    )


@dataclass(frozen=True)
class SpreadBlock:
    evidence: SpreadEvidence
    scale: float
    """It converts a simulated variance to the file's unit."""
    added: Array
    """The variance from tracking noise and from differences between the filaments."""
    whitener: Array

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        rows = self.evidence.rows
        of_filaments = self.scale * np.exp(np.minimum(prediction.values[rows], _LARGEST_EXPONENT))
        total = of_filaments + self.added
        return Residuals(
            self.whitener @ (np.log(total) - self.evidence.measured),
            self.whitener @ ((of_filaments / total)[:, None] * prediction.slopes[rows]),
            np.zeros((rows.size, 0)),
        )

    def errors(self, outcome: Outcome) -> BlockErrors:
        chi_square = float(outcome.residuals @ outcome.residuals)
        left_over = max(outcome.residuals.size - outcome.leverage, 1)
        return BlockErrors.as_weighted(
            Misfit(chi_square, left_over, tails.chi_square_p(chi_square, left_over))
        )
