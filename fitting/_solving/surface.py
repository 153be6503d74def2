"""Smooth stand-ins for a noisy simulation: a quadratic patch at the best fit, planes elsewhere."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fitting._solving.optimize import Vector

REACH = 2.5
"""Of a patch, in standard errors."""
_LEAST_REACH = 0.8
"""In steps. Over a narrower patch, the simulations' noise would pass for slope and curvature."""
_CENTRAL_RUNS = 4
"""They set a patch's level. Off its centre, it is about as sure as three runs."""
_TRUSTED = 1.25
"""How far a patch is used, as a multiple of its reach."""


class Simulated(NamedTuple):
    values: Vector
    """Means, which are NaN where there can be none."""
    spread: list[Vector]
    """Covariances of single samples, laid out as the simulator likes."""
    size: float
    """The number of samples."""


class Job(NamedTuple):
    x: Vector
    is_rough: bool
    stream: int
    """Jobs with the same one get the same random numbers."""


Simulator = Callable[[Sequence[Job]], list[Simulated]]


class _Plane(NamedTuple):
    centre: Vector
    is_rough: bool
    simulated: Simulated
    slopes: Vector


def _terms(z: Vector) -> tuple[Vector, Vector]:
    """1, the coordinates and their products, and the gradient of each."""
    i, j = np.triu_indices(z.size)
    unit = np.eye(z.size)
    gradients = np.vstack([0 * z, unit, unit[i] * z[j, None] + unit[j] * z[i, None]])
    return np.concatenate([[1], z, z[i] * z[j]]), gradients


def _design(size: int) -> Vector:
    unit = np.eye(size)
    slanted = [(a + b) / np.sqrt(2) for a, b in itertools.combinations(unit, 2)] or unit / 2
    return np.vstack([np.zeros((_CENTRAL_RUNS, size)), unit, -unit, slanted, -np.array(slanted)])


class _Patch(NamedTuple):
    centre: Vector
    inverse_axes: Vector
    coefficients: Vector
    simulated: Simulated

    def place(self, own: Vector) -> Vector:
        return self.inverse_axes @ (own - self.centre)


class Surface:
    """Predictions over the coordinates in `indices`, which are all that they depend on."""

    def __init__(
        self, simulate: Simulator, indices: list[int], steps: Vector, upper: Vector
    ) -> None:
        self.simulate, self.indices = simulate, indices
        self.steps, self.upper = steps[indices], upper[indices]
        self.is_rough = True
        """Whether few samples will do for now."""
        self.can_be_rough = True
        self.is_confined = False
        """Whether points beyond the patch count as impossible."""
        self._planes: list[_Plane] = []
        self._patch: _Patch | None = None
        self._streams = itertools.count(1)

    def _run(self, x: Vector, points: Any, streams: Any) -> list[Simulated]:
        full = np.repeat(x[None], len(points), 0)
        full[:, self.indices] = points
        return self.simulate([Job(row, self.is_rough, next(streams)) for row in full])

    def distance(self, x: Vector) -> float:
        """From the patch's centre, as a multiple of its reach."""
        if self._patch is None:
            return np.inf if self.indices else 0.0
        return float(np.linalg.norm(self._patch.place(x[self.indices])))

    def _plane(self, x: Vector) -> _Plane:
        own = x[self.indices]
        usable = [plane for plane in self._planes if self.is_rough or not plane.is_rough]
        gaps = [abs((own - plane.centre) / self.steps).max(initial=0) for plane in usable]
        if gaps and min(gaps) <= 0.6:
            return usable[int(np.argmin(gaps))]
        steps = np.where(own + self.steps > self.upper, -self.steps, self.steps)
        middle, *others = self._run(x, [own, *(own + np.diag(steps))], itertools.repeat(0))
        slopes = np.reshape(
            [run.values - middle.values for run in others], (-1, middle.values.size)
        )
        self._planes.append(_Plane(own, self.is_rough, middle, slopes.T / steps))
        return self._planes[-1]

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        """The predictions, and their Jacobian over all coordinates."""
        own, patch = x[self.indices], self._patch
        if patch is not None and (self.is_confined or self.distance(x) <= _TRUSTED):
            terms, gradients = _terms(patch.place(own))
            values = terms @ patch.coefficients + (0 if self.distance(x) <= _TRUSTED else np.nan)
            slopes = patch.coefficients.T @ gradients @ patch.inverse_axes
        else:
            plane = self._plane(x)
            values, slopes = (
                plane.simulated.values + plane.slopes @ (own - plane.centre),
                plane.slopes,
            )
        jacobian = np.zeros((values.size, x.size))
        jacobian[:, self.indices] = slopes
        return values, jacobian

    def near(self, x: Vector) -> Simulated:
        """For its spread and size."""
        if self._patch is not None and self.distance(x) <= _TRUSTED:
            return self._patch.simulated
        return self._plane(x).simulated

    def survey(self, x: Vector, covariance: Vector) -> None:
        """Lay the patch over the confidence region, with independent noise at each point."""
        if not self.indices:
            return
        shape = REACH**2 * covariance[np.ix_(self.indices, self.indices)]
        shape, centre = shape + np.diag(_LEAST_REACH * self.steps) ** 2, x[self.indices]
        for i, reach in enumerate(np.sqrt(np.diag(shape))):  # back along the valley, from a bound
            centre = centre - shape[i] / reach**2 * max(centre[i] + reach - self.upper[i], 0)
        axes = linalg.cholesky(shape, lower=True)
        points = np.minimum(centre + _design(centre.size) @ axes.T, self.upper)
        runs, inverse = self._run(x, points, self._streams), linalg.inv(axes)
        if not all(np.isfinite(run.values).all() for run in runs):
            self._patch = None
            return
        terms = np.array([_terms(inverse @ (point - centre))[0] for point in points])
        coefficients = linalg.lstsq(terms, np.array([run.values for run in runs]), cond=1e-3)[0]
        spread = [np.mean(parts, 0) for parts in zip(*(run.spread for run in runs), strict=True)]
        pooled = Simulated(
            coefficients[0], spread, (_CENTRAL_RUNS - 1) * min(run.size for run in runs)
        )
        self._patch = _Patch(centre, inverse, coefficients, pooled)

    def forget_patch(self) -> None:
        self._patch = None
