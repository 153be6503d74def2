"""Tables of caps and islands, drawn at random, with what their files leave unsaid."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from benchmarks.lab import PROTOMER_NM, Design, Lab, data_block

_FITTED = ["rho_c", "omega_c"]
_UNITS = {
    "concentration": "µM",
    "growth_time": "s",
    "length": "protomers",
    "cap_length": "protomers",
}
_BIRTH_TIMES = 50
"""A filament is born at one of so many moments of the movie."""


def _draw_cleavage(lab: Lab, highest_rho: float, omega_range: tuple[float, float]) -> float:
    """Draw rho_c, which is 1 in 40% of cases, and omega_c. Return the cap's settling time."""
    lab.rates["rho_c"] = 1.0 if lab.rng.random() < 0.4 else lab.between(1e-5, highest_rho)
    lab.rates["omega_c"] = lab.between(*omega_range)
    return 1 / (lab.rates["omega_c"] * math.sqrt(lab.rates["rho_c"]))


def _resolved(lab: Lab, table: pd.DataFrame) -> Design:
    headers = {name: f"{name} ({unit})" for name, unit in _UNITS.items()}
    table.rename(columns=headers).to_csv(lab.folder / "caps.csv", index=False)
    return Design(_FITTED, [f"{data_block('caps.csv')}resolution = 0\n"])


def caps(lab: Lab) -> Design:
    """Caps and island counts of filaments of one age, at one or two concentrations."""
    settling = _draw_cleavage(lab, 0.1, (0.03, 3))
    growth = max(30.0, round(lab.between(0.7, 8) * settling, 1))
    n, share, tables = int(lab.between(15, 150)), lab.active_share(), []
    for actin in [0.4, 2] if lab.rng.integers(2) else [1]:
        run = lab.simulate("gillespie", f"{actin * share}:{growth}", filaments=n)
        counts = run[["cap_length", "n_islands"]]
        tables.append(counts.assign(concentration=actin, growth_time=growth))
    return _resolved(lab, pd.concat(tables))


def _with_lengths(lab: Lab, born_within: float, longest_seed: float) -> Design:
    """The file gives the whole movie as the growth time, and does not mention any seeds."""
    settling = _draw_cleavage(lab, 1e-2, (0.05, 1))
    duration, n = round(max(40, lab.between(1, 4) * settling)), int(lab.between(40, 120))
    phase = f"{1.5 * lab.active_share()}:{duration}"
    run = lab.simulate("gillespie", phase, filaments=n, records=_BIRTH_TIMES)
    ages = np.ceil(_BIRTH_TIMES * (1 - born_within * lab.rng.random(n))).astype(int)
    table = run.iloc[_BIRTH_TIMES * np.arange(n) + ages - 1][["length", "cap_length", "n_islands"]]
    seeds = np.round(longest_seed * lab.rng.uniform(0.2, 1, n)).astype(int)
    table = table.assign(length=table["length"] + seeds, concentration=1.5, growth_time=duration)
    return _resolved(lab, table)


def tidy_lengths(lab: Lab) -> Design:
    return _with_lengths(lab, born_within=0, longest_seed=0)


def mixed_ages(lab: Lab) -> Design:
    return _with_lengths(lab, born_within=lab.rng.uniform(0.3, 0.95), longest_seed=0)


def lengths_with_seeds(lab: Lab) -> Design:
    return _with_lengths(lab, born_within=0, longest_seed=lab.between(500, 2500))


def vectorial_cleavage(lab: Lab) -> Design:
    """Lengths, caps and island counts after two growth times, with rho_c = 0."""
    lab.rates |= {"rho_c": 0.0, "omega_c": lab.between(0.5, 6)}
    growth, actin, tables = round(lab.between(50, 150)), 1.5 * lab.active_share(), []
    for age in (growth, 3 * growth):
        run = lab.simulate("gillespie", f"{actin}:{age}", filaments=50)
        counts = run[["length", "cap_length", "n_islands"]]
        tables.append(counts.assign(concentration=1.5, growth_time=age))
    return _resolved(lab, pd.concat(tables))


def _atp_sites(length: int, islands: str) -> NDArray[Any]:
    is_atp = np.zeros(length + 1000)
    for island in islands.split():
        size, first = map(int, island.split("@"))
        is_atp[first : first + size] = 1
    return is_atp


def _imaged(lab: Lab, smallest_kept: float, label_fraction: float) -> Design:
    """Spots under `smallest_kept` times the resolution are discarded without a word."""
    growth = round(max(120, 8 * _draw_cleavage(lab, 1e-2, (0.1, 1))))
    resolution, rows = round(lab.between(30, 150)), []
    phase = f"{2 * lab.active_share()}:{growth}"
    run = lab.simulate("gillespie", phase, filaments=60, list_islands=2)
    blur = resolution * (1 + lab.slip(0.1)) / PROTOMER_NM / math.sqrt(8 * math.log(2))
    threshold = 0.5 + lab.slip(0.07)
    filaments = zip(run.length, run.island_lengths.fillna(""), strict=True)
    for number, filament in enumerate(filaments, 1):
        labels = _atp_sites(*filament)
        if label_fraction < 1:
            labels *= (lab.rng.random(labels.size) < label_fraction) / label_fraction
        spots: Any = ndimage.label(ndimage.gaussian_filter1d(labels, blur) > threshold)[0]
        sizes = PROTOMER_NM * np.bincount(spots)[1:]
        kept = sizes[sizes >= smallest_kept * resolution].round().astype(int).tolist()
        rows += [(number, 2, growth, size) for size in kept or [0]]
    columns = ["filament", "concentration (µM)", "growth_time (s)", "island_length (nm)"]
    pd.DataFrame(rows, columns=columns).to_csv(lab.folder / "islands.csv", index=False)
    optics = f"resolution = {resolution}\nlabel_fraction = {label_fraction}\n"
    return Design(_FITTED, [data_block("islands.csv") + optics])


def islands(lab: Lab) -> Design:
    return _imaged(lab, smallest_kept=0, label_fraction=1)


def small_spots_dropped(lab: Lab) -> Design:
    return _imaged(lab, lab.rng.uniform(0.7, 1.5), float(lab.rng.choice([1, 0.3])))
