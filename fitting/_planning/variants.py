"""Changing the settings of a plan, to compare designs."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._experiments import Data, Experiment, checked_rates, has_phase_of
from fitting._kinds import levels
from fitting._parameters.samples import experiment_names, sample_names
from fitting._planning.designs import TABLE, Bench, design_of
from fitting._planning.truth import benches_of, naming_experiment
from fitting._request import Request
from jaxactin import InputError
from jaxactin._internal import (
    FIELDS,
    IN_THE_BUFFER,
    PHASE_RATES,
    check_effects,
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
_OF_A_BUFFER = ("concentration", *IN_THE_BUFFER)
_SETTINGS = (*_COUNTS, "interval", "noise", "growth_time", "ends", *_OF_A_BUFFER, *_OF_A_TABLE)
_MOST_DESIGNS = 200


class Setting(NamedTuple):
    key: str
    """As the user wrote it, perhaps after an experiment or a sample, as in "mutant.omega_r"."""
    name: str
    is_shared_rate: bool
    """Whether it is a rate of the top-level model, which experiments may override."""
    experiments: frozenset[int]
    """The numbers of the experiments that it is meant for."""


def _is_planned(experiment: Experiment) -> bool:
    return any(data.planned is not None for data in experiment.data)


def _setting(request: Request, key: str) -> Setting:
    owner = name_in(key).rpartition(".")[0]
    written = key.removeprefix(f"{owner}.").replace("-", "_")
    name = checked_key(
        "setting to vary", written, (*_SETTINGS, *FIELDS), (*PHASE_RATES, *_OF_A_BUFFER)
    )
    names, samples = experiment_names(request.experiments), sample_names(request.experiments)
    if owner:
        checks.choice("experiment or sample", owner, dict.fromkeys([*names, *samples]))
    numbers = frozenset(n for n in range(len(names)) if owner in ("", names[n], samples[n]))
    return Setting(key, name, not owner and name in (*FIELDS, *request.free), numbers)


def settings_of(request: Request, keys: Iterable[str]) -> list[Setting]:
    """Return the settings in the order in which to apply them. The narrower of two prevails."""
    wide, settings = [_setting(request, key) for key in keys], []
    for setting in wide:
        numbers = setting.experiments
        for other in wide:
            if other is not setting and other.name == setting.name:
                if other.experiments <= setting.experiments:
                    numbers -= other.experiments
                if not any(_is_planned(request.experiments[number]) for number in numbers):
                    raise InputError(f"{other.key} leaves {setting.key} nothing to set: drop one")
        settings.append(setting._replace(experiments=numbers))
    # A phase's own value follows that of all phases. growth_time renames the phases, so it is last.
    return sorted(settings, key=lambda one: (one.name == "growth_time", "@" in one.name))


def _growth_period(protocol: ja.Protocol) -> tuple[float, float] | None:
    """Return when the actin comes and when its level first changes, or else its buffer does."""
    steps = list(itertools.dropwhile(lambda step: step[1] == 0, protocol.steps))
    if len(steps) < 2:
        return None
    (begin, level), *later = steps
    return begin, next((start for start, other in later if other != level), later[0][0])


def _with_growth_period(
    experiment: Experiment, period: tuple[float, float], growth_time: float
) -> Experiment:
    """Move the end of the growth, and with it the later steps and the later movies."""
    protocol, (begin, end) = experiment.concentration, period
    assert isinstance(protocol, ja.Protocol)
    if begin + growth_time <= (last := max(s for s, _ in protocol.steps if s < end)):
        raise InputError(
            f"a growth_time of {growth_time:g} s ends no later than the step at {last:g} s, which "
            "is part of the growth: give longer times, or move that step"
        )

    def moved(time: float) -> float:
        return begin + growth_time + (time - end) if time >= end else time

    def renamed(key: str) -> str:
        return key_in_phase(name_in(key), moved(start)) if (start := start_in(key)) else key

    steps: Any = [(moved(start), level) for start, level in protocol.steps]
    changes: Any = {renamed(key): value for key, value in protocol.changes}
    return dataclasses.replace(
        experiment,
        data=[
            dataclasses.replace(data, start_time=data.start_time and moved(data.start_time))
            for data in experiment.data
        ],
        concentration=dataclasses.replace(protocol, steps=steps, changes=changes),
        free=[renamed(key) for key in experiment.free],
        model={renamed(key): value for key, value in experiment.model.items()},
    )


def _with_level(protocol: ja.Protocol, name: str, value: float) -> ja.Protocol:
    """Without a phase, the concentration is that of every step that has actin."""
    with_actin = [(start, level) for start, level in protocol.steps if level] or protocol.steps[:1]
    starts = [start for start, _ in with_actin] if name == "concentration" else [start_in(name)]
    if name == "concentration" and len({level for _, level in with_actin}) > 1:
        choices = " or ".join(key_in_phase(name, start) for start, _ in with_actin)
        raise InputError(
            f"the protocol has several concentrations, so it is not clear which to vary: name the "
            f"phase, as in {choices}"
        )
    steps: Any = [(start, value if start in starts else level) for start, level in protocol.steps]
    return dataclasses.replace(protocol, steps=steps)


def _with_supply(experiment: Experiment, name: str, value: float) -> Experiment | None:
    supply: Any = experiment.concentration
    is_pool = isinstance(supply, ja.ClosedPool)
    if not has_phase_of(experiment, name) or (name == "ends" and not is_pool):
        return None
    if name in IN_THE_BUFFER and not most_in_buffer(supply, name):
        return None
    if name_in(name) != "concentration":
        return dataclasses.replace(experiment, concentration=with_settings(supply, {name: value}))
    if supply is None:
        data = [dataclasses.replace(one, concentration=value) for one in experiment.data]
        return dataclasses.replace(experiment, data=data)
    if is_pool:
        supply = with_settings(supply, {"total_actin": value})
    else:
        supply = _with_level(supply, name, value)
    data = [dataclasses.replace(one, concentration=None) for one in experiment.data]
    return dataclasses.replace(experiment, concentration=supply, data=data)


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
        if not has_phase_of(experiment, name):
            return None
        return dataclasses.replace(experiment, model={**experiment.model, name: value})
    supply, period = experiment.concentration, None
    if name == "growth_time" and isinstance(supply, ja.Protocol):
        period = _growth_period(supply)
    changed = [_changed_data(experiment, data, name, value) for data in experiment.data]
    if any(changed):
        if period and any(data.planned and data.signal for data in experiment.data):
            raise InputError(
                "growth_time could be the age of the table or the time before the movie's buffer "
                "changes: give the table an experiment of its own"
            )
        data = [new or old for new, old in zip(changed, experiment.data, strict=True)]
        return dataclasses.replace(experiment, data=data)
    if any(data.planned is None for data in experiment.data):
        return None
    if period:
        return _with_growth_period(experiment, period, value)
    if name_in(name) in ("ends", *_OF_A_BUFFER):
        return _with_supply(experiment, name, value)
    return None


def _is_written_as_zero(experiment: Experiment, name: str) -> bool:
    """Say whether it is a control without seeds or without actin."""
    supply: Any = experiment.concentration
    if name == "ends":
        return not getattr(supply, "ends", 0)
    return name == "concentration" and supply is not None and not any(levels(supply))


def _check_one_unit_of_noise(setting: Setting, experiments: Iterable[Experiment]) -> None:
    designs = [design_of(e, data) for e in experiments for data in e.data if data.planned]
    if len({design.noise_unit for design in designs}) > 1:
        raise InputError(
            f"{setting.key} is in nm for traces, but a share for bulk curves and tables: vary that "
            "of one experiment, as in control.noise"
        )


def _check_own_rate(setting: Setting, request: Request, meant: Iterable[Experiment]) -> None:
    name, planned = setting.name, list(filter(_is_planned, meant))
    if name in request.free and any(name not in (*one.free, *one.model) for one in planned):
        raise InputError(
            f"{setting.key} would differ from a {name} that is fitted as one for all samples: vary "
            f"{name} itself, or make it free in that sample's experiment"
        )
    values = {one.model[name] for one in planned if name in one.model}
    if len(values) > 1 and len(set(sample_names(planned))) > 1:
        raise InputError(
            f"the samples differ in {name}, and varying it would make them alike: put the "
            f"experiment or the sample first, as in mutant.{name}"
        )


def _with_setting(request: Request, setting: Setting, value: float) -> Request:
    name = setting.name
    if setting.is_shared_rate:
        return request._replace(rates={**request.rates, **checked_rates({name: value})})
    if name in _COUNTS and value == round(value):
        value = round(value)
    meant = {number: request.experiments[number] for number in sorted(setting.experiments)}
    if is_rate(name):
        _check_own_rate(setting, request, meant.values())
    if name == "noise":
        _check_one_unit_of_noise(setting, meant.values())
    with_some = {
        n: e for n, e in meant.items() if _is_planned(e) and not _is_written_as_zero(e, name)
    }
    if with_some and name in ("ends", "concentration"):
        meant = with_some
    experiments, names = list(request.experiments), experiment_names(request.experiments)
    is_applied = False
    for number, experiment in meant.items():
        try:
            changed = _changed(experiment, name, value)
        except InputError as error:
            raise InputError(f"experiment {names[number]}: {error}") from None
        if changed is not None:
            experiments[number] = changed
            is_applied |= _is_planned(changed)
    if not is_applied:
        raise InputError(f"{setting.key} applies to none of the planned data: vary something else")
    if name == "growth_time" and any(start_in(key) for key in (*request.free, *request.rates)):
        raise InputError(
            "growth_time would move a phase whose rate all experiments share: make that rate free "
            "in each experiment instead"
        )
    return request._replace(experiments=experiments)


def with_values(
    request: Request, settings: Sequence[Setting], values: Mapping[str, float]
) -> Request:
    """Return one design. `values` are by the settings' keys."""
    for setting in settings:
        request = _with_setting(request, setting, values[setting.key])
    return request


