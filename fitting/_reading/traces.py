"""Telling the traces in a column apart: by labels, by conditions, and by a clock that restarts."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading.headers import TEMPERATURE
from fitting._reading.labels import Label, groups_rows, has_few_values, label_at
from fitting._reading.table import Table
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, plain

Rows = NDArray[np.int64]

_MOST_TRIED = 20
"""Unused columns that may be labels. A wide table has hundreds, which are signals."""
_WELL = re.compile(r"[A-Z]\d+( .*)?")
_SHORTEST_RUN = 3
"""A column whose values last for fewer rows than this is no label."""


class Part(NamedTuple):
    """Some rows of a column, and how they were told from the others."""

    label: str
    rows: Rows
    well: str = ""
    """The part of the label that says which sample it is."""
    block: tuple[int, ...] = ()
    """Its place among those that are told apart by no more than their position or a guess."""
    title: Sequence[str] = ()
    is_labelled: bool = False

    def of_sample(self, name: str, rows: Rows) -> "Part":
        label = f"{self.label} {name}".strip()
        return self._replace(label=label, rows=rows, well=f"{self.well} {name}")

    def repeat(self, name: object, number: int, rows: Rows, title: Sequence[str]) -> "Part":
        label = f"{self.label} {name}".strip()
        return self._replace(label=label, rows=rows, block=(*self.block, number), title=title)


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
        self.telling: set[int] = set()
        """The columns with unknown headers by which traces have been told apart."""
        self.blocks = np.searchsorted(sorted(table.cells.breaks), table.cells.rows)

    @functools.cached_property
    def _others(self) -> list[Label]:
        """The unused columns that could be labels, those with the fewest names first."""
        taken = {*self.used, *self.table.ignored}
        unused = [i for i in range(len(self.table.cells.headers)) if i not in taken]
        others = [
            label_at(self.table, i) for i in unused[:_MOST_TRIED] if has_few_values(self.table, i)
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
                    self.telling.add(keys[0].position)
                    title = self.table.cells.title(keys[0].position)
                    self.table.warn_once(f"Traces are told apart by {title}.")
                    return keys[0]
        return None

    def _may_name_tracks(self, key: Label) -> bool:
        """A temperature, another observable or another well may change in steps too."""
        header = plain(self.table.cells.headers[key.position])
        is_measured = TEMPERATURE.match(header) or header in QUANTITIES or _WELL.fullmatch(header)
        return not is_measured and groups_rows(self.table, key.position)

    def _by_label_within(self, part: Part) -> list[Part]:
        """Tracks that follow one another in time show in nothing but their label."""
        for key in self._others:
            codes = key.codes[part.rows]
            changes = np.count_nonzero(np.diff(codes))
            is_in_runs = changes == np.unique(codes).size - 1 and codes.min() >= 0
            is_label = is_in_runs and 0 < _SHORTEST_RUN * changes < codes.size
            if is_label and self._may_name_tracks(key):
                self.used.add(key.position)
                self.table.warn_once(
                    f"The {self.table.cells.title(key.position)} changes within a trace, so a new "
                    "trace is taken to begin there. If none does, name the column as ignore with "
                    "--columns (columns=)."
                )
                tracks = _groups(key.codes, part.rows)
                return [part.of_sample(key.names[code], rows) for code, rows in tracks]
        return [part]

    def _by_clock(self, part: Part, time: Any) -> Iterator[Part]:
        label, rows, clock = part.label, part.rows, time[part.rows]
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
            title = self.table.cells.captions_above(run[0]) if number > 1 else part.title
            yield part.repeat(number, number, run, title) if len(runs) > 1 else part

    def _unlabelled(self, part: Part, time: Any) -> Iterator[Part]:
        rows = part.rows
        if (np.diff(time[rows]) > 0).all():
            yield part
        elif key := next((k for k in self.conditions if np.ptp(k.codes[rows])), None):
            for code, own in _groups(key.codes, rows):
                yield from self._unlabelled(part.of_sample(key.names[code], own), time)
        elif np.unique(time[rows]).size < 0.9 * rows.size and (
            key := self._telling_column(time, rows)
        ):
            for code, own in _groups(key.codes, rows):
                repeat = part.repeat(key.names[code], code, own, [key.names[code]])
                yield from self._unlabelled(repeat._replace(is_labelled=True), time)
        else:
            yield from self._by_clock(part, time)

    def _by_block(self, part: Part, time: Any) -> Iterator[Part]:
        blocks = list(_groups(self.blocks, part.rows))
        if len(blocks) > 1 and (np.diff(time[part.rows]) > 0).all():
            self.table.warn_once("The clock runs on past a repeated header, so the trace does too.")
            blocks = [(blocks[0][0], part.rows)]
        for number, (block, rows) in enumerate(blocks, 1):
            title = self.table.cells.captions_above(int(np.searchsorted(self.blocks, block)))
            yield part.repeat(number if len(blocks) > 1 else "", block, rows, title)

    def traces(self, time: NDArray[np.float64], rows: Rows) -> Iterator[Part]:
        """Yield each trace, with its rows in order of time."""
        parts = [Part("", rows)]
        for key in self.labels:
            for index in rows[key.codes[rows] < 0][:1]:
                raise InputError(
                    f"{self.table.place(index, key.position)}: it is empty, so the point's "
                    "trace is unknown. Fill in every row"
                )
            parts = [
                part.of_sample(key.names[code], own)
                for part in parts
                for code, own in _groups(key.codes, part.rows)
            ]
        for block in (block for part in parts for block in self._by_block(part, time)):
            for trace in self._unlabelled(block, time):
                for track in self._by_label_within(trace):
                    order = np.argsort(time[track.rows], kind="stable")
                    yield track._replace(rows=track.rows[order])
