"""Labelling results as xarray Datasets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxactin._arguments import checks
from jaxactin._io.labels import labelled
from jaxactin._io.storage import version_attributes
from jaxactin._run.decode import ADP, EMPTY, Arrays
from jaxactin._run.output import Output


def storable_seed(seed: int) -> int | str:
    """Attributes hold no integer beyond 64 bits."""
    return seed if seed < 2**63 else str(seed)


def run_attributes(output: Output, seed: int, n_filaments: int) -> dict[str, Any]:
    """Return the arguments that runs and sweeps share, in types that netCDF and Zarr can hold."""
    return {
        "method": output.method,
        "seed": storable_seed(seed),
        "n_filaments": n_filaments,
        "lattice_length": output.lattice_length or "automatic",
        **version_attributes(),
    }


def _histograms(values: NDArray[np.int64]) -> NDArray[np.float64]:
    """Per-filament frequency of each value, over (time, value)."""
    size = max(int(values.max()), 1) + 1
    checks.fits_in_memory(8 * size * values.shape[1], "the distributions", "give fewer times")
    counts = [np.bincount(values[:, i].ravel(), minlength=size) for i in range(values.shape[1])]
    return np.stack(counts) / len(values)


def _lattices(stack: NDArray[np.int8], length: NDArray[np.int64]) -> tuple[Any, Any]:
    """Set each stack on what is left of its seed, along one axis of sites."""
    seed_end = length[:, 0] - (stack[:, 0] != EMPTY).sum(axis=-1)
    lowest = int(seed_end.min())
    sites = np.arange(lowest, max(length.max(), lowest + 1))
    lattices = np.full((*length.shape, sites.size), EMPTY, np.int8)
    for lattice, above_seed, start in zip(lattices, stack, seed_end - lowest, strict=True):
        above_seed = above_seed[:, : sites.size - start]
        lattice[:, :start] = ADP
        lattice[:, start : start + above_seed.shape[1]] = above_seed
    return lattices, sites


def run_dataset(
    output: Output, arrays: Arrays, conditions: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """`conditions` are the coordinates that describe the run, each with its dimension."""
    both = ("filament", "time")
    names = [*output.variables, *(["weight"] if "weight" in arrays else [])]
    variables: dict[str, Any] = {name: (both, arrays[name]) for name in names}
    coordinates = {"filament": np.arange(len(arrays["length"])), "time": output.times, **conditions}
    if output.islands:
        for name in ("island_length", "island_start"):
            if name in arrays:
                variables[name] = (*both, "island"), arrays[name]
        islands, tips = _histograms(arrays["island_length"]), _histograms(arrays["tip_length"])
        variables["island_distribution"] = (("time", "island_size"), islands[:, 1:])
        variables["tip_distribution"] = (("time", "tip_size"), tips)
        coordinates["island_size"] = np.arange(1, islands.shape[1])
        coordinates["tip_size"] = np.arange(tips.shape[1])
    if output.lattices:
        lattices, coordinates["site"] = _lattices(arrays["stack"], arrays["length"])
        variables["lattice"] = ((*both, "site"), lattices)
    return labelled(variables, coordinates, attrs)
