"""The conditions as parameters: stated, uncertain or free."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._conditions import CONDITIONS, PYRENE_NAMES, key_for
from fitting._experiments import Experiment
from fitting._parameters.parameter import Parameter
from jaxactin import InputError
from jaxactin._internal import IN_THE_BUFFER, checks, most_in_buffer, units


class Stated(NamedTuple):
    """A condition that applies to some data, as it was stated."""

    name: str
    value: float
    yardstick: float = 1.0
    reach: float = math.inf
    """How far from its value it can be sought."""
    is_doubted: bool = True
    """Whether it has the default error."""
    is_surveyed: bool = False
    """Whether its value is so uncertain that the search first tries its whole range."""


class StatedErrors(NamedTuple):
    """What a whole fit says of the errors of its conditions."""

    given: Mapping[str, float]
    systematics: bool | None
    """None gives the default errors to all but jaxactin's own runs."""

    def has_defaults(self, is_simulated: bool) -> bool:
        return not is_simulated if self.systematics is None else self.systematics

    def parameter(
        self, stated: Stated, free: Collection[str], own: Mapping[str, Any] | None, is_run: bool
    ) -> Parameter:
        """Return the condition with its error, which is 0 if it is exact.

        Args:
            stated: The condition.
            free: The names that its experiment or file has free.
            own: The errors that this gives.
            is_run: Whether the data are a run of jaxactin's.
        """
        name, value, yardstick, reach, is_doubted, is_surveyed = stated
        key = key_for(name)
        condition = CONDITIONS[key]
        low, high = sorted((yardstick * condition.lowest, yardstick * condition.highest))
        low, high = max(min(low, value), value - reach), min(max(high, value), value + reach)
        parameter = Parameter(name, value, low, high)
        if condition.unit is not None:
            parameter = parameter._replace(is_linear=True, unit=condition.unit * abs(yardstick))
        if key in free:
            centre = parameter.coordinate(value)
            return parameter._replace(plausible=tuple(parameter.value(centre + np.array([-2, 2]))))
        errors = {} if self.systematics is False else {**self.given, **(own or {})}
        if key not in errors:
            error = (
                condition.default_error * abs(yardstick) * is_doubted * self.has_defaults(is_run)
            )
            parameter = parameter.held_within(error)._replace(has_default_error=True)
            is_surveyed = is_surveyed and error > 0
            return parameter._replace(plausible=(low, high) if is_surveyed else None)
        error = errors[key]
        if name in PYRENE_NAMES and np.shape(error) == (3,):
            error = error[PYRENE_NAMES.index(name)]
        return parameter.held_within(checks.number(f"the error of {key}", error))


def signed(name: str, value: Any, unit: str = "1") -> float:
    value = units.converted(name, value, unit)
    is_negative = isinstance(value, int | float | np.number) and value < 0
    return -checks.number(name, -value) if is_negative else checks.number(name, value)


def of_sample(experiment: Experiment) -> Iterator[Stated]:
    yield Stated("concentration", 1.0)
    supply = experiment.concentration
    levels = [level for _, level in supply.steps] if isinstance(supply, ja.Protocol) else []
    if any(before > after for before, after in itertools.pairwise(levels)):
        yield Stated("residual", checks.number("residual", experiment.residual or 0, maximum=1))
    elif experiment.residual or "residual" in (*experiment.free, *(experiment.uncertain or ())):
        raise InputError("residual needs a washout: give a concentration that falls, or drop it")
    for name in IN_THE_BUFFER:
        if most_in_buffer(supply, name):
            yield Stated(name, 1.0)
        elif name in (*experiment.free, *(experiment.uncertain or ())):
            raise InputError(
                f"the buffer has no {name}: give it with the concentration, or drop it"
            )
