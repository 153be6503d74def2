"""Finding a table's header among titles, preambles and comments."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from fitting._reading import other_data, units
from fitting._reading.headers import ROLES, Vocabulary
from fitting._reading.numbers import is_gap, is_steady, is_value, looks_numeric
from jaxactin import InputError

HEADER_SEARCH = 1000
"""Lines in which the header is sought. A plate reader's preamble is far shorter."""
_MOST_HEADER_ROWS = 6
_ROWS_OF_PROOF = 20
"""After so many rows of data under a header, no better header is sought."""
_LEGEND = re.compile(
    r"[\W_]*([xyz]|col(?:umn)? ?\d+) ?(?:[:=]|[ _]?units?\b[ :=]*)(.*)", re.IGNORECASE
)
WAY_OUT = "For any other layout, give the table's rows with --rows (rows=), or pass a DataFrame"

Row = Sequence[Any]


class NoClockError(InputError):
    """No column is named as the time."""


class Line(NamedTuple):
    number: int
    """As its author counts."""
    cells: Row
    is_comment: bool = False


class Layout(NamedTuple):
    quality: tuple[int, ...]
    header: Line | None
    others: list[Line]
    """Further rows of the header, such as one of units."""
    first: int
    """The number of the line where data begin."""
    named: dict[int, str]

    def holds_times(self, vocabulary: Vocabulary) -> bool:
        """Say whether a column is named as the time, and has a value in the first row of data."""
        return bool(self.quality[0]) and vocabulary.key in self.named.values()


def filled(cells: Row) -> int:
    return sum(not (cell is None or str(cell).strip() == "") for cell in cells)


def legend_in(text: str) -> tuple[int, str] | None:
    """Return the column that a line such as `y: Length (µm)` or `XUNITS SEC` speaks of, and how."""
    if (legend := _LEGEND.match(text)) is None:
        return None
    digits = re.sub(r"\D", "", legend[1])
    return int(digits) - 1 if digits else "xyz".index(legend[1].lower()), legend[2]


def _text(line: Line) -> str:
    return " ".join(map(str, line.cells)).strip()


def _has_value(line: Line, positions: Iterable[int]) -> bool:
    return any(is_value(line.cells[i]) for i in positions if i < len(line.cells))


def _telling(named: dict[int, str], vocabulary: Vocabulary) -> list[int]:
    """Return the columns whose numbers show that a row holds data."""
    numeric = [i for i, name in named.items() if vocabulary.units[name]]
    return [i for i in numeric if named[i] == vocabulary.key] or numeric


def _is_heading(line: Line, telling: list[int]) -> bool:
    is_text = not any(map(looks_numeric, line.cells)) and not _has_value(line, telling)
    return is_text and not all(map(is_gap, line.cells))


def _above(lines: list[Line], index: int, telling: list[int]) -> Iterator[Line]:
    """Yield the headings directly above a line, nearest first."""
    for i in range(index - 1, max(index - _MOST_HEADER_ROWS, 0) - 1, -1):
        if lines[i + 1].number - lines[i].number > 1 or _has_value(lines[i], telling):
            return
        if filled(lines[i].cells) > 1 and len(lines[i].cells) == len(lines[index].cells):
            yield lines[i]


def _headed(lines: list[Line], index: int, vocabulary: Vocabulary) -> Layout | None:
    header = lines[index]
    named = {i: name for i, cell in enumerate(header.cells) if (name := vocabulary.recognise(cell))}
    telling, others, first = _telling(named, vocabulary), list[Line](), None
    if not named:
        return None
    for line in lines[index + 1 : index + 50]:
        is_adjacent = line.number == (others or [header])[-1].number + 1
        lacks_a_time = (
            vocabulary.key in named.values()
            and is_adjacent
            and all(is_gap(cell) for position, cell in enumerate(line.cells) if position in telling)
        )
        is_heading = _is_heading(line, telling) or lacks_a_time
        is_heading &= len(others) < _MOST_HEADER_ROWS
        if not line.is_comment and not is_heading:
            first = line
            break
        if is_heading and (not line.is_comment or len(line.cells) == len(header.cells)):
            others.append(line)
    quality = (
        first is not None and _has_value(first, telling),
        not header.is_comment or (bool(others) and len(set(named.values())) > 1),
        len(set(named.values())),
        filled(header.cells),
    )
    start = first.number if first else (others or [header])[-1].number + 1
    return Layout(quality, header, [*_above(lines, index, telling), *others], start, named)


