"""Checking a list of values for each of some rates or conditions, as arrays."""

import collections
import itertools
from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError

_FLOATS = {float, np.float64, np.float32}


def by_name(argument: str, table: Any) -> Any:
    """Return a DataFrame as a mapping, which it is not, and anything else as it is."""
    if not hasattr(table, "columns"):
        return table
    for name, count in collections.Counter(table.columns).most_common(1):
        if count > 1:
            raise InputError(f"{argument} has {count} columns named {name!r}: keep one of them")
    return dict(table.items())


def may_be_cut(values: Any, size: int, most_values: int) -> bool:
    """Say whether `column` has stopped reading them after this many."""
    return size > most_values and (not isinstance(values, Sized) or isinstance(values, range))


def rounded_into_range(values: NDArray[np.float64], maximum: float) -> NDArray[np.float64]:
    """Return the values, with those that only rounding has put beyond 0 or `maximum` put back."""
    values = np.array(values, float) + 0.0  # This turns -0.0 into 0.0.
    largest = float(values.max(initial=0, where=np.isfinite(values)))
    for index in np.flatnonzero((values < 0) | (values > maximum)):
        values[index] = checks.rounded_into_range(float(values[index]), maximum, largest)
    return values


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
    is_plain = kind in ("i", "u", "f") or (kind is None and set(map(type, values)) <= _FLOATS)
    if not is_plain or np.ma.is_masked(values):
        return np.array([checked(*pair) for pair in enumerate(values)], float)
    numbers = np.asarray(values, float)
    if numbers.ndim != 1:
        raise InputError(
            f"{name} needs a flat list of values, got an array of shape {numbers.shape}"
        )
    numbers = rounded_into_range(numbers, maximum)
    for index in np.flatnonzero(~((numbers >= 0) & (numbers <= min(maximum, 1e300))))[:1].tolist():
        checked(index, numbers[index])
    return numbers
