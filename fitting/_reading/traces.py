"""Telling the traces in a column apart: by labels, by conditions, and by a clock that restarts."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading.labels import Label, groups_rows, label_at
from fitting._reading.table import Table
from jaxactin import InputError

Rows = NDArray[np.int64]

_MOST_TRIED = 20
"""Unused columns that may be labels. A wide table has hundreds, which are signals."""
_SHORTEST_RUN = 3
"""A column whose values last for fewer rows than this is no label."""


def _groups(codes: Rows, rows: Rows) -> Iterator[tuple[int, Rows]]:
    row_codes = codes[rows]
    order = (
        slice(None)
        if (row_codes[1:] >= row_codes[:-1]).all()
        else np.argsort(row_codes, kind="stable")
    )
    for part in np.split(rows[order], np.flatnonzero(np.diff(row_codes[order])) + 1):
        yield int(codes[part[0]]), part


def _restarts(time: NDArray[np.float64]) -> Rows:
    """Digitised points may slip back a little, but not by several steps or onto an earlier time."""
    steps = np.diff(time)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    is_repeat = pd.Index(time).duplicated()[1:] | (time[1:] <= time[0])
    return np.flatnonzero((steps < 0) & (is_repeat | (steps < -2 * usual))) + 1


class Splitter:
    def __init__(self, table: Table, named: dict[str, list[int]], used: set[int]) -> None:
        self.table, self.used = table, used
        self.labels = [label_at(table, position) for position in named.get("filament", ())]
        self.conditions = [label_at(table, position) for position in named.get("concentration", ())]
        used.update(key.position for key in self.labels + self.conditions)
        self.blocks = np.searchsorted(sorted(table.cells.breaks), table.cells.rows)

    @functools.cached_property
    def _others(self) -> list[Label]:
        """The unused columns that could be labels, those with the fewest names first."""
        unused = [i for i in range(len(self.table.cells.headers)) if i not in self.used]
        others = [
            label_at(self.table, i) for i in unused[:_MOST_TRIED] if groups_rows(self.table, i)
        ]
        return sorted(others, key=lambda label: len(label.names))

    def _telling_column(self, time: Any, rows: Rows) -> Label | None:
        """Return one of the fewest unused columns within whose names no time repeats."""
        usable = [k for k in self._others if k.codes[rows].min() >= 0 and np.ptp(k.codes[rows])]
        for count in (1, 2, 3):
            for keys in itertools.combinations(usable, count):
                index = pd.MultiIndex.from_arrays([*(key.codes[rows] for key in keys), time[rows]])
                if 2 * index.droplevel(-1).nunique() <= rows.size and not index.has_duplicates:
                    self.used.add(keys[0].position)
                    title = self.table.cells.title(keys[0].position)
                    self.table.warn_once(f"Traces are told apart by {title}.")
                    return keys[0]
        return None

    def _warn_of_a_label_within(self, rows: Rows) -> None:
        """Tracks that follow one another in time show in nothing but their label."""
        for key in self._others:
            changes = np.count_nonzero(np.diff(key.codes[rows]))
            is_in_runs = changes == np.unique(key.codes[rows]).size - 1
            if (
                is_in_runs
                and 0 < _SHORTEST_RUN * changes < rows.size
                and key.position not in self.used
            ):
                self.table.warn_once(
                    f"The {self.table.cells.title(key.position)} changes within a trace. If it "
                    "tells traces apart, name it as the filament with --columns (columns=)."
                )

    def _by_clock(self, label: str, time: Any, rows: Rows) -> Iterator[tuple[str, Rows]]:
        clock = time[rows]
        runs, repeats = np.split(rows, _restarts(clock)), clock.size - np.unique(clock).size
        is_jumbled = rows.size < 3 * len(runs) and len({time[run[0]] for run in runs}) > 1
        if len(runs) > 1 and not repeats and (label or is_jumbled):
            if not label and (np.diff(clock) > 0).any():
                self.table.warn_once(
                    "The rows are not in order of time, and are taken as one trace."
                )
            runs = [rows]
        elif len(runs) > 1 and is_jumbled:
            raise InputError(
                f"{self.table.source}: times repeat and are out of order, so it is unclear which "
                "trace each row belongs to. Add a filament column"
            )
        elif len(runs) > 1:
            self.table.warn_once("Where the clock restarts, a new trace is taken to begin.")
        elif repeats > clock.size / 4:
            self.table.warn_once(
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
        """Yield each trace's label and its rows, in order of time."""
        parts = [("", rows)]
        for key in self.labels:
            for index in rows[key.codes[rows] < 0][:1]:
                raise InputError(
                    f"{self.table.place(index, key.position)}: it is empty, so the point's "
                    "trace is unknown. Fill in every row"
                )
            parts = [
                (f"{label} {key.names[code]}".strip(), part)
                for label, whole in parts
                for code, part in _groups(key.codes, whole)
            ]
        for label, whole in parts:
            blocks = [part for _, part in _groups(self.blocks, whole)]
            if len(blocks) > 1 and (np.diff(time[whole]) > 0).all():
                self.table.warn_once(
                    "The clock runs on past a repeated header, so the trace does too."
                )
                blocks = [whole]
            for number, block in enumerate(blocks, 1):
                block_label = f"{label} {number}".strip() if len(blocks) > 1 else label
                for name, part in self._unlabelled(block_label, time, block):
                    self._warn_of_a_label_within(part)
                    yield name, part[np.argsort(time[part], kind="stable")]
