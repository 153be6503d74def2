"""Tables of cap lengths, tip lengths and islands."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fitting._reading import datasets, sources, values
from fitting._reading import units as _units
from fitting._reading.cells import listed
from fitting._reading.headers import Columns, Vocabulary
from fitting._reading.labels import labelling_columns
from fitting._reading.options import ReadingOptions
from fitting._reading.replicates import with_replicates
from fitting._reading.rows import RowChoice
from fitting._reading.sources import Source
from fitting._reading.table import Column, Table
from jaxactin import InputError
from jaxactin._internal import checks, optics_of

MEASURED = (*datasets.MEASURABLE, "island_length")
_MEASURED_UNITS = {n: _units.COUNT if n == "n_islands" else _units.LENGTH for n in MEASURED}
_UNITS = {
    "filament": _units.LABEL,
    "concentration": _units.CONCENTRATION,
    "growth_time": _units.TIME,
    **_MEASURED_UNITS,
    **{f"{name}_sem": units for name, units in _MEASURED_UNITS.items()},
    "length": _units.LENGTH,
}
_GIVEN = {"concentration": "µM", "growth_time": "s"}

_Columns = dict[str, list[Column]]
"""With several columns, they are replicates."""


class MissingConcentrationError(InputError):
    """A table does not give its concentration, which its experiment may."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """A checked measurement table, from `read_measurements`.

    Attributes:
        table: The columns in protomers, µM and seconds, indexed by row number in the source.
        source: Where it came from.
        description: What was read, and in which units.
        warnings: What was not used, and why, and what was assumed.
        rates: For a simulated dataset, the other rates that it ran with.
        is_imaged: Whether lengths were in nm, µm or pixels, as a microscope gives them.
        is_simulated: Whether it is a run of jaxactin's, whose conditions are exact.
        optics: For a run that `jaxactin.microscope` has blurred, the settings of that.
        assumptions: What was assumed or left out, and needs no warning.
        checksums: Each source's SHA-256.
    """

    table: pd.DataFrame
    source: str
    description: list[str]
    warnings: list[str]
    rates: dict[str, float] = field(default_factory=dict)
    is_imaged: bool = False
    is_simulated: bool = False
    optics: dict[str, float] | None = None
    assumptions: tuple[str, ...] = ()
    checksums: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return "\n".join([*self.description, *self.warnings])


def _positions(table: Table, given: Mapping[str, float]) -> dict[str, list[int]]:
    positions, cells = table.positions(), table.cells
    for name in given.keys() & positions.keys():
        raise InputError(f"{table.source} has a {name} column: drop the {name} option")
    if "growth_time" not in positions | dict(given):  # without which a length says nothing
        positions.pop("length", None)
    for name, (first, *others) in positions.items():
        stems = {re.sub(r"\d", "", cells.headers[i]) for i in (first, *others)}
        is_chosen = table.vocabulary.positional or name in table.vocabulary.renamed
        if others and (name not in MEASURED or (len(stems) > 1 and not is_chosen)):
            raise InputError(
                f"{table.source}, row {cells.header_row}: columns {first + 1} and "
                f"{others[0] + 1} both read as {name}. Rename or remove one"
            )
    measured = [name for name in MEASURED if name in positions]
    if not measured or "concentration" not in positions | dict(given):
        wanted = f"any of {', '.join(MEASURED)}: name it with --columns (columns=)"
        wanted = "concentration: add one, or give --concentration" if measured else wanted
        table.note_unused(
            {i for of_name in positions.values() for i in of_name}, list(_UNITS.keys() - positions)
        )
        hints = " ".join(table.warnings)
        kind = MissingConcentrationError if measured else InputError
        raise kind(f"{table.source} has no column for {wanted}. {hints}".strip())
    means = [name for name in MEASURED if f"{name}_sem" in positions]
    for name in sorted(set(means) ^ set(measured)) if means else ():
        raise InputError(
            f"{table.source} holds means, so it needs both {name} and {name}_sem. "
            "Add the missing column, or remove the other"
        )
    return positions


def _check_measured(table: Table, name: str, column: Column, sem: Column | None) -> None:
    numbers = column.values
    table.refuse(numbers < 0, column, "{} is negative. Correct it, or leave the cell empty")
    if sem is not None:
        cause = "a mean needs a standard error above 0"
        table.refuse(~np.isnan(numbers) & ~(sem.values > 0), sem, cause)
        cause = "a standard error needs its mean"
        table.refuse(np.isnan(numbers) & ~np.isnan(sem.values), column, cause)
        column.unit, sem.unit = column.unit or sem.unit, sem.unit or column.unit
    elif name == "n_islands":
        cause = "{} is not a whole number. If it is a mean, add the column n_islands_sem"
        table.refuse(numbers % 1 > 0, column, cause)
    elif column.unit is None:
        cause = (
            "{} is a fractional length without a unit. Put nm, µm or protomers in the header, "
            "as in 'Cap length (µm)', or give --units (units=)"
        )
        table.refuse(numbers % 1 > 0, column, cause)


def _columns(table: Table, positions: dict[str, list[int]]) -> _Columns:
    table.settle_decimal_mark([i for n, of_name in positions.items() if _UNITS[n] for i in of_name])
    columns: _Columns = {}
    for name, of_name in positions.items():
        scaled = "pixel" if _UNITS[name] is _units.LENGTH else None
        try:
            if _UNITS[name]:
                columns[name] = [table.column(name, i, scaled=scaled) for i in of_name]
            if name == "length":
                _check_measured(table, name, columns[name][0], None)
        except InputError as error:
            if name != "length":
                raise
            columns.pop(name, None)
            table.warnings.append(f"The filaments' length is not used. {error}.")
    with_replicates(table, columns, [name for name in MEASURED if name in columns], positions)
    for name in (name for name in MEASURED if name in columns):
        for column in columns[name]:
            _check_measured(table, name, column, columns.get(f"{name}_sem", [None])[0])
    for name, (column, *_) in columns.items():
        is_our_format = table.cells.headers[column.position].lower() == name
        if column.unit is None and not is_our_format and _UNITS[name] is not _units.COUNT:
            default = next(iter(_UNITS[name].values())).symbol
            table.warnings.append(
                f"The {name} in {table.cells.title(column.position)} has no unit, and is taken to "
                f"be in {default}. If it is not, give --units (units=)."
            )
    return columns


def _check_conditions(table: Table, columns: _Columns, used: Any) -> None:
    for column in columns.get("concentration", ()):
        table.refuse(used & np.isnan(column.values), column, "it is empty. Fill in every row")
        table.refuse(used & (column.values <= 0), column, "nothing grows at {}. Correct it")
    for column in columns.get("growth_time", ()):
        cause = "nothing grows in a time of {}. Correct it"
        table.refuse(used & (column.values <= 0), column, cause)


def _filaments(
    table: Table, positions: list[int], used: Any, columns: _Columns
) -> tuple[Any, list[Column]]:
    """Return a code for each row's filament, or -1, from all the columns that label it."""
    labels = []
    for position in positions:
        codes = values.labels_of(table.cells.columns[position])[0]
        labels.append(Column(position, np.where(codes < 0, np.nan, codes), None))
        cause = "it is empty, so the island's filament is unknown. Fill in every row"
        table.refuse(used & (codes < 0) & ("island_length" in columns), labels[-1], cause)
    together = pd.DataFrame({label.position: label.values for label in labels})
    groups = together.groupby(positions, sort=False).ngroup()
    return groups.fillna(-1).to_numpy(np.int64), labels


