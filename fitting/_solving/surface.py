"""A response surface through simulations on a grid, so that noisy output can be optimized."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from fitting._solving.optimize import Point, Problem, Vector, minimize

Simulation = Callable[[Vector], tuple[Vector, Vector]]
"""From log rates to predictions and their Monte Carlo covariance."""

_MOST_REFINEMENTS = 3


class Surface:
    """Piecewise quadratic in the log rates. A grid node is simulated when it is first needed."""

    def __init__(self, simulate: Simulation, spacing: Vector, upper: Vector) -> None:
        self.simulate, self.spacing, self.upper = simulate, spacing, upper
        self.nodes: dict[tuple[float, ...], Vector] = {}

    def _node(self, index: Vector) -> Vector:
        x = self.upper + index * self.spacing
        if (key := tuple(np.round(x, 9))) not in self.nodes:
            self.nodes[key] = self.simulate(x)[0]
        return self.nodes[key]

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        """Predictions and their Jacobian."""
        position = (x - self.upper) / self.spacing
        centre = np.minimum(np.round(position), -1)  # no node lies above the upper bound
        offset, unit = position - centre, np.eye(x.size)
        middle = self._node(centre)
        above = np.array([self._node(centre + step) for step in unit]) - middle
        below = np.array([self._node(centre - step) for step in unit]) - middle
        slope = (above - below) / 2
        curvature = unit[:, :, None] * (above + below)[:, None]
        sides = np.where(offset < 0, -1, 1)
        toward = np.where(sides[:, None] < 0, below, above)
        for i, j in itertools.combinations(range(x.size), 2):
            corner = self._node(centre + sides[i] * unit[i] + sides[j] * unit[j]) - middle
            twist = (corner - toward[i] - toward[j]) * sides[i] * sides[j]
            curvature[i, j] = curvature[j, i] = twist
        bend = np.tensordot(offset, curvature, 1)
        return middle + offset @ (slope + bend / 2), (slope + bend).T / self.spacing


def whitened(
    predict: Callable[[Vector], tuple[Vector, Vector]], measured: Vector, covariance: Vector
) -> Callable[[Vector], tuple[Vector, Vector]]:
    whitener = linalg.inv(linalg.cholesky(covariance, lower=True))

    def residuals(x: Vector) -> tuple[Vector, Vector]:
        predicted, jacobian = predict(x)
        return whitener @ (predicted - measured), whitener @ jacobian

    return residuals


def fit_surface(
    surface: Surface,
    measured: Vector,
    covariance_at: Callable[[Point | None], Vector],
    lower: Vector,
    start: Vector,
) -> tuple[Problem, Point, Vector]:
    """The best fit with Monte Carlo error allowed for, and the covariance that it used.

    A direct simulation at the best fit checks the surface. The grid is refined while the two
    differ by more than their noise, and whatever difference remains counts as error.
    """

    def solve(covariance: Vector, start: Vector) -> tuple[Problem, Point]:
        problem = Problem(whitened(surface, measured, covariance), lower, surface.upper, 0.02)
        return problem, minimize(problem, start)

    covariance = covariance_at(None)
    problem, best = solve(covariance, start)
    for refinements in range(_MOST_REFINEMENTS + 1):
        if best.chi_square == np.inf:
            break
        direct, noise = surface.simulate(best.x)
        gap, covariance = direct - surface(best.x)[0], covariance_at(best) + noise
        precision = linalg.inv(covariance)
        from_noise = 2 * np.sum(precision * noise)
        faithful = gap @ precision @ gap <= 0.1 + 4 * from_noise
        if not faithful and refinements < _MOST_REFINEMENTS:
            surface.spacing = surface.spacing / 2
        elif not faithful:
            covariance = covariance + np.outer(gap, gap)
        problem, best = solve(covariance, best.x)
        if faithful and refinements:
            break
    return problem, best, covariance


def grid_spacing(names: list[str]) -> Vector:
    """Observables go as the square root of a rho, so its steps can be longer."""
    return np.array([0.5 if name.startswith("rho") else 0.2 for name in names])
