"""Mixed batches, leaps and fits beside their baselines: `python -m benchmarks.batches [PART ...]`.

The baselines are gillespie.c and an earlier commit, which runs in turn with this one. This module
imports jaxactin only inside its functions, so that each process can be given either version.
"""

import argparse
import configparser
import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.processor import processor

ROOT = Path(__file__).resolve().parents[1]
TURNS = 7
POINTS, FILAMENTS_PER_POINT, POINTS_IN_C = 10_000, 8, 300


class Run(NamedTuple):
    method: str
    rates: dict[str, float]
    steps: list[tuple[float, float]]
    duration: float
    records: int
    n_filaments: int
    observables: list[str] | None = None
    """The baseline computes all of them."""
    has_births: bool = False


_STRONG = Run("leap", {"rho_c": 1e-4}, [(0, 1)], 2000, 1, 4096)
_FRONTS = Run("fronts", {"rho_c": 1e-6}, [(0, 1)], 20_000, 1, 16384)
_WASHOUT = Run(
    "leap", {"omega_r": 0.0068, "omega_r_tip": 1.8}, [(0, 1.5), (300, 0)], 900, 180, 1024
)
_BIRTHS = Run("leap", {}, [(0, 1)], 2000, 25, 1000, has_births=True)
RUNS = {
    "`Model()`, 1 µM, 300 s": Run("leap", {}, [(0, 1)], 300, 1, 8192),
    "ρ_c = 1e-4, 1 record": _STRONG,
    "ρ_c = 1e-4, 100 records": _STRONG._replace(records=100, n_filaments=1024),
    "ρ_c = 1e-4, 2,000 records": _STRONG._replace(records=2000, n_filaments=1024),
    "ρ_c = 1e-2, 1 record": Run("leap", {"rho_c": 1e-2}, [(0, 1)], 300, 1, 16384),
    "ρ_c = 1, 300 records": Run("leap", {}, [(0, 1)], 300, 300, 2048),
    "The washout": _WASHOUT,
    "0.12 µM": Run("leap", {}, [(0, 0.12)], 1000, 1, 8192),
    "`exact`": _STRONG._replace(method="exact", n_filaments=1024),
    "`fronts`, 1 record": _FRONTS,
    "`fronts`, 200 records": _FRONTS._replace(records=200, n_filaments=1024),
    "`length` alone, 2,000 records": _STRONG._replace(
        records=2000, n_filaments=1024, observables=["length"]
    ),
    "`length` alone, the washout": _WASHOUT._replace(observables=["length"]),
    "Caps and islands alone": _STRONG._replace(observables=["cap_length", "n_islands"]),
    "Own birth times, `leap`": _BIRTHS,
    "Own birth times, `exact`": _BIRTHS._replace(method="exact"),
}


def _start_on_one_core(tree: Path) -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    sys.path.insert(0, str(tree))


@contextlib.contextmanager
def _process_of(tree: Path) -> Iterator[Callable[..., Any]]:
    """Yield a function that calls another in a process with this tree's jaxactin."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, _start_on_one_core, (tree,)) as process:
        yield lambda job, *arguments: process.submit(job, *arguments).result()


def _simulate(run: Run, tree: Path) -> tuple[float, float]:
    """Return the seconds per filament, and the share of the time that was leapt."""
    import jaxactin as ja

    assert Path(ja.__file__).is_relative_to(tree)
    options: Any = {"observables": run.observables} if tree == ROOT else {}
    if run.has_births:
        births = np.random.default_rng(0).uniform(0, run.duration, run.n_filaments)
        options["per_filament"] = {"birth_time": births}
    simulate, started = ja.simulate, time.perf_counter()
    result = simulate(
        ja.Model(**run.rates),
        concentration=ja.Protocol(run.steps),
        times=np.linspace(0, run.duration, run.records + 1)[1:],
        n_filaments=run.n_filaments,
        method=run.method,
        progress=False,
        **options,
    )
    return (time.perf_counter() - started) / run.n_filaments, result.leapt_fraction


def _in_c(run: Run, folder: Path) -> float:
    """Return gillespie.c's seconds per filament. One that is born late lives half as long."""
    import jaxactin as ja
    from benchmarks import peers

    duration, program = run.duration / (1 + run.has_births), peers.compiled("gillespie", folder)
    work = peers.Work(ja.Model(**run.rates), ja.Protocol(run.steps), duration, run.records)
    count = max(round(1e5 / duration), 1)
    return min(peers.gillespie(program, work, count, seed)[0] for seed in range(3))