def _from_table(table: Table, given: Mapping[str, float]) -> Measurements:
    positions = _positions(table, given)
    by_name = _columns(table, positions)
    measured = [name for name in MEASURED if name in by_name]
    is_known = np.any([~np.isnan([c.values for c in by_name[name]]) for name in measured], axis=0)
    table.note_rows(~is_known.any(axis=0), "hold no measurement")
    _check_conditions(table, by_name, is_known.any(axis=0))
    replicate, row = np.nonzero(is_known)

    frame, origins = pd.DataFrame(index=pd.Index(table.cells.rows[row], name="row")), []
    if "filament" in positions:  # A filament's number may recur in another movie.
        taken = {i for of_name in positions.values() for i in of_name}
        positions["filament"] = [*positions["filament"], *labelling_columns(table, taken)]
        codes, labels = _filaments(table, positions["filament"], is_known.any(axis=0), by_name)
        frame["filament"] = codes[row]
        origins.append(table.origin("filament", labels, None))
    for name, columns in by_name.items():
        column_units = [column.unit or next(iter(_UNITS[name].values())) for column in columns]
        numbers = np.array(
            [c.values * unit.factor for c, unit in zip(columns, column_units, strict=True)]
        )
        # Rounding makes 500 nM and 0.5 µM the same number.
        frame[name] = np.round(numbers[replicate % len(numbers), row], 9)
        origins.append(table.origin(name, columns, column_units[0].symbol, is_known.any(axis=0)))
    origins += [f"{name} as given in {_GIVEN[name]}" for name in given]
    used = {c.position for of_name in by_name.values() for c in of_name} | {
        *positions.get("filament", ())
    }
    table.note_unused(used, [name for name in _UNITS if name not in {*positions, *given, "length"}])
    return Measurements(
        frame.assign(**given).sort_index(kind="stable"),
        table.source,
        table.description(int(is_known.any(axis=0).sum()), origins),
        table.warnings,
        is_imaged=any(c.unit and c.unit.kind == "length" for n in measured for c in by_name[n]),
        assumptions=tuple(table.cells.omissions),
    )