def _by_name(lines: list[Line], vocabulary: Vocabulary) -> Layout | None:
    best, proof = None, 0
    for index, line in enumerate(lines):
        layout = _headed(lines, index, vocabulary)
        if layout and (best is None or layout.quality > best.quality):
            best, proof = layout, 0
        elif best and best.quality[0] and _has_value(line, best.named):
            proof += 1
            if proof == _ROWS_OF_PROOF:
                break
    return best


def _by_position(lines: list[Line], vocabulary: Vocabulary) -> Layout | None:
    named = {i: name for i, name in enumerate(vocabulary.positional) if name}
    numeric = [i for i, name in named.items() if vocabulary.units[name]]
    telling = _telling(named, vocabulary)

    def is_data(line: Line) -> bool:
        cells = [line.cells[i] for i in numeric if i < len(line.cells)]
        is_clean = all(is_value(cell) or is_gap(cell) or is_steady(cell) for cell in cells)
        return is_clean and not line.is_comment and _has_value(line, telling)

    index = next((i for i, line in enumerate(lines) if is_data(line)), None)
    if index is None:
        return None
    # A faulty row of data is not a title: it is kept, to be refused in its place.
    while index and lines[index].number - (above := lines[index - 1]).number == 1:
        leading = above.cells[telling[0]] if telling[0] < len(above.cells) else ""
        is_faulty = _has_value(above, numeric) and (is_value(leading) or is_gap(leading))
        if above.is_comment or not is_faulty:
            break
        index -= 1
    headings, width = list[Line](), len(lines[index].cells)
    for line in reversed(lines[max(index - _MOST_HEADER_ROWS, 0) : index]):
        if _has_value(line, telling) or (headings and headings[0].number - line.number > 1):
            break
        if legend_in(_text(line)) or (len(line.cells) <= max(named) and _text(line).isalpha()):
            break
        if len(line.cells) > max(named) and (filled(line.cells) > 1 or width == 1 or not headings):
            headings.insert(0, line)
    header = max(headings, key=lambda line: filled(line.cells), default=None)
    others = [line for line in headings if line is not header]
    quality = (True, True, sum(is_value(cell) for x in lines[index:][:5] for cell in x.cells[:50]))
    return Layout(quality, header, others, lines[index].number, named)


def _by_legend(lines: list[Line]) -> Layout | None:
    """Find two columns without a header, if a line above them gives the first a unit of time."""
    for index, line in enumerate(lines):
        column, said = legend_in(_text(line)) or (None, "")
        stated = units.stated_in(said, units.TIME) if column == 0 else []
        if any(units.look_up(units.TIME, unit.written) for unit in stated):
            rows = (x for x in lines[index:] if _has_value(x, [0]) and _has_value(x, [1]))
            if (first := next(rows, None)) and filled(first.cells) == 2:
                header = Line(first.number, ["time", "y"])
                return Layout((True, True, 1, 2), header, [], first.number, {0: "time"})
    return None


def locate(lines: list[Line], vocabulary: Vocabulary) -> Layout | None:
    """`lines` are the first that are not blank."""
    if vocabulary.positional:
        return _by_position(lines, vocabulary)
    layout = _by_name(lines, vocabulary)
    if vocabulary.key and not vocabulary.renamed and not (layout and layout.quality[0]):
        return _by_legend(lines) or layout
    return layout


def no_table(source: str, vocabulary: Vocabulary, lines: Iterable[Line]) -> InputError:
    other_data.refuse_by_headers(source, (cell for line in lines for cell in line.cells))
    if vocabulary.positional:
        return InputError(f"{source} has no numbers in the named columns. {WAY_OUT}")
    given = [header for headers in vocabulary.renamed.values() for header in headers]
    expected = [*given, *(n for n in vocabulary.units if "_sem" not in n and n not in ROLES)]
    return NoClockError(
        f"{source} has no header row with any of {', '.join(expected)}. "
        f"Add one, or name the columns with --columns (columns=). {WAY_OUT}"
    )
