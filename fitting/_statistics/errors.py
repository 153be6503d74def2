"""The real errors of a best fit's residuals, and what follows from them to first order."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from fitting._statistics import tails
from fitting._statistics.least_squares import Array, Point
from fitting._statistics.objective import (
    BlockErrors,
    Misfit,
    Objective,
    Outcome,
    Share,
    Space,
    Unabsorbed,
    situations,
)
from fitting._statistics.roughness import Roughness

_VAGUE_PRECISION = 1e-3
"""Every coordinate is given this much, so that an undetermined one has a finite variance."""
_LEAST_TESTED = 0.1
"""A prior is tested where the data give at least this share of what is known of its value."""
_SKETCHED_SAMPLES = 96
"""So many give the Monte Carlo variance to 15%, which is enough for a small share of the error."""


def _simulation_root(objective: Objective, best: Point) -> Array:
    """Return a root R of the covariance R R' that the predictions' own error gives residuals."""
    roots = [np.zeros((best.residuals.size, 0))]
    for source, predictor in enumerate(objective.predictors):
        error = predictor.error_near(best.x)
        deviations = error.deviations[:_SKETCHED_SAMPLES]
        responses = objective.response(source, best.x, deviations.T)
        roots.append(responses / math.sqrt(len(deviations)) / math.sqrt(error.size))
    return np.hstack(roots)


def _influence(jacobian: Array) -> Array:
    precision = jacobian.T @ jacobian + _VAGUE_PRECISION * np.eye(jacobian.shape[1])
    return -np.linalg.solve(precision, jacobian.T).T.astype(float)


def _off_the_bounds(best: Point, space: Space) -> Array:
    """Return the Jacobian without the coordinates at a bound, since those absorb nothing."""
    return best.jacobian * ((best.x > space.lower) & (best.x < space.upper))


@dataclass(frozen=True)
class Errors:
    best: Point
    rows: Sequence[slice]
    blocks: Sequence[BlockErrors]
    simulation_root: Array
    """A root R of the covariance R R' that the predictions' own error gives the residuals."""
    roughness: Callable[[Array], float]

    @property
    def misfits(self) -> list[Misfit | None]:
        return [block.misfit for block in self.blocks]

    def shares(self, directions: Array) -> list[Share]:
        """Return each part of the weighted residuals' real covariance along the columns."""
        of_simulation = self.simulation_root.T @ directions
        shares = [Share(of_simulation.T @ of_simulation)]
        total_weight = (directions**2).sum(axis=0) + 1e-300
        for block, rows in zip(self.blocks, self.rows, strict=True):
            weight_of_others = 1 - (directions[rows] ** 2).sum(axis=0) / total_weight
            for share in block.covariance_along(directions[rows]):
                if share.sets_weight:
                    # Meier's correction: a block that looks quiet by chance gets too much weight.
                    factor = np.sqrt(1 + 4 * weight_of_others / max(share.freedom, 2))
                    share = share._replace(covariance=share.covariance * np.outer(factor, factor))
                shares.append(share)
        return shares

    def variance_along(self, direction: Array) -> tuple[float, float]:
        """Return the variance, and its degrees of freedom by Satterthwaite's formula."""
        shares = self.shares(direction[:, None])
        variances = np.array([share.covariance[0, 0] for share in shares])
        total = max(float(variances.sum()), 1e-300)
        inverse_freedom = ((variances / total) ** 2 / [share.freedom for share in shares]).sum()
        return total, 1 / max(float(inverse_freedom), 1e-7)

    def rise(self, point: Point) -> float:
        """Return how much worse than the best `point` fits, as a chi-square of one degree.

        The plain rise in chi-square is divided by the residuals' real variance along the line
        between the two points. Its root is then Student's t, which is converted to a normal z.
        """
        plain_rise = point.chi_square - self.best.chi_square
        if 0 < plain_rise < math.inf:
            plain_rise -= self.roughness(point.x)
        line = point.residuals - self.best.residuals
        if not 0 < plain_rise < math.inf or not line.any():
            return max(plain_rise, 0.0)
        variance, freedom = self.variance_along(line / np.linalg.norm(line))
        tail = special.stdtr(freedom, -math.sqrt(plain_rise / variance))
        return float(special.ndtri(max(tail, 1e-300)) ** 2)

    @functools.cached_property
    def influence(self) -> Array:
        """How the estimates follow from the residuals, with a column for each coordinate."""
        return _influence(self.best.jacobian)

    def influence_holding(self, axes: list[int]) -> Array:
        """Return what `influence` would be if these coordinates were known exactly."""
        jacobian = self.best.jacobian.copy()
        jacobian[:, axes] = 0
        return _influence(jacobian)

    @functools.cached_property
    def covariance(self) -> Array:
        """The sandwich covariance of the coordinates."""
        jacobian, vague = self.best.jacobian, _VAGUE_PRECISION * np.eye(self.best.x.size)
        bread = np.linalg.inv(jacobian.T @ jacobian + vague)
        of_residuals = np.sum([share.covariance for share in self.shares(self.influence)], axis=0)
        return np.asarray(of_residuals + bread @ vague @ bread)

    def tension(self, block: int, space: Space) -> Misfit | None:
        """Test a prior's values against all else, as far as that determines them too."""
        jacobian, rows = _off_the_bounds(self.best, space), self.rows[block]
        left_over = _influence(jacobian) @ jacobian[rows].T
        left_over[rows] += np.eye(left_over.shape[1])
        directions, lengths, _ = np.linalg.svd(left_over, full_matrices=False)
        is_tested = lengths**2 > _LEAST_TESTED
        directions = directions[:, is_tested]
        if not directions.size:
            return None
        residuals = self.best.residuals @ directions
        covariance = np.sum([share.covariance for share in self.shares(directions)], axis=0)
        chi_square = float(residuals @ np.linalg.solve(covariance, residuals))
        # The data's own misfits have the rest of each direction, which must not count twice.
        share = float(np.mean(lengths[is_tested] ** 2))
        p = tails.chi_square_p(chi_square, residuals.size)
        return Misfit(share * chi_square, share * residuals.size, p)

    def half_width(self, influence: Array) -> float:
        """Return half the 95% interval of a quantity that is this weighted sum of residuals."""
        variance, freedom = self.variance_along(influence)
        return tails.t_at(0.025, freedom) * math.sqrt(variance)


