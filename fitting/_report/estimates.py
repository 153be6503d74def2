"""Coordinates and the ends of their profiles, as estimates of rates and conditions."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fitting._layout import FitLayout
from fitting._parameters.coordinates import model_of
from fitting._parameters.parameter import Parameter
from fitting._presentation.findings import PRODUCT, Estimate
from fitting._statistics.local import profiles_in_views
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import Profile, profiles_of
from fitting._statistics.sampling import Draws
from fitting._statistics.sources import Floats, Space
from jaxactin._internal import IN_THE_BUFFER, most_in_buffer, net_attachment

_WIDEST_IDENTIFIED = 1000
"""A rate whose interval spans more than this factor counts as undetermined."""
_AS_GOOD_AS_VECTORIAL = 1e-7
"""The part of a rho's interval that lies below this does not count toward its width."""


def _in_stated_units(layout: FitLayout, parameter: Parameter, *values: float | None) -> Estimate:
    """The coordinate of a concentration is a factor. Return µM of the experiment's highest one."""
    unit = 1.0
    if parameter.name == "concentration":
        files = (f for f in layout.files if f.origin.experiment in parameter.experiments)
        unit = max(level for file in files for level in file.concentrations)
    elif parameter.name in IN_THE_BUFFER:
        experiment = layout.parameters.experiments[parameter.experiments[0]]
        unit = most_in_buffer(experiment.concentration, parameter.name)
    estimate, low, high = (None if value is None else float(unit * value) for value in values)
    return Estimate(estimate or 0.0, low, high)


def _from_profile(layout: FitLayout, axis: int, best: float, profile: Profile) -> Estimate:
    parameter = layout.parameters.all[axis]
    low, high = (None if (end := profile.end(s)) is None else parameter.value(end) for s in (-1, 1))
    # A search's bound says nothing of the data, but these bounds are nature's own.
    if high is None and (parameter.is_rho or parameter.name == "label_fraction"):
        high = 1.0
    if low is None and parameter.low == 0:
        low = 0.0
    return _in_stated_units(layout, parameter, parameter.value(best), low, high)


def of_coordinates(layout: FitLayout, solution: Solution, draws: Draws) -> list[Estimate]:
    """The free ones go by their profiles, and the held ones by the draws."""
    estimates = []
    for axis, (parameter, best) in enumerate(zip(layout.parameters.all, solution.x, strict=True)):
        if parameter.is_free:
            estimates.append(_from_profile(layout, axis, best, solution.profiles[axis]))
        else:
            if abs(best - (stated := parameter.coordinate(parameter.start))) < 1e-4:
                best = stated  # The data have not moved it, and only the search's rounding has.
            low, high = draws.interval(draws.x[:, axis])
            values = parameter.value(np.array([best, min(low, best), max(high, best)]))
            estimates.append(_in_stated_units(layout, parameter, *values))
    return estimates


def is_undetermined(parameter: Parameter, estimate: Estimate) -> bool:
    if not parameter.is_free:
        return False
    if estimate.low is None or estimate.high is None:
        return True
    low = max(estimate.low, _AS_GOOD_AS_VECTORIAL) if parameter.is_rho else estimate.low
    return not parameter.is_linear and estimate.high > _WIDEST_IDENTIFIED * low


class CleavageProduct(NamedTuple):
    """omega_c √rho_c, which a cap's length gives even where it leaves both factors open."""

    weights: Floats
    """With these, the coordinates add up to its logarithm, unless rho_c is all but 0."""
    rho: Parameter
    rho_axis: int
    omega_axis: int
    highest_omega: float
    """The largest omega_c that is considered. It is finite only on a ridge."""

    @classmethod
    def of(cls, layout: FitLayout, solution: Solution) -> "CleavageProduct | None":
        """Return None unless there is a table, and both factors are free and shared."""
        parameters = layout.parameters
        axes = {p.name: axis for axis, p in enumerate(parameters.all) if p.is_shared and p.is_free}
        table = next((file for file in layout.files if "rho_c" in file.listed_rates), None)
        if table is None or not {"rho_c", "omega_c"} <= axes.keys():
            return None
        rho, omega = axes["rho_c"], axes["omega_c"]
        values = parameters.scope(table.origin.experiment).values(solution.x)
        growth = net_attachment(
            model_of(values), min(table.concentrations) * values["concentration"]
        )
        # Along a ridge, the product is constant only while growth is much faster than cleavage.
        is_open = is_undetermined(
            parameters.all[rho], _from_profile(layout, rho, 0, solution.profiles[rho])
        )
        is_on_ridge = is_open and values["omega_c"] <= growth / 10
        weights = np.eye(len(parameters.all))[[rho, omega]].sum(axis=0)
        return cls(
            weights, parameters.all[rho], rho, omega, growth / 10 if is_on_ridge else math.inf
        )

    def estimate(self, solution: Solution, space: Space) -> Estimate:
        upper = space.upper.copy()
        upper[self.omega_axis] = min(upper[self.omega_axis], math.log(self.highest_omega))
        pool = solution.pool_within(space := space._replace(upper=upper))
        (profile,) = profiles_of(
            solution.objective, space, [self.weights], pool, solution.tolerance
        )
        ends: list[float | None] = []
        for side in (-1, 1):
            end, station = profile.end(side), profile.points.x[profile.outermost(side)]
            ends.append(None if end is None else self._value(end, station))
        low, high = ends
        if not self.rho.value(profile.points.x[profile.outermost(-1), self.rho_axis]):
            low = 0.0
        return Estimate(self._value(float(solution.x @ self.weights), solution.x), low, high)

    def _value(self, weighted_sum: float, x: Floats) -> float:
        """Take out the shift by which the coordinate of rho_c reaches 0."""
        rho = float(self.rho.value(x[self.rho_axis]))
        return math.exp(weighted_sum) * math.sqrt(rho / (rho + self.rho.shift))

    @property
    def notes(self) -> list[str]:
        if self.highest_omega == math.inf:
            return []
        return [
            "The interval of omega_c·√rho_c assumes omega_c below "
            f"{self.highest_omega:.3g} /s, a tenth of the growth rate."
        ]


def _within(inner: Estimate, outer: Estimate) -> Estimate:
    """Cut an interval to one that must contain it, but for the error of finding the ends."""
    lows = [end for end in (inner.low, outer.low) if end is not None]
    highs = [end for end in (inner.high, outer.high) if end is not None]
    return Estimate(outer.estimate, max(lows, default=None), min(highs, default=None))


def statistical(
    layout: FitLayout,
    solution: Solution,
    product: CleavageProduct | None,
    full: Mapping[str, Estimate],
) -> dict[str, Estimate]:
    """Return the `full` estimates again, with all that is uncertain held at its best fit."""
    space, axes = solution.space, solution.space.free_axes
    labels = [*(layout.labels[axis] for axis in axes), *[PRODUCT] * (product is not None)]
    if not space.uncertain_axes:
        return {label: full[label] for label in labels}
    space = space.holding(space.uncertain_axes, solution.x)
    quantities, pool = [solution.profiles[a].weights for a in axes], solution.pool_within(space)
    profiles, _ = profiles_in_views(solution.objective, space, quantities, pool, solution.tolerance)
    narrow = [
        _from_profile(layout, axis, solution.x[axis], profile)
        for axis, profile in zip(axes, profiles, strict=True)
    ]
    narrow += [] if product is None else [product.estimate(solution, space)]
    return {label: _within(inner, full[label]) for label, inner in zip(labels, narrow, strict=True)}
