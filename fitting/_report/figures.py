"""Drawing a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxactin import plot
from jaxactin._io.text import printable
from jaxactin._observables import QUANTITIES


def _draw_comparison(axis: Axes, rows: pd.DataFrame) -> None:
    along = "time" if "time" in rows else "concentration"
    if "growth_time" in rows and rows.growth_time.nunique() > rows.concentration.nunique():
        along = "growth_time" if rows.growth_time.notna().all() else along
    rows = rows.sort_values(along)
    axis.errorbar(rows[along], rows.measured, rows.error, fmt="o", ms=4, label="measured ± SE")
    style = "-" if along == "time" else "x"
    axis.plot(rows[along], rows.fitted, style, ms=9, zorder=3, label="fitted")
    if along != "time":
        axis.set(xlim=(0, 1.3 * rows[along].max()), ylim=(0, 1.5 * axis.get_ylim()[1]))
    axis.set_xlabel("growth_time (s)" if along == "growth_time" else plot.axis_label(along))
    axis.set_ylabel(printable(f"{rows.observable.iloc[0]} ({rows.unit.iloc[0]})"), parse_math=False)


def _logarithmic(scale: Any, low: float, high: float) -> None:
    scale.set_minor_formatter(NullFormatter())
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if high < 3 * low:
        scale.set_major_locator(MaxNLocator(4))
    elif high < 10 * low:
        scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif high < 100 * low:
        scale.set_major_locator(LogLocator(subs=(1, 3)))


def _draw_region(axis: Axes, parameters: Mapping[str, Any], region: Mapping[str, Any]) -> None:
    across, up = next(iter(region)), list(region)[1].removesuffix("_low")
    axis.fill_between(*region.values(), alpha=0.35, lw=1.5, ec=plot.COLORS[0], label="95% region")
    axis.plot(parameters[across].estimate, parameters[up].estimate, "k+", ms=10, label="best fit")
    axis.set(xscale="log", yscale="log", xlabel=plot.axis_label(across), ylabel=plot.axis_label(up))
    _logarithmic(axis.xaxis, *axis.get_xlim())
    _logarithmic(axis.yaxis, *axis.get_ylim())
    axis.legend(fontsize="small", frameon=False)


def _draw_intervals(axis: Axes, parameters: Mapping[str, Any]) -> None:
    fitted = {name: e for name, e in parameters.items() if name in QUANTITIES and not e.fixed}
    for row, e in enumerate(fitted.values()):
        ends = [e.low or e.estimate / 100, e.high or e.estimate * 100]
        axis.plot(ends, [row, row], "-" if e.low and e.high else ":", color=plot.COLORS[0])
        axis.plot(e.estimate, row, "ko")
    axis.set_yticks(np.arange(len(fitted)), [plot.axis_label(name) for name in fitted])
    axis.set(xscale="log", xlabel="95% interval (dotted: unbounded)", ylim=(-1, len(fitted)))
    _logarithmic(axis.xaxis, *axis.get_xlim())


def draw(
    parameters: Mapping[str, Any], comparison: Mapping[str, Any], region: Mapping[str, Any]
) -> Figure:
    by_observable = pd.DataFrame(comparison).groupby("observable", sort=False)
    figure, axes = plot.panels(1, len(by_observable) + 1)
    for axis, (_, rows) in zip(axes, by_observable, strict=False):
        _draw_comparison(axis, rows)
    axes[0].legend(fontsize="small", frameon=False)
    if region:
        _draw_region(axes[-1], parameters, region)
    else:
        _draw_intervals(axes[-1], parameters)
    return figure
