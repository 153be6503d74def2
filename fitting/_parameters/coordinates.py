"""All the parameters of a fit together: their values at a point, their bounds and their priors."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._experiments import Experiment, has_phase_of
from fitting._parameters.parameter import Parameter
from fitting._parameters.samples import Ratio
from fitting._statistics.blocks import Block
from fitting._statistics.sources import Floats, Prediction, Space
from jaxactin._internal import FIELDS

Values = Mapping[str, Any]
"""A sample's rates and conditions by name, at one point or at many.

"concentration" is a factor on the stated ones.
"""


def model_of(values: Values) -> ja.Model:
    return ja.Model(**{name: float(values[name]) for name in FIELDS})


@dataclasses.dataclass(frozen=True)
class Scope:
    """The parameters that act on one experiment, or on one of its files."""

    constants: Mapping[str, float]
    varied: Mapping[int, Parameter]
    """By axis."""

    @functools.cached_property
    def axes(self) -> dict[str, int]:
        return {parameter.name: axis for axis, parameter in self.varied.items()}

    def values(self, x: Floats) -> Values:
        """`x` is one point, or has a row for each."""
        return {**self.constants, **{p.name: p.value(x[..., i]) for i, p in self.varied.items()}}

    def stated(self, name: str) -> float:
        return self.varied[self.axes[name]].start if name in self.axes else self.constants[name]

    def only(self, names: Sequence[str]) -> "Scope":
        varied = {axis: p for axis, p in self.varied.items() if p.name in names}
        return Scope({n: value for n, value in self.constants.items() if n in names}, varied)

    def without(self, names: Sequence[str]) -> "Scope":
        return self.only([name for name in (*self.constants, *self.axes) if name not in names])


@dataclasses.dataclass(frozen=True)
class Parameters:
    all: Sequence[Parameter]
    """One for each coordinate."""
    constants: Sequence[Parameter]
    """The conditions that have no error."""
    experiments: Sequence[Experiment]
    rates: Mapping[str, float]
    ratios: Sequence[Ratio]
    notes: Sequence[str]

    def scope(self, experiment: int, file: int | None = None) -> Scope:
        sample = self.experiments[experiment]

        def acts(parameter: Parameter) -> bool:
            if parameter.files:
                return file in parameter.files
            if parameter.experiments:
                return experiment in parameter.experiments
            is_own = parameter.name in (*sample.free, *sample.model)
            return not is_own and has_phase_of(sample, parameter.name)

        constants = {**self.rates, **sample.model}
        if isinstance(pool := sample.concentration, ja.ClosedPool):
            constants |= {"ends": pool.ends, "exchange_rate": pool.exchange_rate}
        constants |= {parameter.name: parameter.start for parameter in filter(acts, self.constants)}
        return Scope(constants, {axis: p for axis, p in enumerate(self.all) if acts(p)})

    @functools.cached_property
    def space(self) -> Space:
        rows = [(p.start, p.low, p.high, *(p.plausible or (p.start, p.start))) for p in self.all]
        start, lower, upper, lowest, highest = np.array(
            [list(map(p.coordinate, row)) for p, row in zip(self.all, rows, strict=True)]
        ).T
        return Space(
            start,
            lower,
            upper,
            (lowest, highest),
            free_axes=[axis for axis, p in enumerate(self.all) if p.is_free],
            tested_axes=[
                axis
                for axis, p in enumerate(self.all)
                if p.is_free and p.name in ("rho_c", "rho_r")
            ],
            exact_axes=[axis for axis, p in enumerate(self.all) if p.is_exact],
            contrasts=[ratio.weights(self.all) for ratio in self.ratios],
        )

    @functools.cached_property
    def priors(self) -> list[Block]:
        """One for each source of error, over all the experiments and files that have it."""
        by_key: dict[str, dict[int, Parameter]] = {}
        for axis, parameter in enumerate(self.all):
            if not parameter.is_free:
                by_key.setdefault(parameter.key, {})[axis] = parameter
        priors = [_prior(key, members) for key, members in by_key.items()]
        for axis, parameter in enumerate(self.all):
            if parameter.usual_error:
                held = parameter._replace(error=parameter.usual_error, error_is_of_logarithm=True)
                prior = _prior(parameter.key, {axis: held})
                priors.append(dataclasses.replace(prior, counts_as_misfit=False))
        return priors


def _measured(members: Mapping[int, Parameter], points: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield how far each lies from its stated value, in standard errors, and the slope of that."""
    for axis, parameter in members.items():
        value = parameter.value(points[:, axis])
        change, slope = value - parameter.start, parameter.slope(value)
        if parameter.error_is_of_logarithm:
            change, slope = np.log(value / parameter.start), slope / value
        yield change / parameter.error, slope / parameter.error


def _prior(key: str, members: Mapping[int, Parameter]) -> Block:
    """Weigh the slips of one source of error, such as the drift of each of several movies.

    Nobody knows whether default slips are each one's own or common to all. So n of them get the
    covariance I + (1 - 1/n) 11', in units of their errors. Their differences are then as uncertain
    as those of independent slips, and their mean is as uncertain as one common slip.
    """
    identity = np.eye(len(members))
    common = np.array([p.has_default_error and p.name == key for p in members.values()], float)
    correlation = identity + (1 - 1 / max(common.sum(), 1)) * np.outer(common, common)

    def signal(points: Floats, _: Prediction) -> Prediction:
        changes, slopes = np.array(list(_measured(members, points))).transpose(1, 2, 0)
        return Prediction(changes, slopes[..., None] * identity)

    weights = np.linalg.inv(np.linalg.cholesky(correlation))
    return Block(key, signal, weights, np.zeros(len(members)), own_axes=list(members))
