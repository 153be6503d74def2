"""Letting pandas parse the body of a large table, once its layout is known.

This serves only a body in which every line is a row of data. Anything else, be it a comment, a
blank line or a doubtful number, is left to the careful reader, which says what is wrong and where.
"""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitting._reading import numbers
from fitting._reading.cells import TEXT, Cells
from fitting._reading.layout import Line

LEAST_CHARACTERS = 200_000
"""A smaller table is read carefully in a fraction of a second."""
_GAPS = ["", "NA", "NaN", "nan", "#N/A"]


def _decimal_mark(cells: Cells, first_rows: Sequence[Line], stated: str | None) -> str | None:
    """Return None if the first rows leave it in doubt."""
    proven = numbers.decimal_marks(cell for line in first_rows for cell in line.cells)
    # Semicolons come from places where a point may mark thousands.
    marks = {stated} if stated else proven or (set() if cells.separator == ";" else {"."})
    return marks.pop() if len(marks) == 1 and marks != {cells.separator} else None


def read_body(
    cells: Cells, body: bytes, first_rows: Sequence[Line], key: int, decimal: str | None
) -> bool:
    """Fill in the columns and rows, and say whether that could be done.

    Args:
        cells: With the table's headers.
        body: From the first row of data on, as UTF-8.
        first_rows: As the careful reader has split them.
        key: A column that has a number in every row of data.
        decimal: The user's decimal mark.
    """
    width, mark = len(cells.headers), _decimal_mark(cells, first_rows, decimal)
    if mark is None or b"#" in body or any(len(line.cells) != width for line in first_rows):
        return False
    # A leading zero marks a label, in which 01 is not 1.
    plain = re.compile(rf"([+-]?(0|[1-9]\d*)(\{mark}\d*)?([eE][+-]?\d+)?)?")
    kinds: Any = {
        i: float if all(plain.fullmatch(line.cells[i]) for line in first_rows) else "category"
        for i in range(width)
    }
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=cells.separator,
            header=None,
            dtype=kinds,
            decimal=mark,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={i: _GAPS if kind is float else [] for i, kind in kinds.items()},
        )
    except (ValueError, pd.errors.ParserError):
        return False
    is_line_by_line = len(frame) == body.count(b"\n") + 1
    if not is_line_by_line or frame[key].isna().any():
        return False
    if kinds[key] is not float and not all(map(numbers.is_value, frame[key].cat.categories)):
        return False
    for position, kind in kinds.items():
        column = frame.pop(position)
        if kind is float:
            cells.columns.append(column.to_numpy())
        else:  # The code of a missing cell is -1, which picks the empty text at the end.
            names = np.array([*column.cat.categories, ""], TEXT)
            cells.columns.append(names[column.cat.codes.to_numpy()])
    cells.rows = first_rows[0].number + np.arange(len(frame))
    cells.proven_marks = {mark}
    return True
