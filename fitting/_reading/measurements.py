"""Tables of cap lengths, tip lengths and islands."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fitting._reading import datasets, groups, other_data, sources, unstated, values
from fitting._reading import units as _units
from fitting._reading.cells import listed
from fitting._reading.headers import Columns, Vocabulary
from fitting._reading.labels import labelling_columns
from fitting._reading.numbers import is_steady
from fitting._reading.options import ReadingOptions
from fitting._reading.replicates import with_replicates
from fitting._reading.rows import RowChoice
from fitting._reading.sources import Source
from fitting._reading.table import Column, Table
from fitting._reading.unstated import Missing
from jaxactin import InputError
from jaxactin._internal import PROTOMER_NM, checked_optics, checks, optics_of

MEASURED = (*datasets.MEASURABLE, "island_length")
_MEASURED_UNITS = {n: _units.COUNT if n == "n_islands" else _units.LENGTH for n in MEASURED}
_UNITS = {
    "filament": _units.LABEL,
    "concentration": _units.CONCENTRATION,
    "growth_time": _units.TIME,
    **_MEASURED_UNITS,
    **{f"{name}_sem": units for name, units in _MEASURED_UNITS.items()},
    "length": _units.LENGTH,
    "resolution": _units.LENGTH,
    "label_fraction": _units.SHARE,
}
_CONDITIONS = {"concentration": "µM", "growth_time": "s"}
"""Each row has its own, from a column or from an option. The values are their units."""
_OPTICS = {"resolution": PROTOMER_NM, "label_fraction": 1}
"""A table has one of each. The values are the factors from a column's numbers to the option's."""
_UNIT_QUESTIONS = {
    "concentration": ("uM, nM or mM", "uM"),
    "growth_time": ("s, min, h or frames", "s"),
    "resolution": ("nm, um or px", "nm"),
    **dict.fromkeys(
        ("cap_length", "tip_length", "island_length", "length"),
        ("protomers, nm, um or px", "protomers"),
    ),
}
"""The columns that need a unit, with the choices and the example that a refusal offers."""

_Columns = dict[str, list[Column]]
"""With several columns, they are replicates."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """A checked measurement table, from `read_measurements`.

    Attributes:
        table: The columns in protomers, µM and seconds, indexed by row number in the source. The
            `growth_time` of steady state is infinite.
        source: Where it came from.
        description: What was read, and in which units.
        warnings: What was not used, and why, and what was assumed.
        rates: For a simulated dataset, the other rates that it ran with, unless it has lost them.
        is_imaged: Whether lengths were in nm, µm or pixels, as a microscope gives them.
        is_simulated: Whether it is a run of jaxactin's, whose conditions are exact.
        optics: The microscope's settings, as far as the table or a blurred run states them.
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


def _positions(table: Table) -> dict[str, list[int]]:
    positions, cells = table.positions(), table.cells
    for name, (first, *others) in positions.items():
        headings = (" ".join(table.headings(i)) for i in (first, *others))
        stems = {re.sub(r"\d", "", cells.headers[i]) for i in (first, *others)}
        are_alike = len(stems) == 1 and not groups.differ_in_wording(headings)
        is_chosen = table.vocabulary.positional or name in table.vocabulary.renamed
        if others and (name not in MEASURED or not (are_alike or is_chosen)):
            raise InputError(
                f"{table.source}, row {cells.header_row}: columns {first + 1} and "
                f"{others[0] + 1} both read as {name}, and do not seem to be replicates. Remove "
                "one, or choose with --columns (columns=)"
            )
    measured = [name for name in MEASURED if name in positions]
    if not measured:
        other_data.refuse_by_headers(table.source, cells.headers)
        table.note_unused(
            {i for of_name in positions.values() for i in of_name}, list(_UNITS.keys() - positions)
        )
        hints = " ".join(table.warnings)
        raise InputError(
            f"{table.source} has no column for any of {', '.join(MEASURED)}: name it with "
            f"--columns (columns=). {hints}".strip()
        )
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


def _read_column(table: Table, name: str, position: int) -> Column:
    is_measured_length = _UNITS[name] is _units.LENGTH and name not in _OPTICS
    return table.column(name, position, scaled="pixel" if is_measured_length else None)


def _length(table: Table, position: int) -> _Columns:
    """Return the filaments' length. A fit can do without it, so a faulty one is left out."""
    try:
        column = _read_column(table, "length", position)
        _check_measured(table, "length", column, None)
    except InputError as error:
        table.warnings.append(f"The filaments' length is not used. {error}.")
        return {}
    return {"length": [column]}


