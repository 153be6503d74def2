"""Tables whose time runs along a row, with a well in each row below it, as plate readers write."""

from collections.abc import Sequence

import numpy as np

from fitting._reading import units
from fitting._reading.cells import TEXT, Cells, listed
from fitting._reading.headers import LETTER_T, Vocabulary
from fitting._reading.layout import Layout, Line, filled
from fitting._reading.numbers import is_gap, is_value

_MOST_LABELS = 4
"""Cells that may stand before a row's values, such as its well and its content."""
_FEWEST_TIMES = 3
"""A preamble's line such as `Time 9:00:00` has fewer, and is no row of times."""


def _label_count(line: Line, vocabulary: Vocabulary) -> int:
    """Return how many cells come before the times, if the line is a row of them, and else 0."""
    for position, cell in enumerate(line.cells[:_MOST_LABELS]):
        if not is_value(cell) and vocabulary.recognise(cell) == "time":
            times = [time for time in line.cells[position + 1 :] if not is_gap(time)]
            if len(times) >= _FEWEST_TIMES and all(map(is_value, times)):
                return position + 1
    return 0


def _is_bare_letter(line: Line, vocabulary: Vocabulary) -> bool:
    """A row named T or T148 is rather a temperature or a sample than a clock."""
    label = str(line.cells[_label_count(line, vocabulary) - 1])
    has_unit = any(units.look_up(units.TIME, s.written) for s in units.stated_in(label, units.TIME))
    return not has_unit and bool(LETTER_T.fullmatch(units.BRACKETED.sub("", label).strip()))


def clock_row(lines: Sequence[Line], layout: Layout | None, vocabulary: Vocabulary) -> Line | None:
    """Return the row of times, unless the usual `layout` has found times in a column."""
    if vocabulary.positional or (layout is not None and layout.holds_times(vocabulary)):
        return None
    named = [line for line in lines if _label_count(line, vocabulary)]
    return min(named, key=lambda line: _is_bare_letter(line, vocabulary), default=None)


def fill(cells: Cells, clock: Line, lines: Sequence[Line], vocabulary: Vocabulary) -> Cells:
    """Fill `cells` with a column for each row of the clock's block. `lines` are all the file's."""
    n_labels, block, unused = _label_count(clock, vocabulary), [clock], []
    for line in (line for line in lines if line.number > clock.number and filled(line.cells)):
        is_next_clock = _label_count(line, vocabulary) and not _is_bare_letter(line, vocabulary)
        if line.number == block[-1].number + 1 and not is_next_clock:
            block.append(line)
        elif any(map(is_value, line.cells[n_labels:])):
            unused.append(line.number)
    if unused:
        cells.warnings.append(
            f"{len(unused)} rows outside the table are not used: {listed(unused)}."
        )

    width = max(len(line.cells) for line in block)
    rows = [[*line.cells, *[""] * (width - len(line.cells))] for line in block]
    labels = [[str(cell).strip() for cell in row[:n_labels]] for row in rows]
    cells.headers = [labels[0][-1], *(next(filter(None, of_row), "") for of_row in labels[1:])]
    if n_labels > 1:  # A well may then be chosen by any of its labels.
        cells.other_headers = [Line(0, column) for column in zip(*labels, strict=True)]
    cells.columns = [np.array(row[n_labels:], TEXT if cells.separator else object) for row in rows]
    cells.rows, cells.is_transposed = np.arange(n_labels, width) + 1, True
    for line in (line for line in lines if line.number == clock.number - 1):
        # The row above may give each stretch of columns a title.
        titles = [(i + 0.5, str(cell).strip()) for i, cell in enumerate(line.cells)][n_labels:]
        cells.captions += [(place, title) for place, title in titles if title]
    cells.notes.append(f"time runs along row {clock.number}")
    return cells
