"""jaxactin's own results as tables."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import jaxactin as ja
from jaxactin._model import FIELDS

_HDF5_MARK = b"\x89HDF"
MEASURABLE = ("cap_length", "tip_length", "n_islands")


def as_dataset(source: Any) -> xr.Dataset | None:
    if isinstance(source, xr.Dataset):
        return source
    if not isinstance(source, str | Path):
        return None
    path = Path(source).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            return ja.load(path) if file.read(4) == _HDF5_MARK else None
    return ja.load(path) if (path / "zarr.json").exists() else None


def rates_of(dataset: xr.Dataset) -> dict[str, float]:
    """The rates that a result was simulated with, apart from those a fit looks for."""
    known = {**dataset.attrs, **dataset.coords}
    return {n: float(known[n]) for n in FIELDS if n in known and n not in ("rho_c", "omega_c")}


def _constant_concentration(dataset: xr.Dataset) -> float | None:
    study = json.loads(dataset.attrs.get("study", "{}"))
    supply = study.get("concentration") or dataset.attrs.get("protocol")
    if supply is None:
        return None
    values = {value for _, value in json.loads(supply).get("steps", [])}
    if len(values) != 1:
        raise ja.InputError("the dataset's concentration changes with time: use fit_curve")
    return values.pop()


def measurement_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """The last record only, since a filament's records are not independent."""
    last = dataset.isel(time=-1) if "time" in dataset.dims else dataset
    for name in FIELDS:
        if last.sizes.get(name, 1) > 1:
            raise ja.InputError(f"the dataset has several values of {name}: select one with .sel")
    if (concentration := _constant_concentration(dataset)) is not None:
        last = last.assign_coords(concentration=concentration)
    present = [name for name in MEASURABLE if name in last]
    if not present and "island_length" in last:
        present = ["island_length"]
    time = last.coords.get("time", last.get("end_time"))
    last = last[present] if time is None else last[present].assign(growth_time=time)
    frame = last.to_dataframe().reset_index()
    if "island_length" in frame:
        frame = frame[(frame.island_length > 0) | (frame.island == 0)].fillna({"island_length": 0})
    frame = frame.filter(["filament", "concentration", "growth_time", *present])
    frame.attrs["source"] = "the dataset's last record"
    return frame.reset_index(drop=True)


def curve_frame(dataset: xr.Dataset, observable: str) -> pd.DataFrame:
    if observable not in dataset or not set(dataset[observable].dims) <= {"filament", "time"}:
        raise ja.InputError(f"the dataset has no {observable} over (filament, time): give a run")
    values = dataset[observable]
    mean = values.mean("filament") if "filament" in values.dims else values
    frame = pd.DataFrame({"time": dataset.time.values, observable: mean.values})
    frame.attrs["source"] = "the dataset's mean"
    return frame
