"""Chi-square as a value: blocks of weighted residuals, and the predictions that they compare with.

Each kind of data implements two steps. As `Evidence` it estimates its noise, which gives a `Block`
with fixed weights. At the best fit, a `Block` then says how large its errors really are.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fitting._statistics.least_squares import Array, Point, point_at
from fitting._statistics.sources import Prediction, PredictionError, Predictor

POOR_FIT = 0.002
"""The level is strict because each file of a fit is tested, and a plate has many."""
_VAGUE_PRECISION = 0.1
"""Every coordinate is given this much while noise is estimated, so that none is infinitely free."""
_NO_PREDICTION = Prediction(np.zeros(0), np.zeros((0, 0)))
_NO_ERROR = PredictionError(np.zeros((1, 0)), math.inf)


class Space(NamedTuple):
    """The coordinates of a fit."""

    lower: Array
    upper: Array
    steps: Array
    """The distances over which predictions are close to linear."""
    tested_axes: list[int]
    """Those whose upper bound is a hypothesis to test, and which may have several optima."""
    uncertain_axes: list[int]
    """Those that are held within a standard error, and get no interval of their own."""
    may_have_distant_optima: bool = False
    """Whether distant points can predict the same, however poor the fits between them."""

    def under_null(self) -> "Space":
        """Return the space in which every tested coordinate is held at its hypothesis."""
        lower = self.lower.copy()
        lower[self.tested_axes] = self.upper[self.tested_axes]
        return self._replace(lower=lower, tested_axes=[])


class Residuals(NamedTuple):
    """Weighted residuals, model minus data, and how they change."""

    values: Array
    by_prediction: Array
    """With a column for each column of the prediction's slopes."""
    by_own_axes: Array
    """With a column for each of the block's `own_axes`."""


class Share(NamedTuple):
    """One source of error's part in a covariance, and its degrees of freedom."""

    covariance: Array
    freedom: float = math.inf
    sets_weight: bool = False
    """Whether the same estimate also weighs its block against the others."""


class Misfit(NamedTuple):
    """A block's goodness of fit, judged before any of its errors were widened."""

    chi_square: float
    freedom: float
    p: float

    @property
    def is_poor(self) -> bool:
        return self.p < POOR_FIT


class Situation(NamedTuple):
    """What a block is told of the fit, in order to judge its noise."""

    x: Array
    prediction: Prediction
    prediction_error: PredictionError
    known: Array
    """The precision that the other blocks give its source's axes and then its own."""


class Unabsorbed(NamedTuple):
    """The part of some shapes in a block's residuals that no parameter can absorb."""

    directions: Array
    """Over (residual of the block, shape). Over the rows of all blocks they are orthonormal."""
    residuals: Array
    """The best fit's, along each."""
    simulation_covariance: Array


class Outcome(NamedTuple):
    """What a block is told of the best fit, in order to judge its errors."""

    situation: Situation
    residuals: Array
    leverage: float
    """How many of the block's degrees of freedom the fit has used up."""
    unabsorbed: Callable[[Array], Unabsorbed]


class BlockErrors(NamedTuple):
    covariance_along: Callable[[Array], list[Share]]
    """The real covariance of the block's weighted residuals, along each column of an array."""
    misfit: Misfit | None

    @classmethod
    def as_weighted(cls, misfit: Misfit | None) -> "BlockErrors":
        """Return the errors of a block whose weights are taken as right."""
        return cls(lambda directions: [Share(directions.T @ directions)], misfit)


class Block(Protocol):
    """Data with fixed weights. These need not be right: intervals rest on `errors` alone."""

    def residuals(self, x: Array, prediction: Prediction) -> Residuals: ...

    def errors(self, outcome: Outcome) -> BlockErrors: ...


class Evidence(Protocol):
    """Data whose noise is yet to be estimated."""

    @property
    def source(self) -> int | None:
        """The number of the source of its predictions, if it needs any."""

    @property
    def own_axes(self) -> list[int]:
        """The coordinates that it depends on directly, and not through its source."""

    def weighted(self, situation: Situation) -> Block: ...


def _axes_of(evidence: Evidence, predictors: Sequence[Predictor]) -> list[int]:
    of_source = [] if evidence.source is None else predictors[evidence.source].axes
    return [*of_source, *evidence.own_axes]


def situations(
    evidence: Sequence[Evidence],
    predictors: Sequence[Predictor],
    x: Array,
    precisions: Sequence[Array] | None,
) -> list[Situation]:
    """`precisions` are what each block said of the coordinates in an earlier fit, if any."""
    predictions = [(predictor.predict(x), predictor.error_near(x)) for predictor in predictors]
    precisions = precisions or [np.zeros((x.size, x.size))] * len(evidence)
    total = np.sum(precisions, axis=0) + _VAGUE_PRECISION * np.eye(x.size)
    result = []
    for data, precision in zip(evidence, precisions, strict=True):
        axes = _axes_of(data, predictors)
        known = np.linalg.inv(np.linalg.inv(total - precision)[np.ix_(axes, axes)])
        predicted = (_NO_PREDICTION, _NO_ERROR) if data.source is None else predictions[data.source]
        result.append(Situation(x, *predicted, known))
    return result


@dataclass(frozen=True)
class Objective:
    """Points may be compared only if they come from the same objective."""

    evidence: Sequence[Evidence]
    blocks: Sequence[Block]
    predictors: Sequence[Predictor]
    rows: Sequence[slice]
    """Where each block's residuals lie among all."""

    def prediction_for(self, block: int, x: Array) -> Prediction:
        source = self.evidence[block].source
        return _NO_PREDICTION if source is None else self.predictors[source].predict(x)

    def evaluate(self, x: Array) -> Point:
        predictions = [predictor.predict(x) for predictor in self.predictors]
        values = np.empty(self.rows[-1].stop)
        jacobian = np.zeros((values.size, x.size))
        for data, block, rows in zip(self.evidence, self.blocks, self.rows, strict=True):
            prediction = _NO_PREDICTION if data.source is None else predictions[data.source]
            values[rows], by_prediction, by_own_axes = block.residuals(x, prediction)
            jacobian[rows, data.own_axes] = by_own_axes
            if data.source is not None:
                jacobian[rows, self.predictors[data.source].axes] = by_prediction
        return point_at(x, values, jacobian)

    def response(self, source: int, x: Array, changes: Array) -> Array:
        """Return how all residuals would change with each column of changes in a source."""
        changed = Prediction(self.predictors[source].predict(x).values, changes)
        response = np.zeros((self.rows[-1].stop, changes.shape[1]))
        for data, block, rows in zip(self.evidence, self.blocks, self.rows, strict=True):
            if data.source == source:
                response[rows] = block.residuals(x, changed).by_prediction
        return response

    def precisions(self, point: Point) -> list[Array]:
        """Return what each block says of the coordinates, as an inverse covariance."""
        return [point.jacobian[rows].T @ point.jacobian[rows] for rows in self.rows]


def estimate_noise(
    evidence: Sequence[Evidence],
    predictors: Sequence[Predictor],
    x: Array,
    precisions: Sequence[Array] | None = None,
) -> Objective:
    """Weigh each piece of evidence by the noise that it shows around the predictions at `x`."""
    blocks, sizes = [], [0]
    for data, situation in zip(
        evidence, situations(evidence, predictors, x, precisions), strict=True
    ):
        blocks.append(data.weighted(situation))
        sizes.append(sizes[-1] + blocks[-1].residuals(x, situation.prediction).values.size)
    rows = [slice(*ends) for ends in itertools.pairwise(sizes)]
    return Objective(evidence, blocks, predictors, rows)
