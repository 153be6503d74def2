"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def reporting(
    unit: str, total: int, show: bool | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount finished. `show=None` means on a terminal only."""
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
        self.unit, self.total, self.done, self.done_before = unit, total, done, done
        self.started = self.printed = time.monotonic()
        print(f"{done}/{total} {unit} done", file=sys.stderr, flush=True)

    def advance(self, count: int) -> None:
        self.done += count
        now = time.monotonic()
        if self.done < self.total and now - self.printed < _SECONDS_BETWEEN_LINES:
            return
        self.printed = now
        pace = (now - self.started) / (self.done - self.done_before)
        left = datetime.timedelta(seconds=round(pace * (self.total - self.done)))
        print(
            f"{self.done}/{self.total} {self.unit} done, {left} left", file=sys.stderr, flush=True
        )