def _name_on_bench(name: str, written: Experiment, bench: Bench) -> str:
    """A varied growth_time moves the phases, and so changes the name of a setting for one phase."""
    if start_in(name) is None:
        return name
    protocol: Any = written.concentration
    phase = [start for start, _ in protocol.steps].index(start_in(name))
    return key_in_phase(name_in(name), bench.supply.steps[phase][0])


def _check_that_it_acts(setting: Setting, request: Request, benches: Iterable[Bench]) -> None:
    """Refuse a rate or an additive that acts on none of these planned files, in any design."""
    name, refusals = setting.name, []
    for bench in benches:
        written = request.experiments[bench.number]
        is_meant = bench.number in setting.experiments and has_phase_of(written, name)
        is_overridden = setting.is_shared_rate and name in bench.experiment.model
        is_without = name in IN_THE_BUFFER and not most_in_buffer(written.concentration, name)
        if is_meant and not is_overridden and not is_without:
            varied = [_name_on_bench(name, written, bench)]
            try:
                return check_effects(bench.model, bench.supply, varied, bench.last_time)
            except InputError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise InputError(
        f"varying {setting.key} has no effect, since every planned experiment has its own {name}: "
        f"put the experiment or the sample first, as in mutant.{name}"
    )


def check_effects_of(
    settings: Sequence[Setting], request: Request, designs: Sequence[Request]
) -> None:
    """Refuse a setting that can have no effect, and a binder that can never bind."""
    benches = [bench for design in designs for bench in benches_of(design)]
    for setting in settings:
        if is_rate(setting.name) or name_in(setting.name) in IN_THE_BUFFER:
            _check_that_it_acts(setting, request, benches)
    if all(name_in(setting.name) != "k_bind" for setting in settings):
        for bench in benches:
            with naming_experiment(request, bench):
                check_effects(bench.model, bench.supply, (), bench.last_time)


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
