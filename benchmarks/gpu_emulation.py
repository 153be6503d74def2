"""Run each program's H100 code on this CPU: `python -m benchmarks.gpu_emulation [CASE ...]`.

It must give the CPU form's filaments, whichever way round the threads run. As a control, it must
not once one instruction is altered. Needs what `make gpu-check` installs, and a C compiler.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxactin as ja
from benchmarks import gpu_check
from benchmarks.emulator.program import OPTIMIZED, Alteration, Program
from jaxactin._machine import compiling, devices, limits

LANES = 32
_COOPERATIVE, _WASHOUT = ja.Model(rho_c=1e-2, omega_r_tip=1), ja.Protocol([(0, 2), (150, 0)])
CASES: dict[str, dict[str, Any]] = {
    "small": {"model": ja.Model(), "concentration": 0.2, "times": 60},
    # At this width, XLA gives the slots of the cleavages a launch of their own.
    "wider": {"model": _COOPERATIVE, "times": [2, 4], "method": "exact", "n_filaments": 256},
    "leap": {"model": _COOPERATIVE, "times": np.linspace(10, 300, 30)},
    "lengths": {"model": _COOPERATIVE, "times": [30, 100, 300], "observables": ["length"]},
    "washout": {"model": _COOPERATIVE, "concentration": _WASHOUT, "times": 220},
    "mixed": {
        "model": _COOPERATIVE,
        "concentration": _WASHOUT,
        "times": [5, 30, 151, 160, 200, 300],
        "per_filament": {"omega_c": np.linspace(0.1, 0.6, LANES)},
        "islands": True,
    },
    "phases": {
        "model": _COOPERATIVE,
        "concentration": ja.Protocol([(0, 2), (150, 0, {"omega_c": 0.1, "omega_off_adp": 9})]),
        "times": [100, 160, 220],
    },
    "buffer": {
        "model": ja.Model(omega_r=0.05, omega_r_tip=1, k_bind=3, omega_unbind=0.2),
        "concentration": ja.Protocol([(0, 1), (20, 0.1, {"phosphate": 2000, "binder": 0.05})]),
        "times": [10, 30, 60],
    },
    "fronts": {"model": ja.Model(rho_c=1e-5), "times": [500, 1000, 1500], "method": "fronts"},
    "pool": {
        "model": _COOPERATIVE,
        "concentration": ja.ClosedPool(2, 0.004, adp_fraction=0.1, exchange_rate=0, n_pilot=LANES),
        "times": [10, 20, 30],
    },
    "pool-leap": {
        "model": _COOPERATIVE,
        "concentration": ja.ClosedPool(4, 0.001, n_pilot=LANES),
        "times": [50, 100, 150],
    },
}


def _with_one_altered(texts: list[str]) -> list[str]:
    """Turn an exclusive or into an or, in the kernel that draws the most random numbers."""
    chosen = max(texts, key=lambda text: text.count("xor.b64"))
    return [text.replace("xor.b64", "or.b64", 1) if text is chosen else text for text in texts]


def _as_kernel(program: Program) -> Callable[..., Any]:
    def kernel(state: Any, *others: Any) -> Any:
        *parts, status = program(jax.tree.leaves((state, others)))
        leaves, tree = jax.tree.flatten(state)
        pairs = zip(parts, leaves, strict=True)
        arrays = [new.view(old.dtype).reshape(old.shape) for new, old in pairs]
        return jax.tree.unflatten(tree, arrays), status.view(np.float64)

    return kernel


@contextlib.contextmanager
def emulated(root: Path, alteration: Alteration, *, backwards: bool) -> Iterator[set[str]]:
    """Within this, every kernel is the H100's. It yields the names of those that are asked for."""
    kernels, names = dict[Path, Future[Any]](), set[str]()

    def request(program: Any, shapes: Any, _: jax.Device, arguments: Any) -> Future[Any]:
        names.add(program.__name__)
        folder = root / f"{program.__name__}-{hashlib.sha256(repr(shapes).encode()).hexdigest()}"
        if not folder.exists():
            card = gpu_check.sharding_of(gpu_check.CARDS["h100"])
            lowered = compiling.lowered(program, shapes, "gpu", card, arguments)
            (folder / OPTIMIZED).write_text(str(gpu_check.compiled(lowered, folder).as_text()))
        if folder not in kernels:
            emulation, kernels[folder] = Program(folder, alteration), Future()
            emulation.machine.runs_backwards = backwards
            kernels[folder].set_result(_as_kernel(emulation))
        return kernels[folder]

    with (
        mock.patch.object(compiling, "request", request),
        mock.patch.dict(os.environ, {devices.FORM_VARIABLE: "gpu"}),
    ):
        yield names


class Differences(NamedTuple):
    """How many filaments are not those of the CPU form."""

    forwards: int
    backwards: int
    altered: int
    programs: list[str]

    @property
    def passes(self) -> bool:
        return not self.forwards and not self.backwards and self.altered > 0


def compare(name: str) -> Differences:
    case: Any = {"n_filaments": LANES, "threads": 1, "progress": False} | CASES[name]
    expected, counts = ja.simulate(**case), []
    with tempfile.TemporaryDirectory() as root:
        for alteration, backwards in ((list, False), (list, True), (_with_one_altered, False)):
            with emulated(Path(root), alteration, backwards=backwards) as programs:  # type: ignore[arg-type]
                run = ja.simulate(**case)
            is_same = np.ones(case["n_filaments"], bool)
            for variable in (v for v in expected if "filament" in expected[v].dims):
                pairs = zip(run[variable].values, expected[variable].values, strict=True)
                is_same &= [np.array_equal(*pair) for pair in pairs]
            counts.append(int((~is_same).sum()))
    return Differences(counts[0], counts[1], counts[2], sorted(programs))


def main() -> int:
    names, passed = sys.argv[1:] or list(CASES), True
    print("| Case | Programs | Filaments that differ | Backwards | With the control | |")
    print("|---" * 6 + "|")
    with gpu_check.compilers(limits.cores()) as processes:
        for name, found in zip(names, processes.map(compare, names), strict=True):
            passed &= found.passes
            cells = name, ", ".join(found.programs), *found[:3], "ok" if found.passes else "FAILS"
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
