"""Refusing a free rate that acts on no experiment, and a binder that never binds."""

import math

from fitting._parameters.coordinates import Parameters, model_of
from jaxactin import InputError
from jaxactin._internal import as_supply, check_effects, is_rate, name_in


def _refusal(parameters: Parameters, experiment: int, name: str | None) -> InputError | None:
    """Say why the free rate with this name, or without one the binder, is idle in an experiment."""
    supply, scope = parameters.experiments[experiment].concentration, parameters.scope(experiment)
    values = {**scope.constants, **{p.name: p.start for p in scope.varied.values()}}
    # The rates that are free in single phases have no value in the model.
    of_phases = [key for key in scope.axes if "@" in key and name_in(key) == "k_bind"]
    varied = of_phases if name is None else [name, *of_phases]
    try:
        check_effects(
            model_of(values), as_supply(1.0 if supply is None else supply), varied, math.inf
        )
    except InputError as refusal:
        return refusal
    return None


def refuse_idle_settings(parameters: Parameters) -> None:
    experiments = range(len(parameters.experiments))
    for number in experiments:
        if refusal := _refusal(parameters, number, None):
            raise refusal
    for axis, parameter in enumerate(parameters.all):
        if parameter.is_free and is_rate(parameter.name):
            users = [number for number in experiments if axis in parameters.scope(number).varied]
            refusals = [_refusal(parameters, number, parameter.name) for number in users]
            if refusals and all(refusals):
                raise InputError(f"{parameter.name} is free, but {refusals[0]}")
