"""How the estimates depend on one another: their correlations, joint region and profiles."""

import math
from typing import Any

import numpy as np

from fitting._report.context import Context
from fitting._statistics.least_squares import Array
from fitting._statistics.profiles import Profiler
from fitting._statistics.regions import joint_region
from jaxactin._internal import FIELDS

_HIGHEST_KEPT_RISE = 16.0
"""Four standard errors. The likelihood beyond is under a three-thousandth of its peak."""
_FILLED_STATIONS = 13


def _rate_axes(context: Context) -> list[int]:
    return [axis for axis, p in enumerate(context.parameters.all) if p.name in FIELDS]


def correlations(context: Context) -> dict[str, dict[str, float]]:
    """Return those between all that is free, and the uncertain rates."""
    axes = sorted({*context.inference.profiles, *_rate_axes(context)})
    covariance = context.inference.errors.covariance[np.ix_(axes, axes)]
    errors = np.sqrt(np.diag(covariance))
    matrix = np.clip(covariance / np.outer(errors, errors), -1, 1).round(4).tolist()
    labels = [context.labels[axis] for axis in axes]
    return {
        label: dict(zip(labels, row, strict=True))
        for label, row in zip(labels, matrix, strict=True)
    }


def region(context: Context) -> dict[str, list[float]]:
    """Outline the joint 95% region, if exactly two shared rates are free."""
    shared = [axis for axis, p in enumerate(context.parameters.all) if p.is_shared_and_free]
    if len(shared) != 2:
        return {}
    inference, (across, up) = context.inference, shared
    outline = joint_region(
        inference.problem, inference.errors, across, inference.profiles[across], up
    )
    names = [context.labels[across], *(f"{context.labels[up]}_{end}" for end in ("low", "high"))]
    return dict(zip(names, np.exp(outline).T.tolist(), strict=True))


def _covariance_across(context: Context, axis: int, axes: list[int]) -> Array:
    """Return the covariance of the `axes` where one coordinate is held."""
    covariance, space = context.inference.errors.covariance, context.solution.question.space
    covariance = covariance - np.outer(covariance[axis], covariance[axis]) / covariance[axis, axis]
    covariance = covariance[np.ix_(axes, axes)]
    # A rate that the data leave open scatters over the range of the search, and no farther.
    widest = (space.upper - space.lower)[axes] / 2
    shrinkage = np.minimum(widest / np.sqrt(np.maximum(np.diag(covariance), 1e-300)), 1)
    return np.asarray(covariance * np.outer(shrinkage, shrinkage))


def _profile(context: Context, axis: int) -> dict[str, Any]:
    inference, parameters = context.inference, context.parameters.all
    profiler = Profiler(
        inference.problem, inference.errors, axis, inference.profiles[axis].stations
    )
    first, last = profiler.fill_range(_HIGHEST_KEPT_RISE, _FILLED_STATIONS)
    stations = [
        station
        for station in profiler.profile.stations
        if first <= station.value <= last and station.rise < math.inf
    ]
    axes, labels = _rate_axes(context), context.labels
    return {
        "along": labels[axis],
        "weights": "profile",
        "rise": [station.rise for station in stations],
        "rates": {
            labels[i]: [parameters[i].value(station.point.x[i]) for station in stations]
            for i in axes
        },
        "bounds": {labels[i]: [parameters[i].low, parameters[i].high] for i in axes},
        "covariance": _covariance_across(context, axis, axes).tolist(),
        "shared": [labels[i] for i in axes if parameters[i].experiment is None],
        "own": [
            {parameters[i].name: labels[i] for i in axes if parameters[i].experiment == number}
            for number in range(len(context.experiment_names))
        ],
    }


def profiles(context: Context) -> list[dict[str, Any]]:
    """Return the profile of the loosest free rate, and then that of each other free rho."""
    inference = context.inference

    def width(axis: int) -> float:
        accepted = inference.profiles[axis].accepted
        low = inference.profiles[axis].low or accepted[0]
        return (inference.profiles[axis].high or accepted[-1]).value - low.value

    free = [axis for axis in _rate_axes(context) if axis in inference.profiles]
    ordered = sorted(free, key=width, reverse=True)
    of_rhos = [axis for axis in ordered if context.parameters.all[axis].is_rho]
    return [_profile(context, axis) for axis in dict.fromkeys(ordered[:1] + of_rhos)]
