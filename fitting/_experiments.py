"""Describing experiments for a joint fit, in Python or in a TOML file."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import jaxactin as ja
from jaxactin import InputError
from jaxactin._internal import FIELDS, as_supply, checked_table, checks, read_toml, supply_from

PER_FILE = ("scale", "offset", "start_time")
OF_A_POOL = ("ends", "exchange_rate")


def names_in(what: str, names: Any, valid: Sequence[str]) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise InputError(f"{what} must be a list of names, as in ['{valid[0]}'], got {names!r}")
    return tuple(dict.fromkeys(checks.choice(f"name in {what}", name, valid) for name in names))


def rates_in(what: str, rates: Any) -> dict[str, Any]:
    if not isinstance(rates or {}, Mapping):
        raise InputError(f"{what} must map rates to values, as in {{'k_on': 1.2}}, got {rates!r}")
    return {checks.choice(f"rate in {what}", name, FIELDS): v for name, v in (rates or {}).items()}


@dataclass(frozen=True)
class Data:
    """One file of an experiment. From `columns` on, the attributes are the readers' keywords.

    Attributes:
        file: Anything that the readers read, or what they return.
        signal: An observable, or "pyrene". Without it, the file is a measurement table.
        free: Any of "scale", "offset" and "start_time". Measured = scale × signal + offset, and
            each trace has its own offset.
        start_time: When, in the experiment's history, the file's own clock reads zero.
        scale: If it is known and not 1.
        offset: If it is known and not 0, in the file's unit.
        n_filaments: How many filaments a trace averages. By default one, or in bulk very many.
        find_pauses: Whether to look for stalls in traces of one filament's length.
        pyrene_weights: The brightness of an ATP, ADP-Pi and ADP protomer.
        resolution: Of a table, as for `fit`.
        detection_limit: Likewise.
        use_spread: Likewise. For traces, False forbids using their spread where their mean leaves
            a rate open.
    """

    file: Any
    signal: str | None = None
    _: KW_ONLY
    free: Sequence[str] = ()
    start_time: float | None = None
    scale: float | None = None
    offset: float | None = None
    n_filaments: int | None = None
    find_pauses: bool | None = None
    pyrene_weights: Sequence[float] | None = None
    resolution: float | None = None
    detection_limit: float | None = None
    use_spread: bool | None = None
    columns: Any = None
    units: Mapping[str, str] | None = None
    concentration: float | None = None
    growth_time: float | None = None
    pixel_size: float | None = None
    frame_interval: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "free", names_in("a file's free", self.free, PER_FILE))


@dataclass(frozen=True)
class Experiment:
    """One sample, and all that was measured on it.

    Attributes:
        data: Its files.
        concentration: Its whole history, from the seed on. Without it, the files must give theirs.
        name: For the result. By default its number.
        free: What is fitted for this sample alone: "ends", "exchange_rate" or rates.
        model: Rates in which it differs from the others, held or where the search starts.
    """

    data: Sequence[Data]
    concentration: float | ja.Protocol | ja.ClosedPool | None = None
    _: KW_ONLY
    name: str | None = None
    free: Sequence[str] = ()
    model: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        data = [self.data] if isinstance(self.data, Data) else self.data
        if not isinstance(data, list | tuple) or {type(one) for one in data} != {Data}:
            raise InputError("an experiment needs its data: give a list of one or more Data")
        supply = None if self.concentration is None else as_supply(self.concentration)
        free = names_in("an experiment's free", self.free, (*OF_A_POOL, *FIELDS))
        for name in set(free) & set(OF_A_POOL) if not isinstance(supply, ja.ClosedPool) else ():
            raise InputError(
                f"{name} is free, but the concentration is no closed pool: make it one"
            )
        if "ends" in free and isinstance(supply, ja.ClosedPool) and not supply.ends:
            raise InputError("ends is free and starts at 0: give a first guess, in µM")
        own = ja.Model(**(given := rates_in("an experiment's model", self.model)))
        checked = {"data": tuple(data), "concentration": supply, "free": free}
        for name, value in (checked | {"model": {n: getattr(own, n) for n in given}}).items():
            object.__setattr__(self, name, value)


def _tables(name: str, value: Any, kind: type) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not value:
        raise InputError(f"there is no [[{name}]]: add at least one, with double brackets")
    valid = [own.name for own in dataclasses.fields(kind)]
    return [dict(checked_table(f"[{name}]", table, valid)) for table in value]


def _data(table: dict[str, Any], folder: Path) -> Data:
    files = table.pop("file", None)
    files = files if isinstance(files, list) else [files]
    if not all(isinstance(file, str) for file in files):
        raise InputError('each [[experiment.data]] needs a file, as in file = "traces.csv"')
    return Data([folder / Path(file).expanduser() for file in files], **table)


def _arguments(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    for key in content:
        if key in FIELDS:
            raise InputError(f"{key} is a rate: move it under [model]")
        checks.choice(
            "key", key, ("free", "seed", "n_simulated", "model", "uncertain", "experiment")
        )
    experiments = []
    for number, table in enumerate(
        _tables("experiment", content.pop("experiment", 0), Experiment), 1
    ):
        try:
            data = [
                _data(own, folder) for own in _tables("experiment.data", table.pop("data", 0), Data)
            ]
            experiments.append(
                Experiment(data, supply_from(table.pop("concentration", None)), **table)
            )
        except InputError as error:
            raise InputError(f"experiment {table.get('name', number)}: {error}") from None
    for name in ("model", "uncertain"):
        checked_table(name, content.setdefault(name, {}), FIELDS, ("free", "seed", "n_simulated"))
    return content | {"experiments": experiments}


def read_experiments(path: Path) -> dict[str, Any]:
    """The arguments of `fit_experiments` that the file sets."""
    return read_toml(path, lambda content: _arguments(content, path.parent))
