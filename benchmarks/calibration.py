"""Bias and coverage of `fit` on simulated experiments: `python -m benchmarks.calibration`.

Exits non-zero if the coverage of a case, or of all together, is off.
"""

import argparse
import itertools
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fitting
import jaxactin as ja

NOISE = 0.1


class Case(NamedTuple):
    rho_c: float
    n_filaments: int
    noisy: bool
    concentrations: tuple[float, ...] = (1.0,)
    columns: tuple[str, ...] = ("cap_length", "n_islands")
    detection_limit: int = 1

    def __str__(self) -> str:
        parts = [f"ρ_c = {self.rho_c:g}", f"{self.n_filaments} filaments"]
        parts += ["10% noise"] * self.noisy
        parts += [f"{' and '.join(map(str, self.concentrations))} µM"] * (
            self.concentrations != (1,)
        )
        parts += [" + ".join(self.columns)] * (self.columns != ("cap_length", "n_islands"))
        parts += [f"limit {self.detection_limit}"] * (self.detection_limit > 1)
        return ", ".join(parts)


SUITES = {
    "steady": [
        Case(*settings)
        for settings in itertools.product((1, 1e-2, 1e-4, 1e-6), (20, 200), (False, True))
    ],
    "designs": [
        Case(1e-3, 20, True, (0.5, 2.0), ("cap_length", "tip_length", "n_islands")),
        Case(1e-3, 50, False, columns=("cap_length", "tip_length")),
        Case(1e-3, 20, True, columns=("island_length",)),
        Case(1e-3, 100, False, columns=("island_length",), detection_limit=40),
    ],
}


def simulated_tables(case: Case, repeats: int, seed: int) -> list[pd.DataFrame]:
    rng, parts = np.random.default_rng(seed), []
    for number, concentration in enumerate(case.concentrations):
        run = ja.simulate(
            ja.Model(rho_c=case.rho_c),
            concentration=concentration,
            times=30 + 8 / (0.3 * math.sqrt(case.rho_c)),
            n_filaments=repeats * case.n_filaments,
            seed=10 * seed + number,
            islands="island_length" in case.columns,
            progress=False,
        )
        table = run[list(case.columns)].to_dataframe().reset_index()
        if "island_length" in table:
            table = table[table.island_length >= case.detection_limit]
        for name in case.columns if case.noisy else ():
            table[name] = np.round(table[name] * rng.normal(1, NOISE, len(table)))
        parts.append(table[["filament", "concentration", *case.columns]])
    whole = pd.concat(parts).rename(
        columns={"concentration": "concentration (µM)"}
        | {name: f"{name} (protomers)" for name in case.columns if name != "n_islands"}
    )
    return [table for _, table in whole.groupby(whole.filament // case.n_filaments)]


def run_case(case: Case, repeats: int, seed: int) -> dict[str, tuple[float, float]]:
    """For each rate, the median relative error and the share of intervals that cover."""
    fits = [
        fitting.fit(
            table,
            growth_time="steady",
            resolution=0,
            detection_limit=case.detection_limit,
            systematics=False,
        )
        for table in simulated_tables(case, repeats, seed)
    ]
    results: dict[str, Any] = {}
    for name, truth in (("rho_c", case.rho_c), ("omega_c", 0.3)):
        found = [fit.parameters[name] for fit in fits]
        covered = [(e.low or 0) <= truth <= (e.high or math.inf) for e in found]
        results[name] = np.median([e.estimate for e in found]) / truth - 1, np.mean(covered)
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", default="steady", choices=SUITES)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    cases, slack = SUITES[options.suite], 3 * math.sqrt(0.95 * 0.05 / options.repeats)

    print("| Case | ρ_c bias | ρ_c covered | ω_c bias | ω_c covered |\n|---|---|---|---|---|")
    passed, pool = True, []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as workers:
        outcomes = workers.map(
            run_case, cases, itertools.repeat(options.repeats), itertools.count()
        )
        for case, outcome in zip(cases, outcomes, strict=True):
            cells = " | ".join(f"{bias:+.1%} | {share:.1%}" for bias, share in outcome.values())
            print(f"| {case} | {cells} |", flush=True)
            shares = [share for _, share in outcome.values()]
            passed &= min(shares) >= 0.95 - slack
            if case.rho_c < 1:  # a truth on the boundary may be covered more often
                passed &= max(shares) <= 0.95 + slack
                pool.append(shares)
    pooled = np.mean(pool, axis=0)
    print(f"| Pooled, ρ_c < 1 | | {pooled[0]:.1%} | | {pooled[1]:.1%} |")
    # The band is three standard errors of 2,000 fits, and means nothing for far fewer.
    if len(pool) * options.repeats >= 2000:
        passed &= bool(np.all(np.abs(pooled - 0.95) <= 0.015))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
