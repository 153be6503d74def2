"""Ordinary experiments with known rates, drawn at random and simulated by the C programs.

Each is a folder with its data and the `fit.toml` that a new user would write: what was done and
what to fit, with no starts and no rates. The held rates are drawn from their published ranges, and
the fitted ones from far wider ranges.
"""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

import jaxactin as ja
from benchmarks import peers
from jaxactin._model import stated_rates

PROTOMER_NM, FRAME_SECONDS = 2.7, 5
_PUBLISHED_SPREAD = {
    "k_on": 0.1,
    "k_on_adp": 0.2,
    "omega_off_atp": 0.3,
    "omega_off_adp_pi": 0.3,
    "omega_off_adp": 0.15,
    "omega_c": 0.3,
    "omega_r": 0.6,
}
"""The standard deviation of each rate's logarithm."""


class Design(NamedTuple):
    """What the experiments file says."""

    free: list[str]
    experiments: list[str]
    """The text of each [[experiment]]."""
    own: dict[str, dict[str, float]] | None = None
    """For each named sample, the true values of what is free in it alone."""


class Lab:
    """One batch of actin, with the instruments and the slips of those who measure it.

    A `doubt` of 2 doubles the range of every held rate and of every flaw.
    """

    def __init__(self, folder: Path, programs: Path, seed: int, doubt: float) -> None:
        self.folder, self.programs, self.doubt = folder, programs, doubt
        self.rng = np.random.default_rng(seed)
        self.rates = {
            name: getattr(ja.Model, name) * math.exp(self.slip(spread))
            for name, spread in _PUBLISHED_SPREAD.items()
        }
        has_tip_release = self.rng.random() > 0.2
        self.rates |= {"omega_r_tip": has_tip_release * self.between(1, 5.5 * doubt), "rho_c": 1.0}

    def between(self, low: float, high: float) -> float:
        """Draw evenly in the logarithm, to three digits."""
        return float(f"{math.exp(self.rng.uniform(math.log(low), math.log(high))):.3g}")

    def slip(self, size: float) -> float:
        return self.rng.normal(0, self.doubt * size)

    def active_share(self) -> float:
        return 1 + self.slip(0.07)

    def simulate(self, program: str, *phases: str, **settings: float) -> pd.DataFrame:
        settings = self.rates | settings | {"seed": int(self.rng.integers(10**6))}
        return peers.run(self.programs / program, *phases, **settings)[0]

    def film(
        self,
        name: str,
        actin: float,
        growth: float,
        washed_frames: int,
        n: int,
        from_start: bool,
        wash: Mapping[str, tuple[float, float | None]] = {},
    ) -> str:
        """Track `n` filaments after a washout, or throughout, until each reaches its seed.

        The `wash` has values of its own, each as it truly is and as it is stated, if it is.
        """
        growth = FRAME_SECONDS * round(growth / FRAME_SECONDS)
        phases, history = [f"{actin * self.active_share()}:{growth}"], str(actin)
        if washed_frames:
            phases += [f"{key}={true}" for key, (true, _) in wash.items()]
            phases.append(f"{actin * abs(self.slip(0.003))}:{washed_frames * FRAME_SECONDS}")
            table = ", ".join(f"{key} = {stated}" for key, (_, stated) in wash.items() if stated)
            history = f"[[0, {actin}], [{growth}, 0{f', {{ {table} }}' * bool(table)}]]"
        time = FRAME_SECONDS * np.arange(1, growth // FRAME_SECONDS + washed_frames + 1)
        run = self.simulate(
            "buffers" if wash else "gillespie", *phases, filaments=n, records=time.size
        )
        start, traces = 0 if from_start else growth, []
        drift, noise = self.slip(0.3), self.between(30, 120)
        for number, length in enumerate(run.length.to_numpy().reshape(n, -1), 1):
            is_above_seed = np.minimum.accumulate(np.where(time > growth, length, 1)) > 0
            seen = PROTOMER_NM * length + self.rng.uniform(1000, 6000) + drift * (time - start)
            seen += self.rng.normal(0, noise, time.size)
            trace = {"filament": number, "time (s)": time - start, "length (µm)": seen / 1000}
            traces.append(pd.DataFrame(trace)[is_above_seed & (time >= start)])
        pd.concat(traces).round(3).to_csv(self.folder / name, index=False)
        return (
            f"concentration = {history}\n{_data(name)}signal = 'length'\n"
            f"start_time = {start}\nfree = ['offset']\n"
        )

    def pyrene(self, pool: pd.DataFrame) -> NDArray[Any]:
        """Read a well with an instrument that wanders by 0.4% of the plateau."""
        states = [pool.cap_length, pool.n_adp_pi, pool.length - pool.cap_length - pool.n_adp_pi]
        glow = pool.ends.to_numpy() * np.dot([0.37, 0.55, 0.75], states)
        wander = np.polynomial.Legendre([self.slip(0.004) for _ in range(4)])
        noise = self.rng.normal(0, self.between(0.001, 0.01), glow.size)
        glow += glow.max() * (wander(np.linspace(-1, 1, glow.size)) + noise)
        return np.round(self.rng.uniform(300, 500) + self.rng.uniform(1500, 2500) * glow)


def _data(name: str) -> str:
    return f"[[experiment.data]]\nfile = '{name}'\n"


def _well(column: str) -> str:
    return (
        f"{_data('plate.csv')}signal = 'pyrene'\ncolumns = {{ pyrene = '{column}' }}\n"
        "free = ['scale', 'offset']\n"
    )


def elongation(lab: Lab) -> Design:
    lab.rates["k_on"] = lab.between(4, 25)
    n, duration = int(lab.between(1, 25)), FRAME_SECONDS * int(lab.rng.integers(20, 60))
    levels = [0.5, 1, 2][: lab.rng.integers(1, 4)]
    return Design(["k_on"], [lab.film(f"{c}uM.csv", c, duration, 0, n, True) for c in levels])


def washout(lab: Lab) -> Design:
    fitted = {"omega_r": (0.002, 0.2), "omega_r_tip": (0.5, 6), "omega_off_adp": (3, 15)}
    lab.rates |= {name: lab.between(*ends) for name, ends in fitted.items()}
    actin, growth, n = lab.between(1, 3), lab.between(150, 600), int(lab.between(4, 30))
    movie = lab.film("traces.csv", actin, growth, 120, n, from_start=lab.rng.random() < 0.3)
    return Design(list(fitted), [movie])


def cleavage(lab: Lab) -> Design:
    lab.rates["rho_c"] = 1.0 if lab.rng.random() < 0.7 else lab.between(1e-4, 1e-2)
    growths = [300] if lab.rng.random() < 0.4 else [100, 400]
    movies = [lab.film(f"grown_{time}s.csv", 1.5, time, 120, 24, False) for time in growths]
    return Design(["rho_c", "omega_r", "omega_off_adp"][: lab.rng.integers(2, 4)], movies)


def mutant(lab: Lab) -> Design:
    lab.rates["omega_r_tip"] = lab.between(1, 5.5)
    ratio = [1.0, lab.between(1.2, 2), lab.between(5, 40)][lab.rng.integers(3)]
    release, movies = lab.rates["omega_r"], []
    own = {"control": {"omega_r": release}, "mutant": {"omega_r": ratio * release}}
    for name, rates in own.items():
        lab.rates |= rates
        movie = lab.film(f"{name}.csv", 1.5, 300, 120, 20, False)
        movies.append(f"name = '{name}'\nfree = ['omega_r']\n{movie}")
    return Design(["omega_r_tip", "omega_off_adp"], movies, own)


def seeded(lab: Lab) -> Design:
    lab.rates |= stated_rates(ja.Model.both_ends()) | {"omega_r": lab.between(0.001, 0.05)}
    actin, ends = lab.between(2, 10), lab.between(5e-4, 5e-3)
    active = actin * lab.active_share()
    pool = lab.simulate(
        "pool", total_actin=active, ends=ends, filaments=2000, duration=900, records=90
    )
    released = (1 + lab.slip(0.04)) * ends * (pool.n_cleaved - pool.n_adp_pi)
    released += lab.rng.normal(0, 0.01 * actin, released.size)
    columns = {"plate": {"A1": lab.pyrene(pool)}, "phosphate": {"n_released (µM)": released}}
    for name, column in columns.items():
        table = pd.DataFrame({"time (s)": pool.time, **column})
        table.round(3).to_csv(lab.folder / f"{name}.csv", index=False)
    sample = (
        f"name = 'A1'\nfree = ['ends']\nconcentration = {{ total_actin = {actin}, ends = 0.001 }}\n"
        f"{_well('A1')}{_data('phosphate.csv')}signal = 'n_released'\n"
    )
    return Design(["omega_r"], [sample], {"A1": {"ends": ends}})


def unseeded(lab: Lab) -> Design:
    order = round(lab.rng.uniform(2.5, 4.2), 2)
    nucleation = {"nucleation_order": order, "k_nucleation": lab.between(5e-7, 5e-6) / 4**order}
    lab.rates |= stated_rates(ja.Model.both_ends()) | nucleation
    plate, wells, share = {"time (s)": np.arange(20, 2401, 20)}, [], lab.active_share()
    for actin in (3, 4, 6):
        pool = lab.simulate(
            "pool", total_actin=actin * share, ends=0, grain=5e-7, duration=2400, records=120
        )
        plate[f"A{actin}"] = lab.pyrene(pool)
        wells.append(f"concentration = {{ total_actin = {actin}, ends = 0 }}\n{_well(f'A{actin}')}")
    pd.DataFrame(plate).to_csv(lab.folder / "plate.csv", index=False)
    return Design(["k_nucleation", "nucleation_order"], wells)


def _settling_time(lab: Lab) -> float:
    return 1 / (lab.rates["omega_c"] * math.sqrt(lab.rates["rho_c"]))


def caps(lab: Lab) -> Design:
    lab.rates["rho_c"] = 1.0 if lab.rng.random() < 0.4 else lab.between(1e-5, 0.1)
    lab.rates["omega_c"] = lab.between(0.03, 3)
    growth = max(30.0, round(lab.between(0.7, 8) * _settling_time(lab), 1))
    n, share, tables = int(lab.between(15, 150)), lab.active_share(), []
    for actin in [0.4, 2] if lab.rng.integers(2) else [1]:
        run = lab.simulate("gillespie", f"{actin * share}:{growth}", filaments=n)
        counts = run[["cap_length", "n_islands"]].rename(
            columns={"cap_length": "cap_length (protomers)"}
        )
        tables.append(counts.assign(**{"concentration (µM)": actin, "growth_time (s)": growth}))
    pd.concat(tables).to_csv(lab.folder / "caps.csv", index=False)
    return Design(["rho_c", "omega_c"], [f"{_data('caps.csv')}resolution = 0\n"])


def islands(lab: Lab) -> Design:
    lab.rates["rho_c"] = 1.0 if lab.rng.random() < 0.4 else lab.between(1e-5, 1e-2)
    lab.rates["omega_c"] = lab.between(0.1, 1)
    resolution, rows = round(lab.between(30, 150)), []
    phase = f"{2 * lab.active_share()}:{max(120, 8 * _settling_time(lab))}"
    run = lab.simulate("gillespie", phase, filaments=60, list_islands=2)
    blur = resolution * (1 + lab.slip(0.1)) / PROTOMER_NM / math.sqrt(8 * math.log(2))
    threshold = 0.5 + lab.slip(0.07)
    for number, (length, listed) in enumerate(
        zip(run.length, run.island_lengths.fillna(""), strict=True), 1
    ):
        is_atp = np.zeros(length + 1000)
        for island in listed.split():
            size, first = map(int, island.split("@"))
            is_atp[first : first + size] = 1
        seen: Any = ndimage.label(ndimage.gaussian_filter1d(is_atp, blur) > threshold)[0]
        sizes = np.bincount(seen)[1:].tolist()
        rows += [(number, 2, round(PROTOMER_NM * size)) for size in sizes or [0]]
    table = pd.DataFrame(rows, columns=["filament", "concentration (µM)", "island_length (nm)"])
    table.to_csv(lab.folder / "islands.csv", index=False)
    stated = f"growth_time = 'steady'\nresolution = {resolution}\nlabel_fraction = 1\n"
    return Design(["rho_c", "omega_c"], [_data("islands.csv") + stated])


def phosphate(lab: Lab) -> Design:
    """Washouts without phosphate, and at two concentrations of it."""
    fitted = {"phosphate_kd": (500, 20_000), "omega_r": (0.003, 0.03)}
    lab.rates |= {name: lab.between(*ends) for name, ends in fitted.items()}
    lab.rates["omega_r_tip"], movies, share = lab.between(1, 5.5), [], 1 + lab.slip(0.03)
    for level in (0, 2000, 25_000):
        wash = {"phosphate": (share * level, level)}
        movies.append(lab.film(f"{level}uM.csv", 1.5, 300, 120, 12, False, wash))
    return Design([*fitted, "omega_r_tip", "omega_off_adp"], movies)


def wash(lab: Lab) -> Design:
    """A drug in the wash changes the ADP off-rate, beside a control without it."""
    lab.rates |= {"omega_r": lab.between(0.005, 0.05), "omega_r_tip": lab.between(1, 5.5)}
    changed = lab.rates["omega_off_adp"] * lab.between(0.3, 3)
    control = lab.film("control.csv", 2, 300, 80, 15, False)
    drug = lab.film("drug.csv", 2, 300, 80, 15, False, {"omega_off_adp": (changed, None)})
    movies = [
        f"name = 'control'\n{control}",
        f"name = 'drug'\nfree = ['omega_off_adp@300']\n{drug}",
    ]
    return Design(
        ["omega_r", "omega_r_tip", "omega_off_adp"],
        movies,
        {"drug": {"omega_off_adp@300": changed}},
    )


def capper(lab: Lab) -> Design:
    """Filaments grow on until a capping protein, which comes with fresh actin, takes them."""
    lab.rates["k_bind"], level, n = (
        lab.between(1, 30),
        lab.between(0.001, 0.004),
        int(lab.between(15, 60)),
    )
    actin, time = lab.active_share(), FRAME_SECONDS * np.arange(1, 93)
    phases = f"{actin}:60", f"binder={level * lab.active_share()}", f"{actin}:400"
    run = lab.simulate("buffers", *phases, filaments=n, records=time.size)
    seen = PROTOMER_NM * run.length.to_numpy().reshape(n, -1) + lab.rng.uniform(1000, 6000, (n, 1))
    seen += lab.slip(0.3) * time + lab.rng.normal(0, lab.between(30, 120), seen.shape)
    columns = {"filament": np.repeat(range(n), time.size), "time (s)": np.tile(time, n)}
    table = pd.DataFrame(columns | {"length (µm)": seen.ravel() / 1000})
    table.round(3).to_csv(lab.folder / "traces.csv", index=False)
    movie = (
        f"concentration = [[0, 1], [60, 1, {{ binder = {level} }}]]\n{_data('traces.csv')}"
        "signal = 'length'\nfree = ['offset']\n"
    )
    return Design(["k_bind"], [movie])


KINDS: dict[str, Callable[[Lab], Design]] = {
    kind.__name__: kind
    for kind in (
        elongation,
        washout,
        cleavage,
        mutant,
        seeded,
        unseeded,
        caps,
        islands,
        phosphate,
        wash,
        capper,
    )
}


def write(folder: Path, programs: Path, kind: str, seed: int, doubt: float = 1) -> None:
    """Write one experiment, with its `truth.json`. The C programs lie compiled in `programs`."""
    folder.mkdir(parents=True, exist_ok=True)
    lab = Lab(folder, programs, seed, doubt)
    design = KINDS[kind](lab)
    text = f"# Simulated data.\nfree = {design.free}\n"
    if "k_on_pointed" in lab.rates:
        text += "[model]\nboth_ends = true\n"
    text += "".join(f"\n[[experiment]]\n{experiment}" for experiment in design.experiments)
    (folder / "fit.toml").write_text(text, encoding="utf-8")
    truth = {"free": design.free, "rates": lab.rates, "own": design.own or {}}
    (folder / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")
