"""Checks on what users pass in. Each error names the argument, the value and the remedy."""

import difflib
import math
import numbers
import reprlib
import struct
from collections.abc import Collection
from typing import Any

from jaxactin._arguments.tracers import refuse_jax_objects
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError as InputError
from jaxactin._machine import limits

ROUNDING = 1e-13
"""The relative error that a few hundred steps of `np.arange` gather in float64."""
ROUNDING_IN_FLOAT32 = 5e-7
"""Four steps at 1 in float32, which is what JAX computes in by default."""


def _is_rounding_error(value: float, bound: float, scale: float) -> bool:
    """Say whether a value misses a bound only by the rounding of numbers as large as `scale`."""
    miss = abs(value - bound)
    if miss <= ROUNDING * scale:
        return True
    if miss > ROUNDING_IN_FLOAT32 * min(scale, 1):
        return False
    (in_float32,) = struct.unpack("f", struct.pack("f", value))
    return bool(in_float32 == value)


def rounded_into_range(value: float, maximum: float, largest: float = 0) -> float:
    """Return 0 or `maximum` for a value that only rounding has put beyond it, or else the value.

    Rounding near 0 is judged by the `largest` value of the list that this one is part of. For a
    share, whose maximum is 1, it is judged by that maximum.
    """
    if value > maximum and _is_rounding_error(value, maximum, maximum):
        return maximum
    if value < 0 and _is_rounding_error(value, 0, 1 if maximum == 1 else largest):
        return 0.0
    return value


def _scalar(value: Any) -> Any:
    """Unwrap a NumPy, JAX or xarray scalar."""
    return value.item() if getattr(value, "shape", None) == () else value


def number(name: str, value: Any, unit: str = "1", *, maximum: float = math.inf) -> float:
    """Return a finite number from zero to `maximum`, converted if it states another unit."""
    if not (is_real := isinstance(value, float)):  # A fit checks so many that this saves time.
        value = _scalar(converted(name, value, unit))
        is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and not 0 <= value <= maximum and abs(value) < 1e300:
        value = rounded_into_range(value, maximum)
    if not (is_real and 0 <= value <= min(maximum, 1e300)):
        wanted = "of zero or more" if maximum == math.inf else f"from 0 to {maximum:g}"
        raise InputError(
            f"{name} must be a finite number {wanted}, got {reprlib.repr(_scalar(value))}"
        )
    return float(value) + 0.0  # turns -0.0 into 0.0


def integer(name: str, value: Any, *, minimum: int = 1, maximum: float = math.inf) -> int:
    value = _scalar(converted(name, value, "1"))
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and minimum <= value <= maximum):
        wanted = f"of {minimum} or more" if maximum == math.inf else f"from {minimum} to {maximum}"
        raise InputError(f"{name} must be an integer {wanted}, got {reprlib.repr(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    refuse_jax_objects(name, value)
    value = _scalar(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {reprlib.repr(value)}")
    return value


def choice(name: str, value: Any, valid: Collection[str]) -> str:
    if isinstance(value, str) and value in valid:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(valid), n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise InputError(f"unknown {name} {value!r}: {hint}Choose from {', '.join(valid)}")


def fits_in_memory(n_bytes: float, what: str, remedy: str) -> None:
    available = spare_memory() if n_bytes > 2**26 else math.inf
    if n_bytes > available:
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"can be spared: {remedy}"
        )


def spare_memory() -> float:
    """Return half of what is free, since assembling and saving a result copy parts of it."""
    return limits.available_memory() / 2
