"""What a microscope sees: ATP wherever a Gaussian blur leaves over half of the full brightness."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._io.labels import labelled
from jaxactin._units import PROTOMER_NM

Integers = NDArray[np.int64]

_REACH = 4
"""Of the blur, in standard deviations."""
_ROWS_AT_ONCE = 256
COARSEST = 1e5


def checked_resolution(resolution: Any) -> float:
    return _checks.number("resolution", resolution, "nm", maximum=COARSEST)


def _sigma(resolution: float) -> float:
    return resolution / PROTOMER_NM / math.sqrt(8 * math.log(2))


def _seen_edges(row: Integers, edge: Integers, sigma: float, step: int) -> tuple[Any, Any]:
    """From the first site of each island and the one past it, in order, to the same as seen."""
    # Stretches too long for the blur to cross are cut short, and the rows laid end to end.
    longest = 2 * math.ceil(_REACH * sigma) + 4 * step
    spans = np.where(np.diff(row, prepend=-1), longest, np.diff(edge, prepend=0))
    place = np.cumsum(np.minimum(spans, longest))
    atp_below = np.cumsum(np.diff(place, prepend=0) * (np.arange(place.size) % 2))
    borders = np.arange(0, place[-1] + longest, step, dtype=float)
    cells = np.diff(np.interp(borders, place, atp_below)) / step
    width = math.sqrt(sigma**2 - (step**2 - 1) / 12) / step
    bright = ndimage.gaussian_filter1d(cells, width, mode="constant", truncate=_REACH) - 0.5
    before = np.flatnonzero(np.diff(bright > 0))
    share = bright[before] / (bright[before] - bright[before + 1])
    seen = np.floor((before + 0.5 + share) * step + 0.5).astype(np.int64)
    nearest = np.searchsorted((place[1:] + place[:-1]) / 2, seen)
    return row[nearest], seen + (edge - place)[nearest]


def seen_islands(
    start: Integers, size: Integers, resolution: float, *, exact: bool = True
) -> tuple[Integers, Integers, Integers]:
    """The row, first site and length of each island seen, from arrays over (row, island).

    Unless `exact`, the blur is sampled four times per standard deviation rather than at each site.
    """
    sigma, found = _sigma(resolution), [np.zeros((2, 0), np.int64)]
    for first in range(0, len(size), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        is_island = size[part] > 0
        row = np.repeat(np.nonzero(is_island)[0] + first, 2)
        edge = np.stack([start[part][is_island], (start[part] + size[part])[is_island]], 1).ravel()
        if edge.size and sigma > 0.1:
            row, edge = _seen_edges(row, edge, sigma, 1 if exact else max(int(sigma / 4), 1))
        found.append(np.stack([row, edge]))
    row, edge = np.hstack(found)
    lengths = edge[1::2] - edge[::2]
    return row[::2][lengths > 0], edge[::2][lengths > 0], lengths[lengths > 0]


def seen_counts(
    islands: tuple[Integers, Integers, Integers], end: Integers, resolution: float
) -> dict[str, Integers]:
    """For each row. The tip is an island that ends within half the resolution of the `end`."""
    row, start, size = islands
    is_tip = np.diff(row, append=-1).astype(bool)
    is_tip &= end[row] - (start + size) <= resolution / PROTOMER_NM / 2
    weights = {"cap_length": size, "tip_length": size * is_tip, "n_islands": None}
    return {name: np.bincount(row, w, end.size).astype(np.int64) for name, w in weights.items()}


def _brightness(start: Integers, size: Integers, end: Integers, sigma: float) -> tuple[Any, Any]:
    margin = math.ceil(_REACH * sigma)
    sites = np.arange(start[size > 0].min(initial=end.min()) - margin, end.max() + margin + 1)
    _checks.fits_in_memory(12 * len(size) * sites.size, "the images", "select fewer filaments")
    changes, (row, island) = np.zeros((len(size), sites.size), np.int8), np.nonzero(size)
    changes[row, start[row, island] - sites[0]] = 1
    changes[row, (start + size)[row, island] - sites[0]] = -1
    is_atp = np.cumsum(changes, 1, np.float32)
    return ndimage.gaussian_filter(is_atp, (0, sigma), mode="constant", truncate=_REACH), sites


def microscope(run: xr.Dataset, resolution: float, *, images: bool = False) -> xr.Dataset:
    """A run as a microscope sees it, which is what `fitting.fit` matches given a `resolution`.

    The ATP pattern is blurred with a Gaussian, and ATP is seen where over half of the full
    brightness is left. Short gaps vanish, as do short islands.

    Args:
        run: Simulated with `islands=True`.
        resolution: The blur's full width at half maximum, in nm.
        images: Add the `brightness` itself, from 0 to 1, over `site`.

    Returns:
        `length`, and `cap_length`, `tip_length`, `n_islands`, `island_length` and `island_start`
        as they are seen.
    """
    resolution = checked_resolution(resolution)
    if not isinstance(run, xr.Dataset) or not {"length", "island_start", "island_length"} <= set(
        run
    ):
        raise InputError("the run does not say where its islands are: simulate with islands=True")
    if "resolution" in run.attrs:
        raise InputError("the run is already blurred: give it as it was simulated")
    dims, shape, end = run.length.dims, run.length.shape, run.length.values.ravel()
    start, size = (
        run[name].transpose(*dims, "island").fillna(0).values.reshape(end.size, -1)
        for name in ("island_start", "island_length")
    )
    if any((values % 1 != 0).any() for values in (start, size, end)):
        raise InputError("the run has been averaged or has gaps: give it as it was simulated")
    start, size, end = (values.astype(np.int64) for values in (start, size, end))
    row, *columns = islands = seen_islands(start, size, resolution)
    counts = {"length": end} | seen_counts(islands, end, resolution)
    variables = {name: (dims, values.reshape(shape)) for name, values in counts.items()}
    number = np.arange(row.size) - np.searchsorted(row, row)
    for name, values in zip(("island_start", "island_length"), columns, strict=True):
        padded = np.zeros((end.size, number.max(initial=0) + 1), np.int64)
        padded[row, number] = values
        variables[name] = ((*dims, "island"), padded.reshape(*shape, -1))
    coordinates: dict[str, Any] = {}
    if _checks.flag("images", images):
        bright, coordinates["site"] = _brightness(start, size, end, _sigma(resolution))
        variables["brightness"] = ((*dims, "site"), bright.reshape(*shape, -1))
    seen = labelled(variables, coordinates, run.attrs | {"resolution": resolution})
    return seen.assign_coords(run.length.coords)
