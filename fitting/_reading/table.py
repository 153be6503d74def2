"""A table's recognised columns as numbers, with enough of its origin to say where a fault is."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import numbers
from fitting._reading.cells import Cells
from fitting._reading.headers import Unit, Vocabulary
from jaxactin import _checks
from jaxactin._checks import InputError

_SUMMARY_LABEL = re.compile(
    r"\s*(mean|average|avg|median|sum|(grand )?total|sd|std|stdev|sem|min|max"
    r"|mittelwert|summe|gesamt|moyenne)[\s:]*",
    re.IGNORECASE,
)


@dataclass
class Table:
    source: str
    values: dict[str, NDArray[Any]]
    """As written, with NaN for gaps. A column of labels holds codes, and -1 for gaps."""
    units: dict[str, Unit]
    """Only those that were stated."""
    headers: dict[str, str]
    rows: NDArray[np.int64]
    notes: list[str]
    warnings: list[str]

    def place(self, index: int, name: str) -> str:
        column = f"column {self.headers[name]!r}" if name in self.headers else f"the given {name}"
        return f"{self.source}, row {self.rows[index]}, {column}"

    def refuse(self, wrong: NDArray[np.bool_], name: str, cause: str) -> None:
        """Raise for the first wrong row. `{}` in the cause stands for its value."""
        for index in np.flatnonzero(wrong)[:1]:
            number = self.values[name][index]
            value = "an empty cell" if np.isnan(number) else f"{number:.10g}"
            raise InputError(f"{self.place(index, name)}: {cause.replace('{}', value)}")

    def keep(self, wanted: NDArray[np.bool_], reason: str) -> None:
        if not wanted.any():
            raise InputError(f"{self.source} has no rows with a measurement: check the file")
        if not wanted.all():
            left = self.rows[~wanted]
            listed = ", ".join(map(str, left[:5])) + (", ..." if left.size > 5 else "")
            self.warnings.append(f"{left.size} rows {reason} and are not used: {listed}.")
            self.values = {name: column[wanted] for name, column in self.values.items()}
            self.rows = self.rows[wanted]

    def describe(self, units: Mapping[str, str]) -> list[str]:
        def column(name: str) -> str:
            gaps = int(np.isnan(self.values[name]).sum())
            origin = "" if self.headers.get(name) == name else f" from {self.headers.get(name)!r}"
            return (
                name
                + (origin if name in self.headers else " as given")
                + (f" in {units[name]}" if name in units else "")
                + (f" ({gaps:,} gaps)" if gaps else "")
            )

        how = f" ({'; '.join(self.notes)})" if self.notes else ""
        return [
            f"Read {self.rows.size:,} rows of {self.source}{how}.",
            f"Columns: {', '.join(map(column, self.values))}.",
        ]


def _assign_columns(cells: Cells, vocabulary: Vocabulary) -> dict[str, tuple[int, str | None]]:
    """The position and written unit of each recognised column."""
    found: dict[str, tuple[int, str | None]] = {}
    for position, header in enumerate(cells.headers):
        if vocabulary.positional:
            name, unit = [*vocabulary.positional, *[None] * len(cells.headers)][position], None
        else:
            name, unit = vocabulary.recognise(header)
        if name in found:
            raise InputError(
                f"{cells.source}, row {cells.header_row}: columns {found[name][0] + 1} and "
                f"{position + 1} both read as {name}. Rename or remove one"
            )
        if name:
            found[name] = position, unit
    for name in vocabulary.renamed.keys() - found.keys():
        raise InputError(
            f"{cells.source} has no column {vocabulary.renamed[name]!r} for {name}. "
            f"Choose from {cells.headers}"
        )
    return found


def _refuse_summary_rows(cells: Cells, coded: list[tuple[Any, Any]]) -> None:
    for header, (codes, distinct) in zip(cells.headers, coded, strict=True):
        for code, cell in enumerate(distinct):
            # A word that fills a column is a category, not the label of a closing row.
            is_label = isinstance(cell, str) and _SUMMARY_LABEL.fullmatch(cell)
            if is_label and np.sum(codes == code) * 2 < codes.size:
                raise InputError(
                    f"{cells.source}, row {cells.rows[np.argmax(codes == code)]}, column "
                    f"{header!r}: {cell!r} marks a summary of other rows. Remove the row"
                )


def _decimal_marks(cells: Cells, distinct: list[Any], decimal: str | None) -> set[str]:
    if decimal is not None:
        return {_checks.choice("decimal mark", decimal, (".", ","))}
    marks = set().union(*map(numbers.decimal_marks, distinct))
    # Semicolons come from places where a point may mark thousands.
    return marks or (set() if cells.separator == ";" else {"."})


def read_table(
    cells: Cells, vocabulary: Vocabulary, units: Mapping[str, str] | None, decimal: str | None
) -> Table:
    found = _assign_columns(cells, vocabulary)
    coded = [pd.factorize(column, use_na_sentinel=False) for column in cells.columns]
    _refuse_summary_rows(cells, coded)
    headers = {name: cells.headers[position] for name, (position, _) in found.items()}
    table = Table(cells.source, {}, {}, headers, cells.rows, cells.notes, [])
    numeric = [name for name in found if vocabulary.units[name]]
    marks = _decimal_marks(cells, [coded[found[name][0]][1] for name in numeric], decimal)
    table.notes += ["decimal comma"] if "," in marks else []

    for name, (position, written) in found.items():
        codes, distinct = coded[position]
        if name not in numeric:
            labels = [None if numbers.is_gap(cell) else str(cell).strip() for cell in distinct]
            table.values[name] = pd.factorize(np.array(labels, object))[0][codes]
            continue
        if written is not None:
            where = f"{cells.source}, row {cells.header_row}, column {headers[name]!r}"
            table.units[name] = vocabulary.unit(name, written, where)
        parsed = np.empty(len(distinct))
        for code, cell in enumerate(distinct):
            try:
                parsed[code] = numbers.parse(cell, marks, stated=decimal is not None)
            except ValueError as error:
                raise InputError(
                    f"{table.place(int(np.argmax(codes == code)), name)}: {error}"
                ) from None
        table.values[name] = parsed[codes]

    for name, written in (units or {}).items():
        unit = vocabulary.unit(_checks.choice("column in units", name, numeric), written, "units")
        if table.units.setdefault(name, unit) != unit:
            raise InputError(
                f"{cells.source}, column {headers[name]!r}: its header says "
                f"{table.units[name].symbol}, but units says {unit.symbol}. Correct one of them"
            )
    _note_unused(table, [h for h in cells.headers if h and h not in headers.values()], vocabulary)
    return table


def _note_unused(table: Table, unused: list[str], vocabulary: Vocabulary) -> None:
    if unused:
        table.notes.append(f"columns not used: {', '.join(map(repr, unused))}")
    missing = [name for name in vocabulary.units if name not in table.values]
    for header in unused:
        stem = header.lower().partition("(")[0].strip().replace(" ", "_")
        for near in difflib.get_close_matches(stem, missing, n=1, cutoff=0.8):
            table.warnings.append(
                f"The column {header!r} is not used. If it is {near}, rename it, with any unit "
                "in brackets."
            )
