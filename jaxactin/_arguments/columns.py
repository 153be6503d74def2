"""Checking a list of values for each of some rates or conditions, as arrays."""

import itertools
from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError


def column(
    name: str,
    values: Any,
    unit: str,
    *,
    maximum: float,
    most_values: int,
    where: Callable[[int], str],
) -> NDArray[np.float64]:
    """Return finite numbers from zero to `maximum`. `where` starts the error about one of them.

    An endless iterator is read only one value beyond `most_values`.
    """
    values = converted(name, values, unit)
    if isinstance(values, str | bytes | Mapping | set) or not np.iterable(values):
        raise InputError(f"{name} needs a list of values, got {values!r}")
    if not isinstance(values, Sized) or isinstance(values, range):
        values = list(itertools.islice(values, most_values + 1))

    def checked(index: int, value: Any) -> float:
        try:
            return checks.number(name, value, unit, maximum=maximum)
        except InputError as error:
            raise InputError(f"{where(index)}{error}") from None

    kind = getattr(getattr(values, "dtype", None), "kind", None)
    is_plain = kind in ("i", "u", "f") or (kind is None and set(map(type, values)) <= {float})
    if not is_plain or np.ma.is_masked(values):
        return np.array([checked(*pair) for pair in enumerate(values)], float)
    numbers = np.array(values, float) + 0.0  # This turns -0.0 into 0.0.
    if numbers.ndim != 1:
        raise InputError(
            f"{name} needs a flat list of values, got an array of shape {numbers.shape}"
        )
    for index in np.flatnonzero(~((numbers >= 0) & (numbers <= min(maximum, 1e300))))[:1].tolist():
        checked(index, numbers[index])
    return numbers
