"""The histograms of a measurement table, with all that it takes to simulate them later."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitting._kinds import actual_supply
from fitting._parameters.coordinates import Values
from fitting._reading.measurements import Measurements
from fitting._statistics.sources import Floats
from fitting._tables.means import per_filament, seen_islands
from fitting._tables.scatter import ages_at
from fitting._tables.simulation import TableSample
from jaxactin._internal import FIELDS, describe

_GROWTH_TIMES = 16
"""So many quantiles stand for the growth times of all filaments."""


def _edges(name: str, values: Floats) -> NDArray[np.floating[Any]]:
    """Edges lie between whole numbers. Islands span decades, so theirs are logarithmic."""
    count = int(np.clip(math.sqrt(values.size) * 1.3, 5, 24))
    if name == "island_length":
        edges = np.geomspace(max(values.min(), 1), 1.5 * values.max() + 2, count)
        return np.unique(np.round(edges)) - 0.5
    width, margin = math.ceil((np.ptp(values) + 1) / count), 2
    first = max(math.floor(values.min()) - margin * width, 0)
    return np.arange(first, values.max() + (margin + 1) * width + 1, width) - 0.5


def _to_simulate(
    sample: TableSample, fitted: Values, level: float, times: Floats
) -> dict[str, Any]:
    """Return all that it takes to simulate one concentration's filaments under one fit."""
    protocol: Any = sample.protocol and actual_supply(sample.protocol, fitted)
    if protocol is None:
        # The shuffle keeps the late births from all having the same growth time.
        shares = np.random.default_rng(0).permutation(times.size) + 0.5
        delays = np.quantile(sample.means.births[level].all_delays, shares / times.size)
        times = times * np.maximum(ages_at(delays, fitted), 1e-3)
    view = sample.view_at(fitted)
    return {
        "active_concentration": float(level * fitted["concentration"]),
        "protocol": protocol and [json.loads(describe(protocol))["steps"], protocol.adp_fraction],
        "growth_times": [float(time) if time < math.inf else None for time in times],
        "detection_limit": view.limit,
        **view.optics._asdict(),
        "model": {name: float(fitted[name]) for name in FIELDS},
    }


def measured(
    data: Measurements, sample: TableSample, fitted: Values, mechanisms: Mapping[str, Values]
) -> Iterator[dict[str, Any]]:
    """Yield one entry of `Fit.distributions` for each concentration."""
    table, limit = data.table, sample.view.limit
    if any(name.endswith("_sem") for name in table):
        return
    filaments = per_filament(data, limit, [])
    for concentration, rows in filaments.groupby("concentration"):
        samples = {
            name: rows[name] for name in ("cap_length", "tip_length", "n_islands") if name in rows
        }
        if "island_length" in table:
            samples["island_length"] = seen_islands(
                table[table.concentration == concentration], limit
            )
        histograms = {}
        for name, values in ((n, v.dropna().to_numpy()) for n, v in samples.items() if v.count()):
            counts, edges = np.histogram(values, _edges(name, values))
            histograms[name] = {"edges": edges.tolist(), "counts": counts.tolist()}
        shares = (np.arange(_GROWTH_TIMES) + 0.5) / _GROWTH_TIMES
        times = np.sort(rows.growth_time)[(shares * len(rows)).astype(int)]
        level = float(concentration)
        yield {
            "concentration": level,
            **_to_simulate(sample, fitted, level, times),
            "mechanisms": {
                name: _to_simulate(sample, values, level, times)
                for name, values in mechanisms.items()
            },
            "histograms": histograms,
        }