def _is_all_steady(columns: _Columns, given: Mapping[str, float]) -> bool:
    if "growth_time" in given or "growth_time" not in columns:
        return given.get("growth_time") == math.inf
    return not np.isfinite(columns["growth_time"][0].values).any()


def _columns(table: Table, positions: dict[str, list[int]], given: Mapping[str, float]) -> _Columns:
    table.settle_decimal_mark([i for n, of_name in positions.items() if _UNITS[n] for i in of_name])
    columns = {
        name: [_read_column(table, name, position) for position in of_name]
        for name, of_name in positions.items()
        if _UNITS[name] and name != "length"
    }
    # A filament in steady state has no age, so its length says nothing of the rates.
    if "length" in positions and not _is_all_steady(columns, given):
        columns |= _length(table, positions["length"][0])
    with_replicates(table, columns, [name for name in MEASURED if name in columns], positions)
    for name in (name for name in MEASURED if name in columns):
        for column in columns[name]:
            _check_measured(table, name, column, columns.get(f"{name}_sem", [None])[0])
    return columns


def _ask_for_units(table: Table, columns: _Columns) -> None:
    for name, of_name in columns.items():
        for column in of_name if name in _UNIT_QUESTIONS else ():
            # Zero and steady state are the same in every unit.
            has_sizes = np.any(np.isfinite(column.values) & (column.values != 0))
            if column.unit is None and has_sizes:
                table.ask_for_unit(name, column, *_UNIT_QUESTIONS[name])


def _check_conditions(
    table: Table, columns: _Columns, used: Any, given: Mapping[str, float]
) -> None:
    for column in columns.get("concentration", ()):
        if "concentration" not in given:
            table.refuse(used & np.isnan(column.values), column, "it is empty. Fill in every row")
        table.refuse(used & (column.values <= 0), column, "nothing grows at {}. Correct it")
    for column in columns.get("growth_time", ()):
        if "growth_time" not in given:
            cause = "it is empty. Fill in how long the filament grew, or the word steady"
            table.refuse(used & np.isnan(column.values), column, cause)
        cause = "nothing grows in a time of {}. Correct it"
        table.refuse(used & (column.values <= 0), column, cause)


def _popped_optics(table: Table, frame: pd.DataFrame) -> dict[str, float] | None:
    """Take the columns that describe the microscope out of the frame, and return their values."""
    optics = {}
    for name in (name for name in _OPTICS if name in frame):
        settings = frame.pop(name).dropna().unique() * _OPTICS[name]
        if settings.size > 1:
            raise InputError(
                f"{table.source} has several values of {name}, and a table can have only one: "
                "give the rows of each as separate data of an experiments file"
            )
        if settings.size:
            optics[name] = round(float(settings[0]), 6)
    return optics or None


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
    numbered = together.groupby(positions, sort=False).ngroup()
    return numbered.fillna(-1).to_numpy(np.int64), labels


def _from_table(table: Table, given: Mapping[str, float], is_own: bool) -> Measurements:
    positions = _positions(table)
    by_name = _columns(table, positions, given)
    if not is_own:
        _ask_for_units(table, by_name)
    measured = [name for name in MEASURED if name in by_name]
    is_known = np.any([~np.isnan([c.values for c in by_name[name]]) for name in measured], axis=0)
    table.note_rows(~is_known.any(axis=0), "hold no measurement")
    _check_conditions(table, by_name, is_known.any(axis=0), given)
    replicate, row = np.nonzero(is_known)

    frame, origins = pd.DataFrame(index=pd.Index(table.cells.rows[row], name="row")), []
    explained = {i for of_name in positions.values() for i in of_name}
    explained |= {column.position for of_name in by_name.values() for column in of_name}
    if "filament" in positions:  # A filament's number may recur in another movie.
        positions["filament"] = [*positions["filament"], *labelling_columns(table, explained)]
        codes, labels = _filaments(table, positions["filament"], is_known.any(axis=0), by_name)
        frame["filament"] = codes[row]
        origins.append(table.origin("filament", labels, None))
    is_listed = "filament" in frame and "island_length" in by_name
    filaments = frame.filament.to_numpy() if is_listed else np.arange(row.size)
    are_means = any(name.endswith("_sem") for name in by_name)
    groups.check_filaments(table, row, filaments, explained, are_means)
    for name, columns in by_name.items():
        column_units = [column.unit or next(iter(_UNITS[name].values())) for column in columns]
        numbers = np.array(
            [c.values * unit.factor for c, unit in zip(columns, column_units, strict=True)]
        )
        # Rounding makes 500 nM and 0.5 µM the same number.
        frame[name] = np.round(numbers[replicate % len(numbers), row], 9)
        origins.append(table.origin(name, columns, column_units[0].symbol, is_known.any(axis=0)))
    origins += [f"{name} as given" for name in given if name not in by_name]
    used = {c.position for of_name in by_name.values() for c in of_name} | {
        *positions.get("filament", ())
    }
    table.note_unused(used, [name for name in _UNITS if name not in {*positions, *given, "length"}])
    optics = _popped_optics(table, frame)
    return Measurements(
        frame.sort_index(kind="stable"),
        table.source,
        table.description(int(is_known.any(axis=0).sum()), origins),
        table.warnings,
        is_imaged=any(c.unit and c.unit.kind == "length" for n in measured for c in by_name[n]),
        optics=optics,
        assumptions=tuple(table.cells.omissions),
    )


