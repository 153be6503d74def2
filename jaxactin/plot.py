"""Figures of runs and sweeps. They need no display and leave pyplot's state alone."""

import io
import itertools
import math
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxactin._arguments.units import PROTOMER_NM
from jaxactin._errors import InputError
from jaxactin._io.files import PathLike, check_figure_path, write_whole
from jaxactin._io.old_nucleation import has_unequal_filaments
from jaxactin._io.reshaped import LOST_WEIGHTS, can_be_swept, nucleates, samples, with_records
from jaxactin._io.text import printable
from jaxactin._model import FIELDS
from jaxactin._science.microscope import microscope
from jaxactin._science.observables import ALL_OBSERVABLES, QUANTITIES
from jaxactin._science.signals import bulk

__all__ = ["COLORS", "axis_label", "lattices", "overview", "panels", "save"]

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

_STATE_COLORS = {"ATP": "#D55E00", "ADP-Pi": "#9AD0F0", "ADP": "#12395B"}
_MOST_LEGEND_ENTRIES = 12
_DRAWN = (*ALL_OBSERVABLES, "pyrene", "ends")
_EXTRAS = {"island_distribution": "island_size", "lattice": "site", "brightness": "site"}


class _Figure(Figure):
    """A notebook shows a plain one only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=100)
        return content.getvalue()


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Return a figure and its grid of axes in the package's style, listed row by row.

    Examples:
        >>> figure, (left, right) = panels(1, 2)
    """
    figure = _Figure(figsize=(3.9 * columns, 3.1 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axis in axes:
        axis.set_prop_cycle(color=COLORS)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axis_label(name: str) -> str:
    """Return the name of a variable or rate, with its units.

    Examples:
        >>> axis_label("omega_c")
        'omega_c (1/s)'
    """
    units = QUANTITIES[name].units
    return name if units == "1" else f"{name} ({units})"


def lattices(axis: Axes, states: xr.DataArray, *, legend: bool = True) -> None:
    """Draw `run.lattice` at one time, or of one filament as a kymograph.

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=20, lattices=True)
        >>> figure, (axis,) = panels(1, 1)
        >>> lattices(axis, run.lattice.sel(time=60))
    """
    if states.ndim != 2 or "site" not in states.dims:
        raise InputError(f"states has dimensions {states.dims}: select one filament or one time")
    (other,) = (str(name) for name in states.dims if name != "site")
    colors = ListedColormap(["white", *_STATE_COLORS.values()])
    image = states.transpose(other, "site").values
    axis.pcolormesh(
        states.site, states[other], image, cmap=colors, vmin=-1.5, vmax=2.5, rasterized=True
    )
    axis.set(xlabel=axis_label("site"), ylabel=axis_label(other) if other in QUANTITIES else "")
    if legend:
        patches = [Patch(color=color, label=state) for state, color in _STATE_COLORS.items()]
        axis.legend(handles=patches, fontsize="small", loc="upper right")


def _draw_times(axis: Axes, values: xr.DataArray, label: str) -> None:
    """Draw the mean and the SD of values over (filament, time)."""
    values = values.dropna("time", how="all")
    mean, spread = values.mean("filament"), values.std("filament")
    marker = "." if values.sizes["time"] < 20 else ""
    (line,) = axis.plot(values.time, mean, marker=marker, label=label or "mean")
    if values.sizes["filament"] > 1:
        style = {
            "alpha": 0.25,
            "color": line.get_color(),
            "lw": 0,
            "label": "" if label else "± SD",
        }
        axis.fill_between(values.time, mean - spread, mean + spread, **style)  # type: ignore[arg-type]
    axis.set(xlabel=axis_label("time"), ylabel=axis_label(str(values.name)))


def _draw_histogram(axis: Axes, values: xr.DataArray, label: str) -> None:
    known = values.values[values.notnull().values]
    low, high = (math.floor(known.min()), math.ceil(known.max())) if known.size else (0, 0)
    width = math.ceil((high - low + 1) / 40)
    bins = [k - 0.5 for k in range(low, high + width + 1, width)]
    axis.hist(known, bins=bins, label=label, alpha=0.6 if label else 1)
    when = f" at {float(values.time[0]):g} s" if "time" in values.coords else ""
    axis.set(xlabel=axis_label(str(values.name)), ylabel=f"filaments{when}")


def _draw_run(axis: Axes, values: xr.DataArray) -> None:
    draw = _draw_times if values.sizes["time"] > 1 else _draw_histogram
    for label, sample in samples(values):
        draw(axis, sample, label)


def _draw_sweep(axis: Axes, values: xr.DataArray, swept: list[str]) -> None:
    along, *others = swept
    values = values.isel(time=-1, drop=True).sortby(along)
    for point in itertools.product(*(range(values.sizes[name]) for name in others)):
        chosen = values.isel(dict(zip(others, point, strict=True))).transpose(along, ...)
        line = xr.DataArray(chosen.values.reshape(values.sizes[along], -1), dims=(along, "sample"))
        label = ", ".join(f"{name}={float(chosen[name]):g}" for name in others)
        error = line.std("sample") / line.count("sample") ** 0.5
        axis.errorbar(values[along], line.mean("sample"), error, marker="o", ms=3, label=label)
    axis.set(xlabel=axis_label(along), ylabel=f"mean {axis_label(str(values.name))}")
    _use_logarithms_if_wide(axis)


def _listed(values: xr.DataArray) -> list[str]:
    """Return the coordinates in which the points of a list, or single filaments, differ."""
    usual = [name for name in ("concentration", *FIELDS) if name in values.coords]
    return [
        name
        for name in dict.fromkeys([*usual, *map(str, values.coords)])
        if (can_be_swept(name) or name == "birth_time")
        and values[name].dims in (("point",), ("filament",))
        if name != "concentration" or values[name].dims == ("point",) or _each_its_own(values[name])
        if values[name].min() < values[name].max()
    ]


def _each_its_own(concentration: xr.DataArray) -> bool:
    """A few concentrations are those of joined runs, which are drawn side by side instead."""
    return len(set(concentration.values.tolist())) > _MOST_LEGEND_ENTRIES


def _draw_list(axis: Axes, values: xr.DataArray, listed: list[str]) -> None:
    """Draw a dot for each point or filament at the last record, coloured by any second name."""
    along, *others = listed
    (dimension,) = values[along].dims
    last = values.isel(time=-1, drop=True)
    means = last.mean([dim for dim in last.dims if dim != dimension])
    others = [name for name in others if values[name].dims == (dimension,)]
    style: dict[str, Any] = {"s": 6, "lw": 0, "rasterized": True}
    if others:
        shades = values[others[0]]
        style |= {"c": shades, "norm": "log" if _is_wide(shades.min(), shades.max()) else None}
    dots = axis.scatter(values[along], means, **style)
    if others:
        axis.figure.colorbar(dots, ax=axis, label=axis_label(others[0]))
    mean = "mean " if last.size > means.size else ""
    axis.set(xlabel=axis_label(along), ylabel=mean + axis_label(str(values.name)))
    _use_logarithms_if_wide(axis)


def _is_wide(low: Any, high: Any) -> bool:
    return bool(0 < 30 * low < high)


def _use_logarithms_if_wide(axis: Axes) -> None:
    for set_scale, (low, high) in zip(
        (axis.set_xscale, axis.set_yscale),
        (axis.dataLim.intervalx, axis.dataLim.intervaly),
        strict=True,
    ):
        if _is_wide(low, high):
            set_scale("log")


def _draw_image(axis: Axes, brightness: xr.DataArray) -> None:
    (other,) = (str(name) for name in brightness.dims if name != "site")
    image, microns = brightness.transpose(other, "site").values, brightness.site * PROTOMER_NM / 1e3
    axis.pcolormesh(microns, brightness[other], image, cmap="gray", vmin=0, vmax=1, rasterized=True)
    axis.set(xlabel="position from the seed's end (µm)", ylabel=axis_label(other))


def _draw_extra(axis: Axes, values: xr.DataArray) -> None:
    """Draw a lattice, an image or the islands, of the first run if several were joined."""
    values = values.rename({"shown": "filament"} if "shown" in values.coords else {})
    drawn = ("filament", "time", "site", "island_size")
    values = values.isel({dim: 0 for dim in values.dims if dim not in drawn})
    if "site" in values.dims:
        values = with_records(values)
        many = values.sizes["time"] > 1
        shown = values.isel({"filament": 0} if many else {"time": 0, "filament": slice(20)})
        shown = shown if many else shown.drop_vars("filament", errors="ignore")
        (lattices if values.name == "lattice" else _draw_image)(axis, shown.fillna(-1))
        return
    last = values.isel({"time": -1, "filament": 0}, missing_dims="ignore")
    axis.plot(last.island_size, last.where(last > 0), ".", ms=3)
    axis.set(xlabel=axis_label("island_size"), ylabel="islands per filament")
    axis.set(**({"xscale": "log", "yscale": "log"} if (last > 0).any() else {}))


def overview(dataset: xr.Dataset, *, title: str = "", resolution: float | None = None) -> Figure:
    """Draw a panel per observable: a run's histograms or time courses, or a sweep's last means.

    The result may have been joined with others, selected from, averaged or transposed. Given a
    `resolution` in nm, a run is drawn as `microscope` sees it. A paired sweep, and filaments with
    rates of their own, get a dot each. Nucleated filaments with their `weight` give the `bulk`.

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)
        >>> len(overview(run).axes)
        7
    """
    if resolution is not None:
        seen = microscope(dataset, resolution)
        few = dataset.isel(filament=slice(20), missing_dims="ignore")
        few = (
            few.isel(filament=slice(1), missing_dims="ignore")
            if seen.sizes.get("time", 1) > 1
            else few
        )
        image = microscope(few, resolution, images=True).brightness
        dataset = seen.assign(
            brightness=image.rename({"filament": "shown"} if "filament" in image.coords else {})
        )
    if isinstance(dataset, xr.DataArray) and dataset.name is not None:
        dataset = dataset.to_dataset()
    if isinstance(dataset, xr.Dataset) and "weight" in dataset and "filament" in dataset.dims:
        dataset = bulk(dataset)
    if isinstance(dataset, xr.Dataset) and has_unequal_filaments(dataset):
        raise InputError(LOST_WEIGHTS)
    if isinstance(dataset, xr.Dataset) and nucleates(dataset):
        # These births are an outcome of the run, and not a setting to draw the filaments against.
        dataset = dataset.drop_vars("birth_time", errors="ignore")
    names = [name for name in _DRAWN if isinstance(dataset, xr.Dataset) and name in dataset]
    if not names or dataset.attrs.get("kind", "run") not in ("run", "sweep", "bulk"):
        raise InputError("only a run or a sweep can be drawn: give what simulate or sweep made")
    if dataset[names[0]].size < 2:
        raise InputError("the dataset has no filaments, times or points to compare: select less")
    swept = [str(d) for d in dataset[names[0]].dims if can_be_swept(d) and d in dataset.coords]
    is_sweep = any(dataset.sizes[name] > 1 for name in swept) or (
        swept and dataset.attrs.get("kind") == "sweep"
    )
    extras = [n for n, d in _EXTRAS.items() if n in dataset and d in dataset[n].dims]
    figure, axes = panels(math.ceil((len(names) + len(extras)) / 3), 3)
    for axis, name in itertools.zip_longest(axes, names + extras):
        if name is None:
            axis.remove()
        elif name in extras:
            _draw_extra(axis, dataset[name])
        elif listed := _listed(dataset[name]):
            _draw_list(axis, with_records(dataset[name]), listed)
        elif is_sweep:
            _draw_sweep(axis, with_records(dataset[name]), swept)
        else:
            _draw_run(axis, with_records(dataset[name]))
        units = dataset[name].attrs.get("units") if name in names else None
        if units not in (None, QUANTITIES[name].units if name in names else None):
            _relabel(axis, axis_label(name), f"{name} ({printable(units)})")
    if 0 < len(axes[0].get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        axes[0].legend(fontsize="small", frameon=False)
    if dataset.attrs.get("complete") == 0:
        title += " (unfinished)"
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    return figure


def _relabel(axis: Axes, old: str, new: str) -> None:
    for side in (axis.xaxis, axis.yaxis):
        side.set_label_text(side.get_label_text().replace(old, new), parse_math=False)


def save(figure: Figure, path: PathLike, *, overwrite: bool = False, dpi: int = 150) -> None:
    """Write a figure in the format of the path's suffix. The file appears whole or not at all.

    Examples:
        >>> figure, _ = panels(1, 1)
        >>> save(figure, "empty.png")
    """
    check_figure_path(path, overwrite=overwrite)
    figure.savefig(content := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=dpi)
    write_whole(path, content.getvalue(), overwrite=overwrite)
