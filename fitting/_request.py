"""All that a fit or a plan is asked, gathered from an experiments file and the arguments."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fitting._experiments import (
    MAY_BE_UNCERTAIN,
    Experiment,
    checked_rates,
    has_phase_of,
    names_in,
    read_experiments,
    values_in,
)
from fitting._parameters.samples import sharing_free_rates
from fitting._reading.sources import checksum
from jaxactin import InputError
from jaxactin._internal import (
    FIELDS,
    QUANTITIES,
    DeviceChoice,
    check_phase,
    checked_model,
    checks,
    is_rate,
    stated_rates,
)

Experiments = Sequence[Experiment] | str | os.PathLike[str]


class Request(NamedTuple):
    """The docstring of `fit_experiments` describes most of these."""

    experiments: Sequence[Experiment]
    rates: Mapping[str, float]
    """Those that the user has set."""
    free: Sequence[str]
    uncertain: Mapping[str, float]
    reference: str | None = None
    seed: int = 0
    n_simulated: int | None = None
    systematics: bool | None = None
    exact_rates: bool = False
    progress: bool | None = None
    devices: DeviceChoice = None
    checksums: Mapping[str, str] = {}
    """That of the experiments file."""
    notes: Sequence[str] = ()


def _rates(model: Any) -> dict[str, Any]:
    if model is None or isinstance(model, Mapping):
        return values_in("model", model)
    return stated_rates(checked_model(model))


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    checked = options | {"seed": checks.integer("seed", options.get("seed", 0), minimum=0)}
    for name in options.keys() & {"systematics", "exact_rates"}:
        checked[name] = checks.flag(name, options[name])
    if (size := options.get("n_simulated")) is not None:
        checked["n_simulated"] = checks.integer("n_simulated", size, minimum=64, maximum=2**16)
    return checked


def _with_rates_of_phases(
    experiment: Experiment, free: Sequence[str], rates: dict[str, float]
) -> Experiment:
    """A rate in a step's table is the experiment's own, or a hint for one that all have free."""
    own = dict(experiment.model)
    for key, value in getattr(experiment.concentration, "changes", ()):
        if key in free and key not in experiment.free:
            rates.setdefault(key, value)
        elif is_rate(key) and (key not in rates or key in experiment.free):
            own.setdefault(key, value)
    return dataclasses.replace(experiment, model=own)


def gathered(
    experiments: Experiments,
    model: Any = None,
    *,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    uncertain: Mapping[str, float] | None = None,
    **options: Any,
) -> Request:
    """The arguments override the file's keys, unless they are None."""
    given: dict[str, Any] = {"experiments": experiments, "model": {}, "uncertain": {}}
    if isinstance(experiments, str | os.PathLike):
        path = Path(experiments).expanduser()
        given = read_experiments(path) | {"checksums": checksum(path) if path.is_file() else {}}
    listed = given.pop("experiments")
    listed = [listed] if isinstance(listed, Experiment) else listed
    if not isinstance(listed, list | tuple) or {type(one) for one in listed} != {Experiment}:
        raise InputError("experiments must be a list of fitting.Experiment, or a TOML file")
    fixed, of_file = values_in("fixed", fixed), given.pop("free", ())
    rates = checked_rates(given.pop("model") | _rates(model) | fixed)
    names = names_in("free", of_file if free is None else free, FIELDS)
    errors = given.pop("uncertain") | values_in("uncertain", uncertain, MAY_BE_UNCERTAIN)
    for name, error in errors.items():
        units = QUANTITIES[name].units if is_rate(name) else "1"
        errors[name] = checks.number(f"the error of {name}", error, units)
    options = given | {name: value for name, value in options.items() if value is not None}
    still_free = [name for name in names if name not in fixed]
    for key in (*still_free, *rates):
        if not any(has_phase_of(experiment, key) for experiment in listed):
            check_phase(key, listed[0].concentration)
    listed = [_with_rates_of_phases(experiment, still_free, rates) for experiment in listed]
    return Request(sharing_free_rates(listed), rates, still_free, errors, **_checked(options))
