"""The distributions of island and tip lengths among the filaments that exist at each record."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments import checks


def _histograms(lengths: NDArray[Any], exists: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return how often each length occurs per filament, over (time, length)."""
    size = max(int(lengths.max(initial=0, where=lengths > 0)), 1) + 1
    checks.fits_in_memory(8 * size * lengths.shape[1], "the distributions", "give fewer times")
    histograms = np.full((lengths.shape[1], size), np.nan)
    for record in np.flatnonzero(exists.any(axis=0)):
        present = lengths[exists[:, record], record].astype(np.int64)
        histograms[record] = np.bincount(present.ravel(), minlength=size) / len(present)
    return histograms


def distributions(
    island_length: NDArray[Any], tip_length: NDArray[Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a run's two distributions and their coordinates, as xarray takes them.

    Both arrays start with (filament, time). `tip_length` is NaN where a filament is not yet born.
    """
    exists = ~np.isnan(tip_length)
    islands, tips = _histograms(island_length, exists), _histograms(tip_length, exists)
    variables = {
        "island_distribution": (("time", "island_size"), islands[:, 1:]),
        "tip_distribution": (("time", "tip_size"), tips),
    }
    sizes = {"island_size": np.arange(1, islands.shape[1]), "tip_size": np.arange(tips.shape[1])}
    return variables, sizes
