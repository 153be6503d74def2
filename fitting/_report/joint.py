"""How the estimates depend on one another: their correlations, joint region, profiles and draws."""

import math
from typing import Any

import numpy as np

from fitting._layout import FitLayout
from fitting._statistics.least_squares import VAGUE_PRECISION, covariances
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import JOINT_REACH
from fitting._statistics.sampling import Draws
from jaxactin._internal import is_rate


def _rate_axes(layout: FitLayout) -> list[int]:
    """Return those of the model's rates that are free or uncertain."""
    return [a for a, p in enumerate(layout.parameters.all) if is_rate(p.name) and not p.is_exact]


def correlations(layout: FitLayout, solution: Solution) -> dict[str, dict[str, float]]:
    """Return those between all that is free, and the rates whose errors the user has given."""
    given = (a for a in _rate_axes(layout) if not layout.parameters.all[a].has_default_error)
    axes = sorted({*solution.profiles, *given})
    covariance = solution.covariance([])[np.ix_(axes, axes)]
    errors = np.sqrt(np.diag(covariance))
    matrix = np.clip(covariance / np.outer(errors, errors), -1, 1).round(4).tolist()
    labels = [layout.labels[axis] for axis in axes]
    return {
        label: dict(zip(labels, row, strict=True))
        for label, row in zip(labels, matrix, strict=True)
    }


def region(layout: FitLayout, solution: Solution) -> dict[str, list[float]]:
    """Outline the joint 95% region, if exactly two shared rates are free.

    It follows the profile of the first, and is to first order across that.
    """
    parameters, space = layout.parameters.all, solution.space
    shared = [axis for axis in space.free_axes if parameters[axis].is_shared]
    if len(shared) != 2:
        return {}
    (across, up), profile = shared, solution.profiles[shared[0]]
    ends = [profile.end(side, JOINT_REACH) for side in (-1, 1)]
    last = [profile.values[profile.outermost(side, JOINT_REACH)] for side in (-1, 1)]
    ends = [station if end is None else end for end, station in zip(ends, last, strict=True)]
    # The outline curves the most at its two ends, so its points lie closer there.
    values = np.interp(np.cos(np.linspace(np.pi, 0, 25)), [-1, 1], np.array(ends, float))
    is_held = (space.lower == space.upper) | (profile.weights != 0)
    errors = np.sqrt(covariances(profile.points.curvature, is_held, VAGUE_PRECISION)[:, up, up])
    distances, middles, errors = (
        np.interp(values, profile.values, column)
        for column in (profile.distances.clip(max=1e3), profile.points.x[:, up], errors)
    )
    reach = errors * np.sqrt(np.maximum(JOINT_REACH**2 - distances**2, 0))
    return {
        layout.labels[across]: parameters[across].value(values).tolist(),
        f"{layout.labels[up]}_low": parameters[up].value(middles - reach).tolist(),
        f"{layout.labels[up]}_high": parameters[up].value(middles + reach).tolist(),
    }


def _owners(layout: FitLayout) -> dict[str, Any]:
    """Say which of the drawn rates are shared, and which are each experiment's own."""
    rates = {layout.labels[axis]: layout.parameters.all[axis] for axis in _rate_axes(layout)}
    return {
        "shared": [label for label, rate in rates.items() if rate.is_shared],
        "own": [
            {rate.name: label for label, rate in rates.items() if number in rate.experiments}
            for number in range(len(layout.experiment_names))
        ],
    }


def _profile(layout: FitLayout, solution: Solution, along: int) -> dict[str, Any]:
    """Keep the stations up to four standard errors, and one more on each side."""
    profile, axes = solution.profiles[along], _rate_axes(layout)
    rows = np.arange(profile.distances.size)
    is_near = (rows >= profile.outermost(-1, 4) - 1) & (rows <= profile.outermost(1, 4) + 1)
    rows = rows[is_near & (profile.distances < math.inf)]
    rates = {layout.labels[axis]: (axis, layout.parameters.all[axis]) for axis in axes}
    units = np.array([rate.unit for _, rate in rates.values()])
    covariance = solution.covariance([along])[np.ix_(axes, axes)] * np.outer(units, units)
    return {
        "along": layout.labels[along],
        "weights": "profile",
        "rise": (profile.distances[rows] ** 2).tolist(),
        "rates": {
            n: p.value(profile.points.x[rows, axis]).tolist() for n, (axis, p) in rates.items()
        },
        "bounds": {label: [rate.low, rate.high] for label, (_, rate) in rates.items()},
        "covariance": covariance.tolist(),
        **_owners(layout),
    }


def profiles(layout: FitLayout, solution: Solution) -> list[dict[str, Any]]:
    """Return the profile of the loosest free rate, and then that of each other free rho."""
    parameters = layout.parameters.all
    free = [axis for axis in _rate_axes(layout) if axis in solution.profiles]
    ordered = sorted(free, key=lambda a: -solution.profiles[a].width * parameters[a].unit)
    of_rhos = [axis for axis in ordered if parameters[axis].is_rho]
    return [_profile(layout, solution, axis) for axis in dict.fromkeys(ordered[:1] + of_rhos)]


def stored_draws(layout: FitLayout, draws: Draws) -> dict[str, Any]:
    def rounded(values: Any) -> list[float]:
        return [float(f"{value:.7g}") for value in values]

    rates = {
        layout.labels[axis]: rounded(layout.parameters.all[axis].value(draws.x[:, axis]))
        for axis in _rate_axes(layout)
    }
    return {"weights": rounded(draws.weights), "rates": rates, **_owners(layout)}
