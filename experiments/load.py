"""Growth rate against load, which the paper proposes as a probe of how ATP is cleaved."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

MECHANISMS = {"random": 1, "cooperative": 1e-3, "vectorial": 0}
CONCENTRATION = 1.0


def growth_rates(rho_c: float, loads: np.ndarray, n_filaments: int, duration: float) -> np.ndarray:
    """Return the mean and its error over (2, load), from the second half of a run."""
    on_rates = [ja.Model().under_load(load).k_on for load in loads]
    lengths = ja.sweep(
        ja.Model(rho_c=rho_c),
        {"k_on": on_rates},
        concentration=CONCENTRATION,
        times=[duration / 2, duration],
        n_filaments=n_filaments,
    ).length.transpose("filament", ...)
    return np.array(shared.mean_and_error(lengths.diff("time")[..., 0] / (duration / 2)))


def run(small: bool) -> shared.Outcome:
    loads = np.array([0, 3.5]) if small else np.arange(0, 6.01, 0.125)
    size = (128, 2000) if small else (1024, 10_000)
    rates = xr.DataArray(
        [growth_rates(rho_c, loads, *size) for rho_c in MECHANISMS.values()],
        {"mechanism": list(MECHANISMS), "source": shared.SOURCES[:2], "force": loads},
        name="growth_rate",
    )
    exact = [ja.theory.growth_rate(ja.Model().under_load(load), CONCENTRATION) for load in loads]

    figure, axes = ja.plot.panels(1, 2)
    for axis in axes:
        for mechanism, color in zip(MECHANISMS, ja.plot.COLORS, strict=False):
            mean, error = rates.sel(mechanism=mechanism)
            axis.errorbar(loads, mean, error, fmt="o", ms=3, color=color, label=mechanism)
        axis.plot(loads, exact, color=ja.plot.COLORS[0], lw=1, label="random, exact")
        axis.axhline(0, color="0.6", lw=0.8)
        axis.set(xlabel="load (pN)", ylabel="growth rate (protomers/s)")
    axes[0].legend(fontsize="small", frameon=False)
    axes[1].set(xlim=(2.2, 5), ylim=(-1.2, 1.4), title="Near the stall")
    return figure, rates.to_dataset().assign(exact=("force", exact))


if __name__ == "__main__":
    shared.main(__file__, run)
