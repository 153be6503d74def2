"""The one chi-square that a fit minimises, as a sum over blocks of weighted residuals.

A file's data are a block, and so is a prior. Each block's weights hold all that is known of its
errors, so the weighted residuals are independent and of unit variance.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fitting._statistics import twins
from fitting._statistics.sources import Floats, Prediction, Predictor


class EstimatedPart(NamedTuple):
    """A part of the weighted residuals' covariance whose size was estimated from the data."""

    covariance: Floats
    freedom: float


@dataclass(frozen=True)
class Block:
    """Its residuals are `weights` @ signal - `target`."""

    owner: int | str
    """The caller's name for whatever it comes from."""
    signal: Callable[[Floats, Prediction], Prediction]
    """From points and their predictions to what was measured. The slopes gain the `own_axes`."""
    weights: Floats
    target: Floats
    source: int | None = None
    span: slice | None = None
    """The source's values that it needs."""
    own_axes: Sequence[int] = ()
    """The coordinates that it depends on directly, and not through its source."""
    estimated: Sequence[EstimatedPart] = ()
    likely_misfits: Sequence[Floats] = ()
    """Covariances of the signal that a misfit could have, beside that of the errors themselves."""
    has_free_scale: bool = False
    """Whether the signal has a free factor, which is solved for at each point."""
    is_ceiling: bool = False
    """Whether only a signal above the target counts. Its weights are then diagonal."""
    counts_as_misfit: bool = True
    """Whether a failure of its test is held against the fit, and does not just widen its errors."""
    kind: Hashable = None
    """Blocks of one kind have the same `signal`, but for the numbers of their axes."""

    def with_errors(self, covariance: Floats) -> "Block":
        """Return the block with this covariance added to that of its weighted residuals."""
        total = np.eye(self.target.size) + covariance
        whitener = np.linalg.inv(
            np.linalg.cholesky(np.diag(np.diag(total)) if self.is_ceiling else total)
        )
        estimated = [
            part._replace(covariance=whitener @ part.covariance @ whitener.T)
            for part in self.estimated
        ]
        weights, target = whitener @ self.weights, whitener @ self.target
        return replace(self, weights=weights, target=target, estimated=estimated)

    def scales(self, signal: Floats) -> Floats:
        """Return the best factor on each row of the signal, which is 1 unless it is free."""
        if not self.has_free_scale:
            return np.ones(len(signal))
        shape = signal @ self.weights.T
        return np.asarray(shape @ self.target / ((shape**2).sum(axis=1) + 1e-300))

    def residuals(self, points: Floats, prediction: Prediction) -> Prediction:
        return self.weighted(self.signal(points, prediction.part(self.span or slice(None))))

    def weighted(self, signal: Prediction) -> Prediction:
        slopes = (self.weights.astype(signal.slopes.dtype) @ signal.slopes).astype(
            float, copy=False
        )
        shape = signal.values @ self.weights.T
        if self.has_free_scale:
            scales = self.scales(signal.values)[:, None]
            unit = shape / (np.linalg.norm(shape, axis=1, keepdims=True) + 1e-300)
            slopes -= np.einsum("pr,ps->prs", unit, (unit[:, None] @ slopes)[:, 0])
            slopes *= scales[..., None]
            shape = scales * shape
        values = shape - self.target
        if self.is_ceiling:
            return Prediction(np.maximum(values, 0), slopes * (values > 0)[..., None])
        return Prediction(values, slopes)


class Points(NamedTuple):
    """Some points of an objective, along the first axis of each array."""

    x: Floats
    chi_square: Floats
    """It is infinite where there is no prediction."""
    residuals: Floats
    gradient: Floats
    curvature: Floats
    """These two are halves of chi-square's, in the approximation of Gauss and Newton."""

    def take(self, rows: int | Sequence[int] | NDArray[Any]) -> "Points":
        """Return some of the points. A single one keeps its first axis."""
        return Points(*(column[np.atleast_1d(rows)] for column in self))

    def bare(self) -> "Points":
        """Return them with only their places and their chi-squares."""
        return Points(self.x, self.chi_square, *np.zeros((3, len(self.x), 0)))

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Doubting(Protocol):
    def at(self, points: Floats) -> Floats:
        """Return what the predictors' errors can be expected to add to each point's chi-square."""

    def only(self, sources: Sequence[int]) -> "Doubting": ...


