"""Feeding tasks to threads, a bounded number at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import TypeVar

Task = TypeVar("Task")
Worker = TypeVar("Worker")
Result = TypeVar("Result")


def completed_in_threads(
    run: Callable[[Task, Worker], Result], tasks: Iterable[Task], workers: Sequence[Worker]
) -> Iterator[tuple[Task, Result]]:
    """Yield results as they finish. Each worker runs one task at a time."""
    if len(workers) == 1:  # handing over to a thread would cost a short batch a tenth of its time
        yield from ((task, run(task, workers[0])) for task in tasks)
        return
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def on_idle_worker(task: Task) -> tuple[Task, Result]:
        worker = idle.get()
        try:
            return task, run(task, worker)
        finally:
            idle.put(worker)

    waiting = iter(tasks)
    running: set[Future[tuple[Task, Result]]] = set()
    pool = ThreadPoolExecutor(len(workers))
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
        pool.shutdown(wait=False, cancel_futures=True)
