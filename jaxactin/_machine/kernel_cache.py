"""Compiled kernels, kept between processes in the user's cache folder.

JAX's own cache is left alone: it is switched on for a whole process, and would still have every
kernel traced. Any trouble with the folder or a file only means that a kernel is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import stat
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

FOLDER_VARIABLE = "JAXACTIN_CACHE"
MOST_BYTES = 2**27

_SUFFIX = ".kernel"
_FALSE_ALARM = b"Target machine feature +prefer-no-"
_stderr_lock = threading.Lock()


def _is_private(status: os.stat_result) -> bool:
    """A kernel is machine code, so one that somebody else could have written is never loaded."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """The user's own subfolder, so that several users can be given the same place."""
    setting = os.environ.get(FOLDER_VARIABLE, "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    try:
        parent = Path(setting or platformdirs.user_cache_dir("jaxactin")).expanduser()
        own = parent / f"kernels-{os.getuid() if hasattr(os, 'getuid') else 'user'}"
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        return own if _is_private(own.stat()) else None
    except (OSError, RuntimeError):
        return None


def _processor() -> str:
    """A cluster's nodes share a home folder, but not always an instruction set."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = "".join(iter(lines.readline, "\n")).splitlines()
        return str([line for line in first if line.startswith(("model", "flags", "Feat", "CPU "))])
    return platform.node()


@functools.cache
def _environment() -> str:
    package = Path(__file__).parents[1]
    sources = sorted([*package.glob("kernels/**/*.py"), *package.glob("theory/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = sys.version, jax.__version__, jax.lib.__version__, np.__version__
    return repr((digest, versions, platform.machine(), _processor(), os.environ.get("XLA_FLAGS")))


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """XLA takes two of its own tuning flags for missing instructions, and warns of SIGILL.

    It writes to the descriptor itself. Whatever else arrives there meanwhile is passed on.
    """
    with _stderr_lock, tempfile.TemporaryFile() as caught:
        original = os.dup(2)
        try:
            os.dup2(caught.fileno(), 2)
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            caught.seek(0)
            os.write(2, b"".join(line for line in caught if _FALSE_ALARM not in line))


def _load(path: Path, device: Any) -> Any:
    with path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
        content = zlib.decompress(file.read())  # which verifies a checksum
    code, arguments, results = pickle.loads(content)
    with _without_false_alarms():
        kernel = serialize_executable.deserialize_and_load(
            code, arguments, results, device.client, [device]
        )
    with contextlib.suppress(OSError):
        os.utime(path)
    return kernel


def _store(path: Path, kernel: Any) -> None:
    content = zlib.compress(pickle.dumps(serialize_executable.serialize(kernel)), 1)
    scratch = path.with_name(secrets.token_hex(8) + _SUFFIX)
    try:
        scratch.touch(0o600)
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    kept = 0
    files = [(other.stat(), other) for other in path.parent.glob("*" + _SUFFIX)]
    for status, other in sorted(files, key=lambda file: -file[0].st_mtime):
        kept += status.st_size
        if kept > MOST_BYTES:
            other.unlink(missing_ok=True)


def kept(name: str, device: Any, compile_it: Callable[[], Any]) -> Any:
    """The kernel of this name, from an earlier process if one has compiled it."""
    if (place := folder()) is None:
        return compile_it()
    client = device.client
    identity = name, _environment(), device.id, device.device_kind, client.platform_version
    path = place / (hashlib.sha256(repr(identity).encode()).hexdigest()[:40] + _SUFFIX)
    with contextlib.suppress(Exception):
        return _load(path, device)
    kernel = compile_it()
    with contextlib.suppress(Exception):
        _store(path, kernel)
    return kernel
