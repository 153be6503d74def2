"""Tables in text files."""

import csv
import itertools
import re
from collections.abc import Iterator

import numpy as np

from fitting._reading import large, rows, transposed
from fitting._reading.body import assemble
from fitting._reading.cells import Cells, check_size, listed, read_header, texts
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import (
    HEADER_SEARCH,
    WAY_OUT,
    Layout,
    Line,
    Row,
    filled,
    locate,
    no_table,
)
from fitting._reading.numbers import is_value, looks_numeric
from fitting._reading.options import ReadingOptions
from fitting._reading.units import is_unit
from jaxactin import InputError
from jaxactin._internal import decode

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_COMMENT = re.compile(r"\s*#(?!N/A|NV|[A-Z/0]+[!?]|[,;|])#* ?")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_NUMBERED = re.compile(r"\s*#\d")


def _split_values(line: str) -> list[str]:
    """Split a line at its spaces, except one between a number and its unit."""
    words, cells = line.partition(" #")[0].split(), list[str]()
    if '"' in line:
        return next(csv.reader([" ".join(words)], delimiter=" "), [])
    for word in words:
        if word[0].isalpha() and cells and looks_numeric(cells[-1]) and is_unit(word):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _split(line: str, separator: str, vocabulary: Vocabulary) -> Row:
    if separator != " ":
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return [line]
    values = _split_values(line)
    return values if any(map(is_value, values[:2])) else vocabulary.split_words(line)


def _lines(head: list[str], separator: str, vocabulary: Vocabulary) -> list[Line]:
    # #12 is a label, unless it stands where the other rows have numbers.
    firsts = (_split(text, separator, vocabulary)[:1] for text in head[-50:])
    has_labels = not any(is_value(cell) for cells in firsts for cell in cells)
    lines = []
    for number, text in enumerate(head, 1):
        comment = None if has_labels and _NUMBERED.match(text) else _COMMENT.match(text)
        cells = _split(text[comment.end() :] if comment else text, separator, vocabulary)
        if filled(cells):
            lines.append(Line(number, cells, comment is not None))
    return lines


def _fitted(line: Line, text: str, width: int) -> Line | None:
    """Between spaces, a header such as `Elapsed time (min)` is cut where that fits the data."""
    text = text.strip().lstrip("#").strip()
    cuts = [line.cells, *(re.split(cut, text) for cut in (r"\s{2,}|\t", r"(?<=[)\]])\s+", r"\s+"))]
    return next((line._replace(cells=cells) for cells in cuts if len(cells) == width), None)


def _regrouped(
    layout: Layout, lines: list[Line], head: list[str], vocabulary: Vocabulary
) -> Layout:
    first = next((line for line in lines if line.number >= layout.first), None)
    if first is None or layout.header is None:
        return layout
    header, *others = (
        _fitted(line, head[line.number - 1], len(first.cells))
        for line in (layout.header, *layout.others)
    )
    if vocabulary.positional:
        kept = sorted(filter(None, (header, *others)))
        return layout._replace(header=kept[0] if kept else None, others=kept[1:])
    for line in (old for old, new in zip(layout.others, others, strict=True) if new is None):
        if line.number > layout.header.number and any(map(is_unit, line.cells)):
            return layout._replace(first=line.number)  # to be refused, since its units fit nowhere
    header = header or layout.header
    named = {i: name for i, cell in enumerate(header.cells) if (name := vocabulary.recognise(cell))}
    return layout._replace(header=header, others=list(filter(None, others)), named=named)


def _separator(layouts: dict[str, Layout], head: list[str], vocabulary: Vocabulary) -> str:
    def shows(separator: str) -> bool:
        layout = layouts[separator]
        number = (
            layout.first if vocabulary.positional or not layout.header else layout.header.number
        )
        return separator in head[number - 1].strip()

    best = max(layouts, key=lambda separator: layouts[separator].quality[:3])
    if vocabulary.positional:  # commas come last, since they may be decimal marks
        for separator in (s for s in "\t;| " if s in layouts and shows(s)):
            is_padding = (
                separator == " "
                and "," in layouts
                and (
                    ", " in head[layouts[" "].first - 1]
                    or layouts[","].quality > layouts[" "].quality
                )
            )
            return "," if is_padding else separator
        return "\t" if len(vocabulary.positional) == 1 and "\t" in layouts else best
    # Prose in a title splits into words that pass for headers, so spaces come last.
    delimited = [s for s in layouts if s != " " and shows(s)]
    surest = max(delimited, key=lambda separator: layouts[separator].quality, default=best)
    return surest if layouts[surest].quality[0] >= layouts[best].quality[0] else best


