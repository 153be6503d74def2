"""Reading a study from TOML."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._io.text import decode
from jaxactin._model import FIELDS, Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._sweep.run import sweep

_LARGEST_FILE = 2**24
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(sweep).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("output", "client")
}


def _table(name: str, value: Any, valid: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table: start it with the line [{name}]")
    for key in value:
        if key in _DEFAULTS and key not in valid:
            raise InputError(f"{key} is under [{name}]: move it above the first table")
        _checks.choice(f"[{name}] key", key, valid)
    return value


def _supply(value: Any) -> Any:
    if isinstance(value, list):
        return Protocol(value)
    if isinstance(value, dict):
        pool = _table("concentration", value, ("total_actin", "ends", "n_pilot"))
        if not {"total_actin", "ends"} <= pool.keys():
            raise InputError("a closed pool needs both total_actin and ends: add the missing one")
        return ClosedPool(**pool)
    return value


def _arguments(content: dict[str, Any]) -> dict[str, Any]:
    if content.pop("lattices", False):
        raise InputError("a sweep stores no lattices: simulate a point with its point_seed instead")
    for key in content:
        if key in FIELDS:
            raise InputError(f"{key} is a rate: move it under [model] or [sweep]")
        _checks.choice("key", key, (*_DEFAULTS, "model", "sweep"))
    rates = _table("model", content.pop("model", {}), FIELDS)
    over = _table("sweep", content.pop("sweep", {}), (*FIELDS, "concentration"))
    if not over:
        raise InputError(
            "there is nothing to sweep: add [sweep] and a list, as in rho_c = [0.1, 1]"
        )
    for name in rates.keys() & over.keys():
        raise InputError(f"{name} is under both [model] and [sweep]: give it only once")
    content["concentration"] = _supply(content.get("concentration"))
    return _DEFAULTS | content | {"model": Model(**rates), "over": over}


def read_study(path: Path) -> dict[str, Any]:
    """The arguments of `sweep` that the file sets, with the defaults of those it does not."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MB: give a study file in TOML")
    text, _ = decode(path.read_bytes(), str(path))
    try:
        return _arguments(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
