"""Reading numbers from cells, whichever decimal mark they use, and refusing what is ambiguous."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import NamedTuple

from fitting._reading.units import is_unit

_GAPS = {"", "na", "n/a", "n.a.", "nan", "#n/a", "#nv", "null", "none", "-", "--", "–", "—"}
_NUMERIC = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f'’]\d{3})+([.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(
    r"(?:(\d+)(?:\.| days?,? )(?=\d+:\d+:))?(\d+):(?:([0-5]?\d):)?([0-5]?\d(?:[.,]\d+)?)"
)
_WORDED_CLOCK = re.compile(
    r"(?:(\d+) ?h(?:ours?|rs?)?[ ,]*)?(?:(\d+) ?m(?:in(?:ute)?s?)?[ ,]*)?"
    r"(?:(\d+(?:[.,]\d+)?) ?s(?:ec(?:ond)?s?)?)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"([-+\d.,]+(?:[eE][+-]?\d+)?)\s*([^\W\d][\w./]*|%)")
_STEADY = re.compile(r"steady([ _-]?state)?|inf")
_OTHER = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    cell = cell.strip().strip("\u200b").lower().replace("−", "-")
    return re.sub(r"[ \xa0\u202f'’]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def is_gap(cell: object) -> bool:
    if isinstance(cell, str):
        return _tidy(cell) in _GAPS
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def is_steady(cell: object) -> bool:
    """Say whether a growth time stands for steady state, as the word "steady" and infinity do."""
    if isinstance(cell, str):
        return bool(_STEADY.fullmatch(_tidy(cell)))
    return isinstance(cell, float) and cell == math.inf


def looks_numeric(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_NUMERIC.fullmatch(_tidy(cell)))
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool) and not is_gap(cell)


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """Return the marks that some cell can only mean as a decimal mark."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            cell = amount.parts[0] if (amount := as_amount(cell)) and amount.unit else cell
            if not looks_numeric(cell):
                continue
            last = max(".,", key=cell.rfind)
            if cell.count(last) == 1 and not _GROUPED[last].fullmatch(_tidy(cell)):
                marks.add(last)
    return marks


def parse(cell: object, marks: set[str], *, stated: bool) -> float:
    """Return the cell's value, or NaN for a gap.

    `stated` says that the user named the decimal mark.

    Raises:
        ValueError: With the cause and remedy, for the caller to add the place.
    """
    if is_gap(cell):
        return math.nan
    if not looks_numeric(cell):
        raise ValueError(
            f"{cell!r} is text among numbers. Correct it, or empty the cell if nothing was "
            "measured. If the row is not part of the table, give the table's rows with --rows "
            "(rows=)"
        )
    value = _from_text(_tidy(cell), marks, stated) if isinstance(cell, str) else float(cell)  # type: ignore[arg-type]
    if math.isinf(value):
        raise ValueError(f"{cell!r} is not finite. Correct it, or leave the cell empty")
    return value


def _from_text(text: str, marks: set[str], stated: bool) -> float:
    if "." not in text and "," not in text:
        return float(text)
    last = max(".,", key=text.rfind)
    if _GROUPED[last].fullmatch(text) and (marks != {last} or text.count(last) > 1):
        if stated and marks != {last}:
            return float(text.replace(last, ""))
        raise ValueError(
            f"{text!r} is ambiguous, since {last!r} may mark decimals or thousands. "
            "Name the decimal mark with --decimal (decimal=)"
        )
    whole, _, fraction = text.rpartition(last)
    grouped = _GROUPED[_OTHER[last]].fullmatch(whole)
    if last in marks and (grouped or not {".", ","} & set(whole)):
        return float(f"{whole.replace(_OTHER[last], '')}.{fraction}")
    raise ValueError(f"{text!r} is not a number with this table's decimal mark. Correct it")


class Amount(NamedTuple):
    """A cell that carries its own unit. A clock time has several `parts` and no `unit`."""

    parts: list[str]
    unit: str | None


def as_amount(cell: object) -> Amount | None:
    if not isinstance(cell, str):
        return None
    text = cell.strip().replace("−", "-")
    if clock := _CLOCK.fullmatch(text):
        return Amount([part for part in clock.groups() if part], None)
    if (worded := _WORDED_CLOCK.fullmatch(text)) and sum(map(bool, worded.groups())) > 1:
        return Amount([part or "0" for part in worded.groups()], None)
    match = _WITH_UNIT.fullmatch(text)
    if match and looks_numeric(match[1]) and is_unit(match[2]):
        return Amount([match[1]], match[2])
    return None


def is_value(cell: object) -> bool:
    """Say whether the cell is a number, with or without a unit, or a time."""
    is_time = isinstance(cell, datetime.time | datetime.timedelta | datetime.date)
    return is_time or looks_numeric(cell) or as_amount(cell) is not None
