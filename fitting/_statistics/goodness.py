"""Testing each block against the best fit, and widening the errors of one that fails."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitting._statistics import tails
from fitting._statistics.blocks import Block
from fitting._statistics.least_squares import VAGUE_PRECISION, covariances
from fitting._statistics.objective import Objective, Points
from fitting._statistics.sources import Floats, Space
from fitting._statistics.variances import likeliest_sizes

POOR_FIT = 0.001
"""The level is strict because each file and each prior is tested, and a plate has many."""
_WIDENED = 0.02
"""Under this p-value, a block's errors are taken to be larger than was thought."""
_LEAST_TESTED = 0.1
"""A direction is tested if the fit leaves at least this share of its variance in the residuals."""


class Misfit(NamedTuple):
    """A block's goodness of fit, judged before any errors were widened."""

    chi_square: float
    freedom: float
    """What the fit leaves of its residuals' number. Over all blocks, nothing counts twice."""
    p: float

    @property
    def is_poor(self) -> bool:
        return self.p < POOR_FIT


def _judged(block: Block, residuals: Floats, absorbed: Floats) -> tuple[Misfit | None, Block]:
    """`absorbed` is the part of the residuals' unit covariance that the fit has taken away."""
    left, directions = np.linalg.eigh(np.eye(residuals.size) - absorbed)
    left, directions = left[left > _LEAST_TESTED], directions[:, left > _LEAST_TESTED]
    n_tested = left.size - block.has_free_scale
    if n_tested < 1 or not residuals.any():  # A ceiling that is not reached says nothing.
        return None, block
    # This is how far the block would lie from a fit to all the others.
    misses = residuals @ directions / left
    inverse_freedom = sum(
        (np.trace(directions.T @ part.covariance @ directions) / left.size) ** 2 / part.freedom
        for part in block.estimated
    )
    p = tails.f_p(misses**2 @ left / n_tested, n_tested, 1 / max(inverse_freedom, 1e-7))
    misfit = Misfit(float(residuals @ residuals), float(left.sum()) - block.has_free_scale, p)
    if p >= _WIDENED:
        return misfit, block
    shapes = [np.eye(residuals.size)]
    shapes += [block.weights @ shape @ block.weights.T for shape in block.likely_misfits]
    tested = [(directions.T @ shape @ directions)[None] for shape in shapes]
    sizes = likeliest_sizes(misses[None], np.diag(1 / left)[None], tested)
    return misfit, block.with_errors(np.tensordot(sizes, shapes, 1))


def judged(
    objective: Objective, space: Space, best: Points, numbers: Sequence[int]
) -> tuple[dict[int, Misfit | None], Objective]:
    """Return the misfits of these blocks, and the objective that allows for them."""
    x, jacobian = best.x[0], objective.jacobian(best.x[0])
    is_at_bound = (x <= space.lower) | (x >= space.upper)
    covariance = covariances(best.curvature[0], is_at_bound, VAGUE_PRECISION)
    misfits, blocks = {}, list(objective.blocks)
    for number in numbers:
        block, rows = blocks[number], objective.rows[number]
        absorbed = jacobian[rows] @ covariance @ jacobian[rows].T
        misfit, blocks[number] = _judged(block, best.residuals[0, rows], absorbed)
        misfits[number] = misfit if block.counts_as_misfit else None
    is_changed = any(new is not old for new, old in zip(blocks, objective.blocks, strict=True))
    return misfits, replace(objective, blocks=blocks) if is_changed else objective


def pooled_p(misfits: Sequence[Misfit]) -> float | None:
    """Turn each p-value into a chi-square of its own degrees of freedom, and add those up."""
    if len(misfits) < 2:
        return misfits[0].p if misfits else None
    freedoms = [max(misfit.freedom, 0.5) for misfit in misfits]
    total = tails.chi_square_at([max(misfit.p, 1e-300) for misfit in misfits], freedoms).sum()
    return float(tails.chi_square_p(total, sum(freedoms)))
