"""Keeping a second run out of a store, with `flock` or without."""

import contextlib
import errno
import json
import os
import platform
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import psutil

from jaxactin._errors import InputError

_HEARTBEAT, _STALE = 10, 120
"""In seconds."""


def _taken_by_flock(file: IO[Any], path: Path) -> bool:
    """False where the file system has none. The system releases it however its process dies."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        if getattr(error, "errno", None) not in (errno.EAGAIN, errno.EACCES):
            return False
        raise InputError(
            f"another run is writing {path}: wait for it, or choose another output"
        ) from None
    return True


def _lives(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - started) < 2 and process.status() != "zombie"
    except psutil.Error:
        return False


def _refuse_if_owned(note: Path, path: Path, has_flock: bool) -> None:
    """A note serves where `flock` is missing, or does not reach from one machine to another."""
    try:
        owner, silence = json.loads(note.read_text()), time.time() - note.stat().st_mtime
        host, pid, started = owner["host"], owner["pid"], owner["started"]
    except (OSError, ValueError, KeyError, TypeError):
        return
    if (not has_flock and _lives(pid, started)) if host == platform.node() else silence < _STALE:
        raise InputError(
            f"another run is writing {path}, as process {pid} on {host}: wait for it, or choose "
            f"another output. If it has died, wait {_STALE} s or remove {note}"
        )


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    note, stop = path.with_name(f".{path.name}.writer"), threading.Event()
    this_process = {
        "host": platform.node(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }

    def beat() -> None:
        while not stop.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(note)

    with path.with_name(f".{path.name}.lock").open("a") as file:
        if note.exists() | (has_flock := _taken_by_flock(file, path)):
            _refuse_if_owned(note, path, has_flock)
            note.unlink(missing_ok=True)
        try:
            with note.open("x") as written:
                json.dump(this_process, written)
        except FileExistsError:
            raise InputError(f"another run has just begun writing {path}: wait for it") from None
        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            note.unlink(missing_ok=True)
