"""The claim that the cap relaxes in a time proportional to 1 / (omega_c sqrt(rho_c))."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper

BATCHES = 16


def relaxation(rho_c: float, n_filaments: int) -> list[float]:
    """When the mean cap reaches 1 - 1/e of its steady length."""
    model = ja.Model(rho_c=rho_c)
    times = np.linspace(0.5, 1.5, 21) * paper.relaxation_time(model)
    target = (1 - np.exp(-1)) * float(ja.theory.steady_state(model).cap_length)
    caps = ja.simulate(model, times=times, n_filaments=n_filaments).cap_length.values
    batches = caps.reshape(BATCHES, -1, times.size).mean(axis=1)
    exact = ja.theory.time_course(model, times=times).cap_length
    return [
        *shared.mean_and_error([np.interp(target, batch, times) for batch in batches]),
        np.interp(target, exact, times),
        paper.relaxation_time(model),
    ]


def run(small: bool) -> shared.Outcome:
    rhos = np.geomspace(1e-3, 1e-2, 2) if small else np.geomspace(1e-6, 1, 7)
    rows = [relaxation(rho_c, 256 if small else 2048) for rho_c in rhos]
    result = xr.DataArray(rows, {"rho_c": rhos, "source": shared.SOURCES}, name="relaxation_time")
    fitted = result.sel(source="simulated", rho_c=slice(0.011))
    exponent = np.polyfit(np.log(fitted.rho_c), np.log(fitted), 1)[0]

    figure, (axis,) = ja.plot.panels(1, 1)
    shared.compare(axis, result, ja.plot.COLORS[0], "")
    axis.set(xscale="log", yscale="log", xlabel="ρ_c", ylabel="relaxation time (s)")
    shared.legend(axis)
    return figure, result.to_dataset().assign(exponent=exponent)


if __name__ == "__main__":
    shared.main(__file__, run)
