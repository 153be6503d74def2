"""The one chi-square that a fit minimises, as a sum over blocks of weighted residuals."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fitting._statistics import twins
from fitting._statistics.blocks import Block
from fitting._statistics.sources import Floats, Prediction, Predictor

MISTRUST = 2.0
"""Far from its runs, an emulator may err by so many times its own standard error."""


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

    def with_errors_of_predictions(self, x: Floats, factor: float = 1) -> "Objective":
        """Return the objective that also allows for this multiple of the predictors' own errors.

        The errors are those at the point `x`, which has all the coordinates.
        """
        blocks = list(self.blocks)
        for source in {block.source for block in blocks if block.source is not None}:
            errors = factor * self.predictors[source].error_at(x)
            for number, response in self.responses(source, x, errors).items():
                blocks[number] = blocks[number].with_errors(response @ response.T)
        return replace(self, blocks=blocks)

    def whole(self, points: Floats) -> Floats:
        """Return the points with all the coordinates that the predictors know."""
        return points

    def assured(self, points: Points) -> Points:
        """Return the points with only as much chi-square as no error of an emulator could explain.

        A prediction may be very unsure in most directions, and still surely wrong in one of them.
        """
        chi_square = points.chi_square.copy()
        doubts = self.doubt.at(points.x) if self.doubt else np.zeros(len(points.x))
        for row in np.flatnonzero((doubts > 1) & (chi_square < math.inf)):
            lenient = self.with_errors_of_predictions(self.whole(points.x[row]), MISTRUST)
            chi_square[row] = lenient.evaluate(points.x[[row]]).chi_square[0]
        return points._replace(chi_square=chi_square)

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
