"""The covariance of a measured curve: the filaments' own randomness plus the instrument's."""

import numpy as np
from scipy import linalg, optimize

from fitting._solving.optimize import Vector


def _deviance(covariance: Vector, residuals: Vector, jacobian: Vector) -> float:
    """Restricted likelihood, which allows for the rates having been fitted to these points."""
    factor = linalg.cholesky(covariance, lower=True)
    white = linalg.solve_triangular(factor, np.column_stack([residuals, jacobian]), lower=True)
    information = white[:, 1:].T @ white[:, 1:] + 0.1 * np.eye(jacobian.shape[1])
    score = white[:, 1:].T @ white[:, 0]
    chi_square = white[:, 0] @ white[:, 0] - score @ linalg.solve(information, score)
    return float(2 * np.log(np.diag(factor)).sum() + np.linalg.slogdet(information)[1] + chi_square)


def estimate_covariance(
    time: Vector, residuals: Vector, jacobian: Vector, known: Vector, errors: Vector | None
) -> tuple[Vector, float]:
    """The covariance, and how many times its known part the residuals' scatter is.

    To what is `known` come noise that is independent from point to point, never under the stated
    `errors`, and a slow drift. Their sizes are those that make the residuals most likely.
    """
    scale = max(float(np.mean(residuals**2)), 1e-6)
    shape = np.diag(np.full(time.size, scale) if errors is None else errors**2)
    drift = np.exp(-np.abs(time[:, None] - time) / max(np.ptp(time) / 4, 1e-9))
    drift *= np.sqrt(np.outer(np.diag(shape), np.diag(shape)))

    def covariance(logs: Vector) -> Vector:
        return known + np.exp(logs[0]) * shape + np.exp(logs[1]) * drift

    bounds = [(-9 if errors is None else 0, 25), (-12, 25)]
    found = optimize.minimize(
        lambda logs: _deviance(covariance(logs), residuals, jacobian),
        [0.0, -2.0],
        method="L-BFGS-B",
        bounds=bounds,
    ).x
    explained = known + (np.exp(found[0]) if errors is None else 1) * shape
    return covariance(found), float(np.sqrt(np.trace(covariance(found)) / np.trace(explained)))
