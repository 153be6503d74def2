"""Datasets as tables: jaxactin's own results, however they were reshaped, and users' own."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxactin as ja
from fitting._reading.headers import Vocabulary
from jaxactin import InputError
from jaxactin._internal import (
    FIELDS,
    LOST_WEIGHTS,
    can_be_swept,
    checks,
    filament_dimensions,
    is_bulk,
    is_joined,
    is_own,
    nucleates,
    optics_of,
    study_of,
)

_HDF5_MARK = b"\x89HDF"
MEASURABLE = ("cap_length", "tip_length", "n_islands")
_FITTED = ("rho_c", "omega_c")


def as_dataset(source: Any) -> xr.Dataset | None:
    if isinstance(source, xr.DataArray):
        if source.name is None:
            raise InputError(
                "the DataArray has no name: say what it holds, as in .rename('length')"
            )
        return source.to_dataset()
    if not isinstance(source, Path):
        return source if isinstance(source, xr.Dataset) else None
    if source.is_file():
        with source.open("rb") as file:
            return ja.load(source) if file.read(4) == _HDF5_MARK else None
    return ja.load(source) if (source / "zarr.json").exists() else None


def renamed(dataset: xr.Dataset, vocabulary: Vocabulary) -> xr.Dataset:
    if vocabulary.positional:
        raise InputError("a Dataset has no order of columns: map names to its variables instead")
    for name, (variable, *others) in vocabulary.renamed.items():
        if others:
            raise InputError(f"a Dataset can give {name} from one variable only: choose one")
        checks.choice(f"variable for {name}", variable, list(map(str, dataset.variables)))
        if variable != name:
            dataset = dataset.drop_vars(name, errors="ignore").rename({variable: name})
    return dataset


def _refuse_mixed_rates(dataset: xr.Dataset, may_be_lost: tuple[str, ...]) -> None:
    for name in filter(can_be_swept, dataset.variables):
        if name != "concentration" and np.unique(dataset[name]).size > 1:
            raise InputError(f"the dataset has several values of {name}: select one with .sel")
    if nucleates(dataset) and "weight" not in dataset and not is_bulk(dataset):
        raise InputError(LOST_WEIGHTS)
    if "weight" not in dataset and np.any(dataset.get("birth_time", 0)):
        raise InputError(
            "the dataset's filaments were born late, which a fit cannot follow: simulate them "
            "without birth_time"
        )
    for name in dataset.attrs.get("per_filament", "").split():
        if name not in (*dataset.variables, *may_be_lost):
            raise InputError(
                f"each filament had its own {name}, which the dataset has lost by averaging or by "
                "dropping it: give the filaments themselves"
            )
    for name, _ in study_of(dataset).get("over", []):
        if name != "concentration" and name not in (*dataset.variables, *may_be_lost):
            raise InputError(
                f"the sweep has lost its {name}, by averaging or by drop=True: select one value "
                "with .sel instead"
            )


def rates_of(dataset: xr.Dataset) -> dict[str, float]:
    """Return the rates that a result was simulated with, apart from those a fit looks for."""
    known = {**dataset.attrs, **dataset.variables}
    return {n: float(np.ravel(known[n])[0]) for n in FIELDS if n in known and n not in _FITTED}


def _steady_supply(dataset: xr.Dataset) -> float | None:
    """Return the concentration in the attributes, or NaN if it changes.

    After a join they are only the first run's.
    """
    if any(
        can_be_swept(name) and name not in ("concentration", *FIELDS) for name in dataset.coords
    ):
        return np.nan  # Something in the buffer was varied.
    supply = study_of(dataset).get("concentration") or dataset.attrs.get("protocol")
    if supply is None:
        return None
    supply = json.loads(supply)
    steps = supply.get("steps", [])
    values = {step[1] for step in steps}
    is_plain = not supply.get("adp_fraction") and all(len(step) == 2 for step in steps)
    return values.pop() if len(values) == 1 and is_plain else np.nan


def _with_concentration(dataset: xr.Dataset) -> xr.Dataset:
    if "concentration" in dataset.variables or (value := _steady_supply(dataset)) is None:
        return dataset
    return dataset.assign_coords(concentration=((), value, {"units": "µM"}))


def _note_joins(dataset: xr.Dataset, warnings: list[str]) -> None:
    if is_own(dataset) and is_joined(dataset):
        values = np.unique(dataset.get("concentration", []))
        alike = f", and all are taken to be at {values[0]:g} µM" if values.size == 1 else ""
        kept = "rates and optics" if optics_of(dataset) else "rates"
        warnings.append(
            f"The dataset joins several runs. It keeps only the first one's {kept}{alike}."
        )


def _frame(
    variables: Mapping[Any, Any], names: list[str], source: str, is_simulated: bool
) -> pd.DataFrame:
    """Return a row for each element, with the units where the table reader looks for them."""
    bare = {name: variables[name] for name in names if name in variables}
    sizes = {dim: size for variable in bare.values() for dim, size in variable.sizes.items()}
    stated = {name: variable.attrs.get("units") for name, variable in bare.items()}
    for name, variable in bare.items():
        if hasattr(variable.data, "magnitude"):
            stated[name] = format(variable.data.units, "D")
            bare[name] = variable.copy(data=variable.data.magnitude)
        elif variable.dtype.kind == "m":
            stated[name] = None
    frame = pd.DataFrame({name: v.set_dims(sizes).values.ravel() for name, v in bare.items()})
    frame.attrs = {"source": source, "units": stated, "is_own": is_simulated}
    return frame


def _numbered(dataset: xr.Dataset, dims: list[str]) -> xr.DataArray:
    """Labels may repeat after a join, so each filament gets a number of its own."""
    shape = [dataset.sizes[dim] for dim in dims]
    return xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), dims=dims)


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the indexes, which are in the way once labels repeat or dimensions are stacked."""
    variables = {name: variable.to_base_variable() for name, variable in dataset.variables.items()}
    stacked = [n for n, index in dataset.indexes.items() if index.nlevels > 1 and n in dataset.dims]
    kept = {name: variable for name, variable in variables.items() if name not in stacked}
    return xr.Dataset(coords=xr.Coordinates(kept, indexes={}), attrs=dataset.attrs)


