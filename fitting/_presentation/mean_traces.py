"""A file's traces as they are drawn: aligned by their offsets, with their mean and speed."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fitting._presentation.findings import MECHANISMS, column_of
from fitting._presentation.wording import symbol
from jaxactin._internal import PROTOMER_NM

_MOST_MEANS = 150
_SPEED_WINDOWS = 14
"""Each then spans enough frames to show a speed through the tracking noise."""


class Traces(NamedTuple):
    """Those of one file at one concentration."""

    rows: pd.DataFrame
    """With `trace`, `time`, `measured`, `fitted` and `error`."""
    name: str
    unit: str
    protomers_per_unit: float | None
    """None unless they are lengths of filaments."""

    @property
    def n_traces(self) -> int:
        return int(self.rows.trace.nunique())


def mechanisms_in(rows: pd.DataFrame) -> list[str]:
    """Return the mechanisms whose best fits these rows of a fit's `comparison` have."""
    return [m for m in MECHANISMS if column_of(m) in rows and rows[column_of(m)].notna().all()]


def _signal_columns(rows: pd.DataFrame) -> list[str]:
    return ["measured", "fitted", *map(column_of, mechanisms_in(rows))]


def aligned(rows: pd.DataFrame, file: Mapping[str, Any]) -> Iterator[Traces]:
    """Each trace loses its own offset, and lengths that a microscope gave are put in µm."""
    rows = rows.assign(trace=rows.get("trace", "1"), level=rows.get("level", 0))
    unit, per_unit = str(rows.unit.iloc[0]), file.get("protomers_per_unit")
    offsets = rows.trace.map(file.get("offsets", {})).astype(float).fillna(0)
    factor = 1.0
    if per_unit and unit not in ("protomers", "counts"):
        factor, unit = per_unit * PROTOMER_NM / 1000, "µm"
    signals = _signal_columns(rows)
    rows = rows.assign(error=factor * rows.error)
    rows[signals] = factor * rows[signals].astype(float).sub(offsets, axis=0)
    is_length = per_unit and rows.observable.iloc[0] == "length"
    per_unit = per_unit / factor / file["scale"].estimate if per_unit and is_length else None
    for _, part in rows.groupby("level", dropna=False):
        name, start = symbol(part.observable.iloc[0]), 0.0
        if is_length and not file["offset"].fixed:  # The data then say nothing of the level.
            name, start = "Change in length", part.fitted.iloc[part.time.argmin()]
        part = part.assign(**{column: part[column] - start for column in signals})
        yield Traces(part, name, unit, per_unit)


def _windows(time: "pd.Series[float]", most: int) -> Any:
    distinct = np.unique(time)
    return np.searchsorted(distinct, time) * min(most, distinct.size) // distinct.size


def _over_traces(by_trace: pd.DataFrame) -> pd.DataFrame:
    """Return each window's mean with the `reach` of its 95% interval, if it has three traces.

    It is the fit plus the mean miss, so that it does not jump where a trace ends.
    """
    windows = by_trace.assign(miss=by_trace.measured - by_trace.fitted).groupby("window")
    means, counts = windows.mean(), windows.miss.count()
    means["reach"] = (windows.miss.sem() * special.stdtrit(counts - 1, 0.975)).where(counts > 2)
    return means


def mean(traces: Traces) -> pd.DataFrame:
    rows = traces.rows.assign(window=_windows(traces.rows.time, _MOST_MEANS))
    return _over_traces(rows.groupby(["window", "trace"])[["time", *_signal_columns(rows)]].mean())


def speeds(traces: Traces) -> pd.DataFrame:
    """Return the slopes of the traces and of the fit in a few windows, in protomers per second."""
    most = max(min(_SPEED_WINDOWS, traces.rows.time.nunique() // 3), 1)
    rows = traces.rows.assign(window=_windows(traces.rows.time, most))
    keys = [rows.window, rows.trace]
    lever = rows.time - rows.time.groupby(keys).transform("mean")
    leverage = (lever**2).groupby(keys).sum()
    slopes = rows[_signal_columns(rows)].mul(lever, axis=0).groupby(keys).sum()
    slopes = slopes.div(leverage, axis=0) * (traces.protomers_per_unit or 1)
    # A trace that covers only a small part of a window gives a wild slope.
    is_whole = leverage > 0.25 * leverage.groupby("window").transform("max")
    return _over_traces(slopes.assign(time=rows.time.groupby(keys).mean())[is_whole])
