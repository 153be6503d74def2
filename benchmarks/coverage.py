"""Coverage of the fits, on experiments from the C programs: `python -m benchmarks.coverage`.

The experiments have no flaws, and are fitted without systematic errors.
Exits non-zero if a rate's 95% intervals cover under 90% or over 99% of 100 experiments or more.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fitting
import jaxactin as ja
from benchmarks import peers, simulated, sliding_window
from benchmarks.repeats import repeating
from fitting import Estimate

Found = Iterator[tuple[str, float, Estimate]]
"""What was estimated, its true value, and the estimate."""

WASHED = ja.Model(omega_r=0.0068, omega_r_tip=1.8, omega_off_adp=5.8)
IN_BULK = ja.Model(omega_c=0.05, omega_r=0.008, omega_r_tip=2)
NUCLEATING = ja.Model.both_ends(k_nucleation=1e-6, nucleation_order=3.4)
WELLS = {0: 0.0008, 0.1: 0.0011, 0.5: 0.0015}
"""The ends at each share of ADP monomers."""


_fit = functools.partial(fitting.fit, systematics=False)
_fit_experiments = functools.partial(fitting.fit_experiments, systematics=False)


def _rates(fit: fitting.Fit, truth: ja.Model, *names: str) -> Found:
    return ((name, getattr(truth, name), fit.parameters[name]) for name in names)


def washout(folder: Path, seed: int, count: int, difference: float = 0, stalled: int = 0) -> Found:
    traces = simulated.washouts(
        folder / "gillespie", WASHED, count, seed, difference=difference, stalled=stalled
    )
    free = ["omega_r", "omega_r_tip", "omega_off_adp"]
    experiment = simulated.as_washout(traces, 300)
    fit = _fit_experiments([experiment], {"omega_r_tip": 1}, free=free, seed=seed)
    yield from _rates(fit, WASHED, *free)
    for name, estimate in sliding_window.analyse(traces, 1.5 * 11.6 - 1.4).items():
        yield f"{name}, sliding window", getattr(WASHED, name), estimate
    yield "pauses", stalled, Estimate(len(fit.experiments[0]["data"][0]["pauses"]), None, None)


def incomplete_washout(folder: Path, seed: int) -> Found:
    """The buffer still holds 2% of the actin, and the fit is told so."""
    flaws, free = simulated.Flaws(residual=0.02), ["omega_r", "omega_r_tip", "omega_off_adp"]
    traces = simulated.washouts(folder / "gillespie", WASHED, 24, seed, flaws=flaws)
    experiment = simulated.as_washout(traces, 300, residual=flaws.residual)
    fit = _fit_experiments([experiment], {"omega_r_tip": 1}, free=free, seed=seed)
    return _rates(fit, WASHED, *free)


def cooperative(folder: Path, seed: int) -> Found:
    truth, program = ja.Model(rho_c=2e-4, omega_r=0.007, omega_r_tip=1.8), folder / "gillespie"
    experiments = [
        simulated.as_washout(simulated.washouts(program, truth, 24, seed, grown_for=t), t)
        for t in (100, 400)
    ]
    free = ["rho_c", "omega_r"]
    fit = _fit_experiments(experiments, {"omega_r_tip": 1.8}, free=free, seed=seed)
    return _rates(fit, truth, *free)


def bulk(folder: Path, seed: int) -> Found:
    experiments = [
        simulated.as_well(folder / "pool", IN_BULK, ja.ClosedPool(4, ends, 8192, share, 0), seed)
        for share, ends in WELLS.items()
    ]
    free = ["omega_c", "omega_r"]
    fit = _fit_experiments(experiments, {"omega_r_tip": 2}, free=free, seed=seed)
    yield from _rates(fit, IN_BULK, *free)
    yield from (
        ("ends", e, own["ends"]) for e, own in zip(WELLS.values(), fit.experiments, strict=True)
    )


def unseeded(folder: Path, seed: int) -> Found:
    """The search starts a hundred times too high or too low, and at another order."""
    truth, free = NUCLEATING, ["k_nucleation", "nucleation_order"]
    wells = [simulated.as_unseeded_well(folder / "pool", truth, c, seed) for c in (3, 5, 7)]
    start = ja.Model.both_ends(k_nucleation=truth.k_nucleation * (100 if seed % 2 else 0.01))
    return _rates(_fit_experiments(wells, start, free=free, seed=seed), truth, *free)


def grown_for(folder: Path, seed: int, work: peers.Work, count: int) -> Found:
    table = simulated.caps(folder / "gillespie", work, count, seed)
    fit = _fit(table, growth_time=work.duration, resolution=0, seed=seed)
    return _rates(fit, work.model, "rho_c", "omega_c")


def blurred(folder: Path, seed: int, rho_c: float, resolution: float) -> Found:
    work = peers.steady_growth(rho_c, 1, 7 / (0.3 * math.sqrt(rho_c)))
    table = simulated.blurred_islands(folder / "gillespie", work, 50, seed, resolution)
    fit = _fit(table, growth_time="steady", resolution=resolution, label_fraction=1, seed=seed)
    return _rates(fit, work.model, "rho_c", "omega_c")


def uncertain_k_on(folder: Path, seed: int) -> Found:
    """The true k_on is drawn from what the fit is told of it."""
    model = ja.Model(rho_c=1e-3, k_on=np.random.default_rng(seed).normal(11.6, 1.2))
    work = peers.Work(model, ja.Protocol([(0, 1)]), 800)
    table = simulated.caps(folder / "gillespie", work, 100, seed)
    return _rates(_fit(table, uncertain={"k_on": 1.2}, seed=seed), model, "rho_c", "omega_c")


CASES: dict[str, Callable[[Path, int], Found]] = {
    "one-trace": functools.partial(washout, count=1),
    "24-traces": functools.partial(washout, count=24),
    "24-unlike-traces": functools.partial(washout, count=24, difference=0.2),
    "24-traces-5-pause": functools.partial(washout, count=24, stalled=5),
    "24-traces-residual": incomplete_washout,
    "bulk": bulk,
    "unseeded": unseeded,
    "young": functools.partial(grown_for, work=peers.steady_growth(1e-4, 1, 400), count=50),
    "near-critical": functools.partial(
        grown_for, work=peers.steady_growth(1e-2, 0.16, 600), count=100
    ),
    "30-nm": functools.partial(blurred, rho_c=1e-3, resolution=30),
    "250-nm": functools.partial(blurred, rho_c=1e-4, resolution=250),
    "uncertain-k_on": uncertain_k_on,
    "cooperative": cooperative,
}
TWICE = ("24-unlike-traces", "bulk")
"""A hundred experiments leave these at the edge of the range, where chance decides."""


def one(case: str, folder: Path, seed: int) -> list[list[Any]]:
    return [
        [name, truth, e.estimate, e.low, e.high] for name, truth, e in CASES[case](folder, seed)
    ]


def report(case: str, outcomes: list[list[list[Any]]]) -> bool:
    rows, passed = [row for outcome in outcomes for row in outcome], True
    for name in dict.fromkeys(row[0] for row in rows):
        truth, estimate, low, high = np.array([row[1:] for row in rows if row[0] == name], float).T
        if name == "pauses":
            print(f"| {case} | traces that pause: {truth.sum():.0f}, cut: {estimate.sum():.0f} |")
            continue
        low, high = np.nan_to_num(low, nan=0), np.nan_to_num(high, nan=np.inf)
        covered, errors = np.mean((low <= truth) & (truth <= high)), estimate / truth - 1
        with np.errstate(divide="ignore"):
            factor = np.median(np.sqrt(high / np.maximum(low, 0)))
        sizes = f"{np.median(errors):+.1%} | {np.median(abs(errors)):.1%} | {factor:.2f}"
        print(f"| {case} | {name} | {sizes} | {covered:.0%} |", flush=True)
        passed &= 0.9 <= covered <= 0.99 or "window" in name or len(outcomes) < 100
    return bool(passed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, help="100, or 200 for " + " and ".join(TWICE))
    parser.add_argument("--keep", type=Path, help="a folder for each fit's result, to resume from")
    options, passed = parser.parse_args(), True
    print(
        "| Case | Rate | Bias | Typical error | Interval, as a factor | Covered |\n"
        + "|---" * 6
        + "|"
    )
    with repeating(options.keep) as outcomes_of:
        for case in options.cases:
            repeats = options.repeats or (200 if case in TWICE else 100)
            passed &= report(case, outcomes_of(one, case, repeats))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
