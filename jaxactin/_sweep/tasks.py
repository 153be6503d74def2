"""Running a sweep's tasks in this process."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from jaxactin._checks import InputError
from jaxactin._machine.threads import completed_in_threads
from jaxactin._run import engine
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan
from jaxactin._sweep.store import writer
from jaxactin._sweep.study import Study, Task


class Outcome(NamedTuple):
    arrays: Arrays
    author: str
    """The versions that made them."""


def run_task(
    plan: Plan, filaments: range, label: str, batch_size: int | None, workers: Sequence[Any]
) -> Outcome:
    try:
        plan, _ = engine.settle_concentration(plan, workers[0])
        arrays = engine.run_filaments(plan, filaments, workers, batch_size)
        arrays.pop("island_start", None)
        return Outcome(arrays, writer())
    except InputError as error:
        raise InputError(f"at {label}: {error}") from None


def locally(
    study: Study, tasks: list[Task], batch_size: int | None, workers: Sequence[Any]
) -> Generator[tuple[Task, Outcome], None, None]:
    def run(task: Task, team: Sequence[Any]) -> Outcome:
        plan, label = study.plan(task.point), study.label(task.point)
        return run_task(plan, task.filaments, label, batch_size, team)

    # With fewer tasks than workers, several workers share the batches of one task.
    n_teams = max(min(len(workers), len(tasks)), 1)
    teams = [workers[i::n_teams] for i in range(n_teams)]
    return completed_in_threads(run, tasks, teams)
