"""A measurement table as a block: its means against the theory's, or the simulator's."""

import math

import numpy as np
from scipy import linalg, stats

from fitting._evidence.predictions import Predictor
from fitting._evidence.seen import View
from fitting._solving.blocks import Block, Coordinates, Misfit, Share
from fitting._solving.optimize import Point, Vector
from fitting._solving.surface import Surface

_TOLERATED_BIAS = 0.006
_NUMERICAL_ERROR = 1e-5


class TableBlock(Block):
    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.predict = predictor, predictor.by_theory
        self._covariance = predictor.covariance + _NUMERICAL_ERROR**2 * np.eye(
            predictor.values.size
        )
        self._weigh(self._covariance)
        # What goes unseen makes the island count rise and fall again with rho_c.
        self.can_fold = predictor.view != View(1, 0)
        # Weights estimated from few filaments make a fit look more precise than it is. For one
        # group this is Rao's correction, and for one statistic per group Meier's.
        groups = predictor.groups
        each = len(groups) / max(sum(1 / group.freedom for group in groups), 1e-12)
        excess = max(predictor.values.size - len(predictor.moves), 0)
        per_group = excess / len(groups)
        self._inflation = 1 + 2 * (per_group + 1 - 1 / len(groups)) / max(each - per_group, 1)
        self._freedom = min(max(len(groups) * each - excess, 1), 1e7)

    @property
    def is_simulated(self) -> bool:
        return isinstance(self.predict, Surface)

    def _weigh(self, covariance: Vector) -> None:
        self._whitener = linalg.inv(linalg.cholesky(covariance, lower=True))

    def _biases(self, x: Vector) -> dict[float, float]:
        model = self.predictor.model_at(x)
        return {c: self.predictor.theory_bias(model, c) for c in self.predictor.blocks}

    def theory_holds(self, x: Vector) -> bool:
        errors, blocks = np.sqrt(np.diag(self._covariance)), self.predictor.blocks
        return all(
            bias <= max(_TOLERATED_BIAS, 0.2 * errors[blocks[concentration]].min())
            for concentration, bias in self._biases(x).items()
        )

    def simulate(self, coordinates: Coordinates) -> None:
        """From now on, in place of the theory."""
        indices = sorted(self.predictor.moves.values())
        self.predict = Surface(self.predictor, indices, coordinates.steps, coordinates.upper)

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        measured = self.predictor.measured
        values, jacobian = values[: measured.size], jacobian[: measured.size]
        return self._whitener @ (values - measured), self._whitener @ jacobian

    def reweigh(self, x: Vector, known: Vector) -> None:
        covariance = self._covariance.copy()
        if isinstance(self.predict, Surface):
            covariance += np.nan_to_num((near := self.predict.near(x)).spread[0]) / near.size
        elif self.theory_holds(x):
            for concentration, bias in self._biases(x).items():
                block = self.predictor.blocks[concentration]
                covariance[np.ix_(block, block)] += bias**2
        self._weigh(covariance)

    def variance(self, directions: Vector) -> list[Share]:
        return [Share(self._inflation * directions.T @ directions, self._freedom)]

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        left = point.residuals.size - leverage
        if left < 0.5 and point.chi_square < 1:
            return None
        left = max(left, 1)
        p = stats.f.sf(point.chi_square / self._inflation / left, left, self._freedom)
        return Misfit(point.chi_square, left, float(p)) if math.isfinite(p) else None
