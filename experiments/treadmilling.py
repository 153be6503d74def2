"""Treadmilling: once a pool has settled, the barbed ends gain what the pointed ends lose."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

MODEL = ja.Model.both_ends(omega_r_tip=1.8)


def run(small: bool) -> shared.Outcome:
    n_filaments, times = 128 if small else 1024, np.linspace(0, 3000, 121)
    pool = ja.ClosedPool(1, 0.001, n_pilot=n_filaments)
    filaments = ja.simulate(MODEL, concentration=pool, times=times, n_filaments=n_filaments)
    means = filaments[["barbed_length", "pointed_length", "length"]].mean("filament")
    settled = means.sel(time=slice(times[-1] / 2, None))
    speeds = {
        f"{end}_speed": np.polyfit(settled.time, settled[f"{end}_length"], 1)[0]
        for end in ("barbed", "pointed")
    }

    figure, (of_ends, of_pool) = ja.plot.panels(1, 2)
    for name, label in zip(means, ("barbed end", "pointed end", "both"), strict=True):
        of_ends.plot(times, means[name], label=label)
    of_ends.set(xlabel="time (s)", ylabel="mean gain (protomers)")
    of_ends.legend(fontsize="small", frameon=False)
    of_pool.plot(times, filaments.concentration)
    of_pool.set(xlabel="time (s)", ylabel="free actin (µM)", ylim=(0, None))
    return figure, xr.Dataset({**means, **speeds, "free_actin": filaments.concentration.variable})


if __name__ == "__main__":
    shared.main(__file__, run)
