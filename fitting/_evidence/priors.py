"""A rate or a condition with a standard error is a measurement like any other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fitting._statistics.least_squares import Array
from fitting._statistics.objective import BlockErrors, Outcome, Residuals, Situation
from fitting._statistics.sources import Prediction


def whitener_for(errors: Array, may_be_common: Sequence[bool]) -> Array:
    """Weigh the slips of one source of error, such as the drift of each of several movies.

    Nobody knows whether such slips are each one's own or common to all. So the n that
    `may_be_common` get the covariance I + (1 - 1/n) 11', in units of their errors. Their
    differences are then as uncertain as those of independent slips, and their mean is as uncertain
    as one common slip.
    """
    common = np.array(may_be_common, float)
    correlation = np.eye(errors.size) + (1 - 1 / max(common.sum(), 1)) * np.outer(common, common)
    return np.linalg.inv(np.linalg.cholesky(correlation)) / errors


@dataclass(frozen=True)
class Prior:
    """All that is given of one source of error. It is its own block, with the stated weights."""

    name: str
    own_axes: list[int]
    stated: Array
    whitener: Array
    values_and_slopes: Callable[[Array], tuple[Array, Array]]
    """From all coordinates to the values on `own_axes`, and each one's derivative."""
    source: None = None

    def weighted(self, situation: Situation) -> "Prior":
        return self

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        values, slopes = self.values_and_slopes(x)
        return Residuals(
            self.whitener @ (values - self.stated),
            np.zeros((values.size, 0)),
            self.whitener * slopes,
        )

    def errors(self, outcome: Outcome) -> BlockErrors:
        return BlockErrors.as_weighted(None)
