"""A measurement table as evidence: its means against the theory's or the simulator's."""

import math
from dataclasses import dataclass, field

import numpy as np

from fitting._evidence.table_means import TableMeans
from fitting._statistics import tails
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import BlockErrors, Misfit, Outcome, Residuals, Share, Situation
from fitting._statistics.sources import Prediction

_NUMERICAL_ERROR = 1e-5
"""The theory's means are good to about this share, however small the stated errors."""


@dataclass(frozen=True)
class TableEvidence:
    means: TableMeans
    source: int
    n_fitted: int
    """How many free parameters the table depends on."""
    own_axes: list[int] = field(default_factory=list)

    def weighted(self, situation: Situation) -> "TableBlock":
        size, (deviations, n_samples) = self.means.values.size, situation.prediction_error
        of_data = self.means.transformed_covariance + _NUMERICAL_ERROR**2 * np.eye(size)
        deviations = deviations[:, :size]
        of_prediction = deviations.T @ deviations / len(deviations) / n_samples
        whitener = np.linalg.inv(np.linalg.cholesky(of_data + of_prediction))
        return TableBlock(self, whitener, whitener @ of_data @ whitener.T)

    def small_sample_correction(self) -> tuple[float, float]:
        """Return a factor on the variance, and its degrees of freedom.

        Weights estimated from few filaments make a fit look more precise than it is. For one group
        this is Rao's correction, and for one statistic per group it is Meier's.
        """
        groups = self.means.groups
        freedom_per_group = len(groups) / max(sum(1 / group.freedom for group in groups), 1e-12)
        excess = max(self.means.values.size - self.n_fitted, 0)
        excess_per_group = excess / len(groups)
        factor = 1 + 2 * (excess_per_group + 1 - 1 / len(groups)) / max(
            freedom_per_group - excess_per_group, 1
        )
        return factor, min(max(len(groups) * freedom_per_group - excess, 1), 1e7)


@dataclass(frozen=True)
class TableBlock:
    evidence: TableEvidence
    whitener: Array
    data_covariance: Array
    """The part of the weighted residuals' covariance that is not the prediction's error."""

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        measured = self.evidence.means.transformed
        return Residuals(
            self.whitener @ (prediction.values[: measured.size] - measured),
            self.whitener @ prediction.slopes[: measured.size],
            np.zeros((measured.size, 0)),
        )

    def _misfit(self, outcome: Outcome) -> Misfit | None:
        factor, freedom = self.evidence.small_sample_correction()
        chi_square = float(outcome.residuals @ outcome.residuals)
        left_over = outcome.residuals.size - outcome.leverage
        if left_over < 0.5 and chi_square < 1:
            return None
        left_over = max(left_over, 1)
        p = tails.f_p(chi_square / factor / left_over, left_over, freedom)
        return Misfit(chi_square, left_over, p) if math.isfinite(p) else None

    def errors(self, outcome: Outcome) -> BlockErrors:
        factor, freedom = self.evidence.small_sample_correction()
        misfit = self._misfit(outcome)
        if misfit is not None and misfit.is_poor:
            # The errors are scaled up until the misfit would be usual, by the Birge ratio.
            factor = misfit.chi_square / misfit.freedom

        def covariance_along(directions: Array) -> list[Share]:
            return [Share(factor * directions.T @ self.data_covariance @ directions, freedom)]

        return BlockErrors(covariance_along, misfit)
