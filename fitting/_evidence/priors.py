"""A held rate with a standard error is a measurement like any other."""

import math

import numpy as np
from scipy import stats

from fitting._solving.blocks import Block, Misfit
from fitting._solving.optimize import Point, Vector


class Prior(Block):
    def __init__(self, name: str, index: int, value: float, error: float) -> None:
        self.name, self.index, self.value, self.error = name, index, value, error
        self.predict = self._rate

    def _rate(self, x: Vector) -> tuple[Vector, Vector]:
        rate = math.exp(x[self.index])
        return np.array([rate]), rate * np.eye(1, x.size, self.index)

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        return (values - self.value) / self.error, jacobian / self.error

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        if leverage > 0.9:  # nothing else speaks to this rate
            return None
        chi_square = point.chi_square / (1 - leverage)
        return Misfit(point.chi_square, 1 - leverage, float(stats.chi2.sf(chi_square, 1)))
