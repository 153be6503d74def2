"""What may differ between filaments, points or phases, and the names by which it is given.

A name may end in the start of a phase, as in "omega_off_adp@300", and then holds for that alone.
"""

import math
from collections.abc import Collection
from typing import Any

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._model import FIELDS

IN_THE_BUFFER = ("phosphate", "binder")
PHASE_RATES = tuple(name for name in FIELDS if "nucleation" not in name)
OF_A_PHASE = (*IN_THE_BUFFER, "adp_fraction", *PHASE_RATES)


def key_in_phase(name: str, start: float) -> str:
    return f"{name}@{repr(float(start)).removesuffix('.0')}"


def name_in(key: str) -> str:
    return key.partition("@")[0]


def is_rate(key: str) -> bool:
    """Say whether it is a field of the model, be it for one phase or for all."""
    return name_in(key) in FIELDS


def start_in(key: str) -> float | None:
    return float(key.partition("@")[2]) if "@" in key else None


def checked_key(what: str, key: Any, valid: Collection[str], of_a_phase: Collection[str]) -> str:
    """Return one of the `valid` names, or one `of_a_phase` with its start, spelt in one way."""
    if not isinstance(key, str) or "@" not in key or not of_a_phase:
        return checks.choice(what, key, valid)
    name, _, written = key.partition("@")
    checks.choice(f"{what}, for one phase,", name, of_a_phase)
    try:
        start = float(written)
    except ValueError:
        start = math.nan
    if not 0 <= start < math.inf:
        raise InputError(f"{key!r} must end in the start of a phase in s, as in '{name}@300'")
    return key_in_phase(name, start)
