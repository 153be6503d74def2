"""Treadmilling: once a pool has settled, one end of a filament gains what the other loses."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

TIP_RELEASE = [0, 1.8]
LENGTHS = {"barbed_length": "barbed end", "pointed_length": "pointed end", "length": "both"}


def run(small: bool) -> shared.Outcome:
    n_filaments, times = 128 if small else 1024, np.linspace(0, 6000, 121)
    runs = ja.sweep(
        ja.Model.both_ends(),
        {"omega_r_tip": TIP_RELEASE},
        concentration=ja.ClosedPool(1, 0.001, n_pilot=n_filaments),
        times=times,
        n_filaments=n_filaments,
    )
    means = runs[list(LENGTHS)].mean("filament")
    speeds = (means.isel(time=-1) - means.sel(time=times[-1] / 2)) / (times[-1] / 2)

    figure, axes = ja.plot.panels(1, 2)
    for axis, rate in zip(axes, TIP_RELEASE, strict=True):
        for name, label in LENGTHS.items():
            axis.plot(times, means[name].sel(omega_r_tip=rate), label=label)
        axis.set(
            xlabel="time (s)", ylabel="mean gain (protomers)", title=f"Tip release at {rate:g} /s"
        )
    axes[0].legend(fontsize="small", frameon=False)
    return figure, xr.Dataset(
        {**means, "barbed_speed": speeds.barbed_length, "pointed_speed": speeds.pointed_length}
    )


if __name__ == "__main__":
    shared.main(__file__, run)
