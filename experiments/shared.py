"""What the experiments have in common: error bars, the three-way comparison, and saving."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jaxactin as ja

Outcome = tuple[Figure, xr.Dataset]
SOURCES = ["simulated", "error", "exact", "paper"]
"""The coordinate `source`: the three-state simulation, its standard error, and the two theories."""


def settled(model: ja.Model) -> float:
    """A time by which the cap is in steady state during fast growth."""
    return 6 * ja.theory.paper.relaxation_time(model) + 15


def two_state_theory(model: ja.Model, concentration: float) -> xr.Dataset:
    """The exact steady state, also where it warns of its limit, since the figures show that."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return ja.theory.steady_state(model, concentration)


def mean_and_error(per_filament: Any) -> list[Any]:
    values = np.asarray(per_filament, float)
    return [values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))]


def bin_means(values: Any, edges: Any) -> Any:
    """The mean of values[k] over each range edges[i] <= k < edges[i + 1]."""
    padded = np.pad(values, (0, edges[-1]))[: edges[-1]]
    return np.add.reduceat(padded, edges[:-1]) / np.diff(edges)


def compare(axis: Axes, values: xr.DataArray, color: str, label: str) -> None:
    """Simulation as points with error bars, the exact solution solid, the paper's dashed."""
    (along,) = (values[name] for name in values.dims if name != "source")
    simulated, error, exact, paper = (values.sel(source=source) for source in SOURCES)
    axis.plot(along, exact, "-", color=color, lw=1.2)
    axis.plot(along, paper, "--", color=color, lw=1.2)
    axis.errorbar(along, simulated, error, fmt="o", ms=4, mfc="white", color=color, label=label)


def legend(axis: Axes, **placement: Any) -> None:
    styles = [
        Line2D([], [], color="0.3", marker="o", mfc="white", ms=4, ls="", label="simulation"),
        Line2D([], [], color="0.3", label="exact"),
        Line2D([], [], color="0.3", ls="--", label="paper"),
    ]
    handles = [*axis.get_legend_handles_labels()[0], *styles]
    axis.legend(handles=handles, fontsize="small", frameon=False, **placement)


def write(name: str, outcome: Outcome, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    ja.plot.save(outcome[0], folder / f"{name}.png", overwrite=True, dpi=100)
    ja.save(outcome[1], folder / f"{name}.nc", overwrite=True)
    print(f"wrote {folder / name}.png and .nc", flush=True)


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser()
    options.add_argument("--output", type=Path, default=Path("output/experiments"))
    options.add_argument("--small", action="store_true", help="a quick run at small size")
    return options


def main(script: str, run: Callable[[bool], Outcome]) -> None:
    options = parser().parse_args()
    write(Path(script).stem, run(options.small), options.output)
