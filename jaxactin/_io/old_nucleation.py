"""Opening nucleated runs of format 1 and nucleated sweeps of formats up to 4.

There, a filament has a length of 0 until its birth. And where seeds and nucleation come together,
each kind has at least an eighth of the filaments, however rare it is in the pool. Both make a plain
mean over the filaments wrong.
"""

from typing import Any

import numpy as np
import xarray as xr

from jaxactin._arguments import checks
from jaxactin._io.labels import labelled
from jaxactin._io.reshaped import is_bulk, is_joined, nucleates
from jaxactin._science.dilution import dilution_at
from jaxactin._science.distributions import distributions
from jaxactin._science.ends import Floats
from jaxactin._science.observables import OF_A_FILAMENT
from jaxactin._science.signals import pool_of

_FIRST_EQUAL_FORMATS = {"run": 2, "sweep": 5}
"""In these formats and later ones, nucleated filaments count equally and the unborn are NaN."""


def is_old_format(attrs: dict[Any, Any]) -> bool:
    first = _FIRST_EQUAL_FORMATS.get(attrs.get("kind", ""), 0)
    return bool(attrs.get("format_version", first) < first)


def has_unequal_filaments(dataset: xr.Dataset) -> bool:
    """Say whether a plain mean over its filaments is, or was, not the mean of its pool."""
    return is_old_format(dataset.attrs) and nucleates(dataset) and not is_bulk(dataset)


def can_be_equalized(dataset: xr.Dataset) -> bool:
    """Say whether it still has all its filaments and their weights, as they were written."""
    return (
        "weight" in dataset
        and {"filament", "time"} <= set(dataset["weight"].dims)
        and dataset.sizes["filament"] == dataset.attrs.get("n_filaments")
        and not is_joined(dataset)
    )


def _thinned(weights: Floats) -> Floats:
    """Merge filaments of the rarer kind until each weighs as much as one of the other kind.

    The `weights` are over (filament, time). The first filament is a seed, and all seeds weigh the
    same. Neighbours are of nearly the same age, so the middle one of a group stands for them all.
    """
    is_seed = (weights == weights[0]).all(axis=1)
    rare, common = sorted((np.flatnonzero(is_seed), np.flatnonzero(~is_seed)), key=len)
    if not rare.size or not weights[common, -1].any():
        return weights
    fair_number = weights[rare, -1].sum() / weights[common, -1].max()
    if fair_number > rare.size - 1:
        return weights
    merged = weights.copy()
    merged[rare] = 0
    for group in np.array_split(rare, max(round(fair_number), 1)):
        merged[group[group.size // 2]] = weights[group].sum(axis=0)
    return merged


def _with_new_distributions(run: xr.Dataset) -> xr.Dataset:
    run = run.transpose("filament", "time", ...)
    variables, sizes = distributions(run["island_length"].values, run["tip_length"].values)
    return run.drop_dims(list(sizes)).merge(labelled(variables, sizes, {}))


def equalized(dataset: xr.Dataset) -> xr.Dataset:
    """Return it in today's format, with the unborn and any surplus filaments missing."""
    remedy = "open it with xarray.open_zarr, and give jaxactin.bulk one point at a time"
    checks.fits_in_memory(2 * dataset.nbytes, "converting this sweep of an older format", remedy)
    pool, stored = pool_of(dataset), dataset["weight"].transpose(..., "filament", "time")
    assert pool is not None  # A dataset that still has its format also has its pool.
    weights = stored.values.copy()
    for point in np.ndindex(weights.shape[:-2]):
        if np.isnan(weights[point]).any():  # The finished filaments would be the oldest ones.
            weights[point] = np.nan
        elif pool.ends:
            weights[point] = _thinned(weights[point])
    # A filament is born in the middle of its stratum, when it has half of its final weight.
    undiluted = weights * dilution_at(pool, dataset["time"].values)
    exists = xr.Variable(stored.dims, (undiluted >= undiluted[..., -1:] / 2) & (undiluted > 0))
    if "birth_time" in dataset.coords:
        exists &= dataset["birth_time"].variable <= dataset["time"].variable
    converted = dataset.assign(weight=stored.copy(data=weights))
    for name in dataset.keys() & OF_A_FILAMENT:
        converted[name] = dataset[name].where(exists)
    if {"island_length", "tip_length", "island_distribution", "tip_distribution"} <= set(dataset):
        converted = _with_new_distributions(converted)
    return converted.assign_attrs(format_version=_FIRST_EQUAL_FORMATS[dataset.attrs["kind"]])
