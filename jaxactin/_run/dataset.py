"""Labelling results as xarray Datasets."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxactin import _checks
from jaxactin._io.labels import labelled
from jaxactin._io.storage import version_attributes
from jaxactin._protocol import describe
from jaxactin._run.decode import ADP, EMPTY, Arrays
from jaxactin._run.plan import Plan


def storable_seed(seed: int) -> int | str:
    """Attributes hold no integer beyond 64 bits."""
    return seed if seed < 2**63 else str(seed)


def run_attributes(plan: Plan) -> dict[str, Any]:
    """The arguments that runs and sweeps share, in types that netCDF and Zarr can hold."""
    return {
        "method": plan.method,
        "seed": storable_seed(plan.seed),
        "n_filaments": plan.n_filaments,
        "lattice_length": plan.lattice_length or "automatic",
        **version_attributes(),
    }


def leapt_fraction(plan: Plan) -> float:
    end = float(plan.times[-1])
    return max(1 - plan.exact_time / end, 0.0) if end else 0.0


def _histograms(values: NDArray[np.int64]) -> NDArray[np.float64]:
    """Per-filament frequency of each value, over (time, value)."""
    size = max(int(values.max()), 1) + 1
    _checks.fits_in_memory(8 * size * values.shape[1], "the distributions", "give fewer times")
    counts = [np.bincount(values[:, i].ravel(), minlength=size) for i in range(values.shape[1])]
    return np.stack(counts) / len(values)


def _lattices(stack: NDArray[np.int8], length: NDArray[np.int64]) -> tuple[Any, Any]:
    """Set each stack on what is left of its seed, along one axis of sites."""
    seed_end = length[:, 0] - (stack[:, 0] != EMPTY).sum(axis=-1)
    lowest = int(seed_end.min())
    sites = np.arange(lowest, max(length.max(), lowest + 1))
    lattices = np.full((*length.shape, sites.size), EMPTY, np.int8)
    for lattice, own, start in zip(lattices, stack, seed_end - lowest, strict=True):
        own = own[:, : sites.size - start]
        lattice[:, :start] = ADP
        lattice[:, start : start + own.shape[1]] = own
    return lattices, sites


def run_dataset(plan: Plan, arrays: Arrays, concentration: NDArray[np.float64]) -> xr.Dataset:
    both = ("filament", "time")
    variables: dict[str, Any] = {name: (both, arrays[name]) for name in plan.variables}
    coordinates: dict[str, Any] = {
        "filament": np.arange(plan.n_filaments),
        "time": plan.times,
        "concentration": ("time", concentration),
    }
    if plan.islands:
        islands, tips = _histograms(arrays["island_length"]), _histograms(arrays["tip_length"])
        variables |= {n: ((*both, "island"), arrays[n]) for n in ("island_length", "island_start")}
        variables["island_distribution"] = (("time", "island_size"), islands[:, 1:])
        variables["tip_distribution"] = (("time", "tip_size"), tips)
        coordinates["island_size"] = np.arange(1, islands.shape[1])
        coordinates["tip_size"] = np.arange(tips.shape[1])
    if plan.lattices:
        lattices, coordinates["site"] = _lattices(arrays["stack"], arrays["length"])
        variables["lattice"] = ((*both, "site"), lattices)
    attrs = {
        "kind": "run",
        **asdict(plan.model),
        "protocol": describe(plan.supply),
        "leapt_fraction": leapt_fraction(plan),
        "exact_fraction": 1 - leapt_fraction(plan),
        **run_attributes(plan),
    }
    return labelled(variables, coordinates, attrs)
