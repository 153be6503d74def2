"""Writing a file whole or not at all, and refusing a bad path before any work."""

import contextlib
import errno
import hashlib
import os
import platform
import secrets
import signal
import stat
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxactin._arguments.checks import InputError, choice

PathLike = str | os.PathLike[str]

_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def check_place(path: PathLike) -> tuple[Path, os.stat_result | None]:
    """Return where a path leads, and the regular file or the folder that is there, if any."""
    path, status = Path(path).expanduser(), None
    try:
        status = path.stat()
    except ValueError as error:
        raise InputError(f"{path!r} is no usable name ({error}): choose another") from None
    except OSError as error:
        if error.errno != errno.ENOENT:
            raise InputError(
                f"{path} cannot be written ({error.strerror}): choose another"
            ) from None
        if path.is_symlink():
            raise InputError(
                f"{path} is a link to {path.readlink()}, which does not exist: remove the link, or "
                "choose another name"
            ) from None
    if status and not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        raise InputError(f"{path} is a pipe or a device: give the name of a regular file")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist: create it first")
    target = path.resolve()
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"the folder {target.parent} is not writable: choose another")
    return target, status


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Called before the work as well, so that none is wasted."""
    target, status = check_place(path)
    if status and stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder: give the name of a file")
    if status and not overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --force (overwrite=True)")
    try:  # which shows what permissions do not, such as a read-only or full file system
        (probe := _scratch_for(target)).touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"nothing can be written in {target.parent} ({error.strerror}): choose another folder"
        ) from None
    return target


def _identity(path: Path) -> Any:
    """Return what is the same for all names of one file, hard links included."""
    with contextlib.suppress(OSError):
        status = path.stat()
        if status.st_ino:  # Some network drives give 0 for every file.
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def check_distinct(inputs: Iterable[PathLike], outputs: Iterable[PathLike | None]) -> None:
    """No output may replace an input or another output, or lie within a store that is one."""
    taken = {_identity(Path(path).expanduser()): f"the input {path}" for path in inputs}
    for output in filter(None, outputs):
        path = check_place(output)[0]
        for clash in filter(None, (taken.get(_identity(place)) for place in (path, *path.parents))):
            raise InputError(f"{output} would replace {clash}: choose another name")
        taken[_identity(path)] = f"the output {output}"


def check_figure_path(path: PathLike, *, overwrite: bool) -> Path:
    choice("figure format", Path(path).suffix.lower(), _FIGURE_FORMATS)
    return check_writable(path, overwrite=overwrite)


def _prefix(target: Path) -> str:
    return f".partial-{hashlib.sha256(os.fsencode(platform.node() + target.name)).hexdigest()[:8]}-"


def _scratch_for(target: Path) -> Path:
    return target.with_name(f"{_prefix(target)}{os.getpid()}-{secrets.token_hex(4)}")


def _remove_leftovers(target: Path) -> None:
    """Remove what an earlier attempt at this file left, if its process here was killed."""
    import psutil

    with contextlib.suppress(OSError, ValueError):
        for other in target.parent.glob(_prefix(target) + "*"):
            if not psutil.pid_exists(int(other.name.split("-")[2])):
                other.unlink()


@contextlib.contextmanager
def _ending_afterwards() -> Iterator[None]:
    """A signal that would end the process waits until this is done."""
    is_main = threading.current_thread() is threading.main_thread()
    held, caught = [s for s in _ENDINGS if is_main and signal.getsignal(s) == signal.SIG_DFL], []
    for number in held:
        signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for number in held:
            signal.signal(number, signal.SIG_DFL)
        for ending in caught:
            signal.raise_signal(ending)


def replace_with(target: Path, content: bytes | memoryview) -> None:
    """A file that was there keeps its permissions, and stays whole if anything fails."""
    old = target.stat() if target.exists() else None
    scratch, mode = _scratch_for(target), 0o600 if old else 0o666
    with _ending_afterwards():
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(scratch, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
                is_same_group = scratch.stat().st_gid == old.st_gid
                with contextlib.suppress(OSError):  # some file systems have no permissions
                    scratch.chmod(stat.S_IMODE(old.st_mode) & (0o777 if is_same_group else 0o707))
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_whole(path: PathLike, content: bytes | memoryview, *, overwrite: bool) -> None:
    target = check_writable(path, overwrite=overwrite)
    _remove_leftovers(target)
    try:
        replace_with(target, content)
    except OSError as error:
        raise OSError(
            error.errno,
            f"{path} could not be written ({error.strerror}), and nothing there has changed: "
            "make room, or save elsewhere",
        ) from None
