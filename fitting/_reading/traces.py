"""Telling the traces in a column apart: by labels, by conditions, and by a clock that restarts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import values
from fitting._reading.table import Table
from jaxactin import InputError

Rows = NDArray[np.int64]


class Key(NamedTuple):
    """A column that may tell traces apart."""

    position: int
    codes: Rows
    names: list[str]


def key_of(table: Table, position: int) -> Key:
    return Key(position, *values.labels_of(table.cells.columns[position]))


def _groups(codes: Rows, rows: Rows) -> Iterator[tuple[int, Rows]]:
    order = np.argsort(codes[rows], kind="stable")
    for part in np.split(rows[order], np.flatnonzero(np.diff(codes[rows][order])) + 1):
        yield int(codes[part[0]]), part


def _restarts(time: NDArray[np.float64]) -> Rows:
    """Digitised points may slip back a little, but not by several steps or onto an earlier time."""
    steps = np.diff(time)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    is_repeat = pd.Index(time).duplicated()[1:] | (time[1:] <= time[0])
    return np.flatnonzero((steps < 0) & (is_repeat | (steps < -2 * usual))) + 1


class Splitter:
    def __init__(self, table: Table, named: dict[str, list[int]], used: set[int]) -> None:
        self.table, self.used, self.said = table, used, set[str]()
        self.labels = [key_of(table, position) for position in named.get("filament", ())]
        self.conditions = [key_of(table, position) for position in named.get("concentration", ())]
        used.update(key.position for key in self.labels + self.conditions)
        self.blocks = np.searchsorted(sorted(table.cells.breaks), table.cells.rows)
        self._others: list[Key] | None = None

    def _warn(self, warning: str) -> None:
        if warning not in self.said:
            self.said.add(warning)
            self.table.warnings.append(warning)

    def _telling_column(self, time: Any, rows: Rows) -> Key | None:
        """An unused column within each of whose values no time repeats."""
        if self._others is None:
            unused = [i for i in range(len(self.table.cells.headers)) if i not in self.used]
            self._others = [key_of(self.table, position) for position in unused[:20]]
        for key in sorted(self._others, key=lambda key: len(key.names)):
            codes = key.codes[rows]
            is_label = codes.min() >= 0 and 2 * np.unique(codes).size <= rows.size
            if is_label and not pd.MultiIndex.from_arrays([codes, time[rows]]).has_duplicates:
                self.used.add(key.position)
                self._warn(f"Traces are told apart by {self.table.cells.title(key.position)}.")
                return key
        return None

    def _by_clock(self, label: str, time: Any, rows: Rows) -> Iterator[tuple[str, Rows]]:
        own = time[rows]
        runs, repeats = np.split(rows, _restarts(own)), own.size - np.unique(own).size
        is_jumbled = rows.size < 3 * len(runs) and len({time[run[0]] for run in runs}) > 1
        if len(runs) > 1 and not repeats and (label or is_jumbled):
            if not label and (np.diff(own) > 0).any():
                self._warn("The rows are not in order of time, and are taken as one trace.")
            runs = [rows]
        elif len(runs) > 1 and is_jumbled:
            raise InputError(
                f"{self.table.source}: times repeat and are out of order, so it is unclear which "
                "trace each row belongs to. Add a filament column"
            )
        elif len(runs) > 1:
            self._warn("Where the clock restarts, a new trace is taken to begin.")
        elif repeats > own.size / 4:
            self._warn(
                "Many times repeat, and are taken as repeated readings of one trace. If they are "
                "of different filaments, add a filament column."
            )
        for number, run in enumerate(runs, 1):
            yield f"{label} {number}".strip() if len(runs) > 1 else label, run

    def _unlabelled(self, label: str, time: Any, rows: Rows) -> Iterator[tuple[str, Rows]]:
        if (np.diff(time[rows]) > 0).all():
            yield label, rows
            return
        key = next((k for k in self.conditions if np.ptp(k.codes[rows])), None)
        if key is None and np.unique(time[rows]).size < 0.9 * rows.size:
            key = self._telling_column(time, rows)
        if key is None:
            yield from self._by_clock(label, time, rows)
            return
        for code, part in _groups(key.codes, rows):
            yield from self._unlabelled(f"{label} {key.names[code]}".strip(), time, part)

    def traces(self, time: NDArray[np.float64], rows: Rows) -> Iterator[tuple[str, Rows]]:
        """Each one's label and rows, in order of time."""
        parts = [("", rows)]
        for key in self.labels:
            for index in rows[key.codes[rows] < 0][:1]:
                raise InputError(
                    f"{self.table.place(index, key.position)}: it is empty, so the point's "
                    "filament is unknown. Fill in every row"
                )
            parts = [
                (f"{label} {key.names[code]}".strip(), part)
                for label, whole in parts
                for code, part in _groups(key.codes, whole)
            ]
        for label, whole in parts:
            blocks = [part for _, part in _groups(self.blocks, whole)]
            if len(blocks) > 1 and (np.diff(time[whole]) > 0).all():
                self._warn("The clock runs on past a repeated header, so the trace does too.")
                blocks = [whole]
            for number, block in enumerate(blocks, 1):
                own = f"{label} {number}".strip() if len(blocks) > 1 else label
                for name, part in self._unlabelled(own, time, block):
                    yield name, part[np.argsort(time[part], kind="stable")]
