"""Writing a plan's simulated data, with the experiments file that fits them."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

import jaxactin as ja
from fitting._experiments import Data, Experiment, has_phase_of
from fitting._request import Request
from jaxactin import InputError
from jaxactin._internal import FIELDS, as_supply, describe, files

_MARK = f"# Simulated by jaxactin {ja.__version__} for a plan. These are not measurements.\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _given(source: Data | Experiment, *left_out: str) -> dict[str, Any]:
    values = {
        f.name: _plain(getattr(source, f.name))
        for f in dataclasses.fields(source)
        if f.name not in left_out
    }
    return {name: value for name, value in values.items() if value not in (None, [], {})}


def _paths(data: Data, folder: Path) -> list[str]:
    sources = data.file if isinstance(data.file, list | tuple) else [data.file]
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        raise InputError("write can name measured data only by their files: give those as paths")
    return [os.path.relpath(Path(str(source)).expanduser(), folder) for source in sources]


def _simulated_text(data: Data) -> str:
    table: Any = data.file
    assert isinstance(table, pd.DataFrame)
    assert data.planned is not None
    if data.signal is None:
        table = table[table.filament <= data.planned["filaments"]]
    return _MARK + table.to_csv(index=False, float_format="%.7g", lineterminator="\n")  # type: ignore[no-any-return]


def _unsaid(data: Data) -> dict[str, Any]:
    """Return what a plan takes for granted of a table, and a fit of its file must be told."""
    if data.planned is None or data.signal is not None:
        return {}
    table: Any = data.file
    steady = {} if "growth_time (s)" in table else {"growth_time": "steady"}
    return steady | ({"label_fraction": 1} if data.resolution else {"resolution": 0})


def write(request: Request, folder: files.PathLike, *, overwrite: bool) -> None:
    """The request's planned data have been simulated. Nothing is written unless all can be."""
    folder, texts, tables = Path(folder).expanduser(), dict[str, str](), []
    target, status = files.check_place(folder)
    if status is not None and not target.is_dir():
        raise InputError(f"{folder} is a file: give the name of a folder")
    inputs = list(request.checksums)
    # A file can hold a rate for one phase only within an experiment.
    of_phases = {k: v for k, v in request.rates.items() if k not in (*FIELDS, *request.free)}
    for experiment in request.experiments:
        table, listed = _given(experiment, "data", "concentration"), []
        if held := {key: v for key, v in of_phases.items() if has_phase_of(experiment, key)}:
            table["model"] = held | table.get("model", {})
        if experiment.concentration is not None:
            table["concentration"] = json.loads(describe(as_supply(experiment.concentration)))
        for data in experiment.data:
            if data.planned is None:
                file: Any = _paths(data, target)
                inputs += [str(target / path) for path in file]
            else:
                file = f"simulated_{len(texts) + 1}_{data.signal or 'table'}.csv"
                texts[file] = _simulated_text(data)
            listed.append({"file": file, **_unsaid(data), **_given(data, "file", "planned")})
        tables.append(table | {"data": listed})
    keys = ("free", "reference", "systematics", "exact_rates", "n_simulated", "uncertain")
    top = {key: _plain(getattr(request, key)) for key in keys if getattr(request, key) is not None}
    content = top | {
        "model": {name: rate for name, rate in request.rates.items() if name in FIELDS},
        "experiment": tables,
    }
    texts["fit.toml"] = f"{_MARK}# The rates under model are the truth.\n{tomli_w.dumps(content)}"
    target.mkdir(exist_ok=True)
    files.check_distinct(inputs, [target / name for name in texts])
    for name in texts:
        files.check_writable(folder / name, overwrite=overwrite)
    for name, text in texts.items():
        files.write_whole(folder / name, text.encode(), overwrite=overwrite)
