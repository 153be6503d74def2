"""What study files and experiments files have in common."""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._io.text import decode
from jaxactin._model import FIELDS, Model, stated_rates
from jaxactin._protocol import ClosedPool, Protocol

T = TypeVar("T")

_LARGEST_FILE = 2**24


def _lookalike(text: str, error: str) -> str:
    """Name a character at the error's place that a word processor or a web page has put there."""
    if (place := re.search(r"line (\d+), column (\d+)", error)) is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].partition("#")[0]
    for character in line[max(int(place[2]) - 2, 0) :]:
        if not character.isascii() and not character.isalpha():
            name = unicodedata.name(character, "strange character").lower()
            name = name.replace("no-break space", "non-breaking space")
            return f". That line has a {name} (U+{ord(character):04X}): type it again as plain text"
    return ""


def read_toml(path: Path, interpret: Callable[[dict[str, Any]], T]) -> T:
    """Any error that `interpret` raises gets the file's name."""
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is not a file: check the path")
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MB: give a file in TOML")
    text, _ = decode(path.read_bytes(), str(path))
    try:
        return interpret(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}{_lookalike(text, str(error))}"
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def checked_table(
    name: str, value: Any, valid: Collection[str], at_top: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table: start it with the line [{name}]")
    for key in value:
        if key in at_top and key not in valid:
            raise InputError(f"{key} is under [{name}]: move it above the first table")
        checks.choice(f"[{name}] key", key, valid)
    return value


def rates_from(table: Any, at_top: Collection[str] = ()) -> dict[str, Any]:
    """Return the rates of a [model] table, which may also have `both_ends` and a `load` in pN."""
    rates = dict(checked_table("model", table, (*FIELDS, "both_ends", "load"), at_top))
    has_both_ends = checks.flag("both_ends", rates.pop("both_ends", False))
    load = checks.number("load", rates.pop("load", 0), "pN")
    model = Model.both_ends(**rates) if has_both_ends else Model(**rates)
    return stated_rates(model.under_load(load) if load else model)


def supply_from(value: Any, at_top: Collection[str] = ()) -> Any:
    """Read a number, a list of steps, or the arguments of a `Protocol` or a `ClosedPool`."""
    if isinstance(value, list):
        return Protocol(value)
    if not isinstance(value, dict):
        return value
    kind: Any = Protocol if "steps" in value else ClosedPool
    given = checked_table("concentration", value, [field.name for field in fields(kind)], at_top)
    if kind is ClosedPool and not {"total_actin", "ends"} <= given.keys():
        raise InputError(
            "a closed pool needs both total_actin and ends, which may be 0: add the missing one"
        )
    return kind(**given)
