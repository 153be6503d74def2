"""The joint 95% region of two coordinates."""

import math

import numpy as np

from fitting._statistics.errors import Errors
from fitting._statistics.least_squares import Array, Problem
from fitting._statistics.profiles import JOINT_THRESHOLD, THRESHOLD, Profile, Profiler

_SOLVED_STATIONS = 9
_OUTLINE_POINTS = 25


def joint_region(
    problem: Problem, errors: Errors, axis: int, profile: Profile, other_axis: int
) -> Array:
    """Return rows of a value along `axis`, and the least and the most of the other coordinate.

    The region follows the profile along `axis`, and is to first order across it.
    """
    profiler = Profiler(problem, errors, axis, profile.stations)
    first, last = profiler.fill_range(JOINT_THRESHOLD, _SOLVED_STATIONS)
    stations = [station for station in profiler.profile.stations if station.rise < math.inf]
    values = [station.value for station in stations]
    # The outline curves the most at its two ends, so its points lie closer there.
    across = np.interp(np.cos(np.linspace(np.pi, 0, _OUTLINE_POINTS)), [-1, 1], [first, last])
    rises = np.interp(across, values, np.sqrt([station.rise for station in stations])) ** 2
    middles = np.interp(across, values, [station.point.x[other_axis] for station in stations])

    held = problem.holding(axis, errors.best.x[axis])
    conditional = Profiler(held, errors, other_axis)
    half_width = min(conditional.expected_half_width(errors.best), 100)
    reach = half_width * np.sqrt(np.maximum(JOINT_THRESHOLD - rises, 0) / THRESHOLD)
    sides = middles + np.outer([-1, 1], reach)
    sides = np.clip(sides, problem.lower[other_axis], problem.upper[other_axis])
    return np.column_stack([across, *sides])