def runs(folder: Path, baseline: Path) -> None:
    with _process_of(ROOT) as in_ours, _process_of(baseline) as in_theirs:
        for name, run in RUNS.items():
            turns = [
                (in_ours(_simulate, run, ROOT), in_theirs(_simulate, run, baseline))
                for _ in range(TURNS + 1)
            ]
            (ours, leapt), (theirs, _) = np.min(turns, axis=0)
            times = f"{ours * 1e6:.1f} µs | {theirs * 1e6:.1f} µs | {theirs / ours:.2f}×"
            over_c = in_ours(_in_c, run, folder) / ours
            print(f"| {name}, {leapt:.0%} leapt | {times}, and {over_c:.1f}× C |", flush=True)


def _host_seconds(has_own_rates: bool) -> float:
    """Return those per filament of a GPU's batches, with kernels that do nothing."""
    import jaxactin as ja
    from jaxactin._run import engine

    kernels = getattr(engine, "DeviceKernels", None) or engine.Calls  # type: ignore[attr-defined]
    memory, allocate, count = list[Any](), kernels.allocate, 2**19

    def allocate_once(*arguments: Any) -> Any:
        memory.extend([] if memory else [allocate(*arguments)])
        return memory[0]

    own = {"omega_c": np.linspace(0.1, 0.5, count)} if has_own_rates else None
    settings: Any = {"times": 2000, "n_filaments": count, "batch_size": 2**14, "progress": False}
    settings["threads"] = 1
    with mock.patch.multiple(
        kernels,
        run=lambda self, leg, state, **_: state,
        _request=lambda self, leg: None,
        allocate=allocate_once,
    ):
        turns = []
        for _ in range(TURNS):
            started = time.perf_counter()
            ja.simulate(ja.Model(rho_c=1e-4), per_filament=own, **settings)
            turns.append(time.perf_counter() - started)
    return min(turns) / count


def host(folder: Path, baseline: Path) -> None:
    """Time all that surrounds the kernels, which is what would limit a fast card."""
    with _process_of(ROOT) as in_ours, _process_of(baseline) as in_theirs:
        for has_own_rates, name in ((False, "alike filaments"), (True, "each with its own rates")):
            ours, theirs = (where(_host_seconds, has_own_rates) for where in (in_ours, in_theirs))
            times = f"{ours * 1e6:.2f} µs | {theirs * 1e6:.2f} µs | {theirs / ours:.2f}×"
            print(f"| The host alone, {name} | {times} |", flush=True)


def _sweep(folder: Path) -> tuple[float, float, int]:
    """Return the best seconds of the sweep and of C, and the store's number of files."""
    import jaxactin as ja
    from benchmarks import peers

    rng, program = np.random.default_rng(0), peers.compiled("gillespie", folder)
    rho_c = 10 ** rng.uniform(-5, 0, POINTS)
    omega_c = np.exp(rng.uniform(np.log(0.05), np.log(2), POINTS))
    ours, theirs = [], []
    for turn in range(4):
        store, started = folder / f"{turn}.zarr", time.perf_counter()
        ja.sweep(
            ja.Model(),
            {"rho_c": rho_c, "omega_c": omega_c},
            paired=True,
            times=300,
            n_filaments=FILAMENTS_PER_POINT,
            output=store,
            progress=False,
        )
        ours.append(time.perf_counter() - started)
        # C runs a sample of the points, by its own clock, which leaves out starting the program.
        models = (ja.Model(rho_c=rho_c[i], omega_c=omega_c[i]) for i in range(POINTS_IN_C))
        works = (peers.Work(model, ja.Protocol([(0, 1)]), 300) for model in models)
        each = [peers.gillespie(program, work, FILAMENTS_PER_POINT, turn)[0] for work in works]
        theirs.append(float(np.mean(each)) * FILAMENTS_PER_POINT * POINTS)
    return min(ours), min(theirs), sum(path.is_file() for path in store.rglob("*"))


