"""A column's cells as numbers, in whatever unit they themselves carry."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import numbers
from fitting._reading.cells import TEXT
from jaxactin import InputError

SECONDS, COLON = "h:mm:ss", "a:b"
"""The units of a full clock time, and of one with a single colon, which its header must settle."""
_EXCEL_EPOCH = datetime.datetime(1899, 12, 31)


class Values(NamedTuple):
    numbers: NDArray[np.float64]
    units: dict[str, NDArray[np.bool_]]
    """Where each unit is written."""


def marks_in(column: NDArray[Any]) -> set[str]:
    """Return the decimal marks that some cell proves."""
    if column.dtype != TEXT:
        return numbers.decimal_marks(column) if column.dtype == object else set()
    marks = set()
    for mark in ".,":
        marked = column[np.strings.find(column, mark) >= 0]
        digits = np.strings.str_len(marked) - np.strings.rfind(marked, mark) - 1
        could_group = (digits == 3) & ~np.strings.startswith(marked, "0")
        longest = marked[np.argsort(-np.strings.str_len(marked[:100_000]))[:200]]
        marks |= numbers.decimal_marks([*marked[~could_group][:200], *longest])
    return marks


def _plain(column: NDArray[Any], marks: set[str]) -> NDArray[np.float64]:
    """Parse the cells that leave no doubt, all at once, and give NaN for the others."""
    mark, parsed = "".join(marks) if len(marks) == 1 else "", np.full(column.size, np.nan)
    is_plain = np.strings.strip(column, "0123456789+-eE" + mark) == ""
    is_plain &= np.strings.strip(column, "-") != ""
    try:
        cells = column[is_plain]
        parsed[is_plain] = np.strings.replace(cells, ",", ".") if mark == "," else cells
    except ValueError:
        parsed[:] = np.nan
    return np.where(np.isinf(parsed), np.nan, parsed)


def _elapsed(cell: datetime.time | datetime.date | datetime.timedelta) -> float:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if cell.year > 1900:
        raise ValueError(f"{cell} is a date. Subtract the start of the experiment")
    if not isinstance(cell, datetime.datetime):
        cell = datetime.datetime.combine(cell, datetime.time())
    return max((cell - _EXCEL_EPOCH).total_seconds(), 0)  # a spreadsheet's time past 24 hours


def _one(cell: Any, marks: set[str], stated: bool) -> tuple[float, str | None]:
    if isinstance(cell, np.timedelta64):
        cell = pd.Timedelta(cell)
    if isinstance(cell, datetime.time | datetime.date | datetime.timedelta):
        return _elapsed(cell), SECONDS
    if hasattr(cell, "magnitude"):  # pint's
        return float(cell.magnitude), format(cell.units, "D")
    if (amount := numbers.as_amount(cell)) is None:
        return numbers.parse(cell, marks, stated=stated), None
    if amount.unit is not None:
        return numbers.parse(amount.parts[0], marks, stated=stated), amount.unit
    parts = [float(part.replace(",", ".")) for part in amount.parts]
    if len(parts) == 2:
        return parts[0] + parts[1] / 60, COLON
    return float(np.dot(parts, [86400, 3600, 60, 1][-len(parts) :])), SECONDS


def values_of(
    column: NDArray[Any], marks: set[str], stated: bool, place: Callable[[int], str]
) -> Values:
    """`stated` says that the user named the decimal mark."""
    if column.dtype == float:
        parsed = np.where(np.isinf(column), np.nan, column)
        left = np.flatnonzero(np.isinf(column))
    elif column.dtype == TEXT:
        parsed = _plain(column, marks)
        left = np.flatnonzero(np.isnan(parsed) & (column != ""))
    else:
        parsed, left = np.full(column.size, np.nan), np.arange(column.size)
    known, units = dict[str, tuple[float, str | None]](), dict[str, NDArray[np.bool_]]()
    for index, cell in zip(left.tolist(), column[left].tolist(), strict=True):
        try:
            if not isinstance(cell, str):
                parsed[index], unit = _one(cell, marks, stated)
            else:
                parsed[index], unit = known[cell] = known.get(cell) or _one(cell, marks, stated)
        except ValueError as error:
            raise InputError(f"{place(index)}: {error}") from None
        if unit is not None:
            if unit not in units:
                units[unit] = np.zeros(column.size, bool)
            units[unit][index] = True
    return Values(parsed, units)


def labels_of(column: NDArray[Any]) -> tuple[NDArray[np.int64], list[str]]:
    """Return a code for each cell, -1 for gaps, and the label of each code."""
    changes = np.ones(column.size, bool)  # long tables repeat a label many times
    changes[1:] = column[1:] != column[:-1]
    if column.dtype == float:
        places, distinct = pd.factorize(column[changes], use_na_sentinel=False)
        cells = distinct.tolist()
    else:
        places, cells = np.arange(changes.sum()), column[changes].tolist()
    texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells]
    texts = [" ".join(text.split()) for text in texts]  # A no-break space makes no other label.
    codes, names = pd.factorize(np.array(texts, object))
    is_gap = np.array([numbers.is_gap(name) for name in names], bool)
    codes = np.where(is_gap, -1, np.cumsum(~is_gap) - 1)[codes][places]
    return codes[np.cumsum(changes) - 1], names[~is_gap].tolist()


def without_steady(column: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return growth times with a gap for each that says steady state, and where those are."""
    codes, names = labels_of(column)
    is_steady = np.isin(codes, np.flatnonzero([numbers.is_steady(name) for name in names]))
    column = column.copy()
    column[is_steady] = np.nan if column.dtype == float else ""
    return column, is_steady


def has_colons(column: NDArray[Any]) -> bool:
    return column.dtype != float and any(isinstance(c, str) and ":" in c for c in column[:1000])


def holds_numbers(column: NDArray[Any]) -> bool:
    if column.dtype == float:
        return not np.isnan(column).all()
    cells = column[column != ""] if column.dtype == TEXT else column
    sample = [*cells[:1000], *cells[:: max(cells.size // 1000, 1)]]
    return any(numbers.is_value(cell) or hasattr(cell, "magnitude") for cell in sample)
