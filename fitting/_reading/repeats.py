"""Whether a file's columns and blocks repeat one measurement, or hold different ones.

A plate reader writes a well's absorbance, its corrected copy and its SD just as it writes a
replicate. So these count as replicates only on the evidence of their titles and their numbers.
"""

import collections
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._reading import units
from fitting._reading.cells import Cells, listed
from fitting._reading.groups import differ_in_wording
from fitting._reading.headers import Vocabulary
from fitting._reading.table import Table
from fitting._reading.traces import Part
from jaxactin import InputError
from jaxactin._internal import plain

MOST_UNLIKE = 4
"""Numbers whose typical sizes differ by more than this factor are of other quantities."""
_SPREAD = re.compile(r"sd|std|stdev|stddev|deviation|variance|sem|se|stderr|error|cv|ci\d*")
_MEAN = re.compile(r"mean|average|avg|median")
_PROCESSING = re.compile(
    r"raw|corr|corrected|subtracted|normali[sz]ed|smooth(ed)?|fit(ted)?|ratio|derivative"
    r"|abs|absorbance|od\d*|scatter(ing)?|luminescence|polari[sz]ation|anisotropy|reference"
)
_NUMBERS_A_MEASUREMENT = re.compile(
    r"read|label|channel|filter|wavelength|gain|\b[2-8]\d\d(?!\d)", re.IGNORECASE
)
_FEWEST_FOR_A_COPY = 4
"""So many points that all differ by one constant are no chance, unless they lie on a line."""


def _kinds(title: str, *patterns: re.Pattern[str]) -> frozenset[str]:
    """Return the words of a title that say what kind of measurement it is."""
    words = [word.casefold() for word in units.words(plain(title))]
    patterns = patterns or (_SPREAD, _MEAN, _PROCESSING)
    return frozenset(w for w in words if any(pattern.fullmatch(w) for pattern in patterns))


def columns_of_one_kind(table: Table, positions: list[int]) -> list[int]:
    """Pass over the spreads and means of other columns, and refuse a mixture of measurements."""
    headers = table.cells.headers
    for pattern in (_SPREAD, _MEAN):
        positions = [i for i in positions if not _kinds(headers[i], pattern)] or positions
        if pattern is _SPREAD and any(_kinds(headers[i], _MEAN) for i in positions):
            positions = [i for i in positions if not re.search(r"\bn\W*$", headers[i], re.I)]
    by_kind = {_kinds(headers[position]): position for position in reversed(positions)}
    if len(by_kind) > 1:
        raise InputError(
            f"{table.source}: {listed(map(table.cells.title, sorted(by_kind.values())))} are "
            "different kinds of measurement, and not replicates. Choose with --columns (columns=)"
        )
    return positions


class Repeat(NamedTuple):
    """One trace, with what shows whether it repeats another."""

    well: Hashable
    """What its header and its labels call it."""
    block: tuple[int, ...]
    """Its place among the traces of that name."""
    title: Sequence[str]
    """The lines above its block."""
    is_labelled: bool
    """Whether that title is a cell in each of its rows."""
    values: NDArray[np.float64]
    rows: NDArray[np.int64]


class Namesake(NamedTuple):
    """A column. Those under the same header are blocks too."""

    header: str | int
    number: int
    """How many before it have that header."""
    title: list[str] | None
    """What the other rows of the header say, if there are any namesakes."""

    def repeat(self, part: Part, values: NDArray[np.float64]) -> Repeat:
        title = part.title if self.title is None or part.is_labelled else self.title
        block = self.number, *part.block
        return Repeat((self.header, part.well), block, title, part.is_labelled, values, part.rows)


def namesakes_among(cells: Cells, positions: Sequence[int]) -> Iterator[Namesake]:
    headers = [cells.headers[position] or position for position in positions]
    counts, seen = collections.Counter(headers), collections.Counter[str | int]()
    # A title may span the columns to its right. One that spans them all tells none apart.
    rows_of_titles = [
        [str(next(filter(None, line.cells[position::-1]), "")) for position in positions]
        for line in cells.other_headers
    ]
    telling = [titles for titles in rows_of_titles if len(set(titles)) > 1]
    for number, header in enumerate(headers):
        title = [titles[number] for titles in telling] if counts[header] > 1 else None
        yield Namesake(header, seen[header], title)
        seen[header] += 1


def _is_copy(one: NDArray[np.float64], other: NDArray[np.float64]) -> bool:
    if one.size != other.size or one.size < _FEWEST_FOR_A_COPY:
        return False
    tolerance = 1e-6 * np.ptp(one)
    return bool(np.ptp(one - other) <= tolerance < np.ptp(np.diff(one, 2)))


