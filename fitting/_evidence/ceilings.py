"""Noise can only widen the spread of cap lengths, so a fit may not predict a wider one.

Under blur, the means of a short cap broken into unseen islands are also those of a nearly
vectorial front that trails the tip. That cap would vary several times as much between filaments.
"""

import numpy as np
from scipy import stats

from fitting._evidence.tables import TableBlock
from fitting._solving.blocks import Block, Misfit
from fitting._solving.optimize import Point, Vector

_SLACK = 2.5
"""In standard errors. Within it, the spread has no say in the fit."""
_SIMULATION_ERROR = 0.08


class CeilingBlock(Block):
    def __init__(self, table: TableBlock) -> None:
        self.table, ceilings = table, table.predictor.ceilings
        self._errors = np.hypot([ceiling.error for ceiling in ceilings], _SIMULATION_ERROR)
        spreads = np.array([ceiling.statistic.value for ceiling in ceilings])
        self._highest = np.log1p(spreads) + _SLACK * self._errors
        self.predict = lambda x: table.predict(x)  # the table replaces its own later

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        own = slice(self.table.predictor.values.size, None)
        weights = (values[own] > self._highest) / self._errors
        return weights * (values[own] - self._highest), weights[:, None] * jacobian[own]

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        if not point.chi_square:
            return None
        return Misfit(point.chi_square, 1, float(stats.norm.sf(_SLACK + point.residuals.max())))
