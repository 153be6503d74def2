"""Describing experiments for a joint fit, in Python or in a TOML file."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._reading.curves import Curve
from fitting._reading.headers import Columns
from fitting._reading.measurements import Measurements, checked_growth_time
from fitting._reading.numbers import is_steady
from fitting._reading.rows import RowChoice
from fitting._reading.sources import Source
from jaxactin import InputError
from jaxactin._internal import (
    FIELDS,
    PHASE_RATES,
    QUANTITIES,
    as_supply,
    check_phase,
    checked_key,
    checked_table,
    checks,
    highest_value,
    name_in,
    rates_from,
    read_toml,
    start_in,
    supply_from,
)

FILE_CONDITIONS = (*conditions_of("curve"), *conditions_of("table"), *conditions_of("selection"))
SAMPLE_CONDITIONS = conditions_of("sample")
PER_FILE = ("offset", *FILE_CONDITIONS)
OF_A_POOL = ("ends", "exchange_rate")
PER_SAMPLE = (*OF_A_POOL, *SAMPLE_CONDITIONS)
MAY_BE_UNCERTAIN = (*FIELDS, *SAMPLE_CONDITIONS, *FILE_CONDITIONS)
_AT_TOP = ("free", "seed", "n_simulated", "systematics", "exact_rates", "reference")


def _key(what: str, name: Any, valid: Sequence[str]) -> str:
    """Wherever a rate may be named, it may be named for one phase."""
    return checked_key(what, name, valid, [rate for rate in PHASE_RATES if rate in valid])


def checked_rates(rates: Mapping[str, Any]) -> dict[str, float]:
    return {
        key: checks.number(key, rate, QUANTITIES[key].units, maximum=highest_value(key))
        for key, rate in rates.items()
    }


def names_in(what: str, names: Any, valid: Sequence[str]) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise InputError(f"{what} must be a list of names, as in ['{valid[0]}'], got {names!r}")
    return tuple(dict.fromkeys(_key(f"name in {what}", name, valid) for name in names))


def values_in(what: str, values: Any, valid: Sequence[str] = FIELDS) -> dict[str, Any]:
    if not isinstance(values or {}, Mapping):
        raise InputError(
            f"{what} must map names to values, as in {{'{valid[0]}': 0.1}}, got {values!r}"
        )
    kind = "rate" if valid == FIELDS else "name"
    return {_key(f"{kind} in {what}", name, valid): value for name, value in (values or {}).items()}


def _errors_in(what: str, errors: Any, valid: Sequence[str], free: Sequence[str]) -> dict[str, Any]:
    errors = values_in(what, errors, valid)
    for name in sorted(errors.keys() & set(free)):
        raise InputError(f"{name} is both free and uncertain: drop it from one of the two")
    return errors


@dataclass(frozen=True)
class Data:
    """One file of an experiment. From `columns` on, the attributes are the readers' keywords.

    Attributes:
        file: Anything that the readers read, or what they return.
        planned: In place of a file, for `plan`: what will be measured, as in
            `{"filaments": 24, "interval": 5, "frames": 120, "noise": 70}`.
        signal: An observable, or "pyrene". Without it, the file is a measurement table.
        free: "offset", and any of the conditions that can be `uncertain`. Measured = scale ×
            signal + offset, and each trace has its own offset. That of a tracked length is free
            unless it is given.
        uncertain: Standard errors that replace the default ones, each in its condition's unit,
            for "scale", "start_time", "drift", "stalls", "bleaching", "pyrene_weights",
            "resolution", "threshold", "label_fraction" and "false_islands". 0 says it is known.
        start_time: When, in the experiment's history, the file's own clock reads zero.
        scale: If it is known and not 1.
        offset: If it is known, in the file's unit. For any signal but a length it is 0 by default.
        n_filaments: How many filaments a trace averages. By default one, or in bulk very many.
        find_pauses: Whether to screen traces of one filament's length, for pauses, breaks,
            outlying frames and ends that go flat at the seed.
        drift: By which the stage lengthens every trace, in nm/s.
        stalls: The share of the time that filaments spend in stalls too short to find.
        bleaching: The rate at which a bulk signal fades, in 1/s.
        pyrene_weights: The brightness of an ATP, ADP-Pi and ADP protomer.
        discrepancy: By which the model may miss a curve smoothly, as a share of its range. By
            default 0.01 for a bulk curve.
        resolution: Of a table, which needs one, as for `fit`.
        threshold: Likewise.
        label_fraction: Likewise.
        false_islands: Likewise.
        detection_limit: Likewise.
        age_spread: Likewise.
        seed_length: Likewise.
        use_spread: Likewise. For traces, False allows a fit whose filaments would differ more
            than the traces do.
    """

    file: Source | Curve | Measurements | None = None
    signal: str | None = None
    _: KW_ONLY
    planned: Mapping[str, Any] | None = None
    free: Sequence[str] = ()
    uncertain: Mapping[str, float | Sequence[float]] | None = None
    start_time: float | None = None
    scale: float | None = None
    offset: float | None = None
    n_filaments: int | None = None
    find_pauses: bool | None = None
    drift: float | None = None
    stalls: float | None = None
    bleaching: float | None = None
    pyrene_weights: Sequence[float] | None = None
    discrepancy: float | None = None
    resolution: float | None = None
    threshold: float | None = None
    label_fraction: float | None = None
    false_islands: float | None = None
    detection_limit: float | None = None
    age_spread: float | None = None
    seed_length: float | None = None
    use_spread: bool | None = None
    columns: Columns = None
    units: Mapping[str, str] | None = None
    concentration: float | None = None
    growth_time: float | str | None = None
    pixel_size: float | None = None
    frame_interval: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    rows: RowChoice = None
    block: int | str | None = None

    def __post_init__(self) -> None:
        if self.file is None and self.planned is None:
            raise InputError("Data needs a file, or for a plan what is planned: give one of them")
        object.__setattr__(self, "free", names_in("a file's free", self.free, PER_FILE))
        errors = _errors_in("a file's uncertain", self.uncertain, FILE_CONDITIONS, self.free)
        object.__setattr__(self, "uncertain", errors or None)
        if self.growth_time is not None:
            object.__setattr__(self, "growth_time", checked_growth_time(self.growth_time))
        if isinstance(self.planned, Mapping) and is_steady(self.planned.get("growth_time")):
            object.__setattr__(self, "planned", {**self.planned, "growth_time": None})


@dataclass(frozen=True)
class Experiment:
    """One movie or well, and all that was measured on it.

    Attributes:
        data: Its files.
        concentration: Its whole history, from the seed on. Without it, the files must give theirs.
        name: For the result. By default its number.
        free: What is fitted for this sample alone: "ends", "exchange_rate", "concentration",
            "residual", "phosphate", "binder" or rates, which may be for the phase that starts at
            some time, as in "omega_off_adp@300". Each is compared with the reference sample's.
        sample: The actin that it was done with, such as "mutant". Experiments of one sample share
            the rates that any of them has `free`. By default it is the experiment's name.
        model: Rates in which it differs from the others, held or as hints for the search.
        residual: The share of the actin that a washout leaves behind.
        uncertain: Standard errors that replace the default ones, for "residual", and as a
            share for "concentration", "phosphate" and "binder". 0 says that it is known.
    """

    data: Sequence[Data]
    concentration: float | ja.Protocol | ja.ClosedPool | None = None
    _: KW_ONLY
    name: str | None = None
    free: Sequence[str] = ()
    model: Mapping[str, float] = field(default_factory=dict)
    residual: float | None = None
    uncertain: Mapping[str, float] | None = None
    sample: str | None = None

    def __post_init__(self) -> None:
        data = [self.data] if isinstance(self.data, Data) else self.data
        if not isinstance(data, list | tuple) or {type(one) for one in data} != {Data}:
            raise InputError("an experiment needs its data: give a list of one or more Data")
        supply = None if self.concentration is None else as_supply(self.concentration)
        free = names_in("an experiment's free", self.free, (*PER_SAMPLE, *FIELDS))
        for name in free:
            if name in OF_A_POOL and not isinstance(supply, ja.ClosedPool):
                raise InputError(
                    f"{name} is free, but the concentration is no closed pool: make it one"
                )
        errors = _errors_in("an experiment's uncertain", self.uncertain, SAMPLE_CONDITIONS, free)
        rates = checked_rates(values_in("an experiment's model", self.model))
        for key in (*free, *rates):
            check_phase(key, supply)
        checked = {
            "data": tuple(data),
            "concentration": supply,
            "free": free,
            "model": rates,
            "uncertain": errors or None,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def has_phase_of(experiment: Experiment, key: str) -> bool:
    """It is true of any name that is not for one phase."""
    starts = [start for start, _ in getattr(experiment.concentration, "steps", ())]
    return start_in(key) in (None, *starts)


def _tables(name: str, value: Any, kind: type, *others: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not value:
        raise InputError(f"there is no [[{name}]]: add at least one, with double brackets")
    valid = [*(attribute.name for attribute in dataclasses.fields(kind)), *others]
    return [dict(checked_table(f"[{name}]", table, valid)) for table in value]


def _data(table: dict[str, Any], folder: Path) -> Data:
    if "planned" in table and "file" not in table:
        return Data(**table)
    files = table.pop("file", None)
    files = files if isinstance(files, list) else [files]
    if not all(isinstance(file, str) for file in files):
        raise InputError('each [[experiment.data]] needs a file, as in file = "traces.csv"')
    return Data([folder / Path(file).expanduser() for file in files], **table)


def _in_well(data: dict[str, Any], well: str) -> dict[str, Any]:
    """Return a [[experiment.data]] table that reads its signal from the well's column."""
    signal, columns = data.get("signal"), data.get("columns", {})
    if signal is None or not isinstance(columns, dict) or signal in columns:
        raise InputError(
            "wells names the column that holds each file's signal: give every file a signal, and "
            "leave that out of its columns"
        )
    return data | {"columns": columns | {signal: well}}


