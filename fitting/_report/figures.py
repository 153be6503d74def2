"""Drawing a fit: each file against the model, then the joint regions."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fitting._evidence.seen import LONGEST
from fitting._report import distributions
from fitting._report.text import PRODUCT, units_of
from fitting._result import Estimate, Fit
from jaxactin import plot
from jaxactin._internal import printable

Panel = Callable[[Axes], None]

_MOST_REGIONS = 6
_LEGEND: dict[str, Any] = {"fontsize": "small", "frameon": False}


def _label(name: str) -> str:
    return name if units_of(name) == "1" else f"{name} ({units_of(name)})"


def _name_panel(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    axis.set_ylabel(printable(f"{rows.observable.iloc[0]} ({rows.unit.iloc[0]})"), parse_math=False)
    axis.set_title(printable(title), parse_math=False, usetex=False, fontsize="medium")


def _draw_curves(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    place = axis.get_subplotspec().subgridspec(2, 1, height_ratios=(5, 2), hspace=0)  # type: ignore[union-attr]
    axis.set_subplotspec(place[0])
    below = axis.figure.add_subplot(place[1], sharex=axis)
    traces = (
        [rows] if "trace" not in rows else [own for _, own in rows.groupby("trace", sort=False)]
    )
    size = 4 if len(rows) < 60 else 2 if len(traces) == 1 else 1
    for trace, color in zip(traces, itertools.cycle(plot.COLORS[:6]), strict=False):
        style: dict[str, Any] = {"color": color, "ms": size, "rasterized": len(rows) > 5000}
        axis.plot(trace.time, trace.measured, "o", mew=0, **style)
        axis.plot(trace.time, trace.fitted, color="k", lw=1.2 if len(traces) == 1 else 0.4)
        below.plot(trace.time, trace.measured - trace.fitted, "o", mew=0, **style)
    if len(traces) == 1:
        below.fill_between(rows.time, -rows.error, rows.error, color="0.85", lw=0, zorder=0)
    below.axhline(0, color="k", lw=0.6)
    below.set(xlabel=plot.axis_label("time"), ylabel="residual")
    below.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelbottom=False)
    _name_panel(axis, rows, title)


def _draw_means(axis: Axes, rows: pd.DataFrame, title: str) -> None:
    along = "concentration"
    if "growth_time" in rows and rows.growth_time.nunique() > rows.concentration.nunique():
        along = "growth_time" if rows.growth_time.notna().all() else along
    axis.errorbar(rows[along], rows.measured, rows.error, fmt="o", ms=4, label="measured ± SE")
    axis.plot(rows[along], rows.fitted, "x", ms=9, zorder=3, label="fitted")
    axis.set(xlim=(0, 1.3 * rows[along].max()), ylim=(0, 1.5 * axis.get_ylim()[1]))
    axis.set_xlabel("growth_time (s)" if along == "growth_time" else plot.axis_label(along))
    axis.legend(**_LEGEND)
    _name_panel(axis, rows, title)


def _draw_histograms(axis: Axes, name: str, samples: list[tuple[Any, Any]], title: str) -> None:
    for (sample, expected), color in zip(samples, itertools.cycle(plot.COLORS), strict=False):
        if (own := sample["histograms"].get(name)) is not None:
            label = f"measured at {sample['concentration']:g} µM"
            axis.stairs(
                own["counts"], own["edges"], fill=True, alpha=0.35, color=color, label=label
            )
            if name in expected:
                axis.stairs(expected[name], own["edges"], color=color, lw=1.5, label="fitted model")
    is_islands = name == "island_length"
    axis.set(xlabel=plot.axis_label(name), ylabel="islands" if is_islands else "filaments")
    axis.set(xscale="log" if is_islands else "linear", ylim=(0, 1.3 * axis.get_ylim()[1]))
    axis.set_title(printable(title), parse_math=False, usetex=False, fontsize="medium")
    axis.legend(**_LEGEND)


def _data_panels(fit: Fit) -> Iterator[Panel]:
    table = pd.DataFrame({"file": 0} | fit.comparison)
    titles = [
        f"{e['name']}: " * (len(fit.experiments) > 1) + d["file"]
        for e in fit.experiments
        for d in e["data"]
    ]
    for number, rows in table.groupby("file"):
        title = titles[int(number)] if len(titles) > 1 else ""
        if "time" in rows and rows.time.notna().all():
            yield functools.partial(_draw_curves, rows=rows, title=title)
            continue
        samples = [(s, distributions.expected(s)) for s in fit.distributions if s["file"] == number]
        drawn = dict.fromkeys(name for sample, _ in samples for name in sample["histograms"])
        for name in drawn:
            yield functools.partial(_draw_histograms, name=name, samples=samples, title=title)
        for name, own in rows.groupby("observable", sort=False):
            if name not in (*drawn, LONGEST) or len(own) > 1:
                yield functools.partial(_draw_means, rows=own, title=title)


def _logarithmic(scale: Any, low: float, high: float) -> None:
    scale.set_minor_formatter(NullFormatter())
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if high < 3 * low:
        scale.set_major_locator(MaxNLocator(4))
    elif high < 10 * low:
        scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif high < 100 * low:
        scale.set_major_locator(LogLocator(subs=(1, 3)))


def _draw_region(axis: Axes, pair: Mapping[str, Estimate], outline: Any) -> None:
    (across, one), (up, other) = pair.items()
    axis.fill(*outline, alpha=0.35, lw=1.5, ec=plot.COLORS[0], label="95% region")
    axis.plot(one.estimate, other.estimate, "k+", ms=10, label="best fit")
    axis.set(xscale="log", yscale="log", xlabel=_label(across), ylabel=_label(up))
    _logarithmic(axis.xaxis, *axis.get_xlim())
    _logarithmic(axis.yaxis, *axis.get_ylim())
    # Above the panel, where its sample marker cannot be taken for the best fit.
    axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0, **_LEGEND)


def _oval(pair: Mapping[str, Estimate], correlation: float) -> list[Any]:
    """To first order, but stretched on each side to match the profile intervals."""
    angle, outline = np.linspace(0, 2 * np.pi, 100), []
    for (name, e), turn in zip(pair.items(), (0, math.acos(correlation)), strict=True):
        out = np.cos(angle + turn) * 2.448 / 1.96
        ends = np.where(out > 0, e.high or e.estimate, e.low or e.estimate)
        side = e.estimate * (ends / e.estimate) ** abs(out)
        outline.append(np.minimum(side, 1) if name.startswith("rho") else side)
    return outline


def _draw_intervals(axis: Axes, fitted: Mapping[str, Estimate]) -> None:
    for row, e in enumerate(fitted.values()):
        ends = [e.low or e.estimate / 100, e.high or e.estimate * 100]
        axis.plot(ends, [row, row], "-" if e.low and e.high else ":", color=plot.COLORS[0])
        axis.plot(e.estimate, row, "ko")
    axis.set_yticks(np.arange(len(fitted)), [_label(name) for name in fitted])
    axis.set(xscale="log", xlabel="95% interval (dotted: unbounded)", ylim=(-1, len(fitted)))
    _logarithmic(axis.xaxis, *axis.get_xlim())


def _region_panels(fit: Fit) -> Iterator[Panel]:
    others = (PRODUCT, "scale", "offset", "start_time", *fit.uncertain)
    fitted = {name: e for name, e in fit.parameters.items() if not e.fixed and name not in others}
    if fit.region:
        (across, values), (up, low), (_, high) = fit.region.items()
        pair = {name: fitted[name] for name in (across, up.removesuffix("_low"))}
        outline = [*values, *values[::-1]], [*low, *high[::-1]]
        yield functools.partial(_draw_region, pair=pair, outline=outline)
        return
    bounded = [name for name in fitted if name in fit.correlations and name not in fit.undetermined]
    pairs = sorted(
        itertools.combinations(bounded, 2), key=lambda p: -abs(fit.correlations[p[0]][p[1]])
    )
    if fitted and (not pairs or len(bounded) < len(fitted) or len(pairs) > _MOST_REGIONS):
        yield functools.partial(_draw_intervals, fitted=fitted)
    for one, other in pairs[:_MOST_REGIONS]:
        pair = {one: fitted[one], other: fitted[other]}
        yield functools.partial(
            _draw_region, pair=pair, outline=_oval(pair, fit.correlations[one][other])
        )


def draw(fit: Fit) -> Figure:
    panels = [*_data_panels(fit), *_region_panels(fit)]
    columns = 2 if len(panels) == 4 else min(len(panels), 3 if len(panels) < 13 else 5)
    figure, axes = plot.panels(math.ceil(len(panels) / columns), columns)
    for axis, panel in itertools.zip_longest(axes, panels):
        axis.remove() if panel is None else panel(axis)
    return figure
