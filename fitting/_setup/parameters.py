"""What a fit looks for, and how that maps to the coordinates that the statistics work in."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._evidence.instrument import Setting
from fitting._experiments import SAMPLE_CONDITIONS, Experiment
from fitting._setup import systematics
from fitting._setup.files import File, TableFile
from fitting._setup.systematics import PYRENE_NAMES, Condition
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Space
from jaxactin import InputError
from jaxactin._internal import FIELDS, QUANTITIES, checks, stated_rates

SMALLEST_RHO = 1e-9
"""A cap would take a day to settle here, so no experiment tells this from 0."""
_SEARCH_FACTOR = 1e3
"""A rate is sought within this factor of its start. One of nucleation moves with its order too."""
_HIGHEST_ORDER = 10
"""This is far above the 3 of a trimeric nucleus."""
_TYPICAL = {"exchange_rate": 0.01, "k_nucleation": 1e-8} | stated_rates(ja.Model.both_ends())
"""Where the search starts for a rate that is switched off."""
_MOST_STANDARD_ERRORS = 5
"""An uncertain value stays this close to the stated one. To go that far is itself a misfit."""
_STEP, _RHO_STEP = 0.25, 0.6
"""Predictions are near linear over a step. They go as a rho's root, so its steps are longer."""


class Parameter(NamedTuple):
    """A rate or a condition. Its coordinate is its logarithm, unless it has a `unit`."""

    name: str
    start: float
    low: float
    high: float
    unit: float | None = None
    """The distance from `start` that one unit of the coordinate stands for."""
    error: float | None = None
    """Its standard error, if it is held, and None if it is free."""
    experiment: int | None = None
    files: tuple[int, ...] = ()
    """Their places among all files. Without these or an experiment, it is shared."""
    has_default_error: bool = False

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.unit is None else (value - self.start) / self.unit

    def value(self, coordinate: float) -> float:
        value = math.exp(coordinate) if self.unit is None else self.start + coordinate * self.unit
        return min(max(value, self.low), self.high)  # Rounding must not take it past a bound.

    @property
    def search_range(self) -> tuple[float, float]:
        reach = math.inf if self.error is None else _MOST_STANDARD_ERRORS * self.error
        return max(self.low, self.start - reach), min(self.high, self.start + reach)

    @property
    def is_shared(self) -> bool:
        return self.experiment is None and not self.files

    @property
    def is_shared_and_free(self) -> bool:
        return self.is_shared and self.error is None

    @property
    def source_of_error(self) -> str:
        """The name by which users make it free or uncertain."""
        return systematics.key_for(self.name)

    @property
    def is_rho(self) -> bool:
        return self.name.startswith("rho")


@dataclasses.dataclass(frozen=True)
class Parameters:
    all: Sequence[Parameter]
    """One for each coordinate."""
    exact: Sequence[Parameter]
    """The conditions that have no error."""
    experiments: Sequence[Experiment]
    rates: Mapping[str, float]

    def _acts_on(self, parameter: Parameter, experiment: int, file: int | None) -> bool:
        if parameter.files:
            return file in parameter.files
        if parameter.experiment is not None:
            return parameter.experiment == experiment
        sample = self.experiments[experiment]
        return parameter.name not in (*sample.free, *sample.model)

    def axes(self, experiment: int, file: int | None = None) -> dict[str, int]:
        """Return the coordinates of an experiment by name, with those of one of its files."""
        return {
            parameter.name: axis
            for axis, parameter in enumerate(self.all)
            if self._acts_on(parameter, experiment, file)
        }

    def values(self, experiment: int, file: int | None, x: Array) -> dict[str, float]:
        values = {**self.rates, **self.experiments[experiment].model}
        values |= {p.name: p.start for p in self.exact if self._acts_on(p, experiment, file)}
        axes = self.axes(experiment, file)
        return values | {name: self.all[axis].value(x[axis]) for name, axis in axes.items()}

    def setting(self, name: str, experiment: int, file: int) -> Setting:
        """Return a condition of an instrument, which is 0 where it does not apply."""
        if (axis := self.axes(experiment, file).get(name)) is not None:
            return Setting(self.all[axis].start, axis, self.all[axis].unit or 0.0)
        return Setting(self.values(experiment, file, self.start).get(name, 0.0))

    @property
    def start(self) -> Array:
        return np.array([parameter.coordinate(parameter.start) for parameter in self.all])

    @property
    def space(self) -> Space:
        lower, upper = np.array([list(map(p.coordinate, p.search_range)) for p in self.all]).T
        steps = np.array([_RHO_STEP if parameter.is_rho else _STEP for parameter in self.all])
        tested = [axis for axis, p in enumerate(self.all) if p.is_rho and p.error is None]
        uncertain = [axis for axis, p in enumerate(self.all) if p.error is not None]
        return Space(lower, upper, steps, tested, uncertain)


def _rate(name: str, values: Mapping[str, float], free: Sequence[str]) -> Parameter:
    start = values[name]
    if name.startswith("rho"):
        return Parameter(name, max(start, SMALLEST_RHO), SMALLEST_RHO, 1)
    if name == "nucleation_order":
        # The nucleation rate goes as exp(order log C), and log C is about 2.
        return Parameter(name, start, min(start, 1), max(start, _HIGHEST_ORDER), unit=0.5)
    if not 0 < start < math.inf:
        start = _TYPICAL.get(name, 1.0)
    if name == "k_nucleation":
        return Parameter(name, start, start / _SEARCH_FACTOR**3, start * _SEARCH_FACTOR**3)
    # A front must be far faster than a random reaction to do the same work.
    rho = name.replace("omega", "rho")
    wider = 100 if rho != name and (rho in free or values.get(rho, 1) < 1) else 1
    return Parameter(name, start, start / _SEARCH_FACTOR, min(start * _SEARCH_FACTOR * wider, 1e11))


