"""An instrument's noise, from a curve's residuals: independent between points, and drifting."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from fitting._statistics.least_squares import Array

MEMORIES = (1 / 4, 1 / 12, 1 / 36)
"""Of a drift, as shares of a curve's duration."""
_FAINT_DRIFT, _PROMISING = 0.15, 1.0
"""A drift is searched for only if one of this size, beside the white noise, gains so much."""
_SIGNIFICANT = 4.5
"""The gain in deviance from which a drift is believed. Ordinary scatter often gains a little."""


class Scatter(NamedTuple):
    """How far points lie from the line through their neighbours, which no smooth misfit adds to."""

    variance: float
    """Of the instrument, as a multiple of the stated errors' squares if there are any."""
    freedom: float


def local_scatter(parts: Iterable[tuple[Array, Array, Array, Array]]) -> Scatter:
    """Estimate the noise from how far each point lies from the line through its neighbours.

    Each part is a trace's times, residuals and squared errors, and the variance that the filament
    itself gains per second.

    After Gasser, Sroka and Jennen-Steinmetz (1986).
    """
    squares, of_filament = [np.zeros(0)], [np.zeros(0)]
    for time, residuals, shape, rate in parts:
        span = time[2:] - time[:-2]
        late = np.divide(time[1:-1] - time[:-2], span, out=np.full(span.size, 0.5), where=span > 0)
        miss = (1 - late) * residuals[:-2] + late * residuals[2:] - residuals[1:-1]
        size = (1 - late) ** 2 * shape[:-2] + late**2 * shape[2:] + shape[1:-1]
        squares.append(miss**2 / size)
        of_filament.append(rate[1:-1] * late * (1 - late) * span / size)
    total, process = np.concatenate(squares), np.concatenate(of_filament)
    if not total.any():
        return Scatter(0.0, 0.0)
    error = total.mean() * math.sqrt(4 / total.size)
    variance = max(total.mean() - process.mean(), min(error, total.mean()) / 2)
    return Scatter(float(variance), float(2 * (variance / error) ** 2))


class NoiseModel(NamedTuple):
    """Binned residuals and the parts of their covariance.

    Matrices are over (trace, bin, bin), since traces are independent.
    """

    values: Array
    jacobian: Array
    known: Array
    """The precision that the fitted coordinates have from elsewhere."""
    fixed: Array
    """The covariance that needs no estimate."""
    white: Array
    drifts: list[Array]
    """The shapes of the two that do. Drift has one for each of `MEMORIES`."""
    has_offsets: Array | None
    """Which bins each trace's free offset moves."""

    def chi_square(self, white: float) -> float:
        """Return the residuals' chi-square, with this level of white noise and no drift."""
        factor = np.linalg.cholesky(self.fixed + white * self.white)
        return float((np.linalg.solve(factor, self.values[..., None]) ** 2).sum())

    def deviance(self, white: float, drift: Array | float) -> float:
        """Return -2 log of the restricted likelihood, which allows for what has been fitted."""
        factor = np.linalg.cholesky(self.fixed + white * self.white + drift)
        columns = [self.values[..., None], self.jacobian]
        columns += [] if self.has_offsets is None else [self.has_offsets[..., None]]
        solved = np.linalg.solve(factor, np.concatenate(columns, -1))
        deviance = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum()
        if self.has_offsets is not None:
            ones, solved = solved[..., -1:], solved[..., :-1]
            weights = (ones**2).sum(axis=1, keepdims=True)
            solved = solved - ones * (ones * solved).sum(axis=1, keepdims=True) / weights
            deviance += np.log(weights).sum()
        residuals, jacobian = solved[..., 0].ravel(), solved[..., 1:].reshape(-1, len(self.known))
        information, score = jacobian.T @ jacobian + self.known, jacobian.T @ residuals
        left = residuals @ residuals - score @ np.linalg.solve(information, score)
        return float(deviance + np.linalg.slogdet(information)[1] + left)


class Drift(NamedTuple):
    """Slow noise, whose correlation falls off exponentially."""

    level: float = 0.0
    memory: float = 1.0
    """As a share of the curve's duration."""


class Levels(NamedTuple):
    white: float
    drift: Drift = Drift()
    freedom: float = math.inf
    """The drift's: about as many as there are memories of it in the curve."""


def likeliest(
    model: NoiseModel, within: Scatter, bounds: tuple[float, float], *, drifts: bool
) -> Levels:
    """`within` is what the points say of the white noise beyond what their bins' means do."""

    def deviance(white: float, drift: Array | float) -> float:
        extra = within.freedom * (math.log(white) + within.variance / white)
        return model.deviance(white, drift) + extra

    low, high = np.log([bounds[0], max(bounds[1], 2 * bounds[0])])
    alone = optimize.minimize_scalar(
        lambda log: deviance(math.exp(log), 0), bounds=(low, high), options={"xatol": 0.04}
    )
    best, lowest = Levels(math.exp(alone.x)), alone.fun - _SIGNIFICANT
    for memory, shape in zip(MEMORIES, model.drifts, strict=True) if drifts else ():
        white = math.exp(alone.x)
        if deviance(white, _FAINT_DRIFT * white * shape) > alone.fun - _PROMISING:
            continue
        both = optimize.minimize(
            lambda logs, shape: deviance(math.exp(logs[0]), math.exp(logs[1]) * shape),
            [max(alone.x - 1, low), alone.x - 1],
            args=(shape,),
            method="L-BFGS-B",
            bounds=[(low, high), (alone.x - 12, high + 5)],
            options={"ftol": 1e-4, "gtol": 0.3, "eps": 1e-4},
        )
        if both.fun < lowest:
            white, level = np.exp(both.x).tolist()
            best, lowest = Levels(white, Drift(level, memory), 2 / memory), both.fun
    return best
