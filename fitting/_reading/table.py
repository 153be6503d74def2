"""A table's columns as numbers with their units, and where each came from."""

import difflib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._reading import units, values
from fitting._reading.body import SUMMARY_LABEL
from fitting._reading.cells import TEXT, Cells, listed
from fitting._reading.headers import Vocabulary
from fitting._reading.options import SCALES, ReadingOptions
from fitting._reading.other_data import is_speed
from fitting._reading.stated_units import StatedUnits
from fitting._reading.unstated import Missing
from jaxactin import InputError
from jaxactin._internal import PROTOMER_NM, Unit, checks

_MOST_MOLAR = 0.01
"""Actin is used in µM, so a larger number under an M is not molar."""
_SIZES = {
    "frame": ("the time between its frames, in s", 5),
    "pixel": ("the size of its pixels, in nm", 160),
}
"""What a refusal asks for, and its example."""
_ROUNDING = 0.02
"""Times whose spacing is within this share of the frame interval do not contradict it."""


@dataclass
class Column:
    position: int
    values: NDArray[np.float64]
    """As written, with NaN for gaps."""
    unit: Unit | None
    """If one was stated."""


def _passes_one_hour(column: Column, written: dict[str, Any]) -> Unit | None:
    """Return minutes, if a clock goes from mm:ss under an hour to h:mm:ss from there on."""
    if values.SECONDS not in written:
        return None
    short, long = (column.values[written[form]] for form in (values.COLON, values.SECONDS))
    return units.TIME["min"] if short.max() < 60 and long.min() >= 3600 else None


