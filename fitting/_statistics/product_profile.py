"""The profile of a combination of two rates, which data may pin even where they pin neither."""

import dataclasses

import numpy as np

from fitting._statistics.errors import Errors
from fitting._statistics.least_squares import Point, Problem
from fitting._statistics.profiles import Profiler


class ProductProfiler(Profiler):
    """Profiles x[axis] + x[partner] / 2, the logarithm of one rate times the root of another.

    That sum takes the place of x[axis] in all its points.
    """

    def __init__(self, problem: Problem, errors: Errors, axis: int, partner: int) -> None:
        self._plain, self._partner = problem, partner
        self._shear = np.eye(errors.best.x.size)
        self._shear[axis, partner] = 0.5
        self._inverse_shear = np.linalg.inv(self._shear)
        sheared = Problem(
            lambda x: self.sheared(problem.evaluate(self._inverse_shear @ x)),
            self._shear @ problem.lower,
            self._shear @ problem.upper,
            problem.tolerance,
        )
        in_sheared = dataclasses.replace(
            errors,
            best=self.sheared(errors.best),
            roughness=lambda x: errors.roughness(self._inverse_shear @ x),
        )
        super().__init__(sheared, in_sheared, axis)

    def sheared(self, point: Point) -> Point:
        return point._replace(
            x=self._shear @ point.x, jacobian=point.jacobian @ self._inverse_shear
        )

    def _problem_at(self, value: float) -> Problem:
        """The bounds of the first rate become bounds on its partner."""
        problem, plain, partner = super()._problem_at(value), self._plain, self._partner
        problem.lower[partner] = max(plain.lower[partner], 2 * (value - plain.upper[self.axis]))
        problem.upper[partner] = min(plain.upper[partner], 2 * (value - plain.lower[self.axis]))
        return problem
