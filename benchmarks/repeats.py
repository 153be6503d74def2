"""Repeating a simulated experiment and its fit at the seeds 0, 1, 2..., one on each core."""

import contextlib
import functools
import json
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import peers

Trial = Callable[[str, Path, int], Any]
"""From a case, the folder of the C programs and a seed, to an outcome that JSON can hold."""


def _on_its_own_core(cores: Any) -> None:
    os.sched_setaffinity(0, [cores.get()])


@contextlib.contextmanager
def workers_with_programs() -> Iterator[tuple[ProcessPoolExecutor, Path]]:
    """Yield one process for each core, and a temporary folder that holds the C programs."""
    spawn, available = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    cores = spawn.Queue()
    for core in available:
        cores.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers inherit this before they import NumPy.
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(len(available), spawn, _on_its_own_core, (cores,)) as workers,
    ):
        for program in ("gillespie", "pool", "buffers"):
            peers.compiled(program, Path(name))
        yield workers, Path(name)


@contextlib.contextmanager
def repeating(keep: Path | None) -> Iterator[Callable[[Trial, str, int], list[Any]]]:
    """Yield a function that repeats a trial. Outcomes that are already in `keep` are reused."""
    with workers_with_programs() as (workers, programs):
        folder = keep or programs
        folder.mkdir(parents=True, exist_ok=True)

        def outcomes_of(trial: Trial, case: str, repeats: int) -> list[Any]:
            paths = [folder / f"{case}-{seed}.json" for seed in range(repeats)]
            seeds = [seed for seed, path in enumerate(paths) if not path.exists()]
            outcomes = workers.map(functools.partial(trial, case, programs), seeds)
            for seed, outcome in zip(seeds, outcomes, strict=True):
                paths[seed].write_text(json.dumps(outcome))
            return [json.loads(path.read_text()) for path in paths]

        yield outcomes_of
