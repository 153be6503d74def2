"""Gathering batches, from any thread, into arrays for all the filaments."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._run import leapt_leavers
from jaxactin._run.decode import EMPTY, Arrays
from jaxactin._run.plan import Work
from jaxactin._run.schedule import Indices

_OF_THE_BARBED_END = ("tip_length", "tip_state", "barbed_length")


class Results:
    def __init__(self, work: Work) -> None:
        self._work = work
        self._arrays: Arrays = {}
        self._lock = threading.Lock()

    def take(self, rows: Indices, arrays: Arrays) -> None:
        index: Any = rows
        if (np.diff(rows) == 1).all():  # A slice is copied far faster.
            index = slice(rows[0], rows[-1] + 1)
        for name, values in arrays.items():
            with self._lock:
                whole = self._arrays[name] = self._with_room(name, values)
                if values.ndim > 2:  # Another thread may be about to widen it.
                    whole[index, :, : values.shape[-1]] = values
            if values.ndim == 2:
                whole[index] = values

    def _with_room(self, name: str, part: NDArray[Any]) -> NDArray[Any]:
        """Return the array, made or widened to hold `part`. Islands and sites vary in number."""
        whole, shape = self._arrays.get(name), (self._work.n_lanes, *part.shape[1:])
        if whole is not None and whole.shape[-1] >= part.shape[-1]:
            return whole
        if part.ndim == 2:  # It is laid out like the kernels' tables, which makes copying cheap.
            return np.empty(
                shape, np.int8 if name in ("tip_state", "bound") else np.int64, order="F"
            )
        wider = np.full(shape, EMPTY if name == "stack" else 0, part.dtype)
        if whole is not None:
            wider[..., : whole.shape[-1]] = whole
        return wider

    def of_filaments(self) -> Arrays:
        """Return the finished arrays, in which a filament's counts are sums over its ends."""
        work, arrays = self._work, self._arrays
        for plan in work.plans:
            leapt_leavers.add_to(arrays, plan)
        if "pointed_length" in arrays:
            arrays["pointed_length"][: work.n_filaments] = 0
        if not work.with_pointed_end.size:
            return arrays
        arrays.pop("island_start", None)  # The two ends' sites lie on no common axis.
        summed = {}
        for name, values in arrays.items():
            barbed, pointed = values[: work.n_filaments], values[work.n_filaments :]
            if name == "island_length":
                both = np.concatenate([barbed, 0 * barbed], axis=-1)
                both[work.with_pointed_end, :, barbed.shape[-1] :] = pointed
                both = np.take_along_axis(both, np.argsort(both == 0, kind="stable"), axis=-1)
                barbed = both[..., : max(np.count_nonzero(both, axis=-1).max(), 1)]
            elif name not in _OF_THE_BARBED_END:
                barbed[work.with_pointed_end] += pointed
            summed[name] = barbed
        return summed