def _in_order(names: Sequence[str]) -> list[str]:
    order = (*FIELDS, "ends", "exchange_rate")
    rates = (name for name in names if name not in SAMPLE_CONDITIONS)
    return sorted(rates, key=lambda name: (not name.startswith("rho"), order.index(name)))


def _rates(
    experiments: Sequence[Experiment],
    rates: Mapping[str, float],
    free: Sequence[str],
    uncertain: Mapping[str, float],
) -> Iterator[Parameter]:
    yield from (_rate(name, rates, free) for name in _in_order(free))
    for number, experiment in enumerate(experiments):
        values = {**rates, **experiment.model}
        if isinstance(pool := experiment.concentration, ja.ClosedPool):
            values |= {"ends": pool.ends, "exchange_rate": pool.exchange_rate}
        for name in _in_order(experiment.free):
            yield _rate(name, values, (*free, *experiment.free))._replace(experiment=number)
    for name in (name for name in uncertain if name in FIELDS):
        if name in free or not rates[name]:
            why = "is free as well" if name in free else "is 0"
            raise InputError(f"uncertain names {name}, which {why}: hold it at a value above 0")
        if error := checks.number(f"the error of {name}", uncertain[name], QUANTITIES[name].units):
            yield _rate(name, rates, ())._replace(error=error)


def _condition(
    condition: Condition, free: Sequence[str], errors: Mapping[str, Any], has_defaults: bool
) -> Parameter:
    name, value, default_error, low, high, unit = condition
    parameter = Parameter(name, value, low, high, unit)
    if condition.key in free:
        return parameter
    if condition.key not in errors:
        return parameter._replace(error=default_error * has_defaults, has_default_error=True)
    error = errors[condition.key]
    if name in PYRENE_NAMES and np.shape(error) == (3,):
        error = error[PYRENE_NAMES.index(name)]
    return parameter._replace(error=checks.number(f"the error of {condition.key}", error))


def _conditions(
    experiments: Sequence[Experiment],
    files: Sequence[File],
    k_on: float,
    uncertain: Mapping[str, float],
    with_systematics: bool,
) -> list[Parameter]:
    def resolved(condition: Condition, owner: Any, is_real: bool) -> Parameter:
        errors = {**uncertain, **(owner.uncertain or {})} if with_systematics else {}
        return _condition(condition, owner.free, errors, with_systematics and is_real)

    parameters = []
    for number, experiment in enumerate(experiments):
        is_real = not all(systematics.is_simulated(f) for f in files if f.experiment == number)
        conditions = list(systematics.of_sample(experiment, k_on))
        mentioned = {*experiment.free, *(experiment.uncertain or ())}
        if len(conditions) == 1 and (experiment.residual or "residual" in mentioned):
            raise InputError(
                "residual needs a washout: give a concentration that falls, or drop it"
            )
        parameters += [
            resolved(c, experiment, is_real)._replace(experiment=number) for c in conditions
        ]
    # The pyrene weights belong to the dye, so files that say the same of them share them.
    weights: dict[Parameter, tuple[int, ...]] = {}
    for place, file in enumerate(files):
        for condition in systematics.of_file(file):
            parameter = resolved(condition, file.data, not systematics.is_simulated(file))
            if parameter.name == PYRENE_NAMES[-1] and {"scale", "pyrene_weights"} <= set(
                file.data.free
            ):
                parameter = parameter._replace(error=0.0)  # Only their ratios can be fitted.
            if parameter.name in PYRENE_NAMES:
                weights[parameter] = (*weights.get(parameter, ()), place)
            elif (parameter.name, parameter.error) != ("scale", None):  # That one is solved for.
                parameters.append(parameter._replace(experiment=file.experiment, files=(place,)))
    return parameters + [weight._replace(files=places) for weight, places in weights.items()]


def choose_parameters(
    experiments: Sequence[Experiment],
    files: Sequence[File],
    model: ja.Model,
    free: Sequence[str],
    uncertain: Mapping[str, float],
    with_systematics: bool,
) -> Parameters:
    """A condition in `uncertain` has that error wherever its experiment or file states none."""
    rates = dataclasses.asdict(model)
    of_rates = list(_rates(experiments, rates, free, uncertain))
    levels = [c for f in files if isinstance(f, TableFile) for c in f.means.rows_by_level]
    for axis, rate in enumerate(of_rates):
        if rate.name == "omega_c" and levels:  # A cap shows it only in its ratio to growth.
            low, high = max(model.k_on * min(levels), 1e-6) * 1e-6, model.k_on * max(levels) * 1e3
            of_rates[axis] = rate._replace(low=min(rate.low, low), high=max(rate.high, high))
        is_shadowed = all(rate.name in (*e.free, *e.model) for e in experiments)
        if rate.experiment is None and is_shadowed:
            raise InputError(
                f"every experiment has its own {rate.name}, so none shares it: drop it from the "
                "free or uncertain rates at the top"
            )
    conditions = _conditions(experiments, files, model.k_on, uncertain, with_systematics)
    present = {condition.source_of_error for condition in conditions}
    for name in sorted(uncertain.keys() - present - set(FIELDS)):
        raise InputError(f"uncertain names {name}, which applies to none of these data: drop it")
    return Parameters(
        [*of_rates, *(condition for condition in conditions if condition.error != 0)],
        [condition for condition in conditions if condition.error == 0],
        experiments,
        rates,
    )
