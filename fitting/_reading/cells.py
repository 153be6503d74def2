"""A table's cells, gathered from the rows below its header."""

import bisect
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._reading.headers import Vocabulary
from fitting._reading.layout import WAY_OUT, Layout, Line, NoClockError, Row
from fitting._reading.numbers import is_gap, is_value, looks_numeric
from jaxactin import InputError

MOST_ROWS = 10_000_000
MOST_BYTES = 500_000_000
"""These two keep a read within the memory of a laptop."""
STATISTIC = re.compile(r"(mean|average|avg|median|sd|std|stdev|sem|se|n|%?cv)\b", re.IGNORECASE)
_OF_A_ROW = ("time", "filament", "concentration", "growth_time")
"""A row has one of each, so such a header spans no further columns."""
TEXT = np.dtypes.StringDType()


@dataclass
class Cells:
    source: str
    headers: list[str]
    columns: list[NDArray[Any]]
    rows: NDArray[np.int64]
    """The number of each row as its author sees it."""
    header_row: int = 0
    other_headers: list[Line] = field(default_factory=list)
    captions: list[tuple[float, str]] = field(default_factory=list)
    """The text above and between the rows of data, each line with its place among `rows`."""
    breaks: list[int] = field(default_factory=list)
    """The rows at which the header is repeated, or a title starts a new block."""
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)
    """What is left out as the user seems to intend, so that it needs no warning."""
    warnings: list[str] = field(default_factory=list)
    is_transposed: bool = False
    """Whether these columns are the file's rows."""
    proven_marks: set[str] = field(default_factory=set)
    """The decimal mark of any columns that are numbers already."""

    def note_omission(self, note: str) -> None:
        self.notes.append(note)
        self.omissions.append(f"{note[0].upper()}{note[1:]}.")

    def captions_above(self, index: int) -> list[str]:
        """Return the lines between a row of data and the one before it."""
        self.captions.sort()
        limits = self.rows[index - 1] if index else -1, self.rows[index]
        first, last = (bisect.bisect(self.captions, (limit, "")) for limit in limits)
        return [text for _, text in self.captions[first:last] if text]

    @property
    def preamble(self) -> list[str]:
        return self.captions_above(0) if self.rows.size and not self.is_transposed else []

    def title(self, position: int) -> str:
        header = self.headers[position]
        kind = "row" if self.is_transposed else "column"
        return f"{kind} {header!r}" if header else f"{kind} {position + 1}"

    def name(self, position: int) -> str:
        """Return the header in quotation marks, or the column's number if it has none."""
        return repr(self.headers[position]) if self.headers[position] else self.title(position)


def check_size(source: str, n_rows: int = 0, n_bytes: int = 0) -> None:
    if n_rows > MOST_ROWS or n_bytes > MOST_BYTES:
        raise InputError(
            f"{source} is past the limit of {MOST_ROWS:,} rows and {MOST_BYTES // 10**6} MB: "
            "give fewer, or means with their standard errors"
        )


def listed(items: Iterable[object]) -> str:
    first = list(itertools.islice(map(str, items), 6))
    return ", ".join(first[:5]) + (", ..." if len(first) > 5 else "")


def texts(cells: Row) -> list[str]:
    """Return the cells as text, without the empty ones at the end."""
    written = [f"{c:g}" if isinstance(c, float) else str(c).strip() for c in cells]
    while written and not written[-1]:
        written.pop()
    return written


def widen(cells: Cells, number: int, row: Row, is_padded: bool) -> None:
    """Add columns for a row with more cells than the table has had so far, or refuse it."""
    width, place = len(cells.headers), f"{cells.source}, row {number}"
    if cells.separator == "," and not is_padded:
        raise InputError(
            f"{place}, column {width + 1}: the row has {len(row)} cells and the table {width} "
            "columns. A comma within a number, as in 1,234, is ambiguous: remove it, or separate "
            "the columns with semicolons. If it is a further column, give it a header. " + WAY_OUT
        )
    is_numbered = str(row[0]).strip() in ("0", "1") or not is_value(row[0])
    if cells.header_row and len(row) == width + 1 and is_numbered and not is_padded:
        raise InputError(
            f"{place}: the row has one cell more than the header, so either its first cell or its "
            "last has no header. Add the missing one"
        )
    cells.headers += [""] * (len(row) - width)


def _note_tables_above(cells: Cells, lines: list[Line]) -> None:
    numeric = [x.number for x in lines if not x.is_comment and sum(map(looks_numeric, x.cells)) > 1]
    if len(numeric) > 1:
        cells.warnings.append(
            f"{len(numeric)} rows above the table hold numbers and are not used: {listed(numeric)}."
        )


def _head_subcolumns(cells: Cells, below: list[str], vocabulary: Vocabulary) -> None:
    """A header spans the columns to its right that are named only in the row below it."""
    cells.headers += [""] * (len(below) - len(cells.headers))
    if any(map(STATISTIC.match, below)):
        return  # A mean and its SD are no replicates, and are refused as such.
    for position in range(1, len(below)):
        if below[position] and not cells.headers[position]:
            left = cells.headers[position - 1]
            spans = below[position - 1] and vocabulary.recognise(left) not in _OF_A_ROW
            cells.headers[position] = left if spans else below[position]


def read_header(cells: Cells, layout: Layout, head: list[Line], vocabulary: Vocabulary) -> None:
    """Fill `cells` with all that stands above the first row of data."""
    top = min(
        line.number for line in (layout.header, *layout.others, Line(layout.first, ())) if line
    )
    above = [line for line in head if line.number < top]
    cells.captions += [(line.number, " ".join(texts(line.cells))) for line in above]
    _note_tables_above(cells, above)
    for line in layout.others:
        is_below = layout.header is not None and line.number > layout.header.number
        if is_below and not line.is_comment and any(map(looks_numeric, line.cells)):
            cells.warnings.append(f"Row {line.number} has no time, and counts as a header.")
    if top > 1:
        cells.notes.append(f"table begins at row {top}")
    cells.other_headers, first = (
        layout.others,
        next((x for x in head if x.number >= layout.first), None),
    )
    if vocabulary.key in layout.named.values() and not layout.quality[0]:
        where = (
            "has no rows with a measurement"
            if first is None
            else f"has a gap or text among numbers for the time in row {first.number}"
        )
        raise NoClockError(f"{cells.source} {where}, under the header in row {top}. {WAY_OUT}")
    if layout.header is not None:
        cells.header_row, headers = layout.header.number, texts(layout.header.cells)
        cells.headers = headers + [""] * (len(layout.header.cells) - len(headers))
        for line in (x for x in layout.others if x.number > cells.header_row and not x.is_comment):
            _head_subcolumns(cells, texts(line.cells), vocabulary)
    if layout.header is None or (vocabulary.positional and layout.header.is_comment):
        width = max(len(vocabulary.positional), len(first.cells) if first else 0)
        cells.headers += [""] * (width - len(cells.headers))
    elif first and len(first.cells) > len(cells.headers):
        widen(cells, first.number, first.cells, all(map(is_gap, first.cells[len(cells.headers) :])))
