"""Tables in spreadsheets."""

import io
import itertools
import re
import zipfile
import zlib

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from fitting._reading import rows, transposed
from fitting._reading.body import assemble
from fitting._reading.cells import Cells, check_size, listed, read_header
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import HEADER_SEARCH, Line, filled, locate, no_table
from fitting._reading.options import ReadingOptions
from jaxactin import InputError
from jaxactin._internal import checks

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(
    rb"""<((?:\w+:)?c) [^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>.*?</\1>""", re.DOTALL
)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v(?: [^>]*)?>([^<]+)<")
_OPEN_DOCUMENT_FORMULA = re.compile(
    rb"<table:table-cell [^>]*?table:formula=[^>]*?(?:/>|(?<!/)>.*?</table:table-cell>)", re.DOTALL
)
_UNCALCULATED = b"a formula that was never calculated"
_ROOMY = 2_000_000
"""Cells, most of them empty, that a sheet may always span."""
_WIDEST_GAPS = 200, 2000
"""A cell beyond so many empty columns or rows is taken for a stray one."""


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


def _error_as_text(cell: re.Match[bytes]) -> bytes:
    """The reader would take an error, or a formula without a result, for an empty cell."""
    opening, value = cell[0][: cell[0].index(b">")], _VALUE.search(cell[0])
    kind = re.search(rb"""\bt=["'](\w+)""", opening)
    if kind and kind[1] == b"e":
        text = value[1] if value else b"#ERROR!"
    elif (
        value is None
        and _FORMULA.search(cell[0])
        and not (kind and kind[1].lower().endswith(b"str"))
    ):
        text = _UNCALCULATED
    else:
        return cell[0]
    prefix, place = cell[1][:-1], cell[2] + cell[3]
    return b'<%bc r="%b" t="inlineStr"><%bis><%bt>%b</%bt></%bis></%bc>' % (
        *(prefix, place, prefix, prefix, text),
        *[prefix] * 3,
    )


def _open_document_error_as_text(cell: re.Match[bytes]) -> bytes:
    shown = re.search(rb"<text:p>([^<]*)<", cell[0])
    if b'value-type="error"' not in cell[0] and b"office:value-type=" in cell[0]:
        return cell[0]
    repeats = re.search(rb' table:number-columns-repeated="\d+"', cell[0])
    return (
        b'<table:table-cell office:value-type="string"%b><text:p>%b</text:p></table:table-cell>'
        % (repeats[0] if repeats else b"", shown[1] if shown else _UNCALCULATED)
    )


def _prepared(data: bytes, source: str, far: list[str]) -> io.BytesIO:
    """Return the workbook with its errors as text, and without the cells that it adds to `far`."""
    if not data.startswith(MARKS[0]):
        return io.BytesIO(data)
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(copy := io.BytesIO(), "w") as new,
    ):
        check_size(source, n_bytes=sum(part.file_size for part in old.filelist))
        for name in dict.fromkeys(old.namelist()):
            part = old.read(name)
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                part = _without_far_cells(part, source, far)
                if _FORMULA.search(part) or re.search(rb"""\bt=["']e["']""", part):
                    part = _FILLED_CELL.sub(_error_as_text, part)
            elif name == "content.xml":
                part = _OPEN_DOCUMENT_FORMULA.sub(_open_document_error_as_text, part)
            new.writestr(name, part)
    return io.BytesIO(copy.getvalue())


def _warn_of_hidden_errors(cells: Cells, data: bytes) -> None:
    is_binary = data.startswith(MARKS[1]) or b"xl/workbook.bin" in data
    gappy = [
        cells.title(position)
        for position, column in enumerate(cells.columns)
        if 0 < np.sum(column == "") < column.size
    ]
    if is_binary and gappy:
        cells.warnings.append(
            f"In this format a cell with an error, such as #DIV/0!, reads as a gap, and "
            f"{listed(gappy)} has gaps. Save it as xlsx to have errors named."
        )


def from_workbook(
    data: bytes, source: str, vocabulary: Vocabulary, options: ReadingOptions
) -> Cells:
    far, sheet = list[str](), options.sheet
    try:
        book = CalamineWorkbook.from_filelike(_prepared(data, source, far))
        names = [checks.choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(
                skip_empty_area=False
            )
            for name in names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{source} is not a readable workbook ({error}): save it as xlsx"
        ) from None
    longest = max(map(len, sheets.values()), default=0)
    sheets = {
        name: list(rows.only(options.rows, table + [[]] * (longest - len(table)), [], source))
        for name, table in sheets.items()
    }
    heads = {}
    for name, table in sheets.items():
        lines = (Line(number, row) for number, row in enumerate(table, 1) if filled(row))
        heads[name] = list(itertools.islice(lines, HEADER_SEARCH))
    layouts = {name: layout for name, head in heads.items() if (layout := locate(head, vocabulary))}
    clocks = {
        n: transposed.clock_row(head, layouts.get(n), vocabulary) for n, head in heads.items()
    }
    scores = {name: (x.quality[0], min(x.quality[2], 2)) for name, x in layouts.items()}
    scores |= {name: (True, 2) for name, clock in clocks.items() if clock}
    usable = [name for name, score in scores.items() if score == max(scores.values())]
    if not usable:
        raise no_table(source, vocabulary, (head[0] for head in heads.values() if head))
    if len(usable) > 1:
        raise InputError(f"{source} has tables on sheets {usable}: choose with --sheet (sheet=)")
    (name,) = usable
    cells = Cells(source, [], [], np.zeros(0, np.int64), notes=[f"sheet {name!r}"])
    if far:
        cells.warnings.append(f"Cells far from all others are not used: {listed(far)}.")
    if others := [other for other, score in scores.items() if other != name and score[0]]:
        cells.warnings.append(f"These sheets hold numbers too, and are not used: {others}.")
    if clock := clocks[name]:
        every = [Line(number, row) for number, row in enumerate(sheets[name], 1)]
        transposed.fill(cells, clock, every, vocabulary)
    else:
        layout = layouts[name]
        read_header(cells, layout, heads[name], vocabulary)
        assemble(
            cells, layout, enumerate(sheets[name][layout.first - 1 :], layout.first), vocabulary
        )
    _warn_of_hidden_errors(cells, data)
    return cells
