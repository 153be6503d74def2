"""Coordinates and the ends of their profiles, as estimates of rates and conditions."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from fitting._presentation.findings import Estimate
from fitting._report.context import Context
from fitting._setup.files import TableFile
from fitting._setup.parameters import Parameter
from fitting._simulation.batch import model_of
from fitting._statistics.errors import Errors
from fitting._statistics.least_squares import Array, Problem
from fitting._statistics.product_profile import ProductProfiler
from fitting._statistics.profiles import Profile
from jaxactin._internal import net_attachment

_WIDEST_IDENTIFIED = 1000
"""A rate whose interval spans more than this factor counts as undetermined."""
_FAST_GROWTH = 10
"""Along a ridge, omega_c √rho_c is constant only while growth is this much faster than cleavage."""
_ON_THE_RIDGE = 0.01
"""Fits whose chi-square differs by less than this are as good as one another."""


def from_profile(parameter: Parameter, best: float, profile: Profile) -> Estimate:
    low, high = (end and parameter.value(end.value) for end in (profile.low, profile.high))
    # A search's bound says nothing of the data, but these bounds are nature's own.
    if high is None and (parameter.is_rho or parameter.name == "label_fraction"):
        high = 1.0
    if low is None and parameter.low == 0:
        low = 0.0
    return Estimate(parameter.value(best), low, high)


def to_first_order(errors: Errors, value: float, influence: Array) -> Estimate:
    """Estimate a quantity that follows from the weighted residuals by these coefficients."""
    half_width = errors.half_width(influence)
    return Estimate(value, value - half_width, value + half_width)


def of_coordinates(context: Context) -> list[Estimate]:
    """The free ones go by their profiles, and the uncertain ones by the covariance."""
    inference, estimates = context.inference, []
    for axis, parameter in enumerate(context.parameters.all):
        best = float(inference.best.x[axis])
        if axis in inference.profiles:
            estimates.append(from_profile(parameter, best, inference.profiles[axis]))
            continue
        value = parameter.value(best)
        influence = (parameter.unit or value) * inference.errors.influence[:, axis]
        half_width = inference.errors.half_width(influence)
        low, high = max(value - half_width, parameter.low), min(value + half_width, parameter.high)
        estimates.append(Estimate(value, low, high))
    return estimates


def within(inner: Estimate, outer: Estimate) -> Estimate:
    """Cut an interval to one that must contain it, but for the error of finding the ends."""
    lows = [end for end in (inner.low, outer.low) if end is not None]
    highs = [end for end in (inner.high, outer.high) if end is not None]
    return Estimate(outer.estimate, max(lows, default=None), min(highs, default=None))


def in_stated_units(context: Context, parameter: Parameter, estimate: Estimate) -> Estimate:
    """The coordinate of a concentration is a factor. Return µM of the experiment's highest one."""
    if parameter.name != "concentration":
        return estimate
    level = max(
        f.highest_concentration for f in context.files if f.experiment == parameter.experiment
    )
    low, high = (end and level * end for end in (estimate.low, estimate.high))
    return Estimate(level * estimate.estimate, low, high)


def is_undetermined(parameter: Parameter, estimate: Estimate) -> bool:
    if parameter.error is not None:
        return False
    if estimate.low is None or estimate.high is None:
        return True
    return parameter.unit is None and estimate.high > _WIDEST_IDENTIFIED * estimate.low


@dataclasses.dataclass(frozen=True)
class CleavageProduct:
    """omega_c √rho_c, which a cap's length gives even where it leaves both factors open."""

    rho_axis: int
    omega_axis: int
    highest_omega: float
    """The logarithm of the largest omega_c that is considered. It is finite only on a ridge."""

    @classmethod
    def of(cls, context: Context) -> "CleavageProduct | None":
        """Return None unless there is a table, and both factors are free and shared."""
        parameters, inference = context.parameters, context.inference
        axes = {p.name: axis for axis, p in enumerate(parameters.all) if p.is_shared_and_free}
        table = next((file for file in context.files if isinstance(file, TableFile)), None)
        if table is None or not {"rho_c", "omega_c"} <= axes.keys():
            return None
        rho, omega, x = axes["rho_c"], axes["omega_c"], inference.best.x
        values = parameters.values(table.experiment, None, x)
        lowest = min(table.means.rows_by_level) * values["concentration"]
        ceiling = math.log(max(net_attachment(model_of(values), lowest) / _FAST_GROWTH, 1e-300))
        product = cls(rho, omega, ceiling)
        of_rho = from_profile(parameters.all[rho], x[rho], inference.profiles[rho])
        if is_undetermined(parameters.all[rho], of_rho) and product._ridge(context):
            return product
        return cls(rho, omega, math.inf)

    def _ridge(self, context: Context) -> list[Errors]:
        """Return the fits that are as good as the best, in order of their products."""
        errors = context.inference.errors
        points = [
            point
            for _, point, _ in context.inference.profiles[self.rho_axis].stations
            if point.chi_square <= errors.best.chi_square + _ON_THE_RIDGE
            and point.x[self.omega_axis] <= self.highest_omega
        ]
        points.sort(key=lambda point: point.x[self.omega_axis] + point.x[self.rho_axis] / 2)
        return [dataclasses.replace(errors, best=point) for point in points]

    def centred(self, context: Context) -> Context:
        """On a ridge, move the best fit from wherever the search stopped to the middle."""
        if self.highest_omega == math.inf:
            return context
        ridge = self._ridge(context)
        inference = context.inference._replace(errors=ridge[len(ridge) // 2])
        return dataclasses.replace(context, solution=context.solution._replace(inference=inference))

    def estimate(
        self, problem: Problem, errors: Errors, profiles: Mapping[int, Profile]
    ) -> Estimate:
        upper = problem.upper.copy()
        upper[self.omega_axis] = min(upper[self.omega_axis], self.highest_omega)
        profiler = ProductProfiler(
            problem._replace(upper=upper), errors, self.omega_axis, self.rho_axis
        )
        good_fits = profiles[self.rho_axis].good_fits
        profile = profiler.interval(
            profiler.sheared(point) for point in good_fits if np.all(point.x <= upper)
        )
        low, high = (end and math.exp(end.value) for end in (profile.low, profile.high))
        return Estimate(math.exp(profiler.centre), low, high)

    @property
    def notes(self) -> list[str]:
        if self.highest_omega == math.inf:
            return []
        return [
            "The interval of omega_c·√rho_c assumes omega_c below "
            f"{math.exp(self.highest_omega):.3g} /s, a tenth of the growth rate."
        ]
