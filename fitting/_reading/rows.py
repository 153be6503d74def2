"""The rows of a file that the user has chosen: by their numbers, or by the value in a column."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fitting._reading import values
from fitting._reading.cells import Cells, listed
from fitting._reading.numbers import looks_numeric
from jaxactin import InputError
from jaxactin._internal import plain

T = TypeVar("T")
RowChoice = str | range | Sequence[int] | Mapping[str, str | float] | None
_SPAN = re.compile(r"(\d+)(?:\s*([-–:])\s*(\d*))?")
_END = 2**62


def split_choice(rows: Any) -> tuple[Any, dict[str, str]]:
    """Tell row numbers from values of columns, as in "3-90,genotype=mutant"."""
    if isinstance(rows, Mapping):
        return None, {str(header): str(value) for header, value in rows.items()}
    if not isinstance(rows, str) or "=" not in rows:
        return rows, {}
    parts = [part.partition("=") for part in rows.split(",")]
    numbers = ",".join(text for text, equals, _ in parts if not equals)
    pairs = [(header.strip(), value.strip()) for header, equals, value in parts if equals]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"rows gives two values for one column, in {rows!r}: keep one")
    return numbers or None, dict(pairs)


def _comparable(name: str) -> str | float:
    is_number = looks_numeric(name) and re.fullmatch(r"[+-]?\d+([.,]\d*)?", name)
    return float(name.replace(",", ".")) if is_number else " ".join(plain(name).casefold().split())


def keep_group(cells: Cells, header: str, value: str) -> None:
    """Drop the rows that do not have this value under this header."""
    headers = [_comparable(other) for other in cells.headers]
    if _comparable(header) not in headers:
        raise InputError(
            f"{cells.source} has no column {header!r} for rows. Choose from {cells.headers[:100]}"
        )
    codes, names = values.labels_of(cells.columns[headers.index(_comparable(header))])
    if (codes < 0).any():
        raise InputError(
            f"{cells.source}, row {cells.rows[codes < 0][0]}, column {header!r}: it is empty, so "
            "the row's group is unknown. Fill in every row"
        )
    chosen = [code for code, name in enumerate(names) if _comparable(name) == _comparable(value)]
    if not chosen:
        raise InputError(
            f"{cells.source} has no row whose {header} is {value!r}. Choose from "
            + listed(map(repr, names))
        )
    is_kept = np.isin(codes, chosen)
    cells.columns, cells.rows = [column[is_kept] for column in cells.columns], cells.rows[is_kept]
    cells.note_omission(f"only the rows whose {header} is {value!r} used")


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
            f"header, as in '12-40' or '3,12-', or a group, as in 'genotype=mutant', got {rows!r}"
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
