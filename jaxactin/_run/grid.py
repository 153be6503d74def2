"""Record times as the kernels search them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin.kernels.slots import EVEN, SINGLE, Grid

_CELLS_PER_RECORD = 4
_BISECTIONS = (1, 3, 7)
_EVEN_TO_WITHIN = 1e-9
"""Of the spacing: a rounding error, not a choice of the user's."""


def padded_records(count: int) -> int:
    """Counts fall into classes, so that kernels are reused. Large ones are padded little."""
    if count <= 2048:
        return next(size for size in (1, 128, 512, 2048) if size >= count)
    step = 1 << (count.bit_length() - 3)
    return -(-count // step) * step


def _cells(
    times: NDArray[np.float64], offset: float, n_cells: int
) -> tuple[int, NDArray[np.int64]]:
    """Return the shift that fits all records into the cells, and the number of records in each."""
    bits = (times + offset).view(np.int64) - np.float64(offset).view(np.int64)
    shift = (int(bits[-1]) // n_cells).bit_length()
    return shift, np.bincount(bits >> shift, minlength=n_cells)


def any_search(records: int) -> int:
    """Return the kind of search that serves all grids of so many padded records."""
    return records.bit_length()


def make_grid(times: NDArray[np.float64], general_size: int = 0) -> tuple[int, Grid]:
    """Return the kind of search that the times need, and its tables.

    With a `general_size`, the tables are those for `any_search` among so many records.
    """
    size = general_size or padded_records(times.size)
    spacing = max(np.ptp(times) / max(times.size - 1, 1), 1e-100)
    offset, shift, counts = 1.0, 0, np.zeros(1, np.int64)
    unevenness = abs(times - times[0] - spacing * np.arange(times.size)).max()
    if times.size == 1 and not general_size:
        search = SINGLE
    elif unevenness <= _EVEN_TO_WITHIN * spacing and not general_size:
        search = EVEN
    else:
        offsets = np.maximum(times[-1] * 8.0 ** np.arange(1, -16, -1), 1e-300)
        tried = {o: _cells(times, o, _CELLS_PER_RECORD * size) for o in offsets.tolist()}
        offset = min(tried, key=lambda o: tried[o][1].max())
        shift, counts = tried[offset]
        search = next((n for n in _BISECTIONS if counts.max() < 2**n), any_search(size))
    tables: dict[str, Any] = {
        "size": np.int32(times.size),
        "first": times[0],
        "per_second": np.float64(1 / spacing),
        "times": np.append(times, np.full(size + 1 - times.size, np.inf)),
        "cell_offset": np.float64(offset),
        "cell_shift": np.int64(shift),
        "cell_slots": (np.cumsum(counts) - counts).astype(np.int32),
    }
    return search, Grid(**tables)
