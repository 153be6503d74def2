"""Fig. 4: cap length and cleavage flux against concentration."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper

RHOS = [1, 1e-2, 1e-4, 0]
CONCENTRATIONS = [0.125, 0.13, 0.135, 0.14, 0.17, 0.2, 0.3, 0.5, 1, 2, 5]


def point(rho_c: float, concentration: float, n_filaments: int) -> list[list[float]]:
    model = ja.Model(rho_c=rho_c)
    wait = max(shared.settled(model) if rho_c else 0, 2000 if concentration < 0.25 else 0, 100)
    grown = ja.simulate(
        model, concentration=concentration, times=[wait, 2 * wait], n_filaments=n_filaments
    )
    flux = grown.n_cleaved.diff("time") / wait
    simulated = shared.mean_and_error(np.hstack([grown.cap_length[:, 1:], flux]))
    if rho_c == 0 and concentration > paper.cleavage_threshold(model):  # the cap never settles
        simulated[0][0] = simulated[1][0] = np.nan
        return [*simulated, [np.nan, model.omega_c], [np.nan, model.omega_c]]
    steady = shared.two_state_theory(model, concentration)
    exact = [float(steady.cap_length), float(steady.cleavage_flux)]
    if rho_c == 0:  # here the paper's solution is the exact one
        return [*simulated, exact, exact]
    formula = paper.asymptotic_means(model, concentration)
    return [*simulated, exact, [formula.cap_length, formula.cleavage_flux]]


def run(small: bool) -> shared.Outcome:
    concentrations = [0.13, 1] if small else CONCENTRATIONS
    coordinates = {"rho_c": RHOS, "concentration": concentrations, "source": shared.SOURCES}
    result = xr.DataArray(
        [[point(rho_c, c, 128 if small else 512) for c in concentrations] for rho_c in RHOS],
        coordinates | {"quantity": ["cap_length", "cleavage_flux"]},
    ).to_dataset("quantity")

    figure, axes = ja.plot.panels(1, 2)
    figure.set_size_inches(9, 3.8)
    for axis, name in zip(axes, result, strict=True):
        for rho_c, color in zip(RHOS, ja.plot.COLORS, strict=False):
            shared.compare(axis, result[name].sel(rho_c=rho_c), color, f"ρ_c = {rho_c:g}")
        axis.axvline(paper.cleavage_threshold(ja.Model()), color="0.5", ls=":", label="$C_{T,c}$")
        axis.set(xscale="log", yscale="log", xlabel=ja.plot.axis_label("concentration"))
        axis.set_xticks([0.1, 0.2, 0.5, 1, 2, 5], ["0.1", "0.2", "0.5", "1", "2", "5"])
        axis.set_xticks([], minor=True)
        axis.set_ylabel(ja.plot.axis_label(str(name)))
    shared.legend(axes[1], loc="upper left", bbox_to_anchor=(1, 1))
    return figure, result


if __name__ == "__main__":
    shared.main(__file__, run)
