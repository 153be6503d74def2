"""A table's cells, gathered from the rows below its header."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._reading.headers import Vocabulary
from fitting._reading.layout import Layout, Line, Row, filled
from fitting._reading.numbers import is_gap, is_value, looks_numeric
from jaxactin import InputError

MOST_ROWS = 10_000_000
MOST_BYTES = 500_000_000
"""These two keep a read within the memory of a laptop."""
TEXT = np.dtypes.StringDType()
_CELLS_AT_ONCE = 200_000


@dataclass
class Cells:
    source: str
    headers: list[str]
    columns: list[NDArray[Any]]
    rows: NDArray[np.int64]
    """The number of each row as its author sees it."""
    header_row: int = 0
    other_headers: list[Line] = field(default_factory=list)
    preamble: list[str] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)
    """The rows at which the header is repeated, or a title starts a new block."""
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_transposed: bool = False
    """Whether these columns are the file's rows."""
    proven_marks: set[str] = field(default_factory=set)
    """The decimal mark of any columns that are numbers already."""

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


class _Body:
    """Tells rows of data from repeated headers, titles of blocks and what follows the table."""

    def __init__(self, cells: Cells, layout: Layout, vocabulary: Vocabulary) -> None:
        self.cells, self.header = cells, texts(layout.header.cells) if layout.header else None
        self.headings = [texts(line.cells) for line in layout.others]
        self.key = next((i for i, name in layout.named.items() if name == vocabulary.key), None)
        self.aside: list[Line] = []
        self.unused: list[int] = []

    def holds_data(self, number: int, row: Row, follows_blank: bool) -> bool:
        if self.key is None:
            return True
        if self.key < len(row) and is_value(row[self.key]):
            for line in (line for line in self.aside if filled(line.cells) > 1):
                raise InputError(
                    f"{self.cells.source}, row {line.number}: a second table begins here, under "
                    "another header. Give each table a file of its own"
                )
            self.start_block(number) if self.aside else None
            return True
        if texts(row) == self.header:
            self.start_block(number)
        elif texts(row) not in self.headings:
            is_paired = self.key < len(row) and is_gap(row[self.key]) and not self.aside
            if not (follows_blank or self.aside) or (is_paired and any(map(is_value, row))):
                return True
            self.aside.append(Line(number, row))
        return False

    def start_block(self, number: int) -> None:
        self.cells.breaks.append(number)
        self.unused += [line.number for line in self.aside if any(map(is_value, line.cells))]
        self.aside = []


def _widen(cells: Cells, number: int, row: Row, is_padded: bool) -> None:
    """Add columns for a row with more cells than the table has had so far, or refuse it."""
    width, place = len(cells.headers), f"{cells.source}, row {number}"
    if cells.separator == "," and not is_padded:
        raise InputError(
            f"{place}, column {width + 1}: the row has {len(row)} cells and the table {width} "
            "columns. A comma within a number, as in 1,234, is ambiguous: remove it, or separate "
            "the columns with semicolons. If it is a further column, give it a header"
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


def read_header(cells: Cells, layout: Layout, head: list[Line], vocabulary: Vocabulary) -> None:
    """Fill `cells` with all that stands above the first row of data."""
    top = min(
        line.number for line in (layout.header, *layout.others, Line(layout.first, ())) if line
    )
    above = [line for line in head if line.number < top]
    cells.preamble = [" ".join(texts(line.cells)) for line in above]
    _note_tables_above(cells, above)
    if top > 1:
        cells.notes.append(f"table begins at row {top}")
    cells.other_headers, first = (
        layout.others,
        next((x for x in head if x.number >= layout.first), None),
    )
    if layout.header is not None:
        cells.header_row, headers = layout.header.number, texts(layout.header.cells)
        cells.headers = headers + [""] * (len(layout.header.cells) - len(headers))
    if layout.header is None or (vocabulary.positional and layout.header.is_comment):
        width = max(len(vocabulary.positional), len(first.cells) if first else 0)
        cells.headers += [""] * (width - len(cells.headers))
    elif first and len(first.cells) > len(cells.headers):
        _widen(
            cells, first.number, first.cells, all(map(is_gap, first.cells[len(cells.headers) :]))
        )


def assemble(
    cells: Cells, layout: Layout, body: Iterable[tuple[int, Row]], vocabulary: Vocabulary
) -> Cells:
    """Fill `cells` from `body`: the numbered rows from the first of data on, blank ones too."""
    sorter, kind = _Body(cells, layout, vocabulary), TEXT if cells.separator else object
    numbers, waiting, parts, blank = list[int](), list[Row](), list[NDArray[Any]](), False
    key, width = sorter.key or 0, len(cells.headers)

    def put_away() -> None:
        parts.append(np.array(waiting, kind).reshape(-1, width))
        waiting.clear()

    for number, row in body:
        is_plain = len(row) == width and cells.separator and row[key][:1].isdigit()
        if not is_plain or sorter.aside:
            was_blank, blank = blank, filled(row) == 0
            if blank or not sorter.holds_data(number, row, was_blank):
                continue
            if cells.separator == " " and len(row) != width:
                raise InputError(
                    f"{cells.source}, row {number}: {len(row)} cells, but the table has {width} "
                    "columns. Between spaces, write NA for a gap and no space within a cell"
                )
            if len(row) > width:
                put_away()
                _widen(cells, number, row, cells.separator != ",")
                width = len(cells.headers)
            row = [*row, *[""] * (width - len(row))]
        blank = False
        numbers.append(number)
        waiting.append(row)
        if len(waiting) * width > _CELLS_AT_ONCE:
            put_away()
    put_away()
    cells.columns = [
        np.concatenate([p[:, i] if i < p.shape[1] else np.full(len(p), "", kind) for p in parts])
        for i in range(width)
    ]
    cells.rows = np.array(numbers, np.int64)
    if left := sorter.unused + [line.number for line in sorter.aside]:
        cells.warnings.append(f"{len(left)} rows outside the table are not used: {listed(left)}.")
    return cells
