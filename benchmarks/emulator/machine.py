"""Some translated kernels, compiled, and the global memory that they work on."""

import ctypes
import hashlib
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.emulator.kernel import Kernel

ALIGNMENT = 256
_RUBBISH = 0xCD
"""Memory starts as this, so that a program which counts on zeros shows it."""
# PTX says itself where it wants a fused multiply-add.
_FLAGS = "-Og -w -march=native -ffp-contract=off -fwrapv -fno-strict-aliasing -shared -fPIC"


class Buffer(NamedTuple):
    start: int
    size: int


class Launch(NamedTuple):
    kernel: str
    n_blocks: int
    n_threads: int


def _compiled(kernels: Iterable[Kernel], folder: Path) -> ctypes.CDLL:
    source = Path(__file__).with_name("runtime.h").read_text()
    source += "".join(kernel.source for kernel in kernels)
    library = folder / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    if not library.exists():
        command = ["cc", *_FLAGS.split(), "-Wl,-Bsymbolic", "-x", "c", "-", "-lm", "-o", library]
        subprocess.run(command, input=source.encode(), check=True)  # type: ignore[arg-type]
    return ctypes.CDLL(str(library.resolve()))


class Machine:
    def __init__(self, texts: Iterable[str], folder: Path, n_bytes: int) -> None:
        kernels = [Kernel(text) for text in texts if ".entry" in text]
        self._kernels = {kernel.name: kernel for kernel in kernels}
        self._library = _compiled(kernels, folder)
        memory = np.full(n_bytes + ALIGNMENT, _RUBBISH, np.uint8)
        self._memory = memory[-memory.ctypes.data % ALIGNMENT :]
        self.runs_backwards = False

    def bytes_of(self, buffer: Buffer) -> NDArray[np.uint8]:
        return self._memory[buffer.start : buffer.start + buffer.size]

    def launch(self, launch: Launch, buffers: Sequence[Buffer]) -> None:
        kernel = self._kernels[launch.kernel]
        # Triton's kernels take two pointers more, which they never use.
        if not 0 <= (n_unused := len(kernel.parameters) - len(buffers)) <= 2:
            raise ValueError(f"{kernel.name} does not take {len(buffers)} buffers.")
        starts = [self._memory.ctypes.data + buffer.start for buffer in buffers]
        addresses = np.array(starts + [0] * n_unused, np.uint64)
        sizes = np.array([buffer.size for buffer in buffers], np.uint64)
        self._library.launch(
            self._library[f"kernel_{kernel.name}"],
            kernel.n_kept_registers,
            launch.n_blocks,
            kernel.blocks_per_cluster,
            launch.n_threads,
            addresses.ctypes,
            sizes.ctypes,
            len(buffers),
            self.runs_backwards,
        )
