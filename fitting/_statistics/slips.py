"""How well a rejected point could fit, if some values that are held were a little off.

A slip is the amount by which one such value is off.
"""

from typing import NamedTuple

import numpy as np

from fitting._statistics.errors import Errors
from fitting._statistics.least_squares import Array, Point, Problem, minimize, point_at


class Refit(NamedTuple):
    """The slips that help a point most, and how much worse than the best fit it then is."""

    slips: Array
    """In units of their standard errors."""
    rise: float
    """It includes the chi-square of the slips themselves."""


def refit_with_slips(problem: Problem, errors: Errors, start: Array, responses: Array) -> Refit:
    """Fit again from `start`, with a normal prior on each slip.

    Each column of `responses` is how the residuals change with a slip of one standard error. The
    best fit is not given the same freedom, so the rise errs on the low side.
    """
    n_residuals, n_slips = responses.shape

    def evaluate(coordinates: Array) -> Point:
        x, slips = np.split(coordinates, [start.size])
        point = problem.evaluate(x)
        residuals = np.append(point.residuals + responses @ slips, slips)
        of_priors = [np.zeros((n_slips, x.size)), np.eye(n_slips)]
        return point_at(coordinates, residuals, np.block([[point.jacobian, responses], of_priors]))

    unbounded = np.full(n_slips, np.inf)
    lower, upper = np.append(problem.lower, -unbounded), np.append(problem.upper, unbounded)
    with_slips = Problem(evaluate, lower, upper, problem.tolerance)
    found = minimize(with_slips, np.append(start, np.zeros(n_slips))).point
    x, slips = np.split(found.x, [start.size])
    of_the_data = Point(
        x, found.chi_square, found.residuals[:n_residuals], found.jacobian[:n_residuals, : x.size]
    )
    return Refit(slips, errors.rise(of_the_data))
