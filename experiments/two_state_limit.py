"""Where the two-state master equations stop describing the three-state filament."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

RHOS = [1, 1e-2, 1e-3]


def excess(rho_c: float, concentration: float, n_filaments: int) -> list[float]:
    """The simulated cap over the exact two-state one, less one, and its standard error."""
    model = ja.Model(rho_c=rho_c)
    times = 2000 + shared.settled(model) * (1 + np.arange(64) / 6)
    caps = ja.simulate(model, concentration=concentration, times=times, n_filaments=n_filaments)
    exact = float(shared.two_state_theory(model, concentration).cap_length)
    return shared.mean_and_error(caps.cap_length.mean("time") / exact - 1)


def run(small: bool) -> shared.Outcome:
    concentrations = [0.16, 0.5] if small else [0.14, 0.16, 0.18, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1]
    result = xr.DataArray(
        [[excess(rho_c, c, 128 if small else 1024) for c in concentrations] for rho_c in RHOS],
        {"rho_c": RHOS, "concentration": concentrations, "source": shared.SOURCES[:2]},
        name="cap_excess",
    )

    figure, (axis,) = ja.plot.panels(1, 1)
    figure.set_size_inches(5.5, 3.4)
    for rho_c, marker in zip(RHOS, "os^", strict=True):
        mean, error = 100 * result.sel(rho_c=rho_c).values.T
        axis.errorbar(concentrations, mean, error, marker=marker, ms=4, label=f"ρ_c = {rho_c:g}")
    axis.axhline(0, color="0.5", lw=0.8)
    axis.set_yscale("symlog", linthresh=1)
    axis.set_ylim(-0.5, 1000)
    axis.set(xlabel=ja.plot.axis_label("concentration"), ylabel="cap above two-state theory (%)")
    axis.legend(fontsize="small", frameon=False)
    return figure, result.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