class Table:
    def __init__(self, cells: Cells, vocabulary: Vocabulary, options: ReadingOptions) -> None:
        self.cells, self.vocabulary, self.options = cells, vocabulary, options
        self.source, self.notes, self.warnings = cells.source, cells.notes, cells.warnings
        self.marks, self.origins = {options.decimal or "."}, list[str]()
        self.stated = StatedUnits(cells, vocabulary, options.units)
        self.lowest_frame: float | None = None
        """If the clock counts frames."""
        self.replicates: list[int] = []
        """The columns that the user has named as labels of replicates, once `positions` has run."""
        self.ignored: list[int] = []
        """Likewise, the columns that the user has said do not matter."""
        self.missing: list[Missing] = []
        """Reading goes on without these facts, so that one refusal can name them all."""
        numeric = [name for name, known in vocabulary.units.items() if known]
        for name in options.units:
            checks.choice("column in units", name, numeric)
        self._refuse_summary_rows()

    def headings(self, position: int) -> list[str]:
        lines = (line for line in self.cells.other_headers if position < len(line.cells))
        return [self.cells.headers[position], *(str(x.cells[position]).strip() for x in lines)]

    def positions(self) -> dict[str, list[int]]:
        """Return where the columns are that the user or their headers have named."""
        positions, vocabulary, headers = dict[str, list[int]](), self.vocabulary, self.cells.headers
        for position, header in enumerate(headers):
            name = vocabulary.recognise(header)
            if vocabulary.positional:
                name = [*vocabulary.positional, *[None] * len(headers)][position]
            elif name not in vocabulary.renamed:  # it may be chosen by another row of the header
                chosen = map(vocabulary.recognise, self.headings(position))
                name = next((other for other in chosen if other in vocabulary.renamed), name)
            if name:
                positions.setdefault(name, []).append(position)
        for name in filter(None, vocabulary.positional[len(headers) :]):
            raise InputError(f"{self.source} has {len(headers)} columns, so none for {name}")
        for name, chosen_headers in vocabulary.renamed.items():
            if len(positions.get(name, ())) < len(chosen_headers):
                raise InputError(
                    f"{self.source} has no column {' or '.join(map(repr, chosen_headers))} "
                    f"for {name}. Choose from {headers[:100]}"
                )
        self.replicates, self.ignored = positions.pop("replicate", []), positions.pop("ignore", [])
        return positions

    def _refuse_summary_rows(self) -> None:
        for position, column in enumerate(self.cells.columns):
            if column.dtype == float:
                continue
            if column.dtype == TEXT:
                distinct = column[np.append(True, column[1:] != column[:-1])[: column.size]]
                is_word = np.strings.strip(distinct, "0123456789+-.,eE: ") != ""
                candidates = set(distinct[is_word & (np.strings.str_len(distinct) < 16)].tolist())
            else:
                candidates = {cell for cell in column.tolist() if isinstance(cell, str)}
            for word in sorted(filter(SUMMARY_LABEL.fullmatch, candidates)):
                # A word that fills a column is a category, not the label of a closing row.
                if (rows := np.flatnonzero(column == word)).size * 2 < column.size:
                    raise InputError(
                        f"{self.place(rows[0], position)}: {word!r} marks a summary of other rows. "
                        "Remove the row, or leave it out with --rows (rows=)"
                    )

    def settle_decimal_mark(self, positions: list[int]) -> None:
        if self.options.decimal is None:
            marks = self.cells.proven_marks.union(
                *(values.marks_in(self.cells.columns[i]) for i in positions)
            )
            # Semicolons come from places where a point may mark thousands.
            self.marks = marks or (set() if self.cells.separator == ";" else {"."})
        if "," in self.marks:
            self.notes.append("decimal comma")

    def warn_once(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def ask_for_unit(self, name: str, column: Column, choices: str, example: str) -> None:
        fact = f"the unit of {self.cells.title(column.position)} ({choices})"
        self.missing.append(Missing(self.source, fact, "units", example, name))

    def place(self, index: Any, position: int) -> str:
        line = "column" if self.cells.is_transposed else "row"
        return f"{self.source}, {line} {self.cells.rows[index]}, {self.cells.title(position)}"

    def refuse(self, wrong: NDArray[np.bool_], column: Column, cause: str) -> None:
        """Raise for the first wrong row. `{}` in the cause stands for its value."""
        for index in np.flatnonzero(wrong)[:1]:
            number = column.values[index]
            value = "an empty cell" if np.isnan(number) else f"{number:.10g}"
            raise InputError(f"{self.place(index, column.position)}: {cause.replace('{}', value)}")

    def _with_units_of_cells(self, name: str, column: Column, written: dict[str, Any]) -> None:
        known, cell_units = self.vocabulary.units[name], dict[str, Unit]()
        for text, where in written.items():
            place = self.place(np.argmax(where), column.position)
            if text == values.COLON:
                if known is units.TIME and not units.settles_one_colon(column.unit):
                    column.unit = _passes_one_hour(column, written) or column.unit
                if (
                    known is not units.TIME
                    or not column.unit
                    or not units.settles_one_colon(column.unit)
                ):
                    raise InputError(
                        f"{place}: a time with one colon may be h:mm or mm:ss. Say which, as in "
                        "--units time=mm:ss (units=)"
                    )
                cell_units[text] = column.unit
                continue
            cell_units[text] = self.stated.known_unit(known, text, place)
            # A header of "Time (min)" above 0:01:30 is loose talk rather than a contradiction.
            is_loose = text == values.SECONDS and ":" in self.options.units.get(name, ":")
            if column.unit and cell_units[text][1:] != column.unit[1:] and not is_loose:
                raise InputError(
                    f"{place}: the cell is in {cell_units[text].symbol}, but its header or "
                    f"units says {column.unit.symbol}. Correct one of them"
                )
        unit, bare = next(iter(cell_units.values())), ~np.any(list(written.values()), axis=0)
        if column.unit != unit:
            cause = "{} has no unit, unlike other cells of the column. Add it"
            self.refuse(bare & (abs(column.values) > 0), column, cause)
        for text, where in written.items():
            if cell_units[text].kind != unit.kind:
                self.refuse(where, column, f"{text} does not convert to {unit.symbol}. Correct it")
            column.values[where] *= cell_units[text].factor / unit.factor
        column.unit = unit

    def _calibrated(self, column: Column, kind: str, where: str) -> None:
        """Give frames or pixels their size."""
        option, _ = SCALES[kind]
        size, unit = getattr(self.options, option), column.unit
        flag = f"--{option.replace('_', '-')} ({option}=)"
        if size is None and unit and unit.kind == kind:
            fact, example = _SIZES[kind]
            self.missing.append(Missing(self.source, fact, option, example))
        if size is None:
            return
        if unit and unit.kind != kind:
            steps = np.diff(np.unique(column.values[~np.isnan(column.values)])) * unit.factor
            if kind == "frame" and steps.size and abs(np.median(steps) / size - 1) < _ROUNDING:
                return
            raise InputError(f"{where} is in {unit.symbol}, which contradicts {flag}: drop that")
        if kind == "pixel":
            column.unit = Unit(units.PIXELS, size / PROTOMER_NM, "length")
        else:
            column.unit = Unit(units.FRAMES, size, kind)

    def column(self, name: str, position: int, *, scaled: str | None = None) -> Column:
        """`scaled` is "frame" or "pixel", if that option applies to the column."""
        row = f", row {self.cells.header_row}" if self.cells.header_row else ""
        where = f"{self.source}{row}, {self.cells.title(position)}"
        unit = self.stated.of_column(name, position, where)
        cells, is_steady = self.cells.columns[position], None
        if name == "growth_time":
            cells, is_steady = values.without_steady(cells)
        numbers, written = values.values_of(
            cells,
            self.marks,
            self.options.decimal is not None,
            lambda index: self.place(index, position),
        )
        column = Column(position, numbers, unit)
        if written:
            self._with_units_of_cells(name, column, written)
        if is_steady is not None:
            column.values[is_steady] = np.inf
        if column.unit == units.MOLAR:
            cause = "{} M is more than any sample holds. If M is no unit here, rename the column"
            self.refuse(abs(column.values) > _MOST_MOLAR, column, cause)
        scaled = scaled or (column.unit.kind if column.unit else "")
        if scaled in SCALES:
            self._calibrated(column, scaled, where)
        return column

    def note_rows(self, unused: NDArray[np.bool_], reason: str) -> None:
        if unused.all():
            raise InputError(f"{self.source} has no rows with a measurement: check the file")
        if unused.any():
            rows = self.cells.rows[unused]
            self.warnings.append(f"{rows.size} rows {reason} and are not used: {listed(rows)}.")

    def note_unused(self, used: set[int], missing: list[str]) -> None:
        cells, chose = self.cells, bool(self.vocabulary.renamed or self.vocabulary.positional)
        unused = [i for i in range(len(cells.headers)) if i not in used]
        numeric = [i for i in unused if values.holds_numbers(cells.columns[i])]
        if named := [cells.name(i) for i in unused if cells.headers[i] or i in numeric]:
            note = self.notes.append if chose or numeric else cells.note_omission
            note(f"columns not used: {', '.join(named)}")
        # An unnamed first column that counts the rows is what pandas and ImageJ write.
        doubtful = [i for i in numeric if (not chose if cells.headers[i] else not self.counts(i))]
        if doubtful:
            titles = ", ".join(cells.title(i) for i in doubtful)
            self.warnings.append(f"These hold numbers and are not used: {titles}.")
        for header in (cells.headers[i] for i in unused if not is_speed(cells.headers[i])):
            stem = header.lower().partition("(")[0].strip().replace(" ", "_")
            for near in difflib.get_close_matches(stem, missing, n=1, cutoff=0.8):
                self.warnings.append(
                    f"The column {header!r} is not used. If it is {near}, rename it, with any unit "
                    "in brackets."
                )

    def counts(self, position: int) -> bool:
        """Say whether a column only numbers the rows."""
        labels = values.labels_of(self.cells.columns[position][:50])[1]
        expected = [str(i) for i in range(min(self.cells.rows.size, 50) + 1)]
        return labels in (expected[:-1], expected[1:])

    def origin(self, name: str, columns: list[Column], symbol: str | None, used: Any = ...) -> str:
        """Say where a quantity came from, for the description."""
        headers = [self.cells.name(column.position) for column in columns]
        gaps = sum(int(np.isnan(column.values[used]).sum()) for column in columns)
        return (
            name
            + (f" from {listed(headers)}" if headers != [repr(name)] else "")
            + (f" in {symbol}" if symbol else "")
            + (f" ({gaps:,} gaps)" if gaps else "")
        )

    def description(self, n_rows: int, origins: list[str]) -> list[str]:
        how = f" ({'; '.join(self.notes)})" if self.notes else ""
        return [f"Read {n_rows:,} rows of {self.source}{how}.", f"Columns: {', '.join(origins)}."]