def _last_records(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Select each filament's last record, since joined runs may end at different times."""
    if "time" not in dataset.dims:
        return dataset
    if "time" in dataset.variables:
        dataset = dataset.isel(time=np.argsort(dataset.time.values, kind="stable"))
    known = dataset[name].notnull()
    known = known.any("island") if "island" in known.dims else known
    if dataset[name].dtype.kind != "f" or known.isel(time=-1).all():
        return dataset.isel(time=-1)
    last = (known * xr.Variable("time", np.arange(dataset.sizes["time"]))).max("time")
    return dataset.isel(time=last.variable)


def measurement_frame(dataset: xr.Dataset, names: list[str], warnings: list[str]) -> pd.DataFrame:
    """Return a table of the last record, since a filament's records are not independent."""
    is_simulated, present = is_own(dataset), [name for name in names if name in dataset.data_vars]
    measured = [name for name in present if name in MEASURABLE]
    if measured and is_simulated:
        # Without blur, the counts hold all that the islands say of the rates.
        present = measured + ["island_length"] * (
            "island_length" in present and bool(optics_of(dataset))
        )
    elif not (measured := [name for name in present if dataset[name].ndim]):
        raise InputError(f"the dataset has none of {', '.join(MEASURABLE)} and island_length")
    _refuse_mixed_rates(dataset, _FITTED)
    if is_simulated and not rates_of(dataset):
        warnings.append(
            "The dataset has lost its rates and its protocol, as a single variable does. It is "
            "taken to have grown at a constant concentration, with the rates that the fit is given."
        )
    _note_joins(dataset, warnings)
    dataset = _with_concentration(dataset)
    supply = dataset.get("concentration", xr.DataArray(0))
    varies = "time" in supply.dims and (supply.max("time") > supply.min("time")).any()
    if varies or np.isnan(_steady_supply(dataset) or 0):
        raise InputError(
            "the dataset's concentration changes with time, or its buffer has more than ATP "
            "monomers: use fit_curve"
        )
    if not any(name.endswith("_sem") for name in present):
        filament_dimensions(dataset, measured[0], "give the filaments themselves")
    last = _last_records(_plain(dataset), measured[0])
    dims = [str(dim) for dim in last[measured[0]].dims if dim != "island"]
    extra = {} if "filament" in present else {"filament": _numbered(last, dims).variable}
    for clock in ("end_time", "time") if "growth_time" not in last.variables else ():
        extra |= {"growth_time": last[clock].variable} if clock in last.variables else {}
    if "island_length" in present and "island" in last.dims:  # padded with 0 or NaN
        lengths = last.island_length.variable
        is_first = xr.Variable("island", np.arange(last.sizes["island"]) == 0)
        extra["island_length"] = lengths.fillna(0).where((lengths > 0) | is_first)
        extra["island_length"].attrs = lengths.attrs
    columns = list(dict.fromkeys(["filament", "concentration", "growth_time", *present]))
    frame = _frame({**last.variables, **extra}, columns, "the dataset's last record", is_simulated)
    return frame[frame.island_length.notna()] if "island_length" in extra else frame


def curve_frame(dataset: xr.Dataset, observable: str, warnings: list[str]) -> pd.DataFrame:
    """Return a run's mean at each concentration, or else a trace for each filament."""
    if "weight" in dataset:  # The plain mean of nucleated filaments would be wrong.
        dataset = ja.bulk(dataset)
    if observable == "pyrene" and {"length", "cap_length", "n_adp_pi"} <= set(dataset):
        dataset = dataset.assign(pyrene=ja.pyrene(dataset))
    if observable not in dataset.data_vars or "time" not in dataset[observable].dims:
        raise InputError(f"the dataset has no {observable} over time: give a run with its records")
    if "time" not in dataset.variables:
        raise InputError(
            "the dataset has no times, as a sweep to steady state has none: give a run"
        )
    _refuse_mixed_rates(dataset, ())
    _note_joins(dataset, warnings)
    is_simulated, steady = is_own(dataset), _steady_supply(dataset)
    dims = [str(dim) for dim in dataset[observable].dims if dim != "time"]
    in_bulk = is_bulk(dataset)
    if is_simulated and not in_bulk and "filament" not in (*dataset.dims, *dataset.variables):
        warnings.append(
            "The dataset is averaged over an unknown number of filaments, and counts as one "
            "filament's trace unless n_filaments is given."
        )
    dataset = _plain(_with_concentration(dataset))
    variables = {**dataset.variables, "trace": _numbered(dataset, dims).variable}
    names = ["trace", "time", observable, "error", "concentration"]
    frame = _frame(
        variables, names, "the dataset's mean" if is_simulated else "the dataset", is_simulated
    )
    if not is_simulated:
        return frame
    attrs, frame = frame.attrs, frame.dropna(subset=observable)
    # Filaments go together if they had the same concentrations at the same times.
    history = pd.util.hash_pandas_object(frame.filter(["time", "concentration"]), index=False)
    frame["sample"] = history.groupby(frame.trace).transform("sum").factorize()[0]
    attrs["n_filaments"] = int(frame.groupby("sample").trace.nunique().min()) if len(frame) else 1
    if in_bulk:
        attrs["n_filaments"] = int(dataset.attrs.get("n_filaments", 1))
    frame = frame.drop(columns="trace").groupby(["sample", "time"]).mean().reset_index()
    if np.isnan(steady or 0) and frame["sample"].nunique() == 1:
        frame = frame.drop(columns="concentration", errors="ignore")
    frame = frame.rename(columns={"sample": "trace"})
    frame.attrs = attrs
    return frame
