"""Fig. 1: simulated lattices under the three mechanisms, and a kymograph of growth and washout."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

MECHANISMS = {"random": 1.0, "vectorial": 0.0, "cooperative": 0.01}


def run(small: bool) -> shared.Outcome:
    figure, axes = ja.plot.panels(2, 2)
    lattices = []
    for axis, (name, rho_c) in zip(axes, MECHANISMS.items(), strict=False):
        grown = ja.simulate(ja.Model(rho_c=rho_c), times=60, n_filaments=12, lattices=True)
        lattices.append(grown.lattice.isel(time=0))
        ja.plot.lattices(axis, lattices[-1], legend=False)
        axis.set_title(f"{name}, ρ_c = {rho_c:g}: 60 s at 1 µM", fontsize="medium")

    washout = ja.simulate(
        ja.Model(rho_c=0.01),
        concentration=ja.Protocol([(0, 1.0), (150, 0.0)]),
        times=np.linspace(0, 1500, 8 if small else 250),
        n_filaments=1,
        lattices=True,
    )
    kymograph = washout.lattice.isel(filament=0, drop=True).sel(site=slice(0, None))
    ja.plot.lattices(axes[3], kymograph)
    axes[3].set_title("cooperative, washed out at 150 s", fontsize="medium")
    together = xr.concat(lattices, "mechanism", join="outer", fill_value=-1)
    return figure, xr.Dataset(
        {
            "lattice": together.drop_vars(["time", "concentration"]),
            "kymograph": kymograph.rename(site="position"),
        },
        {"mechanism": list(MECHANISMS)},
    )


if __name__ == "__main__":
    shared.main(__file__, run)
