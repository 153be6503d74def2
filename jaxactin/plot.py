"""Figures of runs and sweeps. They need no display and leave pyplot's state alone."""

import itertools
import math
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxactin._checks import InputError
from jaxactin._io.files import PathLike, check_figure_path, replacing
from jaxactin._io.text import printable
from jaxactin._observables import OBSERVABLES, QUANTITIES

__all__ = ["COLORS", "axis_label", "lattices", "overview", "panels", "save"]

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

_STATE_COLORS = {"ATP": "#D55E00", "ADP-Pi": "#9AD0F0", "ADP": "#12395B"}
_MOST_LEGEND_ENTRIES = 12


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes in the package's style, listed row by row."""
    figure = Figure(figsize=(3.9 * columns, 3.1 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axis in axes:
        axis.set_prop_cycle(color=COLORS)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axis_label(name: str) -> str:
    """The name of a variable or rate, with its units."""
    units = QUANTITIES[name].units
    return name if units == "1" else f"{name} ({units})"


def lattices(axis: Axes, states: xr.DataArray, *, legend: bool = True) -> None:
    """Draw `run.lattice` at one time, or of one filament as a kymograph."""
    if states.ndim != 2 or "site" not in states.dims:
        raise InputError(f"states has dimensions {states.dims}: select one filament or one time")
    (other,) = (str(name) for name in states.dims if name != "site")
    colors = ListedColormap(["white", *_STATE_COLORS.values()])
    image = states.transpose(other, "site").values
    axis.pcolormesh(
        states.site, states[other], image, cmap=colors, vmin=-1.5, vmax=2.5, rasterized=True
    )
    axis.set(xlabel=axis_label("site"), ylabel=axis_label(other))
    if legend:
        patches = [Patch(color=color, label=state) for state, color in _STATE_COLORS.items()]
        axis.legend(handles=patches, fontsize="small", loc="upper right")


def _draw_run(axis: Axes, values: xr.DataArray) -> None:
    name = str(values.name)
    if values.sizes["time"] == 1:
        low, high = int(values.min()), int(values.max())
        width = math.ceil((high - low + 1) / 40)
        axis.hist(
            values.values.ravel(), bins=[k - 0.5 for k in range(low, high + width + 1, width)]
        )
        axis.set(xlabel=axis_label(name), ylabel=f"filaments at {float(values.time[0]):g} s")
        return
    mean, spread = values.mean("filament"), values.std("filament")
    axis.fill_between(values.time, mean - spread, mean + spread, alpha=0.25, label="± SD")
    axis.plot(values.time, mean, marker="." if values.sizes["time"] < 20 else "", label="mean")
    axis.set(xlabel=axis_label("time"), ylabel=axis_label(name))


def _draw_sweep(axis: Axes, values: xr.DataArray) -> None:
    along, *others = (str(name) for name in values.dims[:-2])
    values = values.isel(time=-1, drop=True).sortby(along)
    for point in itertools.product(*(values[name].values for name in others)):
        chosen: dict[str, Any] = dict(zip(others, point, strict=True))
        line = values.sel(chosen).values
        label = ", ".join(f"{name}={value:g}" for name, value in chosen.items())
        error = line.std(axis=1) / math.sqrt(line.shape[1])
        axis.errorbar(values[along], line.mean(axis=1), error, marker="o", ms=3, label=label)
    axis.set(xlabel=axis_label(along), ylabel=f"mean {axis_label(str(values.name))}")
    for set_scale, (low, high) in zip(
        (axis.set_xscale, axis.set_yscale),
        (axis.dataLim.intervalx, axis.dataLim.intervaly),
        strict=True,
    ):
        if 0 < 30 * low < high:
            set_scale("log")


def overview(dataset: xr.Dataset, *, title: str = "") -> Figure:
    """One panel per observable: a run's histograms or time courses, or a sweep's last means."""
    kind = dataset.attrs.get("kind")
    if kind not in ("run", "sweep") or not {"filament", "time"} <= set(dataset.dims):
        raise InputError("only a run or a sweep can be drawn: give what simulate or sweep made")
    names = [name for name in OBSERVABLES if name in dataset]
    extras = [name for name in ("island_distribution", "lattice") if name in dataset]
    figure, axes = panels(math.ceil((len(names) + len(extras)) / 3), 3)
    for axis, name in itertools.zip_longest(axes, names + extras):
        if name is None:
            axis.remove()
        elif name == "lattice":
            many = dataset.sizes["time"] > 1
            shown = {"filament": 0} if many else {"time": 0, "filament": slice(20)}
            lattices(axis, dataset.lattice.isel(shown))
        elif name == "island_distribution":
            last = dataset[name].isel(time=-1)
            axis.plot(last.island_size, last.where(last > 0), ".", ms=3)
            axis.set(xlabel=axis_label("island_size"), ylabel="islands per filament")
            axis.set(**({"xscale": "log", "yscale": "log"} if last.any() else {}))
        else:
            (_draw_run if kind == "run" else _draw_sweep)(axis, dataset[name])
    if 0 < len(axes[0].get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        axes[0].legend(fontsize="small", frameon=False)
    if dataset.attrs.get("complete") == 0:
        title += " (unfinished)"
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    return figure


def save(figure: Figure, path: PathLike, *, overwrite: bool = False, dpi: int = 150) -> None:
    """Write a figure in the format of the path's suffix. The file appears whole or not at all."""
    check_figure_path(path, overwrite=overwrite)
    with replacing(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=dpi)
