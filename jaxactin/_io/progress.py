"""Progress: a bar on a terminal or in a notebook, plain lines in a log."""

import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from jaxactin._arguments import checks
from jaxactin._io.text import say


@contextmanager
def reporting(
    unit: str, total: int, show: bool | None, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each amount finished. `show=None` means for a person only."""
    show = None if show is None else checks.flag("progress", show)
    terminal = sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()
    shell = (
        sys.modules["IPython"].get_ipython()
        if hasattr(sys.modules.get("IPython"), "get_ipython")
        else None
    )
    if show is False or (show is None and not terminal and not hasattr(shell, "kernel")):
        yield lambda count: None
    elif hasattr(shell, "kernel"):
        with closing(_NotebookBar(unit, total, done)) as shown:
            yield shown.advance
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
    seconds_between = 10.0

    def __init__(self, unit: str, total: int, done: int) -> None:
        self.unit, self.total, self.done, self.done_before = unit, total, float(done), done
        self.lock = threading.Lock()
        self.started = self.printed = time.monotonic()
        self.show(done, None)

    def advance(self, count: float) -> None:
        with self.lock:
            self.done += count
            now, done = time.monotonic(), int(self.done + 1e-3)  # shares add up with rounding
            if done < self.total and now - self.printed < self.seconds_between:
                return
            self.printed = now
            pace = (now - self.started) / max(self.done - self.done_before, 1e-9)
            left = datetime.timedelta(seconds=round(min(pace * (self.total - self.done), 1e9)))
            self.show(done, left)

    def show(self, done: int, left: object) -> None:
        say(
            f"{done}/{self.total} {self.unit} done" + f", {left} left" * (left is not None),
            on_stderr=True,
        )


class _NotebookBar(_Log):
    """Plain HTML, which needs no widgets."""

    seconds_between = 0.3
    handle: Any = None

    def show(self, done: int, left: object) -> None:
        text = f"{done:,}/{self.total:,} {self.unit}" + f", {left} left" * (left is not None)
        bar = f'<progress value="{done}" max="{self.total}"></progress> {text}'
        self._display({"text/html": bar, "text/plain": text})

    def _display(self, content: dict[str, str]) -> None:
        if self.handle is None:
            self.handle = sys.modules["IPython"].display.display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)

    def close(self) -> None:
        self._display({"text/html": "", "text/plain": ""})
