"""Labelling results as xarray Datasets."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxactin._io.labels import labelled
from jaxactin._io.storage import version_attributes
from jaxactin._protocol import ClosedPool, describe
from jaxactin._run.decode import ADP, EMPTY, Arrays
from jaxactin._run.job import Filaments, Job
from jaxactin._run.output import Output
from jaxactin._science.dilution import dilution_at
from jaxactin._science.distributions import distributions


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


def _labelled(
    output: Output, arrays: Arrays, conditions: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """`conditions` are the coordinates that describe the run, each with its dimension."""
    both = ("filament", "time")
    names = [
        *output.variables,
        *(["weight"] if "birth_time" in conditions and "weight" in arrays else []),
    ]
    variables: dict[str, Any] = {name: (both, arrays[name]) for name in names}
    coordinates = {"filament": np.arange(len(arrays[names[0]])), "time": output.times, **conditions}
    if output.islands:
        for name in ("island_length", "island_start"):
            if name in arrays:
                variables[name] = (*both, "island"), arrays[name]
        histograms, sizes = distributions(arrays["island_length"], arrays["tip_length"])
        variables |= histograms
        coordinates |= sizes
    if output.lattices:
        length = np.nan_to_num(arrays["length"]).astype(np.int64)
        lattices, coordinates["site"] = _lattices(arrays["stack"], length)
        variables["lattice"] = ((*both, "site"), lattices)
    return labelled(variables, coordinates, attrs)


def dataset_of(job: Job, filaments: Filaments, point: int, seed: int) -> xr.Dataset:
    """Return one of the job's points as a run."""
    model, supply, own = job.model_at(point), job.supply_at(point), job.per_filament
    output, filaments = job.output, filaments.of_point(point)
    _, leapt, free_monomers, birth_time = filaments
    if output.times.size == 1:
        output = dataclasses.replace(output, times=job.end_times[point : point + 1])
    conditions: dict[str, Any] = {}
    if isinstance(supply, ClosedPool) and free_monomers is not None:
        conditions["concentration"] = "time", free_monomers[0]
        conditions["seeds"] = "time", supply.ends / dilution_at(supply, output.times)
        conditions |= {"birth_time": ("filament", birth_time)} if model.k_nucleation else {}
    elif not isinstance(supply, ClosedPool):
        starts, levels = np.transpose(supply.steps)
        phases = np.searchsorted(starts, output.times, side="right") - 1
        conditions["concentration"] = "time", levels[phases]
    conditions |= {name: ("filament", values) for name, values in own.items()}
    attrs = {
        "kind": "run",
        **{name: rate for name, rate in dataclasses.asdict(model).items() if name not in own},
        "protocol": describe(supply, has_level="concentration" not in own),
        "leapt_fraction": float(leapt[0]),
        "exact_fraction": 1 - float(leapt[0]),
        **({"per_filament": " ".join(own)} if own else {}),
        **run_attributes(output, seed, job.n_filaments),
    }
    return _labelled(output, filaments.as_recorded(output.times), conditions, attrs)
