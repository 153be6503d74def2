"""Gathering batches, from any thread, into arrays for all the filaments."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._run.decode import EMPTY, Arrays


class Results:
    def __init__(self, filaments: range) -> None:
        self.filaments = filaments
        self.arrays: Arrays = {}
        self._lock = threading.Lock()

    def take(self, part: range, arrays: Arrays) -> None:
        rows = slice(part.start - self.filaments.start, part.stop - self.filaments.start)
        for name, values in arrays.items():
            with self._lock:
                whole = self.arrays[name] = self._with_room(name, values)
                if values.ndim > 2:  # another thread may be about to widen it
                    whole[rows, :, : values.shape[-1]] = values
            if values.ndim == 2:
                whole[rows] = values

    def _with_room(self, name: str, part: NDArray[Any]) -> NDArray[Any]:
        """The array, made or widened so that it holds `part`. Islands and sites vary in number."""
        whole, shape = self.arrays.get(name), (len(self.filaments), *part.shape[1:])
        if whole is not None and whole.shape[-1] >= part.shape[-1]:
            return whole
        if part.ndim == 2:  # laid out like the kernels' tables, which makes copying them cheap
            return np.empty(shape, np.int8 if name == "tip_state" else np.int64, order="F")
        wider = np.full(shape, EMPTY if name == "stack" else 0, part.dtype)
        if whole is not None:
            wider[..., : whole.shape[-1]] = whole
        return wider
