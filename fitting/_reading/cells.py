"""Finding the table in a text file, a workbook or a DataFrame."""

import csv
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from fitting._reading.headers import Vocabulary
from fitting._reading.numbers import is_gap, looks_numeric
from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._io import text as _text

MOST_ROWS = 5_000_000
MOST_BYTES = 500_000_000
_HEADER_SEARCH = 1000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = Sequence[Any]


@dataclass
class Cells:
    source: str
    headers: list[str]
    header_row: int
    columns: list[Any]
    rows: Any
    """The number of each row as its author sees it."""
    notes: list[str]
    separator: str | None = None


def _check_size(source: str, n_rows: int = 0, n_bytes: int = 0) -> None:
    if n_rows > MOST_ROWS or n_bytes > MOST_BYTES:
        raise InputError(
            f"{source} is past the limit of {MOST_ROWS:,} rows and {MOST_BYTES // 10**6} MB: "
            "give means with NAME_sem columns instead"
        )


def _locate(candidates: Iterable[Row], vocabulary: Vocabulary) -> tuple[int, int]:
    """How well the rows read as a table, and the index of its header or of its first data."""
    best = (0, 0)
    for index, row in enumerate(candidates):
        if vocabulary.positional:
            named = [cell for cell, name in zip(row, vocabulary.positional, strict=False) if name]
            if any(map(looks_numeric, named)):
                return sum(map(looks_numeric, row)), index
        else:
            names = {vocabulary.recognise(cell)[0] for cell in row if isinstance(cell, str)}
            score = len(names - {None})
            if best[0] and not score and sum(map(looks_numeric, row)) >= best[0] - 1 > 0:
                break
            if score > best[0]:
                best = (score, index)
    return best


def _no_table(source: str, vocabulary: Vocabulary) -> InputError:
    if vocabulary.positional:
        return InputError(f"{source} has no numbers in the named columns: check the file")
    expected = [*vocabulary.renamed.values(), *(n for n in vocabulary.units if "_sem" not in n)]
    return InputError(
        f"{source} has no header row with any of {', '.join(expected)}. "
        "Add one, or name the columns with --columns (columns=)"
    )


def _assemble(
    source: str,
    rows: list[Row],
    numbers: list[int],
    vocabulary: Vocabulary,
    notes: list[str],
    separator: str | None = None,
) -> Cells:
    """`rows` begin with the header, if there is one."""
    header_row = numbers[0]
    if vocabulary.positional:
        width = max(len(vocabulary.positional), len(rows[0]))
        headers = [str(position + 1) for position in range(width)]
    else:
        headers, rows, numbers = [str(cell).strip() for cell in rows[0]], rows[1:], numbers[1:]
    width = len(headers)
    shortest = min(map(len, rows), default=0) if separator == "," else math.inf
    for index, row in enumerate(rows):
        # Empty cells at the end are harmless only if every row has them.
        if len(row) > width and (len(row) > shortest or not all(map(is_gap, row[width:]))):
            raise InputError(
                f"{source}, row {numbers[index]}, column {width + 1}: the row has {len(row)} "
                f"cells and the table {width} columns. A comma within a number, as in 1,234, is "
                "ambiguous: remove it, or separate the columns with semicolons"
            )
        if len(row) != width:
            rows[index] = [*row, *[""] * width][:width]
    if header_row > 1:
        notes = [*notes, f"table begins at row {header_row}"]
    columns = [np.array([row[i] for row in rows], object) for i in range(width)]
    return Cells(source, headers, header_row, columns, np.array(numbers), notes, separator)


def _splitter(separator: str, vocabulary: Vocabulary) -> Callable[[str], Row]:
    def split(line: str) -> Row:
        if not vocabulary.positional:  # numpy.savetxt puts its header in a comment
            line = re.sub(r"^\s*#+ ?(?=\s*\w)", "", line)
        elif line.lstrip().startswith("#"):
            return []
        if separator == " ":
            return line.split() if vocabulary.positional else vocabulary.split_words(line)
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])

    return split


