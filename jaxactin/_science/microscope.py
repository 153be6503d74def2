"""What a microscope sees: ATP wherever a Gaussian blur leaves enough of the full brightness."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from jaxactin._arguments import checks
from jaxactin._arguments.units import PROTOMER_NM
from jaxactin._errors import InputError
from jaxactin._io.labels import labelled
from jaxactin._io.reshaped import nucleates

Integers = NDArray[np.int64]

_REACH = 4
"""The blur is cut off at this many standard deviations."""
_ROWS_AT_ONCE = 256
_COARSEST_RESOLUTION = 1e5
_MOST_FALSE_ISLANDS = 1000
_FALSE_ISLAND_SPACING = 6
"""False islands start three to this many resolutions apart, so that they never merge."""


class Optics(NamedTuple):
    """The settings of `microscope`, which explains them."""

    resolution: float = 0.0
    threshold: float = 0.5
    label_fraction: float = 1.0
    false_islands: float = 0.0

    @property
    def sigma(self) -> float:
        """The blur's standard deviation, in protomers."""
        return self.resolution / PROTOMER_NM / math.sqrt(8 * math.log(2))

    @property
    def blurs(self) -> bool:
        """Whether a site's light reaches its neighbours at all."""
        return self.sigma > 0.1


class Islands(NamedTuple):
    """A flat list of islands, in order of their rows and then of their sites."""

    row: Integers
    start: Integers
    size: Integers

    def where(self, which: NDArray[Any]) -> "Islands":
        return Islands(*(column[which] for column in self))


def checked_optics(**given: Any) -> Optics:
    """Check the settings that are given. One that is None keeps its default."""
    optics = Optics(**{name: value for name, value in given.items() if value is not None})
    optics = Optics(
        checks.number("resolution", optics.resolution, "nm", maximum=_COARSEST_RESOLUTION),
        checks.number("threshold", optics.threshold, maximum=1),
        checks.number("label_fraction", optics.label_fraction, maximum=1),
        checks.number("false_islands", optics.false_islands, maximum=_MOST_FALSE_ISLANDS),
    )
    if optics.threshold in (0, 1):
        raise InputError(
            f"threshold={optics.threshold:g} would show everything or nothing: give a share of "
            "the full brightness between 0 and 1, such as 0.5"
        )
    if optics.label_fraction == 0:
        raise InputError("label_fraction=0 would show nothing: give the share that is labelled")
    if not optics.blurs and optics != Optics(optics.resolution):
        raise InputError(
            "threshold, label_fraction and false_islands describe a blurred image: give the "
            "microscope's resolution too, in nm"
        )
    return optics


def optics_of(dataset: xr.Dataset) -> dict[str, float] | None:
    """Return the settings with which `microscope` has seen it, which each variable records too."""
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.data_vars.values())):
        if attrs.keys() >= set(Optics._fields):
            return {name: float(attrs[name]) for name in Optics._fields}
    return None


def _listed(start: Integers, size: Integers) -> Islands:
    """Flatten arrays over (row, island), in which a size of 0 is padding."""
    return Islands(np.nonzero(size > 0)[0], start[size > 0], size[size > 0])


def _labelled_stretches(islands: Islands, fraction: float, rng: np.random.Generator) -> Islands:
    """Return each labelled protomer as an island of one site. All are kept at a fraction of 1."""
    if fraction == 1:
        return islands
    ends = np.cumsum(islands.size)
    place = np.flatnonzero(rng.random(islands.size.sum(), np.float32) < fraction)
    island = np.searchsorted(ends, place, side="right")
    site = place + (islands.start - (ends - islands.size))[island]
    return Islands(islands.row[island], site, np.ones_like(site))


def _in_pieces(
    start: Integers, size: Integers, optics: Optics, rng: np.random.Generator
) -> Iterator[Islands]:
    """Yield the labelled stretches of a few rows at a time, which bounds the memory."""
    for first in range(0, len(size), _ROWS_AT_ONCE):
        islands = _listed(*(part[first : first + _ROWS_AT_ONCE] for part in (start, size)))
        islands = islands._replace(row=islands.row + first)
        yield _labelled_stretches(islands, optics.label_fraction, rng)


