"""The table is the run of rows that parse like its first. What surrounds those is not."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._reading.cells import TEXT, Cells, listed, texts, widen
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import WAY_OUT, Layout, Line, Row, filled
from fitting._reading.numbers import is_gap, is_value
from jaxactin import InputError

SUMMARY_LABEL = re.compile(
    r"\s*(mean|average|avg|median|sum|(grand )?total|sd|std|stdev|sem|min|max"
    r"|mittelwert|summe|gesamt|moyenne)[\s:]*",
    re.IGNORECASE,
)
_CELLS_AT_ONCE = 200_000


def _cell(row: Row, position: int) -> Any:
    return row[position] if position < len(row) else ""


def _is_word(cell: Any) -> bool:
    """Text that begins with a digit is rather a mistyped number."""
    return not (is_value(cell) or is_gap(cell) or str(cell).lstrip(" +-.")[:1].isdigit())


class _Sorter:
    """Tells rows of data from repeated headers, titles of blocks and what follows the table."""

    def __init__(self, cells: Cells, layout: Layout, vocabulary: Vocabulary) -> None:
        self.cells, self.header = cells, texts(layout.header.cells) if layout.header else None
        self.headings = [texts(line.cells) for line in layout.others]
        self.key = next((i for i, name in layout.named.items() if name == vocabulary.key), None)
        self.numeric: list[int] = []
        """The columns that have a number in the first row."""
        self.aside: list[Line] = []
        self.is_attached = False
        """Whether the rows that are set aside follow the data without a blank line."""
        self.unused: list[int] = []

    def _parses(self, row: Row, is_detached: bool) -> bool:
        """A row that directly follows the data counts as a faulty one, if it can be that."""
        cells = [_cell(row, position) for position in self.numeric]
        n_values = sum(map(is_value, cells))
        is_wordy = bool(cells) and _is_word(cells[0]) and sum(map(_is_word, cells)) >= n_values
        if self.key is None:
            return not is_wordy or (n_values > 0 and not is_detached)
        key = _cell(row, self.key)
        if is_gap(key) and not self.aside and any(map(is_value, row)):
            return not is_wordy  # Its own clock may stand in another column.
        return not is_wordy and (is_value(key) if is_detached else not _is_word(key))

    def _start_block(self, number: int) -> None:
        self.cells.breaks.append(number)
        self.cells.captions += [(line.number, " ".join(texts(line.cells))) for line in self.aside]
        self.unused += [line.number for line in self.aside if any(map(is_value, line.cells))]
        self.aside = []

    def _resumed(self, number: int) -> list[Line]:
        """Data follow without a header. Return the rows that turn out to be faulty data."""
        if self.key is None or self.is_attached:
            faulty, self.aside = self.aside, []
            return faulty
        for line in (line for line in self.aside if filled(line.cells) > 1):
            raise InputError(
                f"{self.cells.source}, row {line.number}: a second table begins here, under "
                f"another header. {WAY_OUT}"
            )
        self._start_block(number)
        return []

    def rows_of_data(self, body: Iterable[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
        follows_blank, is_text, lead = False, self.cells.separator is not None, -1
        for number, row in body:
            is_plain = is_text and 0 <= lead < len(row) and row[lead][:1].isdigit()
            if is_plain and not (follows_blank or self.aside or self._is_heading(row)):
                yield number, row
            elif not filled(row):
                follows_blank = True
            elif self._is_heading(row):
                self._start_block(number) if texts(row) == self.header else None
                follows_blank = False
            elif lead < 0 or self._parses(row, follows_blank or bool(self.aside)):
                if lead < 0:
                    self.numeric = [i for i, cell in enumerate(row) if is_value(cell)]
                    lead = min(self.numeric, default=0)
                yield from (line[:2] for line in (self._resumed(number) if self.aside else ()))
                yield number, row
                follows_blank = False
            else:
                self.is_attached = self.is_attached if self.aside else not follows_blank
                self.aside.append(Line(number, row))
        # A summary of the rows above is kept, to be refused in its place.
        for line in self.aside[: self.key is None or self.is_attached]:
            if any(SUMMARY_LABEL.fullmatch(text) for text in texts(line.cells)):
                yield line[:2]

    def _is_heading(self, row: Row) -> bool:
        if self.key is None or (isinstance(key := _cell(row, self.key), str) and key[:1].isdigit()):
            return False
        return texts(row) in (self.header, *self.headings)


def assemble(
    cells: Cells, layout: Layout, body: Iterable[tuple[int, Row]], vocabulary: Vocabulary
) -> Cells:
    """Fill `cells` from `body`: the numbered rows from the first of data on, blank ones too."""
    sorter, kind = _Sorter(cells, layout, vocabulary), TEXT if cells.separator else object
    numbers, waiting, parts = list[int](), list[Row](), list[NDArray[Any]]()
    width = len(cells.headers)

    def put_away() -> None:
        parts.append(np.array(waiting, kind).reshape(-1, width))
        waiting.clear()

    for number, row in sorter.rows_of_data(body):
        if len(row) != width:
            if cells.separator == " ":
                raise InputError(
                    f"{cells.source}, row {number}: {len(row)} cells, but the table has {width} "
                    "columns. Between spaces, write NA for a gap and no space within a cell"
                )
            if len(row) > width:
                put_away()
                widen(cells, number, row, cells.separator != ",")
                width = len(cells.headers)
            row = [*row, *[""] * (width - len(row))]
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
