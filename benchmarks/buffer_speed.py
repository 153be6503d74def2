"""Time each feature of a buffer beside buffers.c: `python -m benchmarks.buffer_speed`."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import jaxactin as ja
from benchmarks import peers

_FILAMENTS, _C_FILAMENTS, _REPEATS = 1024, 128, 3
_RELEASE = {"omega_r": 0.0068, "omega_r_tip": 1.8}


def _washout(table: dict[str, float], **rates: float) -> tuple[ja.Model, ja.Protocol]:
    return ja.Model(**_RELEASE | rates), ja.Protocol([(0, 1.5), (300, 0, table)])


def _growth(binder: float, **rates: float) -> tuple[ja.Model, ja.Protocol]:
    return ja.Model(**_RELEASE | rates), ja.Protocol([(0, 1, {"binder": binder})])


CASES = {
    "An off-rate that changes in the wash": _washout({"omega_off_adp": 9}),
    "Cleavage and release that change": _washout({"omega_c": 0.1, "omega_r": 0.02}),
    "A wash with 25 mM phosphate": _washout({"phosphate": 25_000}),
    "ADP monomers in 1.5 mM phosphate": (
        ja.Model(**_RELEASE),
        ja.Protocol([(0, 2, {"phosphate": 1500})], adp_fraction=1),
    ),
    "A capping protein": _growth(0.002, k_bind=3, omega_unbind=4e-4),
    "A formin": _growth(0.01, k_bind=29, omega_unbind=5e-4, bound_on_factor=0.5),
    "A depolymerase in the wash": _washout(
        {"binder": 1}, k_bind=2, omega_unbind=5, bound_off_factor=3
    ),
}


def _speed_up(program: Path, work: peers.Work, observables: Any) -> float:
    """Each takes its best of a few turns, and they alternate."""
    ours, theirs = [], []
    for seed in range(_REPEATS):
        started = time.perf_counter()
        ja.simulate(
            work.model,
            concentration=work.protocol,
            times=work.times,
            n_filaments=_FILAMENTS,
            observables=observables,
            threads=1,
            devices="cpu:0",
            progress=False,
        )
        ours.append((time.perf_counter() - started) / _FILAMENTS)
        theirs.append(peers.buffers(program, work, _C_FILAMENTS, seed)[0])
    return min(theirs) / min(ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, help="another C program with the same arguments")
    print("| 900 s | One record | 180 records | 180 of the length alone |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        program = parser.parse_args().program or peers.compiled("buffers", Path(folder))
        for name, case in CASES.items():
            forms = (1, None), (180, None), (180, ["length"])
            ratios = (_speed_up(program, peers.Work(*case, 900, n), names) for n, names in forms)
            print(f"| {name} | {' | '.join(f'{ratio:.1f}×' for ratio in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
