"""Fig. 2: the distribution of the tip's length at 1 µM."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper

RHOS = [1e-2, 1e-3]
EDGES = np.arange(0, 601, 10)


def run(small: bool) -> shared.Outcome:
    rows = []
    for rho_c in RHOS:
        model = ja.Model(rho_c=rho_c)
        size = 512 if small else 65536
        tips = ja.simulate(model, times=shared.settled(model), n_filaments=size).tip_length.values
        in_bin = (tips >= EDGES[:-1]) & (tips < EDGES[1:])
        exact = ja.theory.steady_state(model).tip_distribution
        airy = paper.airy_tip_distribution(model, 1.0, np.arange(EDGES[-1]))
        theories = [shared.bin_means(values, EDGES) for values in (exact, airy)]
        rows.append(shared.mean_and_error(in_bin / np.diff(EDGES)) + theories)
    coordinates = {"rho_c": RHOS, "source": shared.SOURCES, "tip_size": EDGES[:-1] + 4.5}
    result = xr.DataArray(rows, coordinates, name="tip_distribution")

    figure, (axis,) = ja.plot.panels(1, 1)
    figure.set_size_inches(5.5, 3.6)
    for rho_c, color in zip(RHOS, ja.plot.COLORS, strict=False):
        shared.compare(axis, result.sel(rho_c=rho_c), color, f"ρ_c = {rho_c:g}")
    axis.set(xlabel="tip length k (protomers)", ylabel="probability $p_k$")
    shared.legend(axis)
    return figure, result.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
