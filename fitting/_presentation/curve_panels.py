"""The panels of a fit's figure that show time courses, and the speed of the filaments."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from fitting._presentation import mean_traces
from fitting._presentation.findings import column_of
from fitting._presentation.mean_traces import Traces
from fitting._presentation.style import MECHANISM_STYLES, Panel, add_legend, set_title
from fitting._presentation.wording import axis_label
from jaxactin._internal import printable

_MOST_VECTOR_POINTS = 5000
"""More points than this are drawn as an image, which keeps a PDF small."""


class Layer(NamedTuple):
    """Some traces in a panel."""

    traces: Traces
    name: str
    color: Any


def _with_residuals(axis: Axes) -> Axes:
    place = axis.get_subplotspec()
    assert place is not None
    parts = place.subgridspec(2, 1, height_ratios=(7, 2), hspace=0)
    axis.set_subplotspec(parts[0])
    axis.tick_params(labelbottom=False)
    below = axis.figure.add_subplot(parts[1], sharex=axis)
    below.axhline(0, color="k", lw=0.6)
    below.set_xlabel(axis_label("time"))
    below.spines[["top", "right"]].set_visible(False)
    below.yaxis.set_major_locator(MaxNLocator(2, symmetric=True))
    return below


def _draw_layer(axis: Axes, below: Axes, layer: Layer) -> Any:
    (traces, _, color), rows = layer, layer.traces.rows
    is_image = len(rows) > _MOST_VECTOR_POINTS
    if traces.n_traces == 1:
        dots: Any = {
            "color": color,
            "ms": 4 if len(rows) < 60 else 2.5,
            "mew": 0,
            "rasterized": is_image,
        }
        below.fill_between(rows.time, -rows.error, rows.error, color="0.85", lw=0, zorder=0)
        below.plot(rows.time, rows.measured - rows.fitted, "o", **dots)
        return axis.plot(rows.time, rows.measured, "o", **dots)[0]
    lines: Any = [trace[["time", "measured"]].to_numpy() for _, trace in rows.groupby("trace")]
    axis.add_collection(LineCollection(lines, color=color, lw=0.4, alpha=0.25, rasterized=is_image))
    mean = mean_traces.mean(traces)
    for place, middle in ((below, mean.miss), (axis, mean.measured)):
        place.fill_between(
            mean.time, middle - mean.reach, middle + mean.reach, color=color, alpha=0.35, lw=0
        )
        (line,) = place.plot(mean.time, middle, color=color, lw=2 if place is axis else 1)
    return line


def _draw_curves(axis: Axes, layers: Sequence[Layer], title: str, is_poor: bool) -> None:
    below, handles, rivals = _with_residuals(axis), {}, {}
    for layer in layers:
        handles[layer.name] = _draw_layer(axis, below, layer)
        fitted = layer.traces.rows if layer.traces.n_traces == 1 else mean_traces.mean(layer.traces)
        (line,) = axis.plot(fitted.time, fitted.fitted, "k--", lw=1, zorder=3)
        for mechanism in mean_traces.mechanisms_in(fitted):
            values, style = fitted[column_of(mechanism)], MECHANISM_STYLES[mechanism]
            (rivals[mechanism],) = axis.plot(fitted.time, values, lw=1.5, zorder=3, **style)
            below.plot(fitted.time, values - fitted.fitted, lw=1.2, **style)
    add_legend(axis, handles | {"best fit" if rivals else "fit": line} | rivals)
    name, unit = layers[0].traces.name, printable(layers[0].traces.unit)
    axis.set_ylabel(name if unit == "islands" else f"{name}\n({unit})", parse_math=False)
    below.set_ylabel("Residual")
    set_title(axis, title, is_poor=is_poor)


def _draw_speeds(axis: Axes, layers: Sequence[Layer]) -> None:
    all_speeds = [mean_traces.speeds(layer.traces) for layer in layers]
    shrinks = any(speeds.fitted.tail(1).sum() < 0 for speeds in all_speeds)
    sign = -1 if shrinks else 1
    for layer, speeds in zip(layers, all_speeds, strict=True):
        axis.errorbar(
            speeds.time,
            sign * speeds.measured,
            speeds.reach.fillna(0),
            fmt="o",
            ms=4,
            color=layer.color,
        )
        axis.plot(speeds.time, sign * speeds.fitted, "k--", lw=1)
        for mechanism in mean_traces.mechanisms_in(speeds):
            values = sign * speeds[column_of(mechanism)]
            axis.plot(speeds.time, values, lw=1.5, **MECHANISM_STYLES[mechanism])
    axis.set_ylim(bottom=min(axis.get_ylim()[0], 0))
    axis.set_xlabel(axis_label("time"))
    axis.set_ylabel(f"{'Shrinking' if shrinks else 'Growth'} speed\n(protomers/s)")


def curve_panels(layers: Sequence[Layer], title: str, is_poor: bool) -> Iterator[Panel]:
    yield functools.partial(_draw_curves, layers=layers, title=title, is_poor=is_poor)
    if all(layer.traces.protomers_per_unit for layer in layers):
        yield functools.partial(_draw_speeds, layers=layers)
