"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxactin._checks import InputError, choice

PathLike = str | os.PathLike[str]

_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Called before the work as well, so that none is wasted."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --force (overwrite=True)")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist: create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} is not writable: choose another")
    return path


def _identity(path: Path) -> Any:
    """The same for all names of one file, hard links included."""
    try:
        return path.stat().st_dev, path.stat().st_ino
    except OSError:
        return os.path.realpath(path)


def check_distinct(inputs: Iterable[PathLike], outputs: Iterable[PathLike | None]) -> None:
    """No output may replace an input or another output, or lie within a store that is one."""
    taken = {_identity(Path(path).expanduser()): f"the input {path}" for path in inputs}
    for output in filter(None, outputs):
        path = Path(os.path.realpath(Path(output).expanduser()))
        for clash in filter(None, (taken.get(_identity(place)) for place in (path, *path.parents))):
            raise InputError(f"{output} would replace {clash}: choose another name")
        taken[_identity(path)] = f"the output {output}"


def check_figure_path(path: PathLike, *, overwrite: bool) -> Path:
    choice("figure format", Path(path).suffix.lower(), _FIGURE_FORMATS)
    return check_writable(path, overwrite=overwrite)


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is written."""
    target = check_writable(path, overwrite=overwrite).resolve()
    scratch = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite=overwrite)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
