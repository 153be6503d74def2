"""Running a sweep's tasks on local devices or on a Dask cluster."""

import itertools
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from jaxactin._checks import InputError
from jaxactin._machine.devices import chosen_workers
from jaxactin._machine.threads import completed_in_threads
from jaxactin._run import engine
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan
from jaxactin._sweep.study import Study, Task


def _run_task(
    plan: Plan, filaments: range, label: str, batch_size: int | None, workers: Sequence[Any]
) -> Arrays:
    try:
        plan, _ = engine.settle_concentration(plan, workers[0])
        arrays = engine.run_filaments(plan, filaments, workers, batch_size)
        return {name: values for name, values in arrays.items() if name != "island_start"}
    except InputError as error:
        raise InputError(f"at {label}: {error}") from None


def locally(
    study: Study, tasks: list[Task], batch_size: int | None, workers: Sequence[Any]
) -> Generator[tuple[Task, Arrays], None, None]:
    def run(task: Task, team: Sequence[Any]) -> Arrays:
        plan, label = study.plan(task.point), study.label(task.point)
        return _run_task(plan, task.filaments, label, batch_size, team)

    # With fewer tasks than workers, several workers share the batches of one task.
    n_teams = max(min(len(workers), len(tasks)), 1)
    teams = [workers[i::n_teams] for i in range(n_teams)]
    return completed_in_threads(run, tasks, teams)


def _run_remote_task(
    plan: Plan, filaments: range, label: str, batch_size: int | None, devices: Any
) -> Arrays:
    return _run_task(plan, filaments, label, batch_size, chosen_workers(devices, threads=1))


def _platform(devices: Any) -> str:
    return str(chosen_workers(devices, threads=1)[0].platform)


def platforms(client: Any, devices: Any) -> list[str]:
    """Of the cluster's present workers. One that cannot say will fail its first task instead."""
    answers = client.run(_platform, devices, on_error="ignore")
    return list(answers.values())


def on_cluster(
    study: Study, tasks: list[Task], batch_size: int | None, client: Any, devices: Any
) -> Generator[tuple[Task, Arrays], None, None]:
    """Results come back to the caller, so that workers need no shared disk."""
    from distributed import KilledWorker, wait

    if tasks and not client.nthreads():
        warnings.warn("the cluster has no workers yet, so the sweep waits for one", stacklevel=3)
    waiting = iter(tasks)
    running: dict[Any, Task] = {}
    try:
        while True:
            room = max(2 * sum(client.nthreads().values()), 8) - len(running)
            for task in itertools.islice(waiting, max(room, 0)):
                job = study.plan(task.point), task.filaments, study.label(task.point)
                future = client.submit(_run_remote_task, *job, batch_size, devices, pure=False)
                running[future] = task
            if not running:
                return
            for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    except (CancelledError, KilledWorker) as error:
        raise ConnectionError(f"the cluster gave up a task ({error})") from error
    finally:
        for future in running:
            future.release()
