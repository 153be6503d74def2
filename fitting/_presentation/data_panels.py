"""The panels of a fit's figure that show the data against the model."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fitting._presentation import distributions, mean_traces
from fitting._presentation.curve_panels import Layer, curve_panels
from fitting._presentation.findings import Findings, column_of, sample_of
from fitting._presentation.style import MECHANISM_STYLES, Panel, add_legend, colors_of, set_title
from fitting._presentation.wording import axis_label, symbol
from fitting._tables.means import LONGEST
from jaxactin import plot
from jaxactin._internal import PROTOMER_NM

_MOST_SEPARATE_FILES = 8


class _File(NamedTuple):
    place: int
    rows: pd.DataFrame
    entry: Mapping[str, Any]
    title: str
    name: str
    color: Any
    """These two are for a panel that it shares with others."""


def _length_unit(files: Sequence[_File], name: str) -> tuple[float, str]:
    """Return the factor on a table's values, and the label of their axis."""
    if name == "n_islands":
        return 1, symbol(name)
    if all(file.entry.get("is_imaged") for file in files):
        return PROTOMER_NM / 1000, f"{symbol(name)} (µm)"
    return 1, f"{symbol(name)} (protomers)"


def _draw_means(axis: Axes, name: str, files: Sequence[_File], title: str, is_poor: bool) -> None:
    (factor, label), along, handles = _length_unit(files, name), "concentration", dict[str, Any]()
    table = pd.concat([file.rows[file.rows.observable == name] for file in files])
    has_times = "growth_time" in table and table.growth_time.notna().all()
    if has_times and table.growth_time.nunique() > table.concentration.nunique():
        along = "growth_time"
    for file in files:
        rows = table[table.file == file.place]
        handles[file.name if len(files) > 1 else "measured ± SE"] = axis.errorbar(
            rows[along],
            factor * rows.measured,
            factor * rows.error,
            fmt="o",
            ms=4,
            color=file.color,
        )
    (handles["fit"],) = axis.plot(table[along], factor * table.fitted, "kx", ms=9, zorder=3)
    for mechanism in mean_traces.mechanisms_in(table):
        values, color = factor * table[column_of(mechanism)], MECHANISM_STYLES[mechanism]["color"]
        (handles[mechanism],) = axis.plot(table[along], values, "+", ms=9, color=color)
    axis.set(xlim=(0, 1.3 * table[along].max()), ylim=(0, 1.5 * axis.get_ylim()[1]), ylabel=label)
    axis.set_xlabel("Growth time (s)" if along == "growth_time" else axis_label(along))
    add_legend(axis, handles)
    set_title(axis, title, is_poor=is_poor)


def _draw_histograms(
    axis: Axes,
    name: str,
    files: Sequence[_File],
    samples: Sequence[tuple[_File, Mapping[str, Any], Mapping[str, Any]]],
    title: str,
    is_poor: bool,
) -> None:
    (factor, label), handles, highest = _length_unit(files, name), {}, 1
    for (file, sample, expected), color in zip(samples, itertools.cycle(plot.COLORS), strict=False):
        if (histogram := sample["histograms"].get(name)) is None:
            continue
        edges, color = (
            factor * np.array(histogram["edges"]),
            file.color if len(files) > 1 else color,
        )
        which = f"{file.name if len(files) > 1 else 'measured'} at {sample['concentration']:g} µM"
        handles[which] = axis.stairs(histogram["counts"], edges, fill=True, alpha=0.35, color=color)
        highest = max(highest, *histogram["counts"])
        for label_of_fit, counts in expected.items():
            if name in counts:
                style = MECHANISM_STYLES.get(label_of_fit, {"color": color})
                handles.setdefault(label_of_fit, axis.stairs(counts[name], edges, lw=1.5, **style))
    is_islands = name == "island_length"
    axis.set(xlabel=label, ylabel="Islands" if is_islands else "Filaments")
    axis.set(xscale="log" if is_islands else "linear", ylim=(0, 1.8 * highest))
    add_legend(axis, handles)
    set_title(axis, title, is_poor=is_poor)


def _table_panels(fit: Findings, files: Sequence[_File], **heading: Any) -> Iterator[Panel]:
    samples = [
        (file, sample, distributions.of_each_fit(sample))
        for file in files
        for sample in fit.distributions
        if sample["file"] == file.place
    ]
    as_histograms = dict.fromkeys(name for _, sample, _ in samples for name in sample["histograms"])
    for name in as_histograms:
        yield functools.partial(
            _draw_histograms, name=name, files=files, samples=samples, **heading
        )
    for name in dict.fromkeys(name for file in files for name in file.rows.observable):
        n_means = max((file.rows.observable == name).sum() for file in files)
        if name not in (*as_histograms, LONGEST) or n_means > 1:
            yield functools.partial(_draw_means, name=name, files=files, **heading)


def _files(fit: Findings) -> Iterator[_File]:
    table = pd.DataFrame({"file": 0} | fit.comparison)
    owners = [(experiment, file) for experiment in fit.experiments for file in experiment["data"]]
    colors = colors_of(list(map(sample_of, fit.experiments)))
    for place, rows in table.groupby("file"):
        if not owners:  # The first release listed no experiments.
            yield _File(0, rows, {}, "", "", plot.COLORS[0])
            continue
        experiment, entry = owners[int(place)]
        title = f"{experiment['name']}: " * (len(fit.experiments) > 1) + entry["file"]
        sample = sample_of(experiment)
        yield _File(int(place), rows, entry, title * (len(owners) > 1), sample, colors[sample])


def data_panels(fit: Findings) -> Iterator[Panel]:
    """Files of one kind share their panels if samples are compared, or if there are many."""
    files, groups = list(_files(fit)), dict[Hashable, list[_File]]()
    overlays = bool(fit.ratios) or len(files) > _MOST_SEPARATE_FILES
    of_curves = {
        file.place: list(mean_traces.aligned(file.rows, file.entry))
        for file in files
        if "time" in file.rows and file.rows.time.notna().all()
    }
    for file in files:
        curves = of_curves.get(file.place)
        kind = (curves[0].name, curves[0].unit) if curves else None
        groups.setdefault(kind if overlays else file.place, []).append(file)
    for group in groups.values():
        title = group[0].title if len(group) == 1 else ""
        is_poor = any(file.entry.get("is_poor_fit") for file in group)
        if group[0].place not in of_curves:
            yield from _table_panels(fit, group, title=title, is_poor=is_poor)
            continue
        layers = [
            Layer(traces, file.name, file.color)
            for file in group
            for traces in of_curves[file.place]
        ]
        if len(group) == 1:
            names = ["measured" if one.traces.n_traces == 1 else "mean, 95% band" for one in layers]
            layers = [one._replace(name=name) for one, name in zip(layers, names, strict=True)]
        yield from curve_panels(layers, title, is_poor)