def estimate_errors(objective: Objective, best: Point, space: Space) -> Errors:
    """Have each block judge its errors and its goodness of fit at the best fit."""
    simulation_root = _simulation_root(objective, best)
    jacobian = _off_the_bounds(best, space)
    influence = _influence(jacobian)
    leverages = -(influence * jacobian).sum(axis=1)

    def unabsorbed(rows: slice, shapes: Array) -> Unabsorbed:
        padded = np.zeros((best.residuals.size, (basis := linalg.orth(shapes, 1e-6)).shape[1]))
        padded[rows] = basis
        left_over = padded + influence @ (jacobian.T @ padded)
        directions, lengths, _ = np.linalg.svd(left_over, full_matrices=False)
        directions = directions[:, lengths > 0.5]  # The fit has absorbed most of the others.
        of_simulation = simulation_root.T @ directions
        return Unabsorbed(
            directions[rows], best.residuals @ directions, of_simulation.T @ of_simulation
        )

    at_best = situations(
        objective.evidence, objective.predictors, best.x, objective.precisions(best)
    )
    blocks = [
        block.errors(
            Outcome(
                situation,
                best.residuals[rows],
                float(leverages[rows].sum()),
                functools.partial(unabsorbed, rows),
            )
        )
        for block, situation, rows in zip(objective.blocks, at_best, objective.rows, strict=True)
    ]
    return Errors(best, objective.rows, blocks, simulation_root, Roughness(objective, best))


def pooled_p(misfits: Sequence[Misfit]) -> float | None:
    """Turn each p-value into a chi-square of its own degrees of freedom, and add those up."""
    if len(misfits) < 2:
        return misfits[0].p if misfits else None
    freedoms = [max(misfit.freedom, 0.5) for misfit in misfits]
    total = tails.chi_square_at([max(misfit.p, 1e-300) for misfit in misfits], freedoms).sum()
    return float(tails.chi_square_p(total, sum(freedoms)))
