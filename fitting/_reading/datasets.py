"""Datasets as tables: jaxactin's own results, however they were reshaped, and users' own."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxactin as ja
from fitting._reading.headers import Vocabulary
from jaxactin import InputError
from jaxactin._internal import (
    ALL_OBSERVABLES,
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
FITTED = ("rho_c", "omega_c")
_MOST_STANDARD_ERRORS = 6
"""The means of runs with the same rates never differ by more."""
_FEWEST_TO_COMPARE = 10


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
    """Return the rates that a result was simulated with, or none if it has lost them.

    A join keeps the attributes of its first run alone, which say nothing of the other runs.
    """
    if is_own(dataset) and is_joined(dataset):
        return {}
    known = {**dataset.attrs, **dataset.variables}
    return {name: float(np.ravel(known[name])[0]) for name in FIELDS if name in known}


def refuse_unlike_rates(of_runs: Sequence[Mapping[str, float]]) -> None:
    for name in FIELDS:
        rates = sorted({of_run[name] for of_run in of_runs if name in of_run})
        if len(rates) > 1:
            raise InputError(
                f"the runs were simulated with different values of {name}, {rates[0]:g} and "
                f"{rates[1]:g}: fit them one by one, or make each an experiment of its own"
            )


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


def _refuse_unlike_runs(dataset: xr.Dataset) -> None:
    """Refuse joined runs that would be pooled, and whose filaments show that they differ."""
    names = [name for name in ALL_OBSERVABLES if name in dataset.data_vars]
    if not (names and is_own(dataset) and is_joined(dataset) and "filament" in dataset.variables):
        return
    last = _last_records(_plain(dataset), names[0])
    frame = _frame(last.variables, ["filament", "time", "concentration", *names], "", True)
    frame = frame.dropna(subset=names[0]).assign(pooled=0)
    conditions = list(frame.filter(["pooled", "time", "concentration"]))
    # Each run numbers its filaments anew, unless the user has numbered them through.
    repeat = frame.groupby([*conditions, "filament"]).cumcount()
    is_numbered = frame.filament.dtype.kind == "i" and "n_filaments" in dataset.attrs
    frame["run"] = repeat + (frame.filament // dataset.attrs["n_filaments"] if is_numbered else 0)
    for _, pooled in frame.groupby(conditions):
        runs = pooled.groupby("run")[names]
        if runs.ngroups == 1 or len(pooled) < _FEWEST_TO_COMPARE * runs.ngroups:
            continue
        # These are the errors of each run's difference from the mean of all.
        errors = np.sqrt(np.outer(1 / runs.size() - 1 / len(pooled), runs.var().mean()))
        is_off = abs(runs.mean() - pooled[names].mean()) > _MOST_STANDARD_ERRORS * errors
        if is_off.any(axis=None):
            raise InputError(
                f"the dataset joins runs that differ in their mean {is_off.any().idxmax()}, so "
                "their rates or their concentrations were not the same: fit them one by one, or "
                "make each an experiment of its own"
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


def _labels(dataset: xr.Dataset, dims: list[str], taken: list[str]) -> list[str]:
    """Return the other variables of a user's dataset that may sort its filaments into groups."""
    if is_own(dataset):
        return []
    stacked = [name for name, index in dataset.indexes.items() if index.nlevels > 1]
    left_out = {*taken, *(set(stacked) & set(dataset.dims)), "filament", "ignore"}
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if name not in left_out
        and variable.dims
        and set(variable.dims) <= set(dims)
        and (name in dataset.coords or variable.dtype.kind in "OSUT")
    ]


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


def measurement_frame(dataset: xr.Dataset, names: list[str]) -> pd.DataFrame:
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
    _refuse_mixed_rates(dataset, FITTED)
    _refuse_unlike_runs(dataset)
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
    columns = ["filament", "concentration", "growth_time", *present]
    columns = list(dict.fromkeys(columns + _labels(dataset, dims, columns)))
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
    _refuse_unlike_runs(dataset)
    is_simulated, steady = is_own(dataset), _steady_supply(dataset)
    dims = [str(dim) for dim in dataset[observable].dims if dim != "time"]
    in_bulk = is_bulk(dataset)
    if is_simulated and not in_bulk and "filament" not in (*dataset.dims, *dataset.variables):
        warnings.append(
            "The dataset is averaged over an unknown number of filaments, and counts as one "
            "filament's trace unless n_filaments is given."
        )
    names = ["trace", "time", observable, "error", "concentration"]
    names += _labels(dataset, dims, names)
    dataset = _plain(_with_concentration(dataset))
    variables = {**dataset.variables, "trace": _numbered(dataset, dims).variable}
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
