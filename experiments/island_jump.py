"""The claim that the island count jumps from 1 to J / omega_c as soon as rho_c is above zero."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper

YOUNG = 1000


def counts(rho_c: float, n_filaments: int) -> list[list[float]]:
    """In steady state, and after a time that an experiment can wait."""
    model = ja.Model(rho_c=rho_c)
    times = [YOUNG, YOUNG + (shared.settled(model) if rho_c else 1e5)]
    method = "fronts" if rho_c <= 1e-4 else "leap"
    grown = ja.simulate(model, times=times, n_filaments=n_filaments, method=method)
    young = float(ja.theory.time_course(model, times=YOUNG).n_islands[0])
    exact = float(ja.theory.steady_state(model).n_islands) if rho_c else 1.0
    formula = paper.asymptotic_means(model).n_islands if rho_c else 1.0
    return [*shared.mean_and_error(grown.n_islands), [young, exact], [np.nan, formula]]


def run(small: bool) -> shared.Outcome:
    rhos = [0, 1e-3] if small else [0, *np.geomspace(1e-8, 1e-2, 7)]
    result = xr.DataArray(
        [counts(rho_c, 128 if small else 2048) for rho_c in rhos],
        {"rho_c": rhos, "source": shared.SOURCES, "age": [f"{YOUNG} s", "steady state"]},
        name="n_islands",
    )

    figure, (axis,) = ja.plot.panels(1, 1)
    figure.set_size_inches(5.5, 3.4)
    for age, color in zip(result.age.values, ja.plot.COLORS, strict=False):
        shared.compare(axis, result.sel(age=age).isel(rho_c=slice(1, None)), color, age)
        shared.compare(axis, result.sel(age=age).isel(rho_c=[0]), color, "")
    axis.set_xscale("symlog", linthresh=1e-8)
    axis.set(xlabel="ρ_c", ylabel=ja.plot.axis_label("n_islands"), xlim=(-4e-9, 2e-2))
    shared.legend(axis, loc="lower right")
    return figure, result.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
