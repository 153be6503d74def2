"""Formats that are not read, and what to export from them instead."""

import io
import zipfile
from pathlib import Path

from jaxactin import InputError

_PRISM = "a GraphPad Prism project", "its data table with File > Export, as text or CSV"
_TABLE = "the table as CSV"
_BY_START = {
    b"CPYA": ("an Origin project", "its worksheet with File > Export > ASCII"),
    b"CPYUA": ("an Origin project", "its worksheet with File > Export > ASCII"),
    b"PCFFGRA": _PRISM,
    b"MATLAB ": ("a MATLAB file", "the table with writetable"),
    b"$FL2": ("an SPSS file", _TABLE),
    b"PAR1": ("a Parquet file", f"{_TABLE}, or pass a DataFrame"),
    b"\x93NUMPY": ("a NumPy array", "it with numpy.savetxt, or pass a DataFrame"),
    b"%PDF": ("a PDF", _TABLE),
    b"{\\rtf": ("rich text", "it as plain text"),
    b"\x1f\x8b": ("compressed, or an R data file", f"{_TABLE}, uncompressed"),
    **dict.fromkeys(
        (b"II*\0", b"MM\0*", b"\x89PNG", b"\xff\xd8\xff"),
        ("an image", "the measurements from a tracker, as CSV"),
    ),
}
_BY_SUFFIX = {
    **dict.fromkeys((".pzfx", ".pzf", ".prism"), _PRISM),
    **dict.fromkeys((".xpt", ".sda", ".pda", ".skax"), ("a plate reader's own file", _TABLE)),
    **dict.fromkeys((".pxp", ".ibw"), ("an Igor file", "its waves as delimited text")),
    ".jmp": ("a JMP table", _TABLE),
    ".numbers": ("a Numbers document", "it to Excel or CSV"),
    ".json": ("JSON", _TABLE),
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def _by_content(data: bytes) -> tuple[str, str] | None:
    start = data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n\t").lower()
    if start.startswith((b"<?xml", b"<html", b"<!doctype", b"<graphpad")):
        if b"graphpadprism" in start:
            return _PRISM
        if b"<trackmate" in start or b"<tracks" in start:
            return "TrackMate's XML", "its table of spots as CSV"
        return "XML or HTML", _TABLE
    return next((described for mark, described in _BY_START.items() if data.startswith(mark)), None)


def _is_other_archive(data: bytes) -> bool:
    try:
        return _WORKBOOK_PARTS.isdisjoint(zipfile.ZipFile(io.BytesIO(data)).namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def refuse_if_unread(path: Path, data: bytes) -> None:
    described = _by_content(data) or _BY_SUFFIX.get(path.suffix.lower())
    if described is None and data.startswith(b"PK\x03\x04") and _is_other_archive(data):
        described = "an archive or a document that is no workbook", _TABLE
    if described is not None:
        raise InputError(
            f"{path} is {described[0]} ({path.suffix or 'no suffix'}), which is not read: "
            f"export {described[1]}"
        )