def _with_conditions(part: Measurements, given: Mapping[str, float]) -> Measurements:
    """Fill in the conditions that options give, which must not contradict the table's own."""
    frame = part.table
    for name, value in given.items():
        if name in frame:
            differs = frame[name].notna() & ~np.isclose(frame[name], value, atol=0)
            if differs.any():
                raise InputError(
                    f"{part.source}, row {frame.index[differs][0]}: its {name} is "
                    f"{_in_words(name, frame[name][differs].iloc[0])}, but the {name} option says "
                    f"{_in_words(name, value)}. Drop the option, or correct the table"
                )
        frame = frame.assign(**{name: value})
    if "length" in frame and "growth_time" in frame:
        frame = frame.assign(length=frame["length"].mask(np.isinf(frame.growth_time)))
        if frame["length"].isna().all():
            frame = frame.drop(columns="length")
    return replace(part, table=frame)


def _in_words(name: str, value: float) -> str:
    return "steady" if value == math.inf else f"{value:g} {_CONDITIONS[name]}"


def _with_optics(part: Measurements, given: Mapping[str, float]) -> Measurements:
    """Add the microscope's settings that options give, which must not contradict the table's."""
    stated = dict(part.optics or {})
    for name, setting in given.items():
        value = checks.number(name, setting, "nm" if name == "resolution" else "1")
        if not math.isclose(stated.setdefault(name, value), value, rel_tol=1e-6):
            raise InputError(
                f"{part.source} has a {name} of {stated[name]:g}, but the {name} option says "
                f"{value:g}: drop the option, or correct the data"
            )
    return replace(part, optics=stated or None)


def _missing_conditions(part: Measurements) -> list[Missing]:
    questions: dict[str, tuple[str, str | float]] = {
        "concentration": ("the actin concentration, in µM", 1),
        "growth_time": (
            "the growth time, in s, or steady if the caps had stopped growing",
            "steady",
        ),
    }
    return [
        Missing(part.source, fact, name, example)
        for name, (fact, example) in questions.items()
        if name not in part.table or part.table[name].isna().any()
    ]


def _missing_optics(part: Measurements) -> list[Missing]:
    if part.is_simulated and not part.optics:
        return []
    stated, missing = part.optics or {}, []
    if "resolution" not in stated:
        fact = "the microscope's resolution, in nm, or 0 if every protomer was resolved"
        missing.append(Missing(part.source, fact, "resolution", 250 if part.is_imaged else 0))
    may_blur = "resolution" not in stated or checked_optics(resolution=stated["resolution"]).blurs
    if may_blur and "label_fraction" not in stated:
        fact = "the share of the ATP protomers that carry a label, which a blurred image needs"
        missing.append(Missing(part.source, fact, "label_fraction", 1))
    return missing


