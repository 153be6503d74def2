"""What a fit looks for, and how that maps to the solver's coordinates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

import jaxactin as ja
from fitting._experiments import Experiment
from fitting._solving.blocks import Coordinates
from fitting._solving.optimize import Vector
from jaxactin import InputError
from jaxactin._internal import FIELDS

SMALLEST_RHO = 1e-9
_SEARCH_FACTOR = 1e3
_STEP, _RHO_STEP = 0.25, 0.6
"""Observables go as the square root of a rho, so its steps can be longer."""


class Parameter(NamedTuple):
    """Its coordinate is its logarithm, or for a time its distance from `start` in `seconds`."""

    name: str
    start: float
    low: float
    high: float
    experiment: int | None = None
    file: int | None = None
    """Its place among all files. Without either, it is shared."""
    error: float | None = None
    """If it is held, but uncertain."""
    seconds: float = 0.0

    def coordinate(self, value: float) -> float:
        return (value - self.start) / self.seconds if self.seconds else math.log(value)

    def value(self, coordinate: float) -> float:
        return self.start + coordinate * self.seconds if self.seconds else math.exp(coordinate)

    @property
    def is_rho(self) -> bool:
        return self.name.startswith("rho")


def _searched(name: str, values: Mapping[str, float], free: Sequence[str]) -> Parameter:
    start = values[name]
    if name.startswith("rho"):
        return Parameter(name, max(start, SMALLEST_RHO), SMALLEST_RHO, 1)
    start = start if 0 < start < math.inf else 0.01 if name == "exchange_rate" else 1.0
    # A front must be far faster than a random reaction to do the same work.
    rho = name.replace("omega", "rho")
    wider = 100 if rho != name and (rho in free or values.get(rho, 1) < 1) else 1
    return Parameter(name, start, start / _SEARCH_FACTOR, min(start * _SEARCH_FACTOR * wider, 1e11))


def _in_order(names: Sequence[str]) -> list[str]:
    order = (*FIELDS, "ends", "exchange_rate")
    return sorted(names, key=lambda name: (not name.startswith("rho"), order.index(name)))


class Parameters:
    def __init__(
        self,
        experiments: Sequence[Experiment],
        model: ja.Model,
        free: Sequence[str],
        uncertain: Mapping[str, float],
    ) -> None:
        self.experiments, self.rates = experiments, dataclasses.asdict(model)
        self.all = [_searched(name, self.rates, free) for name in _in_order(free)]
        for number, experiment in enumerate(experiments):
            values = self.held(number)
            if isinstance(pool := experiment.concentration, ja.ClosedPool):
                values |= {"ends": pool.ends, "exchange_rate": pool.exchange_rate}
            own = (
                _searched(n, values, (*free, *experiment.free)) for n in _in_order(experiment.free)
            )
            self.all += [parameter._replace(experiment=number) for parameter in own]
        for name, error in uncertain.items():
            if name in free or not self.rates[name]:
                why = "is free as well" if name in free else "is 0"
                raise InputError(f"uncertain names {name}, which {why}: hold it at a value above 0")
            self.all += [_searched(name, self.rates, ())._replace(error=error)] * (error > 0)
        for index, parameter in enumerate(self.all):
            if not any(index in self.moves(number).values() for number in range(len(experiments))):
                raise InputError(
                    f"every experiment has its own {parameter.name}, so none shares it: drop it "
                    "from the free or uncertain rates at the top"
                )

    def held(self, experiment: int) -> dict[str, float]:
        return self.rates | dict(self.experiments[experiment].model)

    def moves(self, experiment: int) -> dict[str, int]:
        """The coordinate of everything that an experiment's simulation takes from the fit."""
        own = self.experiments[experiment]
        return {
            parameter.name: index
            for index, parameter in enumerate(self.all)
            if parameter.file is None
            and parameter.experiment == (experiment if parameter.name in own.free else None)
            and (parameter.name in own.free or parameter.name not in own.model)
        }

    def values(self, experiment: int, x: Vector) -> dict[str, float]:
        found = {n: self.all[i].value(x[i]) for n, i in self.moves(experiment).items()}
        return self.held(experiment) | found

    def shared(self, name: str) -> int | None:
        """The coordinate of a shared rate that is free."""
        wanted = (name, None, None)
        found = (i for i, p in enumerate(self.all) if (p.name, p.experiment, p.error) == wanted)
        return next(found, None)

    def widen(self, name: str, low: float, high: float) -> None:
        for i, own in enumerate(self.all):
            if own.name == name:
                self.all[i] = own._replace(low=min(own.low, low), high=max(own.high, high))

    @property
    def start(self) -> Vector:
        return np.array([parameter.coordinate(parameter.start) for parameter in self.all])

    @property
    def coordinates(self) -> Coordinates:
        lower, upper = np.array([[p.coordinate(p.low), p.coordinate(p.high)] for p in self.all]).T
        steps = np.array([_RHO_STEP if parameter.is_rho else _STEP for parameter in self.all])
        rugged = [i for i, p in enumerate(self.all) if p.is_rho and p.error is None]
        return Coordinates(lower, upper, steps, rugged)
