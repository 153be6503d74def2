"""Reading a study from TOML."""

import inspect
from pathlib import Path
from typing import Any

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._io.toml import checked_table, rates_from, read_toml, supply_from
from jaxactin._model import FIELDS, Model
from jaxactin._settings import OF_A_PHASE
from jaxactin._sweep.run import sweep

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(sweep).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("output", "client")
}


def _arguments(content: dict[str, Any]) -> dict[str, Any]:
    if content.pop("lattices", False):
        raise InputError("a sweep stores no lattices: simulate a point with its point_seed instead")
    for key in content:
        if key in FIELDS:
            raise InputError(f"{key} is a rate: move it under [model] or [sweep]")
        checks.choice("key", key, (*_DEFAULTS, "model", "sweep"))
    written = content.pop("model", {})
    rates = rates_from(written, _DEFAULTS)
    over = content.pop("sweep", {})
    of_phases = [key for key in over if "@" in key] if isinstance(over, dict) else []
    checked_table(
        "sweep", over, dict.fromkeys((*FIELDS, "concentration", *OF_A_PHASE, *of_phases)), _DEFAULTS
    )
    if not over:
        raise InputError(
            "there is nothing to sweep: add [sweep] and a list, as in rho_c = [0.1, 1]"
        )
    for name in written.keys() & over.keys():
        raise InputError(f"{name} is under both [model] and [sweep]: give it only once")
    if written.get("load") and {"k_on", "k_on_adp"} & over.keys():
        raise InputError("load would not act on an on-rate that is swept: drop one of the two")
    content["concentration"] = supply_from(content.get("concentration"), _DEFAULTS)
    return _DEFAULTS | content | {"model": Model(**rates), "over": over}


def read_study(path: Path) -> dict[str, Any]:
    """Return the arguments of `sweep` that the file sets, and the defaults of the others."""
    return read_toml(path, _arguments)
