"""Making sense of results that users have joined, selected, averaged or transposed."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._model import FIELDS
from jaxactin._science.observables import QUANTITIES

SWEPT = ("concentration", *FIELDS)
_NO_FILAMENTS = {"time", "island", "site", *SWEPT}


def is_own(dataset: xr.Dataset) -> bool:
    """Say whether it was simulated here, as far as its attributes still show."""
    described = (v.attrs.get("long_name") for v in dataset.variables.values())
    known = {quantity.long_name for quantity in QUANTITIES.values()} - {"time"}
    return dataset.attrs.get("kind") in ("run", "sweep", "bulk") or not known.isdisjoint(described)


def filament_dimensions(dataset: xr.Dataset, name: str, remedy: str) -> list[str]:
    """Return the dimensions along which a variable holds one filament after another."""
    values = dataset[name]
    dims = [str(dim) for dim in values.dims if dim not in _NO_FILAMENTS]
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
