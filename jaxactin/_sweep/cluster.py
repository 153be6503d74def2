"""Running a sweep's tasks on a Dask cluster, and only on workers of this same version."""

import collections
import contextlib
import math
import pickle
import time
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from jaxactin._errors import InputError
from jaxactin._machine.devices import DeviceChoice, names_of
from jaxactin._run.placement import Placement
from jaxactin._sweep import jobs
from jaxactin._sweep.chunks import Task
from jaxactin._sweep.jobs import JobResult
from jaxactin._sweep.study import Study
from jaxactin._version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

_Describe = Callable[[str, DeviceChoice], tuple[str, str]]
"""From the wanted version to a worker's fault, or "" if it has none, and its platform."""
_Run = Callable[[bytes], tuple[object, ...]]
"""From a pickled job to the fields of its `JobResult`."""

_SECONDS_BETWEEN_LOOKS, _SECONDS_TO_FETCH = 1, 60


def run_pickled(message: bytes) -> JobResult:
    job, batch_size, devices, n_jobs = pickle.loads(message)
    return jobs.run_job(job, batch_size, Placement.of(devices, threads=1), n_jobs)


def _portable_functions() -> tuple[_Describe, _Run]:
    """Nested, so that they travel by value: neither scheduler nor worker need have them."""

    def describe(wanted: str, devices: "DeviceChoice") -> tuple[str, str]:
        try:
            import jaxactin

            if jaxactin.__version__ != wanted:
                return f"has jaxactin {jaxactin.__version__}", ""
            from jaxactin._machine.devices import chosen_workers

            return "", chosen_workers(devices, threads=1)[0].platform
        except Exception as error:
            return f"cannot run jaxactin ({error})", ""

    def run(job: bytes) -> tuple[object, ...]:
        from jaxactin._sweep import cluster

        return tuple(cluster.run_pickled(job))

    return describe, run


class Cluster:
    def __init__(self, client: "Client", devices: DeviceChoice) -> None:
        self.client, self.devices = client, names_of(devices)
        self._describe, self._run = _portable_functions()
        self._faults: dict[str, str] = {}
        self._threads: dict[str, int] = {}
        """Of the workers that are fit, by address."""
        self._is_waiting = False
        self.platforms: list[str] = []

    def look(self) -> None:
        """Check any worker that is new, and say so if none can work."""
        present = self.client.nthreads()
        if new := [address for address in present if address not in self._faults]:
            with contextlib.suppress(OSError, KeyError):  # one may have left again
                answers = self.client.run(
                    self._describe, __version__, self.devices, workers=new, on_error="return"
                )
                for address, answer in answers.items():
                    if not isinstance(answer, OSError):
                        fault, platform = (
                            answer
                            if isinstance(answer, tuple | list)
                            else (f"failed ({answer})", "")
                        )
                        self._faults[address] = fault
                        if platform:
                            self.platforms.append(platform)
        self._threads = {a: n for a, n in present.items() if self._faults.get(a) == ""}
        unfit = {a: f"worker {a} {self._faults[a]}" for a in present if self._faults.get(a)}
        remedy = f"install jaxactin {__version__} there"
        if unfit and len(unfit) == len(present):
            raise InputError(
                f"no worker can run this sweep, since {next(iter(unfit.values()))}: {remedy}"
            )
        for address in unfit.keys() & new:
            warnings.warn(f"{unfit[address]}, and gets no tasks: {remedy}", stacklevel=4)
        if not present and not self._is_waiting:
            warnings.warn("the cluster has no workers, so the sweep waits for one", stacklevel=4)
        self._is_waiting = not present

    def _wait_for_any(self, futures: list["Future"]) -> None:
        """Wait until one is done, or it is time to look at the workers again."""
        from distributed import wait

        if not futures:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            return
        # `wait` goes through the current client, and the user's need not be the default one.
        with self.client.as_current(), contextlib.suppress(TimeoutError):
            wait(futures, _SECONDS_BETWEEN_LOOKS, "FIRST_COMPLETED")

    def finishing(
        self, study: Study, tasks: list[Task], batch_size: int | None
    ) -> Generator[tuple[Task, JobResult], None, None]:
        """Results come back to the caller, so that workers need no shared disk."""
        from distributed import KilledWorker

        waiting = collections.deque(tasks)
        running: dict[Future, tuple[Task, set[str]]] = {}
        try:
            while waiting or running:
                self.look()
                for future, (task, allowed) in list(running.items()):
                    if allowed.isdisjoint(self._threads):  # it would wait for them for ever
                        del running[future]
                        future.release()
                        waiting.appendleft(task)
                while waiting and len(running) < 2 * sum(self._threads.values()):
                    task = waiting.popleft()
                    job = study.job(task.points(study.points.shape), task.filaments)
                    n_jobs = math.ceil(len(tasks) / len(self._threads))
                    message = pickle.dumps((job, batch_size, self.devices, n_jobs))
                    options = {"pure": False, "workers": list(self._threads)}
                    future = self.client.submit(self._run, message, **options)
                    running[future] = task, set(self._threads)
                self._wait_for_any(list(running))
                for future in [future for future in running if future.done()]:
                    # Its worker may die before the result is fetched, which the next look finds.
                    with contextlib.suppress(TimeoutError):
                        outcome = JobResult(*future.result(_SECONDS_TO_FETCH))
                        yield running.pop(future)[0], outcome
        except (CancelledError, KilledWorker) as error:
            raise ConnectionError(f"the cluster gave up a task ({error})") from error
        finally:
            for future in running:
                future.release()
