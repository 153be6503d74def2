"""Tables of cap lengths, tip lengths and islands."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitting._reading import datasets, headers
from fitting._reading.cells import read_cells
from fitting._reading.table import Table, read_table
from jaxactin import _checks
from jaxactin._checks import InputError

MEASURED = (*datasets.MEASURABLE, "island_length")
_MEASURED_UNITS = {n: headers.COUNT if n == "n_islands" else headers.LENGTH for n in MEASURED}
_UNITS = {
    "filament": headers.LABEL,
    "concentration": headers.CONCENTRATION,
    "growth_time": headers.TIME,
    **_MEASURED_UNITS,
    **{f"{name}_sem": units for name, units in _MEASURED_UNITS.items()},
}


@dataclass(frozen=True, eq=False)
class Measurements:
    """A checked measurement table, from `read_measurements`.

    Attributes:
        table: The columns in protomers, µM and seconds, indexed by row number in the source.
        source: Where it came from.
        description: What was read, and in which units.
        warnings: What was not used, and why.
        rates: For a simulated dataset, the other rates that it ran with.
    """

    table: pd.DataFrame
    source: str
    description: list[str]
    warnings: list[str]
    rates: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join([*self.description, *self.warnings])


def _fill_in(table: Table, name: str, value: float | None) -> None:
    if value is None:
        return
    if name in table.values:
        raise InputError(f"{table.source} has a {name} column: drop the {name} option")
    table.values[name] = np.full(table.rows.size, _checks.number(name, value))


def _check_measured(table: Table, name: str) -> None:
    values, sem = table.values[name], f"{name}_sem"
    table.refuse(values < 0, name, "{} is negative. Correct it, or leave the cell empty")
    if sem in table.values:
        errors = table.values[sem]
        table.refuse(
            ~np.isnan(values) & ~(errors > 0), sem, "a mean needs a standard error above 0"
        )
        table.refuse(np.isnan(values) & ~np.isnan(errors), name, "a standard error needs its mean")
        if name in table.units:
            table.units.setdefault(sem, table.units[name])
        elif sem in table.units:
            table.units[name] = table.units[sem]
    elif name == "n_islands":
        cause = "{} is not a whole number. If it is a mean, add the column n_islands_sem"
        table.refuse(values % 1 > 0, name, cause)
    elif name not in table.units:
        cause = (
            "{} is a fractional length without a unit. Put nm, µm or protomers in the header, "
            "as in 'Cap length (µm)', or give --units (units=)"
        )
        table.refuse(values % 1 > 0, name, cause)


def _check(table: Table) -> None:
    measured = [name for name in MEASURED if name in table.values]
    if not measured or "concentration" not in table.values:
        wanted = f"any of {', '.join(MEASURED)}: name it with --columns (columns=)"
        wanted = "concentration: add one, or give --concentration" if measured else wanted
        hints = " ".join(table.warnings)
        raise InputError(f"{table.source} has no column for {wanted}. {hints}".strip())
    means = [name for name in MEASURED if f"{name}_sem" in table.values]
    for name in sorted(set(means) ^ set(measured)) if means else ():
        raise InputError(
            f"{table.source} holds means, so it needs both {name} and {name}_sem. "
            "Add the missing column, or remove the other"
        )
    for name in measured:
        _check_measured(table, name)

    filled = np.any([~np.isnan(table.values[name]) for name in measured], axis=0)
    table.keep(filled, "hold no measurement")
    concentration = table.values["concentration"]
    table.refuse(np.isnan(concentration), "concentration", "it is empty. Fill in every row")
    table.refuse(concentration <= 0, "concentration", "nothing grows at {}. Correct it")
    if "growth_time" in table.values:
        cause = "nothing grows in a time of {}. Correct it"
        table.refuse(table.values["growth_time"] <= 0, "growth_time", cause)
    if "island_length" in table.values and "filament" in table.values:
        cause = "it is empty, so the island's filament is unknown. Fill in every row"
        table.refuse(table.values["filament"] < 0, "filament", cause)


def read_measurements(
    source: Any,
    *,
    columns: Mapping[str, str] | Sequence[str | None] | None = None,
    units: Mapping[str, str] | None = None,
    concentration: float | None = None,
    growth_time: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read a measurement table of up to 5,000,000 rows and 500 MB.

    Args:
        source: A text or xlsx file, a DataFrame, or a jaxactin Dataset or its file.
        columns: The file's own header for each column, as in `{"island_length": "Length"}`. For
            a file without headers, the names in order, with None for a column to skip.
        units: For headers that carry none, as in `{"island_length": "µm"}`.
        concentration: In µM, for a table without that column.
        growth_time: In seconds, for a table without that column.
        decimal: "." or ",", where the file leaves it in doubt.
        encoding: Of a text file, if the one detected is wrong.
        sheet: Of a workbook with several tables.

    Raises:
        InputError: For anything ambiguous or impossible, naming file, row, column and cause.
    """
    source = os.fspath(source) if isinstance(source, os.PathLike) else source
    dataset = datasets.as_dataset(source)
    if dataset is not None:
        source = datasets.measurement_frame(dataset)
    vocabulary = headers.Vocabulary.of(_UNITS, columns)
    cells = read_cells(source, vocabulary, encoding=encoding, sheet=sheet)
    table = read_table(cells, vocabulary, units, decimal)
    _fill_in(table, "concentration", concentration)
    _fill_in(table, "growth_time", growth_time)
    _check(table)

    used = {
        n: table.units.get(n, next(iter(_UNITS[n].values()))) for n in table.values if _UNITS[n]
    }
    # Rounding makes 500 nM and 0.5 µM the same number.
    converted = {n: np.round(table.values[n] * unit.factor, 9) for n, unit in used.items()}
    return Measurements(
        pd.DataFrame(table.values | converted, index=pd.Index(table.rows, name="row")),
        table.source,
        table.describe({name: unit.symbol for name, unit in used.items()}),
        table.warnings,
        {} if dataset is None else datasets.rates_of(dataset),
    )