def _doubts_of_titles(
    titles: Sequence[str], are_of_filaments: bool, are_labels: bool
) -> Iterator[str]:
    if len({_kinds(title) for title in titles}) > 1:
        yield "their titles name different kinds of measurement"
    given = set() if are_labels else set(filter(None, titles))  # `groups` judges labels.
    are_numbered = len(given) > 1 and any(map(_NUMBERS_A_MEASUREMENT.search, given))
    if differ_in_wording(given) or (are_numbered and not are_of_filaments):
        yield "their titles differ"


def _doubts_of_values(repeats: Sequence[Repeat], are_of_filaments: bool) -> Iterator[str]:
    firsts: dict[Hashable, NDArray[np.float64]] = {}
    for repeat in repeats:
        first = firsts.setdefault(repeat.well, repeat.values)
        sizes = sorted(abs(values).mean() for values in (first, repeat.values))
        if sizes[1] > MOST_UNLIKE * sizes[0] and not are_of_filaments:
            yield "their numbers differ in size"
        if first is not repeat.values and _is_copy(first, repeat.values) and not are_of_filaments:
            yield "one is a copy of another, but for a constant"


def _titles(repeats: Sequence[Repeat]) -> dict[tuple[int, ...], str]:
    """The first block's title ends the preamble, and is taken to be as long as the others."""
    lines = {repeat.block: repeat.title for repeat in sorted(repeats, key=lambda r: r.block)}
    longest = max(map(len, list(lines.values())[1:]), default=1)
    return {block: " ".join(own[max(len(own) - longest, 0) :]) for block, own in lines.items()}


def _asked_for(
    table: Table, titles: dict[tuple[int, ...], str], choice: int | str
) -> list[tuple[int, ...]]:
    numbered = enumerate(titles.items(), 1)
    if isinstance(choice, int) or choice.isdecimal():
        chosen = [block for number, (block, _) in numbered if number == int(choice)]
    else:
        wanted = plain(choice).casefold()
        chosen = [block for _, (block, title) in numbered if wanted in plain(title).casefold()]
    if not chosen:
        raise InputError(f"{table.source} has no block {choice!r}. Choose from {_menu(titles)}")
    return chosen


def _menu(titles: dict[tuple[int, ...], str]) -> str:
    numbered = enumerate(titles.values(), 1)
    return listed(f"{number} ({title[:60]!r})" if title else number for number, title in numbered)


def replicates_among(
    table: Table, observable: str, repeats: Sequence[Repeat], choice: int | str | None
) -> list[bool]:
    """Say of each trace whether it is to be used. `choice` is the user's `block`."""
    titles = _titles(repeats)
    has_repeats = len({repeat.well for repeat in repeats}) < len(repeats)
    if choice == "all" or (choice is None and not has_repeats):
        return [True] * len(repeats)
    if choice is not None:
        chosen = _asked_for(table, titles, choice)
        table.cells.note_omission(f"{len(chosen)} of {len(titles)} blocks used")
        return [repeat.block in chosen for repeat in repeats]

    def names_the_signal(title: str) -> bool:
        return observable in map(
            Vocabulary(table.vocabulary.units, None).recognise, units.words(plain(title))
        )

    chosen = [block for block, title in titles.items() if names_the_signal(title)]
    if chosen and len(chosen) < len(titles) and all(titles.values()):
        others = listed(repr(title[:60]) for block, title in titles.items() if block not in chosen)
        table.warnings.append(
            f"The block {titles[chosen[0]][:60]!r} is taken as the {observable}, and these are not "
            f"used: {others}. If that is wrong, choose with --block (block=)."
        )
    else:
        chosen = list(titles)
    kept = [repeat for repeat in repeats if repeat.block in chosen]
    # Single filaments differ in any way, and so may whatever a column of labels tells apart.
    are_labels = any(repeat.is_labelled for repeat in kept)
    are_of_filaments = observable.endswith("length") or are_labels
    for doubt in (
        *_doubts_of_titles([titles[block] for block in chosen], are_of_filaments, are_labels),
        *_doubts_of_values(kept, are_of_filaments),
    ):
        raise InputError(
            f"{table.source} has {len(titles)} blocks with the same columns, which may not be "
            f"replicates: {doubt}. Choose one with --block (block=), from {_menu(titles)}. If they "
            "are replicates, give block='all'"
        )
    if len(chosen) > 1 and not are_of_filaments:
        table.warn_once(
            f"{len(chosen)} like blocks are taken as replicates. If they are not, choose one with "
            "--block (block=)."
        )
    return [repeat.block in chosen for repeat in repeats]