def _blurred(bright: Islands, optics: Optics, step: int) -> Islands:
    """Return the islands seen of these bright stretches, with the blur sampled every `step`."""
    row = np.repeat(bright.row, 2)
    edge = np.column_stack([bright.start, bright.start + bright.size]).ravel()
    # Stretches too long for the blur to cross are cut short, and the rows laid end to end.
    longest = 2 * math.ceil(_REACH * optics.sigma) + 4 * step
    spans = np.where(np.diff(row, prepend=-1), longest, np.diff(edge, prepend=0))
    place = np.cumsum(np.minimum(spans, longest))
    labels_below = np.cumsum(np.diff(place, prepend=0) * (np.arange(place.size) % 2))
    borders = np.arange(0, place[-1] + longest, step, dtype=float)
    cells = np.diff(np.interp(borders, place, labels_below)) / (step * optics.label_fraction)
    # Averaging over a cell has already added a variance of (step² - 1) / 12.
    width = math.sqrt(optics.sigma**2 - (step**2 - 1) / 12) / step
    brightness = ndimage.gaussian_filter1d(cells, width, mode="constant", truncate=_REACH)
    excess = brightness - optics.threshold
    before = np.flatnonzero(np.diff(excess > 0))
    share = excess[before] / (excess[before] - excess[before + 1])
    crossing = np.floor((before + 0.5 + share) * step + 0.5).astype(np.int64)
    nearest = np.searchsorted((place[1:] + place[:-1]) / 2, crossing)
    seen_edge = crossing + (edge - place)[nearest]
    seen = Islands(row[nearest][::2], seen_edge[::2], seen_edge[1::2] - seen_edge[::2])
    return seen.where(seen.size > 0)


def _joined(parts: list[Islands]) -> Islands:
    return Islands(*np.hstack([np.zeros((3, 0), np.int64), *map(np.stack, parts)]))


def _false_islands(
    start: Integers, size: Integers, end: Integers, optics: Optics, rng: np.random.Generator
) -> Islands:
    """Place specks as long as the resolution behind each filament's oldest ATP."""
    counts = rng.poisson(optics.false_islands, len(size))
    row, length = np.repeat(np.arange(len(size)), counts), round(optics.resolution / PROTOMER_NM)
    length = max(length, 1)
    distances = np.cumsum(rng.integers(3 * length, _FALSE_ISLAND_SPACING * length, row.size))
    distances -= np.append(0, distances)[np.searchsorted(row, row)]
    oldest = np.where(size > 0, start, end[:, None]).min(axis=1, initial=end.max(initial=0))
    return Islands(row, oldest[row] - distances, np.full(row.size, length))


def seen_islands(
    start: Integers,
    size: Integers,
    end: Integers,
    optics: Optics,
    seed: int,
    *,
    exact: bool = True,
    shortest: int = 1,
) -> Islands:
    """Return the islands that are seen, from the true ones over (row, island).

    Unless `exact`, the blur is sampled four times per standard deviation rather than at each site.
    Islands of under `shortest` protomers are discarded. The false islands are those that were kept.
    """
    label_rng, speck_rng = np.random.default_rng(seed).spawn(2)
    step = 1 if exact else max(int(optics.sigma / 4), 1)
    parts = [
        _blurred(bright, optics, step) if bright.row.size and optics.blurs else bright
        for bright in _in_pieces(start, size, optics, label_rng)
    ]
    seen = _joined([part.where(part.size >= shortest) for part in parts])
    if not optics.false_islands:
        return seen
    specks = _false_islands(start, size, end, optics, speck_rng)
    seen = _joined([seen, specks._replace(size=np.maximum(specks.size, shortest))])
    return seen.where(np.lexsort([seen.start, seen.row]))


def seen_counts(islands: Islands, end: Integers, resolution: float) -> dict[str, Integers]:
    """Count each row's islands. The tip is one that ends within half the resolution of `end`."""
    row, start, size = islands
    is_tip = np.diff(row, append=-1).astype(bool)
    is_tip &= end[row] - (start + size) <= resolution / PROTOMER_NM / 2
    weights = {"cap_length": size, "tip_length": size * is_tip, "n_islands": None}
    return {name: np.bincount(row, w, end.size).astype(np.int64) for name, w in weights.items()}


