"""The claim that the chance of a cleaved tip is linear in rho_c, and its missing factor of two."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper


def chance(rho_c: float, n_filaments: int, n_records: int) -> list[float]:
    model = ja.Model(rho_c=rho_c)
    times = shared.settled(model) + np.arange(n_records)
    tips = ja.simulate(model, times=times, n_filaments=n_filaments, method="exact").tip_state
    return [
        *shared.mean_and_error((tips > 0).mean("time")),
        float(ja.theory.steady_state(model).tip_distribution[0]),
        paper.asymptotic_means(model).cleaved_tip,
    ]


def run(small: bool) -> shared.Outcome:
    rhos = [0.1, 1] if small else [1e-3, 1e-2, 0.1, 1]
    rows = [chance(rho_c, *((128, 128) if small else (8192, 512))) for rho_c in rhos]
    result = xr.DataArray(rows, {"rho_c": rhos, "source": shared.SOURCES}, name="cleaved_tip")

    figure, (axis,) = ja.plot.panels(1, 1)
    shared.compare(axis, result, ja.plot.COLORS[0], "")
    axis.set(xscale="log", yscale="log", xlabel="ρ_c", ylabel="probability $P_{1,D^*}$")
    shared.legend(axis)
    return figure, result.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
