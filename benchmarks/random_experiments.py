"""Ordinary experiments with known rates, drawn at random and simulated by the C programs.

Each is a folder with its data and the `fit.toml` that a new user would write: what was done and
what to fit, with no starts and no rates. The held rates are drawn from their published ranges, and
the fitted ones from far wider ranges.
"""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxactin as ja
from benchmarks import random_tables
from benchmarks.lab import FRAME_SECONDS, PROTOMER_NM, Design, Lab, data_block
from jaxactin._model import stated_rates


def _well(column: str) -> str:
    return (
        f"{data_block('plate.csv')}signal = 'pyrene'\ncolumns = {{ pyrene = '{column}' }}\n"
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
        f"{_well('A1')}{data_block('phosphate.csv')}signal = 'n_released'\n"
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


def vectorial_release(lab: Lab) -> Design:
    """Washouts with rho_r = 0. Tips that release their phosphate start a few further fronts."""
    lab.rates |= {"rho_r": 0.0, "omega_r": lab.between(3, 10), "omega_r_tip": lab.between(1, 3)}
    movie = lab.film("traces.csv", 1.5, 100, 60, 20, False)
    return Design(["rho_r", "omega_r", "omega_off_adp"], [movie])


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
        f"concentration = [[0, 1], [60, 1, {{ binder = {level} }}]]\n{data_block('traces.csv')}"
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
        random_tables.caps,
        random_tables.islands,
        phosphate,
        wash,
        capper,
        random_tables.tidy_lengths,
        random_tables.mixed_ages,
        random_tables.lengths_with_seeds,
        random_tables.small_spots_dropped,
        random_tables.vectorial_cleavage,
        vectorial_release,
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
