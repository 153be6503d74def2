"""Assembling the commands, and turning every expected failure into one line."""

import collections
import gc
import io
import os
import sys
import warnings
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxactin._cli import commands
from jaxactin._errors import InputError
from jaxactin._io.text import printable, say
from jaxactin._version import __version__

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate actin filaments with cooperative ATP cleavage, and fit measurements of them."""


class _Command(TyperCommand):
    """Refuses a second value for an option, since the parser would keep the last in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in collections.Counter(given).items():
            # A list gathers the values of all its options, and a plain flag has only one value.
            is_plain_flag = getattr(option, "is_flag", False) and not option.secondary_opts
            if count > 1 and not option.multiple and not is_plain_flag:
                name = max(option.opts, key=len)
                raise InputError(f"{name} is given {count} times, but takes one value: keep one")
        return super().parse_args(ctx, args)


def _application() -> typer.Typer:
    app = typer.Typer(
        callback=_root, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    for command in (commands.simulate, commands.sweep, commands.plot, commands.check):
        app.command(cls=_Command)(command)
    for entry in entry_points(group="jaxactin.commands"):
        app.command(entry.name, cls=_Command)(entry.load())
    return app


def _report(kind: str, message: object) -> None:
    say(f"{kind}: {printable(message)}", on_stderr=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _report("warning", message)


def run(arguments: list[str]) -> int:
    """Run one command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _application()(arguments or ["--help"], "jaxactin", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except (InputError, OSError, MemoryError) as error:
        _report("error", error)
        return 1
    except Exception as error:
        # Typer's usage errors share no public base class across its versions.
        if not hasattr(error, "format_message"):
            raise
        _report("error", f"{error.format_message()} See --help.")
        return 2
    if status == _INTERRUPTED:
        _report("error", "interrupted. A sweep resumes when it is run again")
    return status or 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The imports make many objects that last, and searching those for garbage is slow.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run(sys.argv[1:])
    gc.freeze()  # Python would search them once more on its way out.
    if status == _INTERRUPTED:
        # A running kernel cannot be stopped, and a normal exit would wait for it.
        os._exit(status)
    sys.exit(status)
