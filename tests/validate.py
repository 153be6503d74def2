"""Full-size validation: `python -m tests.validate [TABLE ...]`.

Each table gives the largest share of its tolerance that any mean and any SD uses. Above 1 fails.
"""

import itertools
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import jaxactin as ja
from benchmarks import peers
from jaxactin._science import regimes
from tests import random_cases
from tests.reference import CASES, REFERENCE, against_reference, against_sample, used_tolerance

SITES_PER_RUN = 6e8


def reference():
    """Every case of reference.csv, at its own size."""
    for case, method in itertools.product(CASES, ("leap", "exact", "fronts")):
        n_filaments = int(REFERENCE[REFERENCE.case == case].filaments.iloc[0])
        try:
            run, shares = against_reference(case, method, n_filaments)
        except ja.InputError:
            if method == "fronts":  # outside its range
                continue
            raise
        yield f"{case}: {method}, {run.leapt_fraction:.1%} leapt", n_filaments, shares.values()


def compare(model, concentration, times, method, peer):
    sites = model.k_on * concentration * times[-1]
    n_filaments = int(np.clip(SITES_PER_RUN / sites, 256, 40_000))
    settings = {"concentration": concentration, "times": times, "n_filaments": n_filaments}
    run = ja.simulate(model, method=method, seed=1, **settings)
    other = ja.simulate(model, method=peer, seed=2, **settings)
    assert run.leapt_fraction > 0
    names = [name for name in run if name != "tip_state"]
    return n_filaments, [
        against_sample(run[name][:, i], other[name][:, i])
        for name, i in itertools.product(names, range(len(times)))
    ]


def leap():
    """Against `exact`, at the lowest concentration and earliest record that are leapt."""
    for rates in (
        {"rho_c": 1},
        {"rho_c": 0.1},
        {"rho_c": 1e-2},
        {"rho_c": 1e-3},
        {"rho_c": 1e-4},
        {"rho_c": 0},
        {"rho_c": 1, "omega_c": 0.003},
        {"rho_c": 1e-3, "omega_c": 5},
        {"rho_c": 1e-2, "omega_off_atp": 10, "omega_r": 1},
        {"rho_c": 1, "omega_off_atp": 0, "omega_r_tip": 2},
    ):
        model = ja.Model(**rates)
        lowest = next(c for c in np.geomspace(0.1, 100, 400) if regimes.can_leap(model, c))
        first = 1.01 * max(
            regimes.earliest_leapt_record(model, lowest), regimes.escape_time(model, lowest)
        )
        last = max(min(regimes.cap_settling_time(model, lowest), 2000), 3 * first)
        label = ", ".join(f"{name}={value:g}" for name, value in rates.items())
        yield f"{label}, {lowest:.3g} µM", *compare(model, lowest, [first, last], "leap", "exact")


def settled_leap():
    """Against `exact`, at the lowest concentration that is leapt only between records."""
    for rates in (
        {"rho_c": 1},
        {"rho_c": 0.3},
        {"rho_c": 0.1},
        {"rho_c": 0.03},
        {"rho_c": 1e-2},
        {"rho_c": 1e-3},
        {"rho_c": 1, "omega_r_tip": 1.8},
        {"rho_c": 0.1, "omega_r_tip": 1.8, "omega_r": 0.007},
        {"rho_c": 1, "omega_c": 2},
        {"rho_c": 0.05, "omega_c": 2},
        {"rho_c": 1, "omega_c": 0.05},
        {"rho_c": 1, "omega_r": 0.3, "rho_r": 0.01},
        {"rho_c": 1, "omega_r": 2, "rho_r": 1e-6},
        {"rho_c": 1, "omega_off_atp": 10, "omega_r": 1},
    ):
        model, levels = ja.Model(**rates), np.geomspace(0.1, 100, 400)
        lowest = levels[regimes.can_leap_between_records(model, levels)][0]
        settling = regimes.tip_settling_time(model) + regimes.escape_time(model, lowest)
        first = settling + 1000 / (model.k_on * lowest - model.omega_off_atp)
        label = ", ".join(f"{name}={value:g}" for name, value in rates.items())
        times = [first, 5 * first]
        yield f"{label}, {lowest:.3g} µM", *compare(model, lowest, times, "leap", "exact")