def _brightness(
    start: Integers, size: Integers, end: Integers, optics: Optics, seed: int
) -> tuple[NDArray[np.float32], Integers]:
    """Return the images that `seen_islands` thresholds with the same seed, and their sites."""
    label_rng, speck_rng = np.random.default_rng(seed).spawn(2)
    labels = _joined(list(_in_pieces(start, size, optics, label_rng)))
    specks = _false_islands(start, size, end, optics, speck_rng)
    margin = math.ceil(_REACH * optics.sigma)
    lowest = np.concatenate([labels.start, specks.start, end]).min()
    sites = np.arange(lowest - margin, end.max() + margin + 1)
    checks.fits_in_memory(12 * len(size) * sites.size, "the images", "select fewer filaments")
    changes = np.zeros((len(size), sites.size), np.float32)
    for stretches, height in ((labels, 1 / optics.label_fraction), (specks, 1)):
        changes[stretches.row, stretches.start - sites[0]] += height
        changes[stretches.row, stretches.start + stretches.size - sites[0]] -= height
    sharp = np.cumsum(changes, axis=1)
    image = ndimage.gaussian_filter(sharp, (0, optics.sigma), mode="constant", truncate=_REACH)
    return image, sites


def microscope(
    run: xr.Dataset,
    resolution: float,
    *,
    threshold: float = 0.5,
    label_fraction: float = 1.0,
    false_islands: float = 0.0,
    seed: int = 0,
    images: bool = False,
) -> xr.Dataset:
    """Return a run as a microscope sees it. `fitting.fit` matches this view.

    The labelled ATP protomers are blurred with a Gaussian, and ATP is seen where the brightness
    exceeds a threshold. Short gaps vanish, as do short islands.

    Args:
        run: Simulated with `islands=True`.
        resolution: The blur's full width at half maximum, in nm.
        threshold: As a share of the mean brightness of a long ATP stretch.
        label_fraction: The chance that an ATP protomer carries a label, anew at each record.
        false_islands: The mean number of specks per filament that pass for islands. Each is as
            long as the resolution, and lies behind the filament's oldest ATP.
        seed: For the labels and the specks.
        images: Add the `brightness` itself over `site`. A long ATP stretch averages 1.

    Returns:
        `length`, and `cap_length`, `tip_length`, `n_islands`, `island_length` and `island_start`
        as they are seen.

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=20, islands=True)
        >>> bool(ja.microscope(run, resolution=100).n_islands.mean() < run.n_islands.mean())
        True
    """
    optics = checked_optics(
        resolution=checks.number("resolution", resolution, "nm"),
        threshold=threshold,
        label_fraction=label_fraction,
        false_islands=false_islands,
    )
    seed = checks.integer("seed", seed, minimum=0)
    if not isinstance(run, xr.Dataset) or not {"length", "island_start", "island_length"} <= set(
        run
    ):
        raise InputError("the run does not say where its islands are: simulate with islands=True")
    if optics_of(run):
        raise InputError("the run is already blurred: give it as it was simulated")
    is_missing = run.length.isnull() & nucleates(run)  # These filaments are not yet born.
    dims, shape = run.length.dims, run.length.shape
    end = run.length.where(~is_missing, 0).values.ravel()
    start, size = (
        run[name]
        .where(~is_missing, 0)
        .transpose(*dims, "island")
        .fillna(0)
        .values.reshape(end.size, -1)
        for name in ("island_start", "island_length")
    )
    if any((values % 1 != 0).any() for values in (start, size, end)):
        raise InputError("the run has been averaged or has gaps: give it as it was simulated")
    start, size, end = (values.astype(np.int64) for values in (start, size, end))
    row, *columns = islands = seen_islands(start, size, end, optics, seed)
    counts = {"length": end} | seen_counts(islands, end, optics.resolution)
    variables = {name: (dims, values.reshape(shape)) for name, values in counts.items()}
    number = np.arange(row.size) - np.searchsorted(row, row)
    for name, values in zip(("island_start", "island_length"), columns, strict=True):
        padded = np.zeros((end.size, number.max(initial=0) + 1), np.int64)
        padded[row, number] = values
        variables[name] = ((*dims, "island"), padded.reshape(*shape, -1))
    coordinates: dict[str, Any] = {}
    if checks.flag("images", images):
        bright, coordinates["site"] = _brightness(start, size, end, optics, seed)
        variables["brightness"] = ((*dims, "site"), bright.reshape(*shape, -1))
    seen = labelled(variables, coordinates, run.attrs | optics._asdict())
    if nucleates(run):
        for name in {*counts, "brightness"}.intersection(variables):
            seen[name] = seen[name].where(~is_missing.variable)
    for variable in seen.data_vars.values():
        variable.attrs |= optics._asdict()
    if "weight" in run:
        seen["weight"] = run["weight"].variable
    return seen.assign_coords(run.length.coords)
