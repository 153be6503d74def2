"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxactin import _checks

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def reporting(
    unit: str, total: int, show: bool | None, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each amount finished. `show=None` means on a terminal only."""
    show = None if show is None else _checks.flag("progress", show)
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if show is False or (show is None and not terminal):
        yield lambda count: None
    elif terminal:
        from rich import console, progress

        columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
        with progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(unit, total=total, completed=done)
            yield lambda count: bar.advance(task, count)
    else:
        yield _Log(unit, total, done).advance


class _Log:
    def __init__(self, unit: str, total: int, done: int) -> None:
        self.unit, self.total, self.done, self.done_before = unit, total, float(done), done
        self.lock = threading.Lock()
        self.started = self.printed = time.monotonic()
        print(f"{done}/{total} {unit} done", file=sys.stderr, flush=True)

    def advance(self, count: float) -> None:
        with self.lock:
            self.done += count
            now, done = time.monotonic(), int(self.done + 1e-3)  # shares add up with rounding
            if done < self.total and now - self.printed < _SECONDS_BETWEEN_LINES:
                return
            self.printed = now
        pace = (now - self.started) / max(self.done - self.done_before, 1e-9)
        left = datetime.timedelta(seconds=round(min(pace * (self.total - self.done), 1e9)))
        print(f"{done}/{self.total} {self.unit} done, {left} left", file=sys.stderr, flush=True)
