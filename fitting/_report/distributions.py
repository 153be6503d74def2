"""The measured distributions of a table, and the fitted model's to lay over them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._evidence import seen
from fitting._evidence.statistics import per_filament, seen_islands
from fitting._files import TableFile
from jaxactin._internal import Series, together

_FILAMENTS = 1024
_GROWTH_TIMES = 16


def _edges(name: str, values: Any) -> Any:
    """Halfway between whole numbers, and for islands, whose lengths span decades, logarithmic."""
    count = int(np.clip(math.sqrt(values.size) * 1.3, 5, 24))
    if name == "island_length":
        return (
            np.unique(np.round(np.geomspace(max(values.min(), 1), 1.5 * values.max() + 2, count)))
            - 0.5
        )
    width, margin = math.ceil((np.ptp(values) + 1) / count), 2
    first = max(math.floor(values.min()) - margin * width, 0)
    return np.arange(first, values.max() + (margin + 1) * width + 1, width) - 0.5


def measured(file: TableFile, model: Mapping[str, float]) -> Iterator[dict[str, Any]]:
    """For each concentration, its histograms and all that it takes to simulate them."""
    table, limit = file.measurements.table, file.view.limit
    if any(name.endswith("_sem") for name in table):
        return
    filaments = per_filament(file.measurements, limit, [])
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
        yield {
            "concentration": float(concentration),
            "protocol": file.protocol
            and [list(map(list, file.protocol.steps)), file.protocol.adp_fraction],
            "growth_times": [float(time) if time < math.inf else None for time in times],
            "detection_limit": limit,
            "resolution": file.view.resolution,
            "model": dict(model),
            "histograms": histograms,
        }


def expected(sample: Mapping[str, Any]) -> dict[str, Any]:
    """The counts that the fitted model expects in each bin. Empty if it is too dear to simulate."""
    model, view = (
        ja.Model(**sample["model"]),
        seen.View(sample["detection_limit"], sample["resolution"]),
    )
    times = np.array([time or math.inf for time in sample["growth_times"]])
    supply = ja.Protocol(*sample["protocol"]) if sample["protocol"] else sample["concentration"]
    plan, islands = (
        seen.course(model, supply, np.unique(times)),
        "island_length" in sample["histograms"],
    )
    if not plan.is_affordable:
        return {}
    (run,) = together(
        [
            lambda team: seen.observe(
                Series(), model, plan, view, _FILAMENTS, 0, team, islands=islands
            )
        ]
    )
    records = np.minimum(np.searchsorted(plan.times, times), plan.times.size - 1)
    weights, found = np.bincount(records, minlength=plan.times.size), {}
    for name, histogram in sample["histograms"].items():
        own = (
            weights[run["record"].astype(int)]
            if name == "island_length"
            else np.broadcast_to(weights, run[name].shape)
        )
        shares = np.histogram(run[name], histogram["edges"], weights=own)[0] / max(own.sum(), 1)
        found[name] = shares * sum(histogram["counts"])
    return found
