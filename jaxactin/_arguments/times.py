"""Record times, as users give them."""

import reprlib
from collections.abc import Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError


def checked_times(times: Any) -> NDArray[np.float64]:
    times = converted("times", times, "s")
    if np.iterable(times) and not isinstance(times, Sized):
        times = list(times)
    holds_objects = getattr(getattr(times, "dtype", None), "kind", "") == "O"
    if isinstance(times, list | tuple) or (holds_objects and np.iterable(times)):
        times = [t if type(t) in (int, float) else converted("times", t, "s") for t in times]
    if np.iterable(times):
        count = (times.stop - times.start) // times.step if isinstance(times, range) else len(times)  # type: ignore[arg-type]
        checks.fits_in_memory(500 * count, "times", "give fewer times")
    try:
        values = np.atleast_1d(np.asarray(times))
    except ValueError:  # ragged
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "iuf":
        raise InputError(f"times must be one or more numbers of seconds, got {reprlib.repr(times)}")
    values = values.astype(np.float64)
    for bad in values[~(np.isfinite(values) & (values >= 0))][:1]:
        raise InputError(f"times must be finite and zero or more, got {bad:g}")
    for i in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise InputError(
            f"times must increase, got {values[i + 1]:g} after {values[i]:g}: "
            "sort them and drop repeats"
        )
    return values