def _wells(plate: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield an [[experiment]] table for each well, with what is special to it filled in."""
    wells, shared = plate.pop("wells"), plate.get("concentration", {})
    if not isinstance(wells, dict) or not wells or not isinstance(shared, dict):
        raise InputError(
            "a plate needs each well's total actin in µM, and what their pools share, as in "
            "wells = { A1 = 3, A2 = 5 } and concentration = { ends = 0 }"
        )
    for well, pool in wells.items():
        yield plate | {
            "name": f"{plate['name']} {well}" if "name" in plate else well,
            "concentration": shared | (pool if isinstance(pool, dict) else {"total_actin": pool}),
            "data": [_in_well(data, well) for data in plate["data"]],
        }


def _experiment(table: dict[str, Any], folder: Path) -> Experiment:
    keys = {key: value for key, value in table.items() if key not in ("data", "concentration")}
    data = [_data(dict(file), folder) for file in table["data"]]
    supply = table.get("concentration")
    free = names_in("an experiment's free", keys.get("free", ()), (*PER_SAMPLE, *FIELDS))
    if isinstance(supply, dict) and "total_actin" in supply and "ends" in free:
        supply = {"ends": 0} | supply  # What is free needs no first guess.
    return Experiment(data, supply_from(supply), **keys)


def _arguments(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    for key in content:
        if key in FIELDS:
            raise InputError(f"{key} is a rate: move it under [model]")
        checks.choice("key", key, (*_AT_TOP, "model", "uncertain", "experiment"))
    experiments = []
    tables = _tables("experiment", content.pop("experiment", None), Experiment, "wells")
    for number, table in enumerate(tables, 1):
        name = table.get("name", number)
        try:
            table["data"] = _tables("experiment.data", table.get("data"), Data)
            for sample in _wells(table) if "wells" in table else [table]:
                name = sample.get("name", number)
                experiments.append(_experiment(sample, folder))
        except InputError as error:
            raise InputError(f"experiment {name}: {error}") from None
    content["model"] = rates_from(content.get("model", {}), _AT_TOP)
    errors = content.get("uncertain", {})
    by_name = {name_in(key): 0 for key in errors} if isinstance(errors, dict) else errors
    checked_table("uncertain", by_name, MAY_BE_UNCERTAIN, _AT_TOP)
    content["uncertain"] = values_in("uncertain", errors, MAY_BE_UNCERTAIN)
    return content | {"experiments": experiments}


def read_experiments(path: Path) -> dict[str, Any]:
    """Return the arguments of `fit_experiments` that the file sets."""
    return read_toml(path, lambda content: _arguments(content, path.parent))
