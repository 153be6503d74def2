"""Making sense of results that users have joined, selected, averaged or transposed."""

import json
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._model import FIELDS
from jaxactin._science.observables import ALL_OBSERVABLES, QUANTITIES
from jaxactin._settings import OF_A_PHASE, name_in

_OF_ONE_RUN = {"filament", "time", "island", "site", "island_size", "tip_size"}
LOST_WEIGHTS = (
    "the filaments were nucleated, and the dataset has lost the weight that says what "
    "concentration each stands for: keep it, as in run[['length', 'weight']], and take bulk before "
    "any mean"
)


def can_be_swept(name: Hashable) -> bool:
    return name_in(str(name)) in ("concentration", *FIELDS, *OF_A_PHASE)


def is_own(dataset: xr.Dataset) -> bool:
    """Say whether it was simulated here, as far as its attributes still show."""
    described = (v.attrs.get("long_name") for v in dataset.variables.values())
    known = {quantity.long_name for quantity in QUANTITIES.values()} - {"time"}
    return dataset.attrs.get("kind") in ("run", "sweep", "bulk") or not known.isdisjoint(described)


def is_bulk(dataset: xr.Dataset) -> bool:
    """Say whether it holds totals over a sample, as `bulk` gives them."""
    units = {
        dataset[name].attrs.get("units") for name in (*ALL_OBSERVABLES, "pyrene") if name in dataset
    }
    return dataset.attrs.get("kind") == "bulk" or (units == {"µM"} and is_own(dataset))


def nucleates(dataset: xr.Dataset) -> bool:
    """Say whether any of its filaments were born of a pool, and so need their weights."""
    if "k_nucleation" in dataset.variables:
        return bool(np.any(dataset["k_nucleation"]))
    if "birth_time" in dataset.variables and "seeds" in dataset.variables:
        return True
    swept = (name for name, _ in study_of(dataset).get("over", []))
    return bool(dataset.attrs.get("k_nucleation", "k_nucleation" in swept))


def study_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Return what defines a sweep, or nothing for any other dataset."""
    return dict(json.loads(dataset.attrs.get("study", "{}")))


def is_joined(dataset: xr.Dataset) -> bool:
    """Say whether it shows signs of several runs, of which the attributes describe the first."""
    over = dict(study_of(dataset).get("over", []))
    has_other_dimensions = set(dataset.dims) - _OF_ONE_RUN - {*over, *["point"] * bool(over)}
    has_other_points = any(
        isinstance(values, list) and not np.isin(dataset.get(name, []), values).all()
        for name, values in over.items()
    )
    repeats = any(not index.is_unique for index in dataset.indexes.values())
    has_more = dataset.sizes.get("filament", 0) > dataset.attrs.get("n_filaments", np.inf)
    return bool(has_other_dimensions or has_other_points or repeats or has_more)


def filament_dimensions(dataset: xr.Dataset, name: str, remedy: str) -> list[str]:
    """Return the dimensions along which a variable holds one filament after another."""
    values = dataset[name]
    dims = [
        str(dim)
        for dim in values.dims
        if dim not in ("time", "island", "site") and not can_be_swept(dim)
    ]
    in_protomers = values.attrs.get("units") == QUANTITIES[name].units
    if is_own(dataset) and in_protomers and values.dtype.kind == "f" and (values % 1 > 0).any():
        raise InputError(f"the dataset's {name} has been averaged or rescaled: {remedy}")
    if not dims:
        raise InputError(
            f"the dataset's {name} is that of one filament, or is averaged over them: {remedy}"
        )
    return dims


def with_records(values: xr.DataArray) -> xr.DataArray:
    """Give the values the dimensions `filament` and `time`, with times in seconds and in order."""
    values = values.unstack()
    for dim in ("filament", "time"):
        if dim not in values.dims:
            values = values.drop_vars(dim) if dim in values.coords and values[dim].ndim else values
            values = values.expand_dims(dim)
    if "time" not in values.coords:
        return values
    return values.assign_coords(time=np.asarray(converted("time", values.time, "s"))).sortby("time")


def samples(values: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield arrays over (filament, time), each of filaments that had the same concentrations."""
    size, levels = values.sizes["time"], values.coords.get("concentration", xr.DataArray(np.nan))
    table, levels = (
        part.variable.set_dims(values.sizes).transpose(..., "time").values.reshape(-1, size)
        for part in (values, levels)
    )
    histories, which = np.unique(np.nan_to_num(levels, nan=-1), axis=0, return_inverse=True)
    times = {"time": values.time.values} if "time" in values.coords else {}
    for number, history in enumerate(histories):
        label = f"from {history[history >= 0][:1].sum():g} µM" if len(histories) > 1 else ""
        label = label.removeprefix("from ") if np.unique(history[history >= 0]).size == 1 else label
        filaments = table[which.ravel() == number]
        yield label, xr.DataArray(filaments, times, ("filament", "time"), values.name)
