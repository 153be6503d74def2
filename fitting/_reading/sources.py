"""From whatever users pass as a source to its cells."""

import glob
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from fitting._reading import rows, workbook
from fitting._reading.cells import MOST_BYTES, Cells, check_size
from fitting._reading.delimited import from_text
from fitting._reading.formats import refuse_if_unread
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import Line
from fitting._reading.options import ReadingOptions
from jaxactin import InputError

_OneSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray
Source: TypeAlias = _OneSource | Sequence[_OneSource]
"""What the readers read. A path may be a pattern, such as traces/*.csv."""


def _matches(pattern: Path) -> list[Path]:
    """Brackets are part of a name, as in "run [3]", wherever a folder or a file has that name."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = os.path.relpath(pattern, folder)
    literal = glob.glob(rest.replace("[", "[[]"), root_dir=folder)  # noqa: PTH207
    return [folder / name for name in sorted(literal or glob.glob(rest, root_dir=folder))]  # noqa: PTH207


def expanded(source: Source, *, repeats: bool = False) -> list[Any]:
    """List the sources, given one, a list of them, or a pattern such as traces/*.csv."""
    sources: list[Any] = []
    for one in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(one, str | os.PathLike):
            sources.append(one)
            continue
        path = Path(os.fsdecode(one)).expanduser()
        sources += [path] if os.path.lexists(path) else _matches(path) or [path]
    paths = pd.Index([os.path.realpath(one) for one in sources if isinstance(one, Path)])
    for path in paths[paths.duplicated() & (not repeats)]:
        raise InputError(f"{path} is given twice, which would count it twice: give it once")
    if not sources:
        raise InputError("source is an empty list: give at least one file")
    return sources


def checksum(source: Any, *values: NDArray[Any]) -> dict[str, str]:
    """Return the SHA-256 of a file, by its path. Anything else goes by the values read from it."""
    if isinstance(source, Path) and source.is_file():
        with source.open("rb") as file:
            return {str(source): hashlib.file_digest(file, "sha256").hexdigest()}
    name = source if isinstance(source, Path) else f"a {type(source).__name__}"
    digest = hashlib.sha256(b"".join(np.asarray(part, float).tobytes() for part in values))
    return {f"the values read from {name} ({digest.hexdigest()[:6]})": digest.hexdigest()}


def _column(series: "pd.Series[Any]") -> Any:
    if series.dtype.kind == "m":
        return np.array([None if pd.isna(cell) else cell for cell in series], object)
    if series.dtype.kind in "iuf" and not hasattr(series.dtype, "units"):
        return series.to_numpy(float, na_value=np.nan)
    return np.array([None if cell is pd.NA or cell is pd.NaT else cell for cell in series], object)


def _from_frame(frame: pd.DataFrame) -> Cells:
    source, units = frame.attrs.get("source", "the DataFrame"), frame.attrs.get("units")
    check_size(source, n_rows=len(frame))
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
    # That is what pandas calls a column without a header.
    headers, *others = ([re.sub(r"^Unnamed: \d+.*", "", str(h)) for h in row] for row in levels)
    if isinstance(units, dict):
        others.append([f"({units[h]})" if units.get(h) else "" for h in headers])
    columns = [_column(frame.iloc[:, i]) for i in range(frame.shape[1])]
    lines = [Line(0, row) for row in others]
    return Cells(source, headers, columns, np.arange(len(frame)) + 1, other_headers=lines)


def _from_file(path: Path, vocabulary: Vocabulary, options: ReadingOptions) -> Cells:
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is not a file: check the path")
    check_size(str(path), n_bytes=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    check_size(str(path), n_bytes=len(data))
    refuse_if_unread(path, data)
    read = workbook.from_workbook if data.startswith(workbook.MARKS) else from_text
    return read(data, str(path), vocabulary, options)


def read_cells(source: Source, vocabulary: Vocabulary, options: ReadingOptions) -> Cells:
    if isinstance(source, pd.DataFrame):
        if options.rows:
            raise InputError("row numbers are for files: select from a DataFrame yourself")
        cells, unheeded = _from_frame(source), ["encoding", "sheet"]
    elif isinstance(source, Path):
        cells = _from_file(source, vocabulary, options)
        unheeded = ["sheet" if cells.separator else "encoding"]
    else:
        raise InputError(f"source must be a path, a DataFrame or a Dataset, got {type(source)}")
    for header, value in options.group.items():
        rows.keep_group(cells, header, value)
    for name in (name for name in unheeded if getattr(options, name) is not None):
        cells.warnings.append(f"The {name} that is given does not apply to {cells.source}.")
    return cells
