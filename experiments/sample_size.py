"""What must be measured, on how many filaments, to tell rho_c from 1 and to pin it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import fitting
import jaxactin as ja
from experiments import shared

DESIGNS = {
    "cap and island count": (["cap_length", "n_islands"], 1),
    "cap and tip": (["cap_length", "tip_length"], 1),
    "islands of 40 and up": (["island_length"], 40),
    "cap alone": (["cap_length"], 1),
}
RELEASE = {"omega_r": 0.007, "omega_r_tip": 1.8}
TRACKING_NOISE = 26
"""In protomers: 0.4 pixels of 178 nm."""
CANDIDATES = 24
_WIDEST_DRAWN = 30


def reach(rate: fitting.Estimate) -> float:
    """Return the factor between the estimate and the farther end of its 95% interval."""
    if rate.low is None or rate.high is None:
        return np.inf
    return max(rate.high / rate.estimate, rate.estimate / rate.low)


def by_design(sizes: list[int], repeats: int) -> xr.DataArray:
    """The median reach at rho_c = 1e-3, with every protomer resolved."""
    model = ja.Model(rho_c=1e-3)
    grown = ja.simulate(model, times=1000, n_filaments=repeats * max(sizes), islands=True)
    grown = grown.isel(time=0, drop=True)

    def median(columns: list[str], limit: int, n: int) -> float:
        tries = range(1 if columns == ["cap_length"] else repeats)  # that one is always unbounded
        samples = (grown[columns].isel(filament=slice(i * n, i * n + n)) for i in tries)
        fits = (fitting.fit(sample, detection_limit=limit) for sample in samples)
        return float(np.median([reach(fit.rho_c) for fit in fits]))

    rows = [[median(*design, n) for n in sizes] for design in DESIGNS.values()]
    return xr.DataArray(rows, {"design": list(DESIGNS), "n_filaments": sizes})


def typical(features: Any) -> slice:
    """Of `CANDIDATES` equal groups of rows, the one whose means lie closest to those of all.

    One fit of it stands for the median of many, which would take hours.
    """
    centred = features - features.mean(axis=0)
    means = centred.reshape(CANDIDATES, -1, centred.shape[1]).mean(axis=1)
    distances = (means @ np.linalg.pinv(centred.T @ centred) * means).sum(axis=1)
    size, best = len(features) // CANDIDATES, int(distances.argmin())
    return slice(best * size, best * size + size)


def under_microscope(rho_c: float, count: int, resolution: float, listed: bool) -> fitting.Fit:
    """Measure settled caps at 1 µM: every island if `listed`, or else their sum and their count."""
    model = ja.Model(rho_c=rho_c)
    age = 1.5 * shared.settled(model)
    grown = ja.simulate(model, times=age, n_filaments=CANDIDATES * count, islands=True)
    seen = ja.microscope(grown, resolution).isel(time=0)
    features = np.column_stack([seen.cap_length, seen.n_islands, seen.island_length.max("island")])
    seen = seen.isel(filament=typical(features))
    if listed:
        table = seen.island_length.to_series().reset_index()
        # A filament without islands keeps one row, with a length of 0.
        table = table[(table.island_length > 0) | (table.island == 0)].drop(columns="island")
    else:
        table = pd.DataFrame({name: seen[name].values for name in ("cap_length", "n_islands")})
    return fitting.fit(table.assign(concentration=1), resolution=resolution)


def by_washouts(rho_c: float, count: int) -> fitting.Fit:
    """Half the filaments grow for 100 s at 1.5 µM, and half for 400 s. omega_r is fitted too."""
    model, times, experiments = ja.Model(rho_c=rho_c, **RELEASE), np.arange(0, 600, 5), []
    for grown_for in (100, 400):
        protocol = ja.Protocol([(0, 1.5), (grown_for, 0)])
        settings: Any = {"n_filaments": CANDIDATES * (count // 2), "seed": grown_for}
        lengths = ja.simulate(model, concentration=protocol, times=grown_for + times, **settings)
        true = lengths.length.values
        true = true[typical(true[:, [10, 40, -1]] - true[:, :1])]
        noisy = np.random.default_rng(grown_for).normal(true, TRACKING_NOISE)
        filament, time = (grid.ravel() for grid in np.meshgrid(range(len(true)), times))
        traces = pd.DataFrame({"filament": filament, "time": time, "length": noisy.T.ravel()})
        units = {"time": "s", "length": "protomers"}
        data = fitting.Data(traces, "length", start_time=grown_for, free=["offset"], units=units)
        experiments.append(fitting.Experiment([data], protocol))
    held = {"omega_r_tip": RELEASE["omega_r_tip"]}
    return fitting.fit_experiments(experiments, held, free=["rho_c", "omega_r"])


INSTRUMENTS: dict[str, Callable[[float, int], fitting.Fit]] = {
    "washouts": by_washouts,
    "islands at 30 nm": functools.partial(under_microscope, resolution=30, listed=True),
    "islands at 250 nm": functools.partial(under_microscope, resolution=250, listed=True),
    "caps and counts at 30 nm": functools.partial(under_microscope, resolution=30, listed=False),
}


def by_instrument(names: list[str], counts: list[int], rho_c: list[float]) -> xr.Dataset:
    """Fit each case with the default systematic errors, and note which of them matters most."""
    coordinates = {"instrument": names, "measured": counts, "rho_c": rho_c}
    rows = []
    for name, count, rho in itertools.product(names, counts, rho_c):
        fit = INSTRUMENTS[name](rho, count)
        shares = fit.budget.get("rho_c", {})
        rows.append(
            {
                "reach": reach(fit.rho_c),
                "statistical_reach": reach(fit.statistical["rho_c"]),
                "p_random": fit.p_random,
                "converged": fit.converged,
                "main_error": max(shares, key=shares.__getitem__, default=""),
            }
        )
        budget = ", ".join(f"{source} {share:.0%}" for source, share in shares.items())
        print(f"{name}, {count} filaments, {rho:g}: {fit.rho_c}, p = {fit.p_random:.2g}")
        print(f"  statistical: {fit.statistical['rho_c']}; variance: {budget}", flush=True)
    cases = pd.MultiIndex.from_product(coordinates.values(), names=list(coordinates))
    return pd.DataFrame(rows, cases).to_xarray().reindex(coordinates)


def draw_designs(axis: Axes, factor: xr.DataArray) -> None:
    sizes = factor.n_filaments.values
    for design, row, marker in zip(DESIGNS, factor.values, "os^x", strict=True):
        bounded = np.isfinite(row)
        label = design if bounded.any() else f"{design}: never bounded"
        axis.plot(sizes, np.where(bounded, row, np.nan), marker=marker, label=label)
    axis.set(xscale="log", ylim=(1, 5), xlabel="filaments", title="ρ_c = 1e-3, without blur")
    axis.set_xticks(sizes, map(str, sizes))


def draw_instruments(axis: Axes, found: xr.Dataset) -> None:
    for number, name in enumerate(found.instrument.values):
        for count, style in zip(found.measured.values[::-1], ("-", "--"), strict=False):
            case, color = found.sel(instrument=name, measured=count), f"C{number + 4}"
            heights, label = np.minimum(case.reach, _WIDEST_DRAWN), f"{name}, {count} filaments"
            axis.plot(case.rho_c, heights, style, marker="o", mfc="white", color=color, label=label)
            axis.plot(case.rho_c, heights.where(case.p_random < 0.05), "o", color=color)
    axis.set(xscale="log", yscale="log", xlabel="true ρ_c", title="Filled: told from random")
    axis.set_yticks([1, 2, 5, 10, _WIDEST_DRAWN], ["1", "2", "5", "10", f"≥ {_WIDEST_DRAWN}"])


def run(small: bool) -> shared.Outcome:
    if small:
        factor, found = by_design([20], 1), by_instrument(["washouts"], [20], [1e-3])
    else:
        factor = by_design([5, 10, 20, 50, 100, 200], 11)
        found = by_instrument(list(INSTRUMENTS), [20, 200], [1e-5, 1e-4, 1e-3, 1e-2, 0.1])

    figure, axes = ja.plot.panels(1, 2)
    figure.set_size_inches(11, 3.6)
    draw_designs(axes[0], factor)
    draw_instruments(axes[1], found)
    for axis in axes:
        axis.axhline(2, color="0.4", ls=":")
        axis.set_ylabel("ρ_c known within a factor of")
    axes[0].legend(fontsize="small", frameon=False)
    axes[1].legend(fontsize="small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure, found.assign(factor=factor)


if __name__ == "__main__":
    shared.main(__file__, run)
