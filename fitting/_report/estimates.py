"""Coordinates and their edges as estimates of rates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fitting._evidence.tables import TableBlock
from fitting._files import File
from fitting._parameters import SMALLEST_RHO, Parameter, Parameters
from fitting._result import Estimate
from fitting._solving.blocks import Stack
from fitting._solving.inference import Inference
from fitting._solving.intervals import Profile
from fitting._solving.optimize import Vector
from jaxactin._internal import net_attachment

_WIDEST_IDENTIFIED = 1000
_FAST_GROWTH = 10


class Part(NamedTuple):
    """One file's share of a result."""

    entry: dict[str, Any]
    comparison: dict[str, list[Any]]
    description: list[str]
    warnings: list[str]
    distributions: Sequence[dict[str, Any]] = ()
    minimum_growth_time: float | None = None


def labels(parameters: Parameters, experiments: Sequence[str], files: Sequence[File]) -> list[str]:
    found: list[str] = []
    for parameter in parameters.all:
        label = parameter.name
        if parameter.experiment is not None and len(experiments) > 1:
            label += f" of {experiments[parameter.experiment]}"
        if parameter.file is not None and len(files) > 1:
            label += f" in {files[parameter.file].name}"
        found.append(label + f" ({len(found) + 1})" * (label in found))
    return found


def to_first_order(stack: Stack, value: float, influence: Vector) -> Estimate:
    """Of a quantity that follows from the weighted residuals by these coefficients."""
    variance, freedom = stack.variance_along(influence)
    reach = float(stats.t.isf(0.025, freedom)) * math.sqrt(variance)
    return Estimate(value, value - reach, value + reach)


def of_coordinates(parameters: Parameters, found: Inference) -> list[Estimate]:
    estimates = []
    for index, (parameter, centre) in enumerate(zip(parameters.all, found.best.x, strict=True)):
        reach = 1.96 * math.sqrt(found.covariance[index, index])
        edges = found.edges.get(index) or (
            centre + math.log1p(-reach) if reach < 1 else None,
            centre + math.log1p(reach),
        )
        low, high = (None if edge is None else parameter.value(edge) for edge in edges)
        high = min(high or 1.0, 1.0) if parameter.is_rho else high
        estimates.append(Estimate(parameter.value(centre), low, high))
    return estimates


def is_open(parameter: Parameter, estimate: Estimate) -> bool:
    if estimate.low is None or estimate.high is None:
        return parameter.error is None
    is_rate = parameter.error is None and not parameter.seconds
    return is_rate and estimate.high > _WIDEST_IDENTIFIED * estimate.low


def product(
    parameters: Parameters,
    stack: Stack,
    found: Inference,
    tables: Sequence[TableBlock],
    values: list[Estimate],
    notes: list[str],
) -> Estimate | None:
    """omega_c sqrt(rho_c), which a cap alone gives. On a ridge, the best fit moves to its middle.

    Along the ridge, the product is constant only while growth is much faster than cleavage.
    """
    rho, omega = parameters.shared("rho_c"), parameters.shared("omega_c")
    if rho is None or omega is None or not tables:
        return None
    problem, predictor, profile = stack.problem, tables[0].predictor, found.profiles[rho]
    growth = net_attachment(predictor.model_at(found.best.x), predictor.concentrations.min())
    ceiling = math.log(max(growth / _FAST_GROWTH, 1e-300))
    if is_open(parameters.all[rho], values[rho]):
        along = np.linspace(math.log(SMALLEST_RHO), 0, 0 if stack.surfaces else 19)
        lowest = found.best.chi_square + 0.01
        ridge = [
            p for p in map(profile.at, along) if p.chi_square <= lowest and p.x[omega] <= ceiling
        ]
        if ridge:
            found.best = sorted(ridge, key=lambda p: p.x[omega] + p.x[rho] / 2)[len(ridge) // 2]
            for i in (rho, omega):
                values[i] = dataclasses.replace(values[i], estimate=math.exp(found.best.x[i]))
        if found.best.x[omega] <= ceiling:
            problem = problem._replace(
                upper=np.where(np.arange(len(values)) == omega, ceiling, problem.upper)
            )
            notes.append(
                f"The interval of omega_c·√rho_c assumes omega_c below {math.exp(ceiling):.3g} /s, "
                "a tenth of the growth rate."
            )
    tilted = Profile(problem, found.best, omega, partner=rho)
    tilted.reach_out_to(
        p for p in profile.accepted().values() if p.x[omega] <= problem.upper[omega]
    )
    low, high = (None if edge is None else math.exp(edge) for edge in map(tilted.edge, (-1, 1)))
    return Estimate(math.exp(tilted.centre), low, high)
