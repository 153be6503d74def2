"""The distributions that a fitted model expects, to lay over a table's histograms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._statistics.sources import Floats
from fitting._tables import seen
from jaxactin import InputError
from jaxactin._internal import Optics, Series

_FILAMENTS = 1024
"""These give a histogram that is smooth beside that of any measured table."""


def of_each_fit(sample: Mapping[str, Any]) -> dict[str, dict[str, Floats]]:
    """Return the counts that the best fit expects, and those of each mechanism's best fit.

    `sample` is one entry of a fit's `distributions`.
    """
    rivals = sample.get("mechanisms", {})
    counts = {"best fit" if rivals else "fit": _expected(sample)}
    return counts | {name: _expected({**sample, **rival}) for name, rival in rivals.items()}


def _expected(sample: Mapping[str, Any]) -> dict[str, Floats]:
    """Return the counts expected in each bin, or nothing if the model is too dear to simulate."""
    optics = Optics(**{name: sample[name] for name in Optics._fields if name in sample})
    view, model = seen.View(sample["detection_limit"], optics), ja.Model(**sample["model"])
    times = np.array([time or math.inf for time in sample["growth_times"]])
    supply = sample.get("active_concentration", sample["concentration"])
    if sample["protocol"]:
        supply = ja.Protocol(*sample["protocol"])
    course = seen.course(model, supply, np.unique(times))
    if not course.is_affordable:
        return {}
    has_islands = "island_length" in sample["histograms"]
    (run,) = Series().run([seen.order(course, view, _FILAMENTS, 0, dict, islands=has_islands)])
    if isinstance(run, InputError):
        return {}

    # Each record counts as often as the measured filaments had its growth time.
    records = np.minimum(np.searchsorted(course.times, times), course.times.size - 1)
    by_record, counts = np.bincount(records, minlength=course.times.size), {}
    for name, histogram in sample["histograms"].items():
        if name == "island_length":
            weights = by_record[run["record"].astype(int)]
        else:
            weights = np.broadcast_to(by_record, run[name].shape)
        in_bins = np.histogram(run[name], histogram["edges"], weights=weights)[0]
        counts[name] = in_bins / max(weights.sum(), 1) * sum(histogram["counts"])
    return counts
