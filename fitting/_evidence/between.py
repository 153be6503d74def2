"""Errors from the scatter between traces, which hold however the filaments differ."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, stats

from fitting._solving.blocks import Misfit, Share
from fitting._solving.optimize import Point, Vector


def scatter(residuals: Vector, directions: Vector) -> Share:
    """Of each trace's pull along the directions. Both are over (trace, bin), and weighted."""
    pulls = np.einsum("tb,tbd->td", residuals, directions)
    weights = (directions**2).sum(1) / np.maximum((directions**2).sum((0, 1)), 1e-300)
    pulls = (pulls - weights * pulls.sum(0)) / np.sqrt(np.maximum(1 - weights, 0.1))
    return Share(pulls.T @ pulls, max(1 / max((weights[:, 0] ** 2).sum(), 1e-9) - 1, 1))


def excess(one: Vector, other: Vector) -> Vector:
    """What the covariance `other` lacks of being at least `one` in every direction."""
    sizes = np.sqrt(np.maximum(np.diag(one) + np.diag(other), 1e-300))
    values, vectors = np.linalg.eigh((one - other) / np.outer(sizes, sizes))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(sizes, sizes)


def shared_misfit(
    point: Point, shapes: Vector, residuals: Vector, common: Callable[[Vector], Vector]
) -> Misfit:
    """Along the part of the `shapes` that the fit could not absorb. `common` is an error of all."""
    shapes, fitted = (linalg.orth(part, 1e-6) for part in (shapes, point.jacobian))
    left, sizes, _ = linalg.svd(shapes - fitted @ (fitted.T @ shapes), full_matrices=False)
    left = left[:, sizes > 0.5]
    if not (size := left.shape[1]):
        return Misfit(0, 0, 1)
    directions, misses = left.reshape(*residuals.shape, size), point.residuals @ left
    spread = max(np.trace(scatter(residuals, directions).covariance) / size, 1)
    chi_square = float(misses @ linalg.solve(spread * np.eye(size) + common(directions), misses))
    return Misfit(chi_square, size, float(stats.chi2.sf(chi_square, size)))
