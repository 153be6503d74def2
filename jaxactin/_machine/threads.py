"""Feeding tasks to threads, a bounded number at a time, and calling them off."""

import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from queue import SimpleQueue
from typing import TypeVar

Task = TypeVar("Task")
Worker = TypeVar("Worker")
Result = TypeVar("Result")

_called_off: ContextVar[tuple[threading.Event, ...]] = ContextVar("called_off", default=())


def stop_if_called_off() -> None:
    """Raise if nobody waits for the result any more. A long task calls this now and then."""
    if any(event.is_set() for event in _called_off.get()):
        raise CancelledError


def completed_in_threads(
    run: Callable[[Task, Worker], Result], tasks: Iterable[Task], workers: Sequence[Worker]
) -> Generator[tuple[Task, Result], None, None]:
    """Yield results as they finish. Each worker runs one task at a time, and goes on meanwhile.

    Close the iterator to call off what is still running.
    """
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)
    events = (*_called_off.get(), threading.Event())

    def on_idle_worker(task: Task) -> tuple[Task, Result]:
        _called_off.set(events)
        worker = idle.get()
        try:
            return task, run(task, worker)
        finally:
            idle.put(worker)

    waiting = iter(tasks)
    running: set[Future[tuple[Task, Result]]] = set()
    pool = ThreadPoolExecutor(len(workers), "jaxactin-worker")
    try:
        while True:
            more = itertools.islice(waiting, 2 * len(workers) - len(running))
            running |= {pool.submit(on_idle_worker, task) for task in more}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                yield future.result()
    finally:
        events[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