@dataclass(frozen=True)
class Objective:
    """Points may be compared only if they come from the same objective."""

    blocks: Sequence[Block]
    predictors: Sequence[Predictor]
    doubt: Doubting | None = None

    @functools.cached_property
    def rows(self) -> list[slice]:
        """Where each block's residuals lie among all."""
        stops = itertools.accumulate((block.target.size for block in self.blocks), initial=0)
        return [slice(*ends) for ends in itertools.pairwise(stops)]

    def axes_of(self, block: Block) -> list[int]:
        of_source = [] if block.source is None else self.predictors[block.source].axes
        return [*of_source, *block.own_axes]

    @functools.cached_property
    def _twins(self) -> list[list[twins.Twin]]:
        return twins.twins_of(self.blocks, self.predictors)

    def _by_block(self, points: Floats) -> Iterator[tuple[slice, NDArray[np.int64], Prediction]]:
        """Yield each block's rows and axes, and its residuals with their slopes along those."""
        for group in self._twins:
            for number, signal in twins.signals(self.blocks, group, points):
                block = self.blocks[number]
                yield self.rows[number], np.array(self.axes_of(block)), block.weighted(signal)

    def evaluate(self, points: Floats, noise: Floats | None = None) -> Points:
        """`noise` is added to the residuals, and has a row for each point."""
        n_points, n_axes = points.shape
        residuals = np.zeros((n_points, self.rows[-1].stop)) if noise is None else noise.copy()
        gradient, curvature = np.zeros(points.shape), np.zeros((n_points, n_axes, n_axes))
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, axes, part in self._by_block(points):
                residuals[:, rows] += part.values
                transposed = part.slopes.transpose(0, 2, 1)
                gradient[:, axes] += (transposed @ residuals[:, rows, None])[..., 0]
                curvature[:, axes[:, None], axes] += transposed @ part.slopes
            chi_square = (residuals**2).sum(axis=1)
            is_void = ~np.isfinite(chi_square + curvature.sum(axis=(1, 2)))
        chi_square[is_void] = np.inf
        residuals[is_void] = gradient[is_void] = curvature[is_void] = 0
        return Points(points, chi_square, residuals, gradient, curvature)

    def cautious(self, points: Points) -> Points:
        """Add the doubt to the chi-squares, as far as it is more than a well-simulated point's.

        A search is drawn to wherever an emulator errs on the good side.
        """
        excess = np.maximum(self.doubt.at(points.x) - 1, 0) if self.doubt else 0
        return points._replace(chi_square=points.chi_square + excess)

    def jacobian(self, x: Floats) -> Floats:
        jacobian = np.zeros((self.rows[-1].stop, x.size))
        for rows, axes, part in self._by_block(x[None]):
            jacobian[rows, axes] = part.slopes[0]
        return jacobian

    def responses(self, source: int, x: Floats, changes: Floats) -> dict[int, Floats]:
        """Return how each of a source's blocks would change with each column of changes in it."""
        changed = Prediction(self.predictors[source].predict(x[None]).values, changes[None])
        return {
            number: block.residuals(x[None], changed).slopes[0, :, : changes.shape[1]]
            for number, block in enumerate(self.blocks)
            if block.source == source
        }

    def with_errors_of_predictions(self, x: Floats) -> "Objective":
        """Return the objective that also allows for the predictors' own errors at this point."""
        blocks = list(self.blocks)
        for source, predictor in enumerate(self.predictors):
            for number, response in self.responses(source, x, predictor.error_at(x)).items():
                blocks[number] = blocks[number].with_errors(response @ response.T)
        return replace(self, blocks=blocks)

    def distances(self, points: Points, best: Points) -> Floats:
        """Return by how many standard errors each point fits worse than the best.

        That is the root of the rise in chi-square. As far as the errors along the line between the
        two points were estimated, it is Student's t, which is converted to a normal z. Its degrees
        of freedom are Satterthwaite's.
        """
        lines = points.residuals - best.residuals
        lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
        inverse_freedom = np.full(len(lines), 1e-7)
        for block, rows in zip(self.blocks, self.rows, strict=True):
            for covariance, freedom in block.estimated:
                shares = (lines[:, rows] @ covariance * lines[:, rows]).sum(axis=1)
                inverse_freedom += shares**2 / freedom
        t = np.sqrt(np.maximum(points.chi_square - best.chi_square, 0))
        tail = np.maximum(special.stdtr(1 / inverse_freedom, -t), 1e-300)
        return np.where(t < math.inf, abs(special.ndtri(tail)), math.inf)


def misfits_of_values(
    blocks: Sequence[Block], source: int, points: Floats, values: Floats
) -> Floats:
    """Return the chi-square that one source's blocks have at each point, given its values there."""
    own = (block for block in blocks if block.source == source)
    parts = [block.residuals(points, Prediction.without_slopes(values)).values for block in own]
    return np.nan_to_num((np.hstack(parts) ** 2).sum(axis=1), nan=np.inf, posinf=np.inf)
