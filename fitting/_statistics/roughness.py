"""The Monte Carlo roughness of chi-square, which would make intervals too narrow if ignored.

An emulator's error at the best fit moves the estimates, and `Errors` allows for that. But the error
also changes from point to point, mostly in directions that no coordinate can follow. Let D be the
variance of that change, summed over those directions, in the weighted residuals. The data's own
noise has unit variance along each, so a rise in chi-square gets a random error of variance 4 D, and
a bias of up to D. A normal error of that size shifts the exponential tail of chi-square by another
D. So 2 D is taken off every rise.
"""

import numpy as np
from scipy import linalg

from fitting._statistics.emulator import Emulator
from fitting._statistics.least_squares import Array, Point
from fitting._statistics.objective import Objective

_MOST_VARIANCE = 1.0
"""More runs are asked for wherever D is larger than this and a conclusion rests on the point."""


class Roughness:
    def __init__(self, objective: Objective, best: Point) -> None:
        self._objective, self._best = objective, best
        self._followed = linalg.orth(best.jacobian, 1e-6)
        self._weights: dict[tuple[int, int], Array] = {}

    def _weights_of(self, source: int, emulator: Emulator, patch: int) -> Array:
        """Return the squared size of each component in the directions that nothing can follow."""
        if (source, patch) not in self._weights:
            responses = self._objective.response(
                source, self._best.x, emulator.patch(patch).loadings
            )
            left_over = responses - self._followed @ (self._followed.T @ responses)
            self._weights[source, patch] = (left_over**2).sum(axis=0)
        return self._weights[source, patch]

    def _variance(self, source: int, emulator: Emulator, x: Array) -> float:
        positions = emulator.position_of(np.array([x, self._best.x]))
        patches = emulator.nearest_patches(positions).tolist()
        if patches[0] == patches[1]:
            change = emulator.patch(patches[0]).variances_of_change(*positions)
            return float(self._weights_of(source, emulator, patches[0]) @ change)
        return sum(
            float(
                self._weights_of(source, emulator, patch)
                @ emulator.patch(patch).variances(position[None])[0]
            )
            for patch, position in zip(patches, positions, strict=True)
        )

    def __call__(self, x: Array) -> float:
        """Return what is to be taken off the rise at `x`."""
        variance = sum(
            self._variance(source, emulator, x)
            for source, emulator in enumerate(self._objective.predictors)
            if isinstance(emulator, Emulator)
        )
        return 2 * min(variance, _MOST_VARIANCE)
