"""Tables of one observable against time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._reading import datasets, headers
from fitting._reading.cells import read_cells
from fitting._reading.table import Table, read_table
from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._observables import OBSERVABLES

_MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Curve:
    """A checked time course, from `read_curve`.

    Attributes:
        observable: What was measured.
        time: In seconds.
        values: In `unit`.
        errors: One standard error for each value, if the file gave them.
        unit: As in the file.
        factor: From `unit` to protomers per filament, or to µM if `unit` is a concentration.
        n_filaments: How many filaments the values average, if the source says.
        description: What was read, and in which units.
        warnings: What was not used, and why.
    """

    observable: str
    time: NDArray[np.float64]
    values: NDArray[np.float64]
    errors: NDArray[np.float64] | None
    unit: str
    factor: float
    n_filaments: int | None
    description: list[str]
    warnings: list[str]


def _errors(table: Table, observable: str, factors: Mapping[str, float]) -> Any:
    values = {name: table.values[name] * factor for name, factor in factors.items()}
    if ("low" in values) != ("high" in values) or {"low", "error"} <= values.keys():
        raise InputError(f"{table.source} needs either a column error, or both low and high")
    if "low" in values:
        errors, name = (values["high"] - values["low"]) / 2, "high"
    elif "error" in values:
        errors, name = values["error"], "error"
    else:
        return None
    table.refuse(~(errors > 0), name, "{} gives no error bar above zero. Correct it")
    return errors / factors[observable]


def read_curve(
    source: Any,
    observable: str,
    *,
    columns: Mapping[str, str] | Sequence[str | None] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Curve:
    """Read a time course of up to 2,000 points. Other arguments are those of `read_measurements`.

    Args:
        source: A table with the columns `time` and the observable, and optionally `error`, or
            `low` and `high`. Or a run, whose mean is taken.
        observable: Such as "length" or "n_cleaved". In µM or nM, it is a total over a closed pool.
    """
    observable = _checks.choice("observable", observable, OBSERVABLES)
    source = os.fspath(source) if isinstance(source, os.PathLike) else source
    dataset = datasets.as_dataset(source)
    if dataset is not None:
        source, units = datasets.curve_frame(dataset, observable), {observable: "counts"}
    amounts = headers.AMOUNT
    known = {"time": headers.TIME} | dict.fromkeys((observable, "error", "low", "high"), amounts)
    vocabulary = headers.Vocabulary.of(known, columns)
    cells = read_cells(source, vocabulary, encoding=encoding, sheet=sheet)
    table = read_table(cells, vocabulary, units, decimal)
    for name in {"time", observable} - table.values.keys():
        raise InputError(f"{table.source} has no column {name}: name it with --columns (columns=)")
    table.keep(~np.isnan(table.values[observable]), "hold no measurement")
    table.refuse(~(table.values["time"] >= 0), "time", "{} is not a time of 0 or more. Correct it")
    if table.rows.size > _MOST_POINTS:
        raise InputError(f"{table.source} has over {_MOST_POINTS:,} points: average neighbours")
    if observable not in table.units and observable != "n_islands":
        cause = "{} is fractional and has no unit. Give protomers, nm, µm, nM or µM with --units"
        table.refuse(table.values[observable] % 1 > 0, observable, cause)

    unit = table.units.get(observable, amounts["protomers"])
    if unit.symbol.endswith("m") and not observable.endswith("length"):
        raise InputError(f"{table.source}: {observable} is no length. If µM or nM is meant, say so")
    capitals = table.headers[observable].partition("(")[0].strip()
    if unit.symbol.endswith("M") and len(capitals) > 1 and capitals.isupper():
        raise InputError(
            f"{table.source}, column {table.headers[observable]!r}: in capitals, the unit may be "
            "a length or a concentration. Write the header in lower case, and the unit as it is"
        )
    used = {name: table.units.get(name, unit) for name in table.values if name != "time"}
    for name, own in used.items():
        if own.symbol.endswith("M") != unit.symbol.endswith("M"):
            raise InputError(f"{table.source}: {name} is in {own.symbol}. Give it in {unit.symbol}")
    clock = table.units.get("time", headers.TIME["s"])
    return Curve(
        observable=observable,
        time=table.values["time"] * clock.factor,
        values=table.values[observable],
        errors=_errors(table, observable, {name: own.factor for name, own in used.items()}),
        unit=unit.symbol,
        factor=unit.factor,
        n_filaments=None if dataset is None else dataset.sizes.get("filament", 1),
        description=table.describe({n: u.symbol for n, u in (used | {"time": clock}).items()}),
        warnings=table.warnings,
    )
