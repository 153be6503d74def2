"""The rows of a file that the user has chosen, for a layout that is not found unaided."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

from jaxactin import InputError

T = TypeVar("T")
RowChoice = str | range | Sequence[int] | None
_SPAN = re.compile(r"(\d+)(?:\s*([-–:])\s*(\d*))?")
_END = 2**62


def checked_rows(rows: Any) -> list[range] | None:
    """Return the ranges of row numbers, which count from 1 as an editor or a spreadsheet does."""
    if rows is None:
        return None
    text = rows
    if isinstance(rows, range) and rows.step == 1:
        text = f"{rows.start}-{rows.stop - 1}"
    elif isinstance(rows, list | tuple) and len(rows) == 2:
        text = f"{rows[0]}-{rows[1]}"
    matches = [_SPAN.fullmatch(part.strip()) for part in str(text).split(",")]
    spans = [
        range(int(match[1]), int((match[3] or _END) if match[2] else match[1]) + 1)
        for match in filter(None, matches)
    ]
    if len(spans) < len(matches) or not all(span and span.start for span in spans):
        raise InputError(
            "rows must give the first and the last row of the table, counted from 1 and with its "
            f"header, as in '12-40' or '3,12-', got {rows!r}"
        )
    return spans


def only(spans: list[range] | None, rows: Sequence[T], blank: T, source: str) -> Sequence[T]:
    """Blank the other rows, so that the chosen ones keep their numbers."""
    if spans is None:
        return rows
    for span in (span for span in spans if span.start > len(rows)):
        raise InputError(f"{source} has {len(rows)} rows, so no row {span.start}: correct rows")
    kept = [blank] * len(rows)
    for span in spans:
        kept[span.start - 1 : span.stop - 1] = rows[span.start - 1 : span.stop - 1]
    return kept
