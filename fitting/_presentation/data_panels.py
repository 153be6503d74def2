"""The panels of a fit's figure that show each file against the model."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from fitting._presentation import distributions
from fitting._presentation.findings import Findings
from fitting._presentation.wording import axis_label, symbol
from fitting._statistics.sources import Floats
from fitting._tables.means import LONGEST
from jaxactin import plot
from jaxactin._internal import printable

Panel = Callable[[Axes], None]
LEGEND: dict[str, Any] = {"fontsize": "small", "frameon": False}

_MOST_VECTOR_POINTS = 5000
"""More points than this are drawn as an image, which keeps a PDF small."""


def _set_title(axis: Axes, title: str) -> None:
    axis.set_title(printable(title), parse_math=False, usetex=False, fontsize="medium")


def _name_panel(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    name, unit = symbol(rows.observable.iloc[0]), rows.unit.iloc[0]
    axis.set_ylabel(printable(name if unit == "islands" else f"{name} ({unit})"), parse_math=False)
    _set_title(axis, title)


def _draw_curves(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    place = axis.get_subplotspec()
    assert place is not None
    parts = place.subgridspec(2, 1, height_ratios=(4, 1), hspace=0)
    axis.set_subplotspec(parts[0])
    below = axis.figure.add_subplot(parts[1], sharex=axis)
    traces = [rows]
    if "trace" in rows:
        traces = [trace for _, trace in rows.groupby("trace", sort=False)]
    style: dict[str, Any] = {
        "markersize": 4 if len(rows) < 60 else 2.5 if len(traces) == 1 else 1.5,
        "markeredgewidth": 0,
        "rasterized": len(rows) > _MOST_VECTOR_POINTS,
    }
    for trace, color in zip(traces, itertools.cycle(plot.COLORS[:6]), strict=False):
        axis.plot(trace.time, trace.measured, "o", color=color, **style)
        axis.plot(trace.time, trace.fitted, color="k", lw=1.2 if len(traces) == 1 else 0.4)
        below.plot(trace.time, trace.measured - trace.fitted, "o", color=color, **style)
    if len(traces) == 1:
        below.fill_between(rows.time, -rows.error, rows.error, color="0.85", lw=0, zorder=0)
    below.axhline(0, color="k", lw=0.6)
    below.set_xlabel(axis_label("time"))
    below.set_ylabel(f"Residual\n({printable(rows.unit.iloc[0])})", parse_math=False)
    below.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelbottom=False)
    _name_panel(axis, rows, title)


def _draw_means(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    along = "concentration"
    has_times = "growth_time" in rows and rows.growth_time.notna().all()
    if has_times and rows.growth_time.nunique() > rows.concentration.nunique():
        along = "growth_time"
    axis.errorbar(rows[along], rows.measured, rows.error, fmt="o", ms=4, label="measured ± SE")
    axis.plot(rows[along], rows.fitted, "x", ms=9, zorder=3, label="fitted")
    axis.set(xlim=(0, 1.3 * rows[along].max()), ylim=(0, 1.5 * axis.get_ylim()[1]))
    axis.set_xlabel("Growth time (s)" if along == "growth_time" else axis_label(along))
    axis.legend(**LEGEND)
    _name_panel(axis, rows, title)


def _draw_histograms(
    axis: Axes,
    name: str,
    samples: Sequence[tuple[Mapping[str, Any], Mapping[str, Floats]]],
    title: str,
) -> None:
    for (sample, expected), color in zip(samples, itertools.cycle(plot.COLORS), strict=False):
        if (histogram := sample["histograms"].get(name)) is not None:
            edges, label = histogram["edges"], f"measured at {sample['concentration']:g} µM"
            axis.stairs(histogram["counts"], edges, fill=True, alpha=0.35, color=color, label=label)
            if name in expected:
                axis.stairs(expected[name], edges, color=color, lw=1.5, label="fitted model")
    is_islands = name == "island_length"
    axis.set(xlabel=axis_label(name), ylabel="Islands" if is_islands else "Filaments")
    axis.set(xscale="log" if is_islands else "linear", ylim=(0, 1.3 * axis.get_ylim()[1]))
    _set_title(axis, title)
    axis.legend(**LEGEND)


def data_panels(fit: Findings) -> Iterator[Panel]:
    table = pd.DataFrame({"file": 0} | fit.comparison)
    titles = [
        f"{experiment['name']}: {file['file']}" if len(fit.experiments) > 1 else file["file"]
        for experiment in fit.experiments
        for file in experiment["data"]
    ]
    for number, rows in table.groupby("file"):
        title = titles[int(number)] if len(titles) > 1 else ""
        if "time" in rows and rows.time.notna().all():
            yield functools.partial(_draw_curves, rows=rows, title=title)
            continue
        samples = [(s, distributions.expected(s)) for s in fit.distributions if s["file"] == number]
        as_histograms = dict.fromkeys(
            name for sample, _ in samples for name in sample["histograms"]
        )
        for name in as_histograms:
            yield functools.partial(_draw_histograms, name=name, samples=samples, title=title)
        for name, of_name in rows.groupby("observable", sort=False):
            if name not in (*as_histograms, LONGEST) or len(of_name) > 1:
                yield functools.partial(_draw_means, rows=of_name, title=title)