def sweep(folder: Path, baseline: Path) -> None:
    with _process_of(ROOT) as in_ours:
        ours, theirs, n_files = in_ours(_sweep, folder)
    times = f"{ours:.1f} s | {theirs:.1f} s in C | {theirs / ours:.1f}×"
    print(
        f"| {POINTS:,} points of {FILAMENTS_PER_POINT}, in {n_files} files | {times} |", flush=True
    )


def _fit_seconds(tree: Path, experiments: Path) -> float:
    started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-m", "jaxactin", "fit", str(experiments)]
    subprocess.run(command, check=True, capture_output=True, cwd=tree, env=environment)
    return time.perf_counter() - started


def fits(folder: Path, baseline: Path) -> None:
    """Each is the median over three seeds, since a fit's work depends on its random numbers."""
    for name in ("washout.toml", "bulk.toml", "unseeded.toml"):
        # The baseline's files have the starts that it needs, and serve both versions.
        text = (baseline / "examples" / name).read_text(encoding="utf-8")
        text = text.replace('file = "', f'file = "{baseline / "examples"}/')
        turns = []
        for seed in (0, 0, 1, 2):  # The first turn compiles.
            (folder / name).write_text(f"seed = {seed}\n{text}", encoding="utf-8")
            turns.append([_fit_seconds(tree, folder / name) for tree in (ROOT, baseline)])
        ours, theirs = np.median(turns[1:], axis=0)
        print(f"| `{name}` | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f}× |", flush=True)


def concentrated(folder: Path, baseline: Path) -> None:
    """Fit the polymer and the phosphate of 40 µM actin, on 0.3 and on 3 nM of ends."""
    import jaxactin as ja
    from benchmarks import peers

    rng, program = np.random.default_rng(0), peers.compiled("pool", folder)
    text = 'free = ["omega_r"]\n'
    for ends in (0.0003, 0.003):
        pool = ja.ClosedPool(40, ends, n_pilot=32)
        means = peers.shared_pool(program, ja.Model(omega_r=0.005), pool, 1500, 100, 0)
        text += '[[experiment]]\nfree = ["ends"]\n'
        text += f"concentration = {{ total_actin = 40, ends = {1.5 * ends} }}\n"
        for signal in ("length", "n_released"):
            measured = ends * means[signal] + rng.normal(0, 0.2, len(means))
            table = np.column_stack([means.time, measured])
            header = f"time (s),{signal} (uM)"
            np.savetxt(
                folder / f"{signal}{ends}.csv", table, "%.3f", ",", header=header, comments=""
            )
            text += f'[[experiment.data]]\nfile = "{signal}{ends}.csv"\nsignal = "{signal}"\n'
    (folder / "concentrated.toml").write_text(text, encoding="utf-8")
    seconds = min(_fit_seconds(ROOT, folder / "concentrated.toml") for _ in range(2))
    print(f"| Four curves of 40 µM actin | {seconds:.1f} s | | |", flush=True)


def _check_out(commit: str, tree: Path) -> None:
    """It gets its own entry points, since the installed ones may name commands that it lacks."""
    command = ["git", "archive", commit, "jaxactin", "fitting", "examples", "pyproject.toml"]
    archive = subprocess.run(command, check=True, capture_output=True, cwd=ROOT).stdout
    subprocess.run(["tar", "-x"], check=True, input=archive, cwd=tree)
    project = tomllib.loads((tree / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    entry_points = configparser.ConfigParser()
    entry_points.read_dict(project["entry-points"])
    (metadata := tree / "jaxactin-0.dist-info").mkdir()
    with (metadata / "entry_points.txt").open("w", encoding="utf-8") as file:
        entry_points.write(file)


def main() -> None:
    parts = {part.__name__: part for part in (sweep, runs, host, fits, concentrated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--baseline", default="1f450bd", help="the commit to compare with")
    options = parser.parse_args()
    print(f"{processor()}\n\n| Work | Now | Baseline | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        (baseline := Path(name) / "baseline").mkdir()
        _check_out(options.baseline, baseline)
        os.environ["JAXACTIN_CACHE"] = str(Path(name) / "kernels")
        for part in options.parts:
            parts[part](Path(name), baseline)


if __name__ == "__main__":
    main()
