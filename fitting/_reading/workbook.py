"""Tables in spreadsheets."""

import io
import re
import zipfile
import zlib

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from fitting._reading.cells import Cells, assemble, check_size, listed
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import HEADER_SEARCH, Line, filled, locate, no_table
from jaxactin import InputError
from jaxactin._internal import checks

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(
    rb"""<((?:\w+:)?c) [^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>.*?</\1>""", re.DOTALL
)
_ROOMY = 2_000_000
"""Cells, most of them empty, that a sheet may always span."""
_WIDEST_GAPS = 200, 2000


def _end_of_bulk(places: list[int], widest_gap: int) -> int:
    used = np.unique([0, *places])
    gaps = np.flatnonzero(np.diff(used) > widest_gap)
    return int(used[gaps[0] if gaps.size else -1])


def _without_far_cells(sheet: bytes, source: str, far: list[str]) -> bytes:
    """The reader fills the whole rectangle up to the last cell, which can take gigabytes."""
    places = [match.group(2, 3) for match in _FILLED_CELL.finditer(sheet)]
    numbers = {
        name: sum((letter - 64) * 26**i for i, letter in enumerate(reversed(name)))
        for name in {name for name, _ in places}
    }
    axes, most = [list(numbers.values()), [int(row) for _, row in places]], 20 * len(places)
    if not places or max(axes[0]) * max(axes[1]) <= max(_ROOMY, most):
        return sheet
    width, height = map(_end_of_bulk, axes, _WIDEST_GAPS)
    if width * height > max(_ROOMY, most):
        raise InputError(f"{source} has cells scattered over a huge sheet: export the table as CSV")

    def kept(cell: re.Match[bytes]) -> bytes:
        if numbers[cell[2]] <= width and int(cell[3]) <= height:
            return cell[0]
        far.append((cell[2] + cell[3]).decode())
        return b""

    return re.sub(rb"<(\w+:)?dimension [^>]*/>", b"", _FILLED_CELL.sub(kept, sheet))


def _trimmed(data: bytes, source: str, far: list[str]) -> io.BytesIO:
    if not data.startswith(MARKS[0]):
        return io.BytesIO(data)
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(copy := io.BytesIO(), "w") as new,
    ):
        check_size(source, n_bytes=sum(part.file_size for part in old.filelist))
        for name in dict.fromkeys(old.namelist()):
            is_sheet = re.fullmatch(r"xl/worksheets/[^/]*\.xml", name)
            part = old.read(name)
            new.writestr(name, _without_far_cells(part, source, far) if is_sheet else part)
    return io.BytesIO(copy.getvalue() if far else data)


def from_workbook(data: bytes, source: str, vocabulary: Vocabulary, sheet: str | None) -> Cells:
    far: list[str] = []
    try:
        book = CalamineWorkbook.from_filelike(_trimmed(data, source, far))
        names = [checks.choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{source} is not a readable workbook ({error}): save it as xlsx"
        ) from None
    heads = {
        name: [Line(n, row) for n, row in enumerate(rows[:HEADER_SEARCH], 1) if filled(row)]
        for name, rows in sheets.items()
    }
    found = {name: layout for name, head in heads.items() if (layout := locate(head, vocabulary))}
    scores = {name: (x.quality[0], min(x.quality[2], 2)) for name, x in found.items()}
    usable = [name for name, score in scores.items() if score == max(scores.values())]
    if not usable:
        raise no_table(source, vocabulary)
    if len(usable) > 1:
        raise InputError(f"{source} has tables on sheets {usable}: choose with --sheet (sheet=)")
    (name,), layout = usable, found[usable[0]]
    cells = Cells(source, [], [], np.zeros(0, np.int64), notes=[f"sheet {name!r}"])
    if far:
        cells.warnings.append(f"Cells far from all others are not used: {listed(far)}.")
    if others := [n for n in found if n != name and found[n].quality[0]]:
        cells.warnings.append(f"These sheets hold numbers too, and are not used: {others}.")
    body = enumerate(sheets[name][layout.first - 1 :], layout.first)
    return assemble(cells, layout, heads[name], body, vocabulary)
