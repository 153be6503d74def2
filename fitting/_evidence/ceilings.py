"""Noise can only widen the spread of cap lengths, so a fit may not predict a wider one.

Under blur, the means of a short cap broken into unseen islands are also those of a nearly
vectorial front that trails the tip. That cap would vary several times as much between filaments.
"""

from dataclasses import dataclass, field

import numpy as np

from fitting._evidence.table_means import TableMeans
from fitting._statistics import tails
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import BlockErrors, Misfit, Outcome, Residuals, Situation
from fitting._statistics.sources import Prediction

_SLACK = 2.5
"""Within so many standard errors above the measured spread, it has no say in the fit."""
_SIMULATION_ERROR = 0.08
"""The relative error of an SD from a hundred simulated filaments."""


@dataclass(frozen=True)
class SpreadCeilings:
    """It is its own block, since its weights need no estimate."""

    means: TableMeans
    source: int
    own_axes: list[int] = field(default_factory=list)

    def weighted(self, situation: Situation) -> "SpreadCeilings":
        return self

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        ceilings, rows = self.means.ceilings, slice(self.means.values.size, None)
        errors = np.hypot([ceiling.error for ceiling in ceilings], _SIMULATION_ERROR)
        highest = np.log1p([ceiling.statistic.value for ceiling in ceilings]) + _SLACK * errors
        weights = (prediction.values[rows] > highest) / errors
        return Residuals(
            weights * (prediction.values[rows] - highest),
            weights[:, None] * prediction.slopes[rows],
            np.zeros((len(ceilings), 0)),
        )

    def errors(self, outcome: Outcome) -> BlockErrors:
        chi_square = float(outcome.residuals @ outcome.residuals)
        p = float(tails.normal_p(_SLACK + outcome.residuals.max()))
        return BlockErrors.as_weighted(Misfit(chi_square, 1, p) if chi_square else None)