def _joined(parts: list[Measurements]) -> Measurements:
    """A label means one filament only within its file."""
    if len(parts) == 1:
        return parts[0]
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
    growth_time: float | str | None = None,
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
            the names in order, with None for a column to skip. A column that sorts the rows into
            groups must be named as "replicate" or as "ignore", unless `rows` chooses one group.
        units: For columns that state none, as in `{"island_length": "µm"}`. Every time, length
            and concentration needs one.
        concentration: In µM, for a table without that column.
        growth_time: In seconds, or "steady" if the caps had stopped growing, for a table without
            that column. It may also be left for `fit`, which needs it.
        pixel_size: In nm, for lengths in pixels.
        frame_interval: In seconds, for times in frames.
        decimal: "." or ",", where the file leaves it in doubt.
        encoding: Of a text file, if the one detected is wrong.
        sheet: Of a workbook with several tables.
        rows: Those of the file that hold the table, with its header, counted from 1: "12-40",
            "3,12-", or a pair of the first and the last. It serves any layout that is not found.
            Or those of one group, as in `{"genotype": "mutant"}`.

    Raises:
        InputError: For anything ambiguous or impossible, naming file, row, column and cause.
            One error names all the units and conditions that are missing.

    Examples:
        >>> len(read_measurements("examples/caps.csv").table)
        120
    """
    options = ReadingOptions.checked(
        units=units,
        rows=rows,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        pixel_size=pixel_size,
        frame_interval=frame_interval,
    )
    parts, missing = _read_parts(source, columns, options, _given(concentration, growth_time))
    if missing or any("concentration" not in part.table for part in parts):
        raise unstated.refusal(missing + [m for part in parts for m in _missing_conditions(part)])
    joined = _joined(parts)
    # With its units, the table can be read again after a user has selected from it.
    joined.table.attrs["units"] = {
        name: next(iter(_UNITS[name].values())).symbol for name in joined.table if _UNITS[name]
    }
    return joined


def checked_growth_time(growth_time: Any) -> float:
    """Return it in seconds, which are infinite for steady state."""
    if is_steady(growth_time):
        return math.inf
    if isinstance(growth_time, str):
        raise InputError(f'growth_time must be a number of seconds or "steady": {growth_time!r}')
    return checks.number("growth_time", growth_time, "s")


def _given(concentration: Any, growth_time: Any) -> dict[str, float]:
    given = {}
    if concentration is not None:
        given["concentration"] = checks.number("concentration", concentration, "µM")
    if growth_time is not None:
        given["growth_time"] = checked_growth_time(growth_time)
    for name, value in given.items():
        if value == 0:
            raise InputError(f"nothing grows at {name}=0: give a value above it")
    return given


def _read_parts(
    source: Source, columns: Columns, options: ReadingOptions, given: Mapping[str, float]
) -> tuple[list[Measurements], list[Missing]]:
    """Read each file. Its numbers are of no use unless the list of missing units is empty."""
    vocabulary, parts, missing, all_rates = Vocabulary(_UNITS, columns), [], [], []
    for original in sources.expanded(source):
        one, dataset = original, datasets.as_dataset(original)
        if dataset is not None:
            dataset = datasets.renamed(dataset, vocabulary)
            one = datasets.measurement_frame(dataset, list(_UNITS))
        file_vocabulary = vocabulary if dataset is None else Vocabulary(_UNITS, None)
        cells = sources.read_cells(one, file_vocabulary, options)
        table = Table(cells, file_vocabulary, options)
        is_own = dataset is not None and one.attrs["is_own"]
        part = _with_conditions(_from_table(table, given, is_own), given)
        missing += table.missing
        if dataset is not None:
            all_rates.append(datasets.rates_of(dataset))
            part = replace(
                part,
                rates={n: rate for n, rate in all_rates[-1].items() if n not in datasets.FITTED},
                is_simulated=is_own,
                optics=optics_of(dataset) or part.optics,
            )
        checksums = sources.checksum(original, part.table.to_numpy(float))
        parts.append(replace(part, checksums=tuple(checksums.items())))
    datasets.refuse_unlike_rates(all_rates)
    return parts, missing


def table_to_fit(
    source: Source | Measurements,
    reading: Mapping[str, Any],
    optics: Mapping[str, float],
    defaults: Mapping[str, float] | None = None,
) -> Measurements:
    """Return a table that states all that a fit needs, or name all that is missing.

    Args:
        source: What `read_measurements` reads, or what it has returned.
        reading: The keywords of `read_measurements` that the user has given.
        optics: The microscope's settings that the user has given.
        defaults: Conditions and settings that are known from elsewhere, such as the concentration
            of the table's experiment. They apply where neither the table nor the user has any.
    """
    reading, defaults = dict(reading), defaults or {}
    given = _given(reading.pop("concentration", None), reading.pop("growth_time", None))
    if not isinstance(source, Measurements):
        columns = reading.pop("columns", None)
        parts, missing = _read_parts(source, columns, ReadingOptions.checked(**reading), given)
    elif reading:
        raise InputError(
            f"{next(iter(reading))} comes too late for data that are already read: give it to the "
            "reader"
        )
    else:
        parts, missing = [_with_conditions(source, given)], []
    parts = [_with_defaults(_with_optics(part, optics), defaults) for part in parts]
    for part in parts:
        missing += _missing_conditions(part) + _missing_optics(part)
    if missing:
        raise unstated.refusal(missing)
    return _joined(parts)


def _with_defaults(part: Measurements, defaults: Mapping[str, float]) -> Measurements:
    conditions = {n: v for n, v in defaults.items() if n in _CONDITIONS and n not in part.table}
    optics = {name: value for name, value in defaults.items() if name in _OPTICS}
    return replace(_with_conditions(part, conditions), optics=optics | (part.optics or {}) or None)