def fronts():
    """Against `leap` while that is affordable, and the steady means against exact theory."""
    for rho_c, concentration in itertools.product((1e-8, 1e-6, 1e-4, 1e-3), (0.41, 1, 10, 100)):
        model, growth = ja.Model(rho_c=rho_c), 11.6 * concentration - 1.4
        label = f"rho_c={rho_c:g}, {concentration:g} µM"
        if regimes.why_not_fronts(model, concentration):
            print(f"| {label} | refused | | |")
            continue
        settled = regimes.cap_settling_time(model, concentration)
        last = min(settled, SITES_PER_RUN / 256 / growth)
        times = sorted({1010 / growth, last / 4, last})
        yield f"{label}, against leap", *compare(model, concentration, times, "fronts", "leap")

        n_filaments = int(np.clip(4e6 * 0.3 / growth, 1024, 40_000))
        run = ja.simulate(
            model, concentration=concentration, n_filaments=n_filaments, method="fronts"
        )
        exact = ja.theory.steady_state(model, concentration)
        shares = [
            used_tolerance(run[name], float(exact[name]), float(run[name].std(ddof=1)), 0, np.inf)
            for name in ("cap_length", "tip_length", "n_islands")
        ]
        yield f"{label}, against theory", n_filaments, [(mean, 0) for mean, _ in shares]


def random():
    """Random models and protocols against gillespie.c, at records and between them."""
    with tempfile.TemporaryDirectory() as folder:
        program = peers.compiled("gillespie", Path(folder))
        for seed, method in itertools.product(range(20), ("leap", "exact", "fronts")):
            label, shares = random_cases.against_gillespie(program, seed, method, 8192)
            yield label, 8192, shares


def chosen():
    """The same, with only some observables, which have kernels and leaps of their own."""
    choices = ["length"], ["cap_length", "n_islands"], ["length", "cap_length", "n_adp_pi"]
    with tempfile.TemporaryDirectory() as folder:
        program = peers.compiled("gillespie", Path(folder))
        for seed, names in itertools.product(range(20), choices):
            label, shares = random_cases.against_gillespie(program, seed, "leap", 8192, names)
            yield f"{label}, {' and '.join(names)}", 8192, shares


def mixed():
    """Eight random models in each run, each filament with its own rates, against gillespie.c."""
    with tempfile.TemporaryDirectory() as folder:
        program = peers.compiled("gillespie", Path(folder))
        for first, method in itertools.product((0, 8), ("leap", "exact", "fronts")):
            seeds = range(first, first + 8)
            label, shares = random_cases.against_mixed_batch(program, seeds, method, 4096)
            yield label, 8 * 4096, shares


def buffers():
    """Random rates by phase, phosphate and binders against buffers.c."""
    with tempfile.TemporaryDirectory() as folder:
        program = peers.compiled("buffers", Path(folder))
        for seed, names in itertools.product(range(21), (None, ["length"])):
            label, shares = random_cases.against_buffers(program, seed, "leap", 8192, names)
            yield label + ", length alone" * bool(names), 8192, shares


def pools():
    """Random closed pools against pool.c."""
    with tempfile.TemporaryDirectory() as folder:
        program = peers.compiled("pool", Path(folder))
        for seed in range(53):
            label, shares = random_cases.against_pool(program, seed, 48)
            yield label, 48 * random_cases.POOL_FILAMENTS, shares


def gpu_form():
    """The GPU's kernels, at their real size but on this device, against the C programs."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, JAXACTIN_KERNEL_FORM="gpu"),
    ):
        programs = {
            name: peers.compiled(name, Path(folder)) for name in ("gillespie", "pool", "buffers")
        }
        for seed, method in itertools.product((0, 2, 6, 8), ("leap", "fronts")):
            label, shares = random_cases.against_gillespie(
                programs["gillespie"], seed, method, 8192
            )
            yield label, 8192, shares
        label, shares = random_cases.against_mixed_batch(
            programs["gillespie"], range(8), "leap", 1024
        )
        yield label, 8 * 1024, shares
        for seed in (0, 1, 3, 6):
            label, shares = random_cases.against_buffers(programs["buffers"], seed, "leap", 4096)
            yield f"{label}, in buffers", 4096, shares
        for seed in (2, 13, 36, 44):
            label, shares = random_cases.against_pool(programs["pool"], seed, 16)
            yield label, 16 * random_cases.POOL_FILAMENTS, shares


def main():
    every = reference, leap, settled_leap, fronts, random, chosen, mixed, buffers, pools, gpu_form
    tables = {table.__name__: table for table in every}
    worst = 0.0
    for name in sys.argv[1:] or tables:
        print(f"\n| {name} | Filaments | Mean | SD |\n|---|---|---|---|")
        for label, n_filaments, shares in tables[name]():
            mean, sd = np.max(list(shares), axis=0)
            worst = np.max([worst, mean, sd])
            print(f"| {label} | {n_filaments:,} | {mean:.2f} | {sd:.2f} |", flush=True)
    print(f"\nLargest share of a tolerance used: {worst:.2f}")
    return 0 if worst <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
