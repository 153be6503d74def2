"""Compiled kernels, kept between processes in the user's cache folder.

JAX's own cache is left alone: it is switched on for a whole process, and would still have every
kernel traced. Any trouble with the folder or a file only means that a kernel is compiled again.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import platform
import secrets
import stat
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxactin._machine import moving

FOLDER_VARIABLE = "JAXACTIN_CACHE"
MOST_BYTES = 2**27

_SUFFIX = ".kernel"
_PROCESSOR_FILE = Path("/proc/cpuinfo")
_PACKING = (
    "_run/device_kernels.py",
    "_run/batch.py",
    "_machine/compiling.py",
    "_machine/kernel_cache.py",
)
"""Beside the kernels themselves, these decide how a kernel reads its arguments."""
_IRRELEVANT_SETTINGS = ("log", "cache", "x64", "promotion", "platform", "default_device")
"""Any other of JAX's settings may change the code, so it is part of a kernel's name."""
_LOG_LEVELS = {"DEBUG": 0, "INFO": 0, "WARNING": 1, "ERROR": 2, "CRITICAL": 3}
_log_lock = threading.Lock()
_for_other_devices: dict[str, bytes] = {}
"""By file name, on a machine with several devices. They share kernels even without a folder."""
_compilation = threading.local()


def _note_a_hit_in_the_jax_cache(event: str, **_: object) -> None:
    """JAX reports the hit in the thread that asked for the compilation."""
    if event == "/jax/compilation_cache/cache_hits":
        _compilation.is_from_jax_cache = True


jax.monitoring.register_event_listener(_note_a_hit_in_the_jax_cache)


def _is_private(path: Path, status: os.stat_result) -> bool:
    """A kernel is machine code, so one that somebody else could have written is never loaded."""
    if not hasattr(os, "getuid"):
        # Python shows no owner on Windows, which keeps other users out of one's profile alone.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Return the user's own subfolder, so that several users can be given the same place."""
    setting = os.environ.get(FOLDER_VARIABLE, "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    try:
        parent = Path(setting or platformdirs.user_cache_dir("jaxactin")).expanduser()
        private = parent / f"kernels-{os.getuid() if hasattr(os, 'getuid') else 'user'}"
        private.mkdir(mode=0o700, parents=True, exist_ok=True)
        return private if _is_private(private, private.stat()) else None
    except (OSError, RuntimeError):
        return None


def _processor() -> str:
    """A cluster's nodes share a home folder, but not always an instruction set."""
    with contextlib.suppress(OSError), _PROCESSOR_FILE.open() as lines:
        first = itertools.takewhile(str.strip, lines)  # A blank line ends each core's entry.
        return str([line for line in first if line.startswith(("model", "flags", "Feat", "CPU "))])
    return platform.node()


@functools.cache
def _environment() -> str:
    package = Path(__file__).parents[1]
    sources = sorted([*package.glob("kernels/**/*.py"), *package.glob("theory/*.py")])
    sources += [package / name for name in _PACKING]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = sys.version, jax.__version__, jax.lib.__version__, np.__version__
    return repr((digest, versions, platform.machine(), _processor(), os.environ.get("XLA_FLAGS")))


def _settings() -> list[tuple[str, str]]:
    """Return JAX's settings, such as jax_disable_most_optimizations. Users may change them."""
    return [
        (name, str(value))
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IRRELEVANT_SETTINGS)
    ]


@contextlib.contextmanager
def _without_xla_messages() -> Iterator[None]:
    """Keep XLA from logging anything but a crash, and then restore the level that JAX has set.

    For a processor with AVX-512, XLA lists two tuning flags among the instruction sets that the
    code needs. Its loader then misses them, and warns of SIGILL. A kernel's name already ties it to
    the same processor. If a version of JAX lacks this switch, the kernel is compiled again.
    """
    from jaxlib import utils

    usual = _LOG_LEVELS.get(jax.config.values["jax_logging_level"])
    usual = int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")) if usual is None else usual
    with _log_lock:
        utils.absl_set_min_log_level(_LOG_LEVELS["CRITICAL"])
        try:
            yield
        finally:
            utils.absl_set_min_log_level(usual)


def _loaded(content: bytes, device: jax.Device) -> Compiled:
    with _without_xla_messages() if b"+prefer-no-" in content else contextlib.nullcontext():
        return moving.loaded(*pickle.loads(content), device)  # type: ignore[call-arg]


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        if not _is_private(path, os.fstat(file.fileno())):
            raise PermissionError(path)
        content = zlib.decompress(file.read())  # which verifies a checksum
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def _store(path: Path, content: bytes) -> None:
    scratch = path.with_name(secrets.token_hex(8) + _SUFFIX)
    try:
        scratch.touch(0o600)
        scratch.write_bytes(zlib.compress(content, 1))
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    kept = 0
    files = [(other.stat(), other) for other in path.parent.glob("*" + _SUFFIX)]
    for status, other in sorted(files, key=lambda file: -file[0].st_mtime):
        kept += status.st_size
        if kept > MOST_BYTES:
            other.unlink(missing_ok=True)


def _file_name(name: str, device: jax.Device) -> str:
    identity = name, _environment(), _settings(), device.device_kind, device.client.platform_version
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:40] + _SUFFIX


def has(name: str, device: jax.Device) -> bool:
    return (place := folder()) is not None and (place / _file_name(name, device)).exists()


def kept(name: str, device: jax.Device, compile_it: Callable[[], Compiled]) -> Compiled:
    """Return the kernel of this name, which an earlier process or a like device may have made."""
    place, file_name = folder(), _file_name(name, device)
    with contextlib.suppress(Exception):
        if file_name in _for_other_devices:
            return _loaded(_for_other_devices[file_name], device)
        if place is not None:
            return _loaded(_read(place / file_name), device)
    _compilation.is_from_jax_cache = False
    kernel, has_twins = compile_it(), device.client.local_device_count() > 1
    if _compilation.is_from_jax_cache:
        # XLA would serialize this kernel without its machine code, and the copy could never run.
        return kernel
    with contextlib.suppress(Exception):
        if has_twins or place is not None:
            content = pickle.dumps((serialize_executable.serialize(kernel), device.id))
            _for_other_devices.update({file_name: content} if has_twins else {})
        if place is not None:
            _store(place / file_name, content)
    return kernel