def _joined(parts: list[Measurements]) -> Measurements:
    """A label means one filament only within its file."""
    tables, labels = [], 0
    for part in parts:
        table = part.table
        if set(table) != set(parts[0].table) or (part.rates, part.optics) != (
            parts[0].rates,
            parts[0].optics,
        ):
            raise InputError(
                f"{part.source} and {parts[0].source} differ in their columns, rates or optics: "
                "give them as separate data of an experiments file"
            )
        if "filament" in table:
            table = table.assign(
                filament=table.filament.where(table.filament < 0, table.filament + labels)
            )
            labels = max(labels, int(table.filament.max()) + 1)
        tables.append(table)
    return Measurements(
        pd.concat(tables),
        listed(part.source for part in parts),
        [line for part in parts for line in part.description],
        [f"{part.source}: {line}" for part in parts for line in part.warnings],
        parts[0].rates,
        any(part.is_imaged for part in parts),
        all(part.is_simulated for part in parts),
        parts[0].optics,
        tuple(f"{part.source}: {line}" for part in parts for line in part.assumptions),
        tuple(pair for part in parts for pair in part.checksums),
    )


def read_measurements(
    source: Source,
    *,
    columns: Columns = None,
    units: Mapping[str, str] | None = None,
    concentration: float | None = None,
    growth_time: float | None = None,
    pixel_size: float | None = None,
    frame_interval: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    rows: RowChoice = None,
) -> Measurements:
    """Read a measurement table of up to 10,000,000 rows and 500 MB.

    Args:
        source: A text or spreadsheet file, a DataFrame, or a Dataset or its file. Or a list of
            them, or a pattern such as "day*.csv".
        columns: The file's own header for each column, as in `{"island_length": "Length"}`. Or
            the names in order, with None for a column to skip.
        units: For columns that state none, as in `{"island_length": "µm"}`.
        concentration: In µM, for a table without that column.
        growth_time: In seconds, for a table without that column.
        pixel_size: In nm, for lengths in pixels.
        frame_interval: In seconds, for times in frames.
        decimal: "." or ",", where the file leaves it in doubt.
        encoding: Of a text file, if the one detected is wrong.
        sheet: Of a workbook with several tables.
        rows: Those of the file that hold the table, with its header, counted from 1: "12-40",
            "3,12-", or a pair of the first and the last. It serves any layout that is not found.

    Raises:
        InputError: For anything ambiguous or impossible, naming file, row, column and cause.

    Examples:
        >>> len(read_measurements("examples/caps.csv").table)
        120
    """
    options = ReadingOptions.checked(
        units,
        rows,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        pixel_size=pixel_size,
        frame_interval=frame_interval,
    )
    stated = {"concentration": concentration, "growth_time": growth_time}
    given = {n: checks.number(n, v, _GIVEN[n]) for n, v in stated.items() if v is not None}
    for name in (name for name, value in given.items() if value == 0):
        raise InputError(f"nothing grows at {name}=0: give a value above it")
    vocabulary, parts = Vocabulary(_UNITS, columns), []
    for original in sources.expanded(source):
        one, dataset, warnings = original, datasets.as_dataset(original), list[str]()
        if dataset is not None:
            dataset = datasets.renamed(dataset, vocabulary)
            one = datasets.measurement_frame(dataset, list(_UNITS), warnings)
        file_vocabulary = vocabulary if dataset is None else Vocabulary(_UNITS, None)
        cells = sources.read_cells(one, file_vocabulary, options)
        cells.warnings += warnings
        part = _from_table(Table(cells, file_vocabulary, options), given)
        if dataset is not None:
            part = replace(
                part,
                rates=datasets.rates_of(dataset),
                is_simulated=one.attrs["is_own"],
                optics=optics_of(dataset),
            )
        checksums = sources.checksum(original, part.table.to_numpy(float))
        parts.append(replace(part, checksums=tuple(checksums.items())))
    return parts[0] if len(parts) == 1 else _joined(parts)
