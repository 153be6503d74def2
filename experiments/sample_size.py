"""How many filaments, of which measurement, pin rho_c = 1e-3 within a factor of two."""

import numpy as np
import xarray as xr

import fitting
import jaxactin as ja
from experiments import shared

DESIGNS = {
    "cap and island count": (["cap_length", "n_islands"], 1),
    "cap and tip": (["cap_length", "tip_length"], 1),
    "islands of 40 and up": (["island_length"], 40),
    "cap alone": (["cap_length"], 1),
}


def reach(sample: xr.Dataset, limit: int) -> float:
    """The factor between the estimate and the farther end of its 95% interval."""
    found = fitting.fit(sample, detection_limit=limit).rho_c
    if found.low is None or found.high is None:
        return np.inf
    return max(found.high / found.estimate, found.estimate / found.low)


def run(small: bool) -> shared.Outcome:
    sizes, repeats = ([20], 1) if small else ([5, 10, 20, 50, 100, 200], 11)
    model = ja.Model(rho_c=1e-3)
    grown = ja.simulate(model, times=1000, n_filaments=repeats * max(sizes), islands=True)
    grown = grown.isel(time=0, drop=True)
    rows = []
    for columns, limit in DESIGNS.values():
        tries = range(1 if columns == ["cap_length"] else repeats)  # that one is always unbounded
        samples = [
            [grown[columns].isel(filament=slice(i * n, i * n + n)) for i in tries] for n in sizes
        ]
        rows.append([np.median([reach(sample, limit) for sample in row]) for row in samples])
    result = xr.DataArray(rows, {"design": list(DESIGNS), "n_filaments": sizes}, name="factor")

    figure, (axis,) = ja.plot.panels(1, 1)
    figure.set_size_inches(5.5, 3.4)
    for design, row, marker in zip(DESIGNS, result.values, "os^x", strict=True):
        bounded = np.isfinite(row)
        label = design if bounded.any() else f"{design}: never bounded"
        axis.plot(sizes, np.where(bounded, row, np.nan), marker=marker, label=label)
    axis.axhline(2, color="0.4", ls=":")
    axis.set(xscale="log", ylim=(1, 5), xlabel="filaments", ylabel="ρ_c known within a factor of")
    axis.set_xticks(sizes, map(str, sizes))
    axis.legend(fontsize="small", frameon=False)
    return figure, result.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
