"""Fig. 3: the island-size distribution, and N_T, I and I_1 against rho_c, at 1 µM."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared
from jaxactin.theory import paper

EDGES = np.unique(np.geomspace(1, 500, 28).round().astype(int))


def distribution(rho_c: float, n_filaments: int) -> list[np.ndarray]:
    model = ja.Model(rho_c=rho_c)
    grown = ja.simulate(model, times=shared.settled(model), n_filaments=n_filaments, islands=True)
    counts = [np.histogram(row, EDGES - 0.5)[0] for row in grown.island_length.values[:, 0]]
    exact = ja.theory.steady_state(model).island_distribution
    formula = paper.island_distribution(model, 1.0, exact.island_size)
    theories = [shared.bin_means(values, EDGES - 1) for values in (exact, formula)]
    return shared.mean_and_error(np.array(counts) / np.diff(EDGES)) + theories


def totals(rho_c: float, n_filaments: int) -> list[list[float]]:
    model = ja.Model(rho_c=rho_c)
    grown = ja.simulate(model, times=shared.settled(model), n_filaments=n_filaments, islands=True)
    singles = (grown.island_length == 1).sum("island")
    exact, formula = ja.theory.steady_state(model), paper.asymptotic_means(model)
    return [
        *shared.mean_and_error(np.hstack([grown.cap_length, grown.n_islands, singles])),
        [float(x) for x in (exact.cap_length, exact.n_islands, exact.island_distribution[0])],
        [formula.cap_length, formula.n_islands, formula.n_single_islands],
    ]


def run(small: bool) -> shared.Outcome:
    shown, rhos = [1e-2, 1e-3], np.geomspace(1e-2, 1, 2) if small else np.geomspace(1e-6, 1, 7)
    sizes = xr.DataArray(
        [distribution(rho_c, 256 if small else 32768) for rho_c in shown],
        {
            "rho_shown": shown,
            "source": shared.SOURCES,
            "island_size": (EDGES[:-1] + EDGES[1:] - 1) / 2,
        },
    )
    means = xr.DataArray(
        [totals(rho_c, 256 if small else 2048) for rho_c in rhos],
        {"rho_c": rhos, "source": shared.SOURCES, "quantity": ["N_T", "I", "I_1"]},
    )

    figure, (left, right) = ja.plot.panels(1, 2)
    figure.set_size_inches(9, 3.8)
    for rho_c, color in zip(shown, ja.plot.COLORS, strict=False):
        shared.compare(left, sizes.sel(rho_shown=rho_c), color, f"ρ_c = {rho_c:g}")
    left.plot([150, 500], 2e4 * np.array([150.0, 500.0]) ** -3, "k:", label="$k^{-3}$")
    left.set(xscale="log", yscale="log", ylim=(1e-6, 10))
    left.set(xlabel="island length k (protomers)", ylabel="$I_k$ (islands per filament)")
    shared.legend(left)
    for name, color in zip(means.quantity.values, ja.plot.COLORS[2:], strict=False):
        shared.compare(right, means.sel(quantity=name), color, f"${name}$")
    right.set(xscale="log", yscale="log", xlabel="ρ_c", ylabel="protomers or islands per filament")
    right.legend(fontsize="small", frameon=False)
    return figure, xr.Dataset({"island_distribution": sizes, "means": means})


if __name__ == "__main__":
    shared.main(__file__, run)
