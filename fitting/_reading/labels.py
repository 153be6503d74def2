"""Columns that say which track, well, plate or movie a row belongs to."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._reading import units, values
from fitting._reading.numbers import looks_numeric
from fitting._reading.table import Table
from jaxactin._internal import plain

_NUMBERING = r"(?: ?(?:id|n|no|nr|num|number|name|index|label|position))?"
_OF_ONE_TRACE = re.compile(rf"(?:filament|track|trace|trajectory|particle|snake|well){_NUMBERING}")
_OF_MANY_TRACES = re.compile(
    r"(?:plate|movie|video|film|image|stack|file|field|fov|field of view|series|chamber|cuvette"
    rf"|experiment|replicate|rep|run){_NUMBERING}"
)
_A_LABEL_IF_TEXT = re.compile(rf"(?:sample|condition|group|name|label|content){_NUMBERING}")
"""With numbers under it, such a header is rather that of a signal."""
_SAMPLED_ROWS = 5000
"""A column of measurements shows a fraction within so many, and is then read no further."""


class Label(NamedTuple):
    position: int
    codes: NDArray[np.int64]
    """For each row, the index of its name, or -1 for a gap."""
    names: list[str]


def label_at(table: Table, position: int) -> Label:
    return Label(position, *values.labels_of(table.cells.columns[position]))


def groups_rows(table: Table, position: int) -> bool:
    """Say whether a column holds names or whole numbers, each of which several rows share."""
    codes, names = values.labels_of(table.cells.columns[position][:_SAMPLED_ROWS])
    is_fractional = any(looks_numeric(name) and re.search(r"[.,]\d*[1-9]", name) for name in names)
    if table.cells.rows.size > _SAMPLED_ROWS and not is_fractional:
        codes, names = values.labels_of(table.cells.columns[position])
    return not is_fractional and 0 < 2 * len(names) <= int(np.sum(codes >= 0))


def has_few_values(table: Table, position: int) -> bool:
    """Say whether several rows share each of a column's first values, be they names or numbers."""
    codes, names = values.labels_of(table.cells.columns[position][:_SAMPLED_ROWS])
    return 0 < 2 * len(names) <= int(np.sum(codes >= 0))


def _words(header: str) -> str:
    return " ".join(units.words(plain(header).replace("º", ""))).casefold()


def labels_many_traces(table: Table, position: int) -> bool:
    """Say whether it is a label like a plate's, beside which each well may have its own column."""
    words = _words(table.cells.headers[position])
    if position in table.replicates:
        return True
    if _A_LABEL_IF_TEXT.fullmatch(words):
        return not values.holds_numbers(table.cells.columns[position])
    return bool(_OF_MANY_TRACES.fullmatch(words))


def is_known_label(table: Table, position: int) -> bool:
    """Say whether its header, or the user, says that a column names traces or replicates."""
    words = _words(table.cells.headers[position])
    is_named = _OF_ONE_TRACE.fullmatch(words) or _OF_MANY_TRACES.fullmatch(words)
    return bool(is_named) or position in (*table.replicates, *table.ignored)


def labelling_columns(table: Table, taken: Collection[int]) -> list[int]:
    """Return the further columns that are labels by their headers and their values."""
    taken = {*taken, *table.ignored}
    return [
        position
        for position, header in enumerate(table.cells.headers)
        if position not in taken
        and (_OF_ONE_TRACE.fullmatch(_words(header)) or labels_many_traces(table, position))
        and (position in table.replicates or groups_rows(table, position))
    ]
