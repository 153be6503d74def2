"""Growth rate and length fluctuations across the critical concentration, for random cleavage."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

SETTLE, WATCH = 3000, 6000


def run(small: bool) -> shared.Outcome:
    concentrations = [0.04, 0.12] if small else np.round(np.arange(0.02, 0.151, 0.005), 3)
    runs = ja.sweep(
        ja.Model(),
        {"concentration": concentrations},
        times=[SETTLE, SETTLE + WATCH],
        n_filaments=128 if small else 1024,
    )
    gained = runs.length.diff("time").squeeze("time", drop=True).transpose("filament", ...)
    squares = (gained - gained.mean("filament")) ** 2
    result = xr.DataArray(
        [shared.mean_and_error(gained / WATCH), shared.mean_and_error(squares / (2 * WATCH))],
        {
            "quantity": ["growth_rate", "diffusivity"],
            "source": shared.SOURCES[:2],
            "concentration": concentrations,
        },
    ).to_dataset("quantity")
    critical = np.interp(0, result.growth_rate[0], concentrations)

    figure, axes = ja.plot.panels(1, 2)
    labels = "growth rate (protomers/s)", "length diffusivity (protomers²/s)"
    for axis, name, label in zip(axes, result, labels, strict=True):
        axis.errorbar(concentrations, result[name][0], result[name][1], fmt="o-", ms=3)
        axis.axvline(critical, color="0.4", ls=":", label="growth stops")
        axis.set(xlabel=ja.plot.axis_label("concentration"), ylabel=label)
    axes[1].legend(fontsize="small", frameon=False)
    return figure, result.assign(critical_concentration=critical)


if __name__ == "__main__":
    shared.main(__file__, run)