def _find_header(lines: list[str], source: str, vocabulary: Vocabulary) -> tuple[str, int]:
    head = [line[:10_000] for line in lines[:_HEADER_SEARCH]]
    # Prose in a title or comment splits into words that pass for headers, so spaces come last.
    for commented in (False, True):
        shown = [line if commented or not re.match(r"\s*#+\s*\w", line) else "" for line in head]
        found = {s: _locate(map(_splitter(s, vocabulary), shown), vocabulary) for s in _SEPARATORS}
        separator = max(found, key=lambda s: found[s][0])
        delimited = max((s for s in found if s != " "), key=lambda s: found[s][0])
        if found[delimited][0] and delimited in head[found[delimited][1]].strip():
            separator = delimited
        if vocabulary.positional:
            separator = _headerless_separator(found, head, len(vocabulary.positional)) or separator
        if found[separator][0]:
            return separator, found[separator][1]
    raise _no_table(source, vocabulary)


def _headerless_separator(
    found: dict[str, tuple[int, int]], lines: list[str], named: int
) -> str | None:
    """Commas come last, since they may be decimal marks."""
    for separator in "\t;| ":
        if found[separator][0] and separator in lines[found[separator][1]].strip():
            return None if separator == " " and ", " in lines[found[" "][1]] else separator
    return "\t" if named == 1 and found["\t"][0] else None


def _from_text(data: bytes, source: str, vocabulary: Vocabulary, encoding: str | None) -> Cells:
    text, encoding = _text.decode(data, source, encoding)
    _check_size(source, n_rows=text.count("\n") - _HEADER_SEARCH)
    lines = text.split("\n")
    separator, start = _find_header(lines, source, vocabulary)
    rows, numbers = [_splitter(separator, vocabulary)(lines[start])], [start + 1]
    body, comments = lines[start + 1 :], 0
    if separator == " ":
        body = [line.partition(" #")[0].replace("\t", " ").strip() for line in body]
    for index, line in enumerate(body):
        # A label such as #12 starts a row of data, not a comment.
        if "#" in line and re.match(r"\s*#(?!\d|N/A|NV|[A-Z/0]+[!?])", line):
            body[index], comments = "", comments + 1
    reader = csv.reader(
        (f"{line}\n" for line in body), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            if any(row):
                rows.append(row)
                numbers.append(start + 1 + reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{source}, after row {numbers[-1]}: {error}. Check the quotation marks"
        ) from None
    for number, cells in zip(numbers, rows, strict=True):
        if separator == " " and len(cells) != len(rows[0]):
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells, but row {numbers[0]} has "
                f"{len(rows[0])}. Between spaces, write NA for a gap and no space within a cell"
            )
    notes = [f"{encoding} text", f"columns separated by {_SEPARATORS[separator]}"]
    notes += [f"{comments} comment lines within the table"] if comments else []
    return _assemble(source, rows, numbers, vocabulary, notes, separator)


def _from_workbook(path: Path, vocabulary: Vocabulary, sheet: str | None) -> Cells:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(str(path), n_bytes=sum(part.file_size for part in archive.filelist))
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [_checks.choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a readable workbook ({error}): save it as xlsx") from None
    found = {name: _locate(rows[:_HEADER_SEARCH], vocabulary) for name, rows in sheets.items()}
    best = max((score for score, _ in found.values()), default=0)
    usable = [name for name, (score, _) in found.items() if score >= min(max(best, 1), 2)]
    if not usable:
        raise _no_table(str(path), vocabulary)
    if len(usable) > 1:
        raise InputError(f"{path} has tables on sheets {usable}: choose with --sheet (sheet=)")
    rows, start = sheets[usable[0]], found[usable[0]][1]
    kept = [i for i in range(start, len(rows)) if any(cell != "" for cell in rows[i])]
    notes = [f"sheet {usable[0]!r}"]
    return _assemble(str(path), [rows[i] for i in kept], [i + 1 for i in kept], vocabulary, notes)


def _from_frame(frame: pd.DataFrame, source: str) -> Cells:
    _check_size(source, n_rows=len(frame))
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, i].to_numpy(object, na_value=None) for i in range(frame.shape[1])]
    return Cells(source, list(map(str, frame.columns)), 0, columns, np.arange(len(frame)) + 1, [])


def read_cells(
    source: Any, vocabulary: Vocabulary, *, encoding: str | None, sheet: str | None
) -> Cells:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, source.attrs.get("source", "the DataFrame"))
    if not isinstance(source, str | Path):
        raise InputError(f"source must be a path, a DataFrame or a Dataset, got {type(source)}")
    path = Path(source).expanduser()
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is not a file: check the path")
    _check_size(str(path), n_bytes=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    _check_size(str(path), n_bytes=len(data))
    if data.startswith(_WORKBOOK_MARKS):
        return _from_workbook(path, vocabulary, sheet)
    return _from_text(data, str(path), vocabulary, encoding)
