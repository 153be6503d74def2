"""The critical concentration of ADP monomers against phosphate, which binds to ADP protomers."""

import numpy as np
import xarray as xr

import jaxactin as ja
from experiments import shared

PUBLISHED = {"ADP": 1.86, "ADP-Pi": 0.06}
"""In µM, by the rates of Fujiwara et al. (2007)."""
MODEL = ja.Model(omega_r_tip=1.8)


def growth_rates(
    phosphate: float, levels: np.ndarray, n_filaments: int, duration: float
) -> np.ndarray:
    """Return the mean at each concentration, from the second half of a run."""
    lengths = ja.sweep(
        MODEL,
        {"concentration": levels, "phosphate": [phosphate], "adp_fraction": [1]},
        times=[duration / 2, duration],
        n_filaments=n_filaments,
        observables=["length"],
    ).length
    return np.asarray(lengths.diff("time").mean("filament").squeeze() / (duration / 2))


def critical_concentration(phosphate: float, n_filaments: int, duration: float) -> float:
    """Follow the growth rate down to zero, from just above it.

    Below that concentration an end would eat into its seed, which binds no phosphate.
    """
    level = 3.0
    for _ in range(4):
        levels = level * np.array([1, 1.3])
        slope, intercept = np.polyfit(
            levels, growth_rates(phosphate, levels, n_filaments, duration), 1
        )
        found = -intercept / slope
        level = max(1.2 * found, level / 4)
    return float(found)


def run(small: bool) -> shared.Outcome:
    phosphate = np.array([0, 1e6]) if small else np.append(0, np.geomspace(100, 1e6, 13))
    size = (256, 2000) if small else (512, 4000)
    found = xr.DataArray(
        [critical_concentration(level, *size) for level in phosphate],
        {"phosphate": ("phosphate", phosphate, {"units": "µM"})},
        name="critical_concentration",
        attrs={"units": "µM"},
    )

    figure, (axis,) = ja.plot.panels(1, 1)
    axis.plot(phosphate / 1000, found, "o-", ms=4, label="simulated", clip_on=False)
    for (state, level), color in zip(PUBLISHED.items(), ja.plot.COLORS[1:], strict=False):
        axis.axhline(level, color=color, ls="--", lw=1, label=f"{state} actin, published")
    axis.set_xscale("symlog", linthresh=0.1, linscale=0.5)
    axis.set(
        xlim=(0, None), yscale="log", xlabel="phosphate (mM)", ylabel="critical concentration (µM)"
    )
    axis.legend(fontsize="small", frameon=False, loc=(0.02, 0.1))
    return figure, found.to_dataset()


if __name__ == "__main__":
    shared.main(__file__, run)
