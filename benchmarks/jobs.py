"""Single measurements. Each runs in a process of its own, on a chosen number of cores."""

import itertools
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import jaxactin as ja
from benchmarks import peers
from benchmarks.peers import Observed, Work

T = TypeVar("T")
REPEATS = 5
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def _pin(cores: int | None) -> None:
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def isolated(cores: int | None, job: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _pin, (cores,)) as process:
        return process.submit(job, *arguments).result()


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _simulate(method: str, work: Work, n_filaments: int, options: Any = ()) -> Any:
    settings = {"concentration": work.protocol, "times": work.times, **dict(options)}
    return ja.simulate(
        work.model, n_filaments=n_filaments, method=method, progress=False, **settings
    )


def race(
    method: str, work: Work, n_filaments: int, program: Path, n_baseline: int
) -> tuple[float, float, Observed, Observed]:
    """The best seconds per filament of jaxactin and of C, taking turns, and their last records."""
    sample = {k: v.values[:, -1] for k, v in _simulate(method, work, n_filaments).items()}
    ours, theirs = [], []
    for seed in range(REPEATS):
        ours.append(timed(lambda: _simulate(method, work, n_filaments)) / n_filaments)
        theirs.append(peers.gillespie(program, work, n_baseline, seed))
    baseline = {name: np.hstack([rows[name][:, -1] for _, rows in theirs]) for name in sample}
    return min(ours), min(t for t, _ in theirs), sample, baseline


def pool_race(pool: ja.ClosedPool, work: Work, program: Path) -> float:
    """pool.c's time over jaxactin's. Starting pool.c takes about a millisecond of it."""

    def ours() -> None:
        _simulate("leap", work, pool.n_pilot, {"concentration": pool})

    def theirs() -> None:
        peers.shared_pool(program, work.model, pool, work.duration, work.records, 0)

    best = np.min([(timed(theirs), timed(ours)) for _ in range(REPEATS + 1)], axis=0)
    return float(best[0] / best[1])


def seconds(*runs: tuple[int, tuple[Any, ...]]) -> list[float]:
    """The best time of each run, taking turns. The first turn also compiles.

    Each run comes with a count to average over. Short timings would otherwise win unfairly, by
    fitting into a shared machine's quiet moments.
    """

    def mean_time(count: int, run: tuple[Any, ...]) -> float:
        return sum(timed(lambda: _simulate(*run)) for _ in range(count)) / count

    return np.min([[mean_time(*run) for run in runs] for _ in range(REPEATS + 1)], axis=0).tolist()


def memory(method: str, work: Work, n_filaments: int) -> float:
    _simulate(method, work, n_filaments)
    return _peak_megabytes()


def start_to_finish(cache: str, *arguments: str) -> float:
    """Of a Python process, which keeps its kernels in `cache`."""
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [sys.executable, *arguments], os.environ | {"JAXACTIN_CACHE": cache}
        return timed(
            lambda: subprocess.run(
                command, check=True, capture_output=True, cwd=folder, env=environment
            )
        )


def seconds_to_stop(cache: str, after: float) -> float:
    """From Ctrl-C, so long after the imports of a script that would run for hours, to its exit."""
    script = (
        "import jaxactin as ja; simulate = ja.simulate; print(flush=True); "
        "simulate(ja.Model(), times=1e8, n_filaments=256, method='exact')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"JAXACTIN_CACHE": cache},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as in a terminal
    ) as process:
        process.stdout.readline()  # type: ignore[union-attr]
        time.sleep(after)
        process.send_signal(signal.SIGINT)
        return timed(process.wait)


def _sweep(over: dict[str, Any], **settings: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ja.sweep(ja.Model(), over, output=Path(folder) / "study.zarr", progress=False, **settings)


def sweep_overhead() -> float:
    """A sweep to disk over its simulations alone: 12 points of 1,024 filaments to steady state."""
    over = {"rho_c": [1e-5, 1e-4, 1e-3, 1e-2], "concentration": [1, 1.5, 2]}

    def alone() -> None:
        for rho_c, concentration in itertools.product(*over.values()):  # type: ignore[call-overload]
            ja.simulate(ja.Model(rho_c=rho_c), concentration=concentration, progress=False)

    turns = [(timed(lambda: _sweep(over)), timed(alone)) for _ in range(4)]
    return min(turn[0] for turn in turns) / min(turn[1] for turn in turns)


def sweep_memory(n_points: int) -> float:
    _sweep({"rho_c": np.geomspace(1e-4, 1e-2, n_points)}, times=np.linspace(1, 100, 100))
    return _peak_megabytes()


def fit_seconds(name: str) -> float:
    """Reading and fitting an example, with compilation and without imports."""
    from fitting import fit

    return timed(lambda: fit(EXAMPLES / name))
