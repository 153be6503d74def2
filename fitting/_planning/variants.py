"""Changing one setting of a plan, to compare designs."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._experiments import Data, Experiment, has_phase_of
from fitting._parameters.samples import experiment_names, sample_names
from fitting._planning.designs import TABLE, design_of
from fitting._request import Request
from jaxactin import InputError
from jaxactin._internal import (
    FIELDS,
    IN_THE_BUFFER,
    PHASE_RATES,
    checked_key,
    checks,
    is_rate,
    key_in_phase,
    most_in_buffer,
    name_in,
    start_in,
    with_settings,
)

_COUNTS = ("filaments", "frames", "replicates")
_OF_A_TABLE = (*conditions_of("table"), "detection_limit")
_SETTINGS = (
    *_COUNTS,
    "interval",
    "noise",
    "growth_time",
    "concentration",
    "ends",
    *IN_THE_BUFFER,
    *_OF_A_TABLE,
)
_MOST_DESIGNS = 200


def _delayed(key: str, delay: float) -> str:
    return key_in_phase(name_in(key), start + delay) if (start := start_in(key)) else key


def _with_longer_growth(experiment: Experiment, growth_time: float) -> Experiment:
    """Move the first change of the protocol, and with it the later ones and the movies."""
    protocol = experiment.concentration
    assert isinstance(protocol, ja.Protocol)
    (first, *later), before = protocol.steps, protocol.steps[1][0]
    delay = checks.number("growth_time", growth_time, "s") - before
    steps = [first, *((start + delay, level) for start, level in later)]
    data = [
        dataclasses.replace(one, start_time=(one.start_time or 0) + delay)
        if (one.start_time or 0) >= before
        else one
        for one in experiment.data
    ]
    changes = {_delayed(key, delay): value for key, value in protocol.changes}
    return dataclasses.replace(
        experiment,
        data=data,
        concentration=dataclasses.replace(protocol, steps=tuple(steps), changes=changes),  # type: ignore[arg-type]
        free=[_delayed(key, delay) for key in experiment.free],
        model={_delayed(key, delay): value for key, value in experiment.model.items()},
    )


def _with_supply(experiment: Experiment, name: str, value: float) -> Experiment | None:
    supply: Any = experiment.concentration
    if isinstance(supply, ja.ClosedPool):
        supply = with_settings(supply, {"ends" if name == "ends" else "total_actin": value})
    elif name == "ends":
        return None
    elif supply is None:
        data = [dataclasses.replace(one, concentration=value) for one in experiment.data]
        return dataclasses.replace(experiment, data=data)
    else:
        supply = dataclasses.replace(supply, steps=[(0, value), *supply.steps[1:]])
    return dataclasses.replace(experiment, concentration=supply)


def _changed_data(experiment: Experiment, data: Data, name: str, value: Any) -> Data | None:
    if not isinstance(data.planned, Mapping):
        return None
    design = design_of(experiment, data)
    if name in design.keys:
        replaced: Any = {"growth_time": None} if name == "growth_time" else {}
        return dataclasses.replace(data, planned={**data.planned, name: value}, **replaced)
    is_of_table = design is TABLE and name in _OF_A_TABLE
    return dataclasses.replace(data, **{name: value}) if is_of_table else None


def _changed(experiment: Experiment, name: str, value: Any) -> Experiment | None:
    """Return None if the experiment has no such setting, or has already been done."""
    if is_rate(name):
        own = {**experiment.model, name: value}
        return (
            dataclasses.replace(experiment, model=own) if has_phase_of(experiment, name) else None
        )
    changed = [_changed_data(experiment, data, name, value) for data in experiment.data]
    if any(changed):
        data = [new or old for new, old in zip(changed, experiment.data, strict=True)]
        return dataclasses.replace(experiment, data=data)
    if any(data.planned is None for data in experiment.data):
        return None
    if name in IN_THE_BUFFER and most_in_buffer(supply := experiment.concentration, name):
        return dataclasses.replace(experiment, concentration=with_settings(supply, {name: value}))  # type: ignore[arg-type]
    if name == "growth_time" and len(getattr(experiment.concentration, "steps", ())) > 1:
        return _with_longer_growth(experiment, value)
    return _with_supply(experiment, name, value) if name in ("concentration", "ends") else None


def with_setting(request: Request, key: str, value: float) -> Request:
    """The key may begin with an experiment or a sample, as in "mutant.omega_r"."""
    owner = name_in(key).rpartition(".")[0]
    written = key.removeprefix(f"{owner}.").replace("-", "_")
    name = checked_key("setting to vary", written, (*_SETTINGS, *FIELDS), PHASE_RATES)
    if name in (*FIELDS, *request.free) and not owner:
        return request._replace(rates={**request.rates, name: value})
    if name in _COUNTS and value == round(value):
        value = round(value)
    names, samples = experiment_names(request.experiments), sample_names(request.experiments)
    if owner:
        checks.choice("experiment or sample", owner, dict.fromkeys([*names, *samples]))
    changed = [
        _changed(experiment, name, value) if owner in ("", names[n], samples[n]) else None
        for n, experiment in enumerate(request.experiments)
    ]
    if not any(changed):
        raise InputError(f"{key} applies to none of the planned data: vary something else")
    if name == "growth_time" and any(start_in(key) for key in (*request.free, *request.rates)):
        raise InputError(
            "growth_time would move a phase whose rate all experiments share: make that rate free "
            "in each experiment instead"
        )
    pairs = zip(changed, request.experiments, strict=True)
    return request._replace(experiments=[new or old for new, old in pairs])


def combinations(vary: Any) -> list[dict[str, float]]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f"vary must be as in {{'filaments': [10, 20, 40]}}, got {vary!r}")
    columns = {}
    for key, values in vary.items():
        listed = values if isinstance(values, Iterable) else [values]
        first = itertools.islice(listed, _MOST_DESIGNS + 1)
        columns[str(key)] = [checks.number(f"a value of {key}", value) for value in first]
    rows = list(itertools.islice(itertools.product(*columns.values()), _MOST_DESIGNS + 1))
    if not 0 < len(rows) <= _MOST_DESIGNS:
        raise InputError(f"vary must give from 1 to {_MOST_DESIGNS} designs: change its values")
    return [dict(zip(columns, row, strict=True)) for row in rows]