def _body(
    text: str, cells: Cells, layout: Layout, lines: list[Line], vocabulary: Vocabulary
) -> Iterator[tuple[int, Row]]:
    separator, comments, number = str(cells.separator), dict[int, Row](), layout.first - 1
    has_labels = not any(is_value(x.cells[0]) for x in lines[-50:] if not x.is_comment)

    def uncommented() -> Iterator[str]:
        nonlocal number
        for match in itertools.islice(_LINE.finditer(text), number, None):
            line, number = match[0], number + 1
            comment = _COMMENT.match(line) if "#" in line else None
            if comment is None or (has_labels and _NUMBERED.match(line)):
                yield line
            else:
                comments[number] = _split(line[comment.end() :].rstrip("\n"), separator, vocabulary)

    split: Iterator[Row] = map(_split_values, uncommented())
    if separator != " ":
        split = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True, strict=True)
    last = number
    try:
        for row in split:
            yield (last := number), row
    except csv.Error as error:
        raise InputError(
            f"{cells.source}, after row {last}: {error}. Check the quotation marks"
        ) from None
    _note_comments(cells, comments, layout, vocabulary)


def _note_comments(
    cells: Cells, comments: dict[int, Row], layout: Layout, vocabulary: Vocabulary
) -> None:
    header = texts(layout.header.cells) if layout.header else None
    cells.captions += [(n, " ".join(texts(r))) for n, r in comments.items() if texts(r) != header]
    if comments:
        cells.notes.append(f"comment lines within the table: {len(comments)}")
    if hidden := [n for n, row in comments.items() if row and all(map(is_value, row))]:
        cells.note_omission(f"rows commented out: {listed(hidden)}")
    if layout.header is None:
        return
    names = [vocabulary.recognise(cell) for cell in layout.header.cells]
    for number, row in comments.items():
        if texts(row) == header:
            cells.breaks.append(number)
        elif len(row) > 1 and any(names) and list(map(vocabulary.recognise, row)) == names:
            raise InputError(
                f"{cells.source}, row {number}: a second table begins here, under another header. "
                + WAY_OUT
            )


def _head(text: str) -> list[str]:
    """Return the first lines, of which a wide table needs fewer to show its layout."""
    n_blank = len(text) - len(text.lstrip("\n"))
    lines = itertools.islice(_LINE.finditer(text), n_blank + HEADER_SEARCH)
    head = [line[0].rstrip("\n") for line in lines]
    while len(head) > 2 * n_blank + 100 and sum(map(len, head)) > 300_000:
        head = head[: len(head) // 2]
    return head


def _cells(source: str, separator: str, encoding: str) -> Cells:
    notes = [f"{encoding} text", f"columns separated by {_SEPARATORS[separator]}"]
    return Cells(source, [], [], np.zeros(0, np.int64), separator=separator, notes=notes)


def from_text(data: bytes, source: str, vocabulary: Vocabulary, options: ReadingOptions) -> Cells:
    text, encoding = decode(data, source, options.encoding)
    if options.rows:
        text = "\n".join(rows.only(options.rows, text.split("\n"), "", source))
    check_size(source, n_rows=text.count("\n") - 20 * HEADER_SEARCH)
    head = _head(text)
    # A separator that is absent leaves each line whole, for which tabs can stand.
    present = [s for s in _SEPARATORS if s == "\t" or any(s in line for line in head)]
    split = {separator: _lines(head, separator, vocabulary) for separator in present}
    layouts = {s: layout for s, lines in split.items() if (layout := locate(lines, vocabulary))}
    separator = _separator(layouts, head, vocabulary) if layouts else present[-1]
    for candidate in (separator, *present):
        if clock := transposed.clock_row(split[candidate], layouts.get(separator), vocabulary):
            lines = _lines(text.split("\n"), candidate, vocabulary)
            return transposed.fill(_cells(source, candidate, encoding), clock, lines, vocabulary)
    if not layouts:
        raise no_table(source, vocabulary, split["\t"][:1])
    layout, lines, cells = layouts[separator], split[separator], _cells(source, separator, encoding)
    if separator == " ":
        layout = _regrouped(layout, lines, head, vocabulary)
    read_header(cells, layout, lines, vocabulary)

    first_rows = [line for line in lines if line.number >= layout.first]
    numeric = [position for position, name in layout.named.items() if vocabulary.units[name]]
    if separator != " " and len(text) > large.LEAST_CHARACTERS and first_rows and numeric:
        start = sum(len(line) + 1 for line in head[: first_rows[0].number - 1])
        key = next((i for i in numeric if layout.named[i] == vocabulary.key), numeric[0])
        if large.read_body(
            cells, text[start:].rstrip("\n").encode(), first_rows, key, options.decimal
        ):
            return cells
    return assemble(cells, layout, _body(text, cells, layout, lines, vocabulary), vocabulary)
