"""Choosing a table's clock, by its header and its values together.

`T` may be a temperature and `T148` a mutant, so a header alone proves little unless it spells out
"time" or has a unit of time.
"""

import itertools
import re

import numpy as np

from fitting._reading import units, values
from fitting._reading.cells import listed
from fitting._reading.headers import LETTER_T
from fitting._reading.layout import NoClockError
from fitting._reading.table import Table
from jaxactin import InputError
from jaxactin._internal import plain

_SAMPLED_ROWS = 2000
"""So many show whether a column runs like a clock, without reading all of it twice."""
_SAME_TIME = 0.01
"""Two clocks agree if they differ by less than this share of their span, as rounding makes them."""


def _sample(table: Table, position: int) -> values.Values | None:
    """Return the first values of a column, or None if they are no numbers."""
    cells = table.cells.columns[position][:_SAMPLED_ROWS]
    try:
        return values.values_of(cells, values.marks_in(cells) or {"."}, False, str)
    except InputError:
        return None


def _stated_units(table: Table, position: int) -> list[str]:
    known = (
        units.look_up(units.TIME, s.written) for s in table.stated.statements(position, units.TIME)
    )
    return [unit.symbol for unit in known if unit is not None]


def _bare_letter(table: Table, position: int) -> re.Match[str] | None:
    """Return the letter and any number, if the column has no more than a T to say it is a time."""
    sample = _sample(table, position)
    if _stated_units(table, position) or (sample is not None and sample.units):
        return None
    return LETTER_T.fullmatch(units.BRACKETED.sub("", plain(table.cells.headers[position])).strip())


def _runs_like_a_clock(table: Table, position: int) -> bool:
    """Say whether it covers much of the way from zero, unlike a temperature or a time of day."""
    sample = _sample(table, position)
    known = np.zeros(0) if sample is None else sample.numbers[~np.isnan(sample.numbers)]
    return bool(known.size and known.min() <= 2 * np.ptp(known))


def _without_samples(table: Table, positions: list[int]) -> list[int]:
    """Drop each bare T that is no clock. A series such as t1, t2, t3 has one for each trace."""
    letters = {position: _bare_letter(table, position) for position in positions}
    numbered = [LETTER_T.match(plain(table.cells.headers[position])) for position in positions]
    series = [(match[1], match[2]) if match else ("", "") for match in numbered]
    if len(positions) > 1 and min(np.diff(positions)) > 1:
        letter, first = series[0]
        expected = [(letter, first and str(int(first) + i)) for i in range(len(series))]
        if letter and first in ("", "0", "1") and series == expected:
            return positions
    if sure := [position for position in positions if letters[position] is None]:
        frames_only = all(units.FRAMES in _stated_units(table, position) for position in sure)
        if not frames_only:
            return sure
    return [
        position
        for position, letter in letters.items()
        if letter is None
        or (letter[0] == "t" and not position)
        or (letter[2] in ("", "0", "1") and _runs_like_a_clock(table, position))
    ]


def _agree(table: Table, one: int, other: int) -> bool:
    first, second = (table.column("time", position) for position in (one, other))
    seconds = [c.values * (c.unit.factor if c.unit else 1) for c in (first, second)]
    is_known = ~np.isnan(seconds[0] + seconds[1])
    span = np.ptp(seconds[0][is_known]) if is_known.any() else 0
    return bool(np.all(abs(seconds[0] - seconds[1])[is_known] <= _SAME_TIME * span))


def candidates(table: Table, positions: list[int]) -> list[int]:
    """Return the columns that may be clocks, of those whose headers suggest it."""
    vocabulary = table.vocabulary
    if "time" in vocabulary.renamed or vocabulary.positional:
        return positions
    clocks = _without_samples(table, positions)
    if vocabulary.is_lenient:
        clocks = [clock for clock in clocks if _runs_like_a_clock(table, clock)]
    if not clocks:
        raise NoClockError(
            f"{table.source}: {listed(map(table.cells.title, positions))} does not look like a "
            "time, and no other column does. Name the time's column with --columns (columns=)"
        )
    return clocks


def clock_of_each(table: Table, clocks: list[int], signals: list[int]) -> dict[int, int]:
    """Return the position of each signal's clock, which is to its left or else to its right.

    Frames count only if there are no times. Clocks with no signal between them are rivals, of which
    the one is taken that runs from near zero.
    """
    timed = [clock for clock in clocks if units.FRAMES not in _stated_units(table, clock)]
    by_signals_before = itertools.groupby(timed or clocks, lambda c: sum(s < c for s in signals))
    chosen = []
    for _, group in by_signals_before:
        rivals = list(group)
        if len(rivals) > 1:
            rivals = [clock for clock in rivals if _runs_like_a_clock(table, clock)] or rivals
        for other in rivals[1:]:
            if not timed or not _agree(table, rivals[0], other):
                raise InputError(
                    f"{table.source}: {table.cells.title(rivals[0])} and "
                    f"{table.cells.title(other)} could each be the time. Choose one with "
                    "--columns (columns=)"
                )
        chosen.append(rivals[0])
    return {
        signal: max((clock for clock in chosen if clock < signal), default=chosen[0])
        for signal in signals
    }
