"""False findings of cooperativity in flawed experiments: `python -m benchmarks.false_alarms`.

Each experiment's flaws are drawn at the sizes that a fit assumes by default. Exits non-zero if, of
100 experiments with random reactions, over 10 have p < 0.05 or over 1 has p < 0.001. The same holds
if under 90 have a true rate in its interval, which is all that is asked of the cooperative case.
"""

import argparse
import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fitting
import jaxactin as ja
from benchmarks import peers, simulated
from benchmarks.coverage import WELLS
from benchmarks.repeats import repeating
from benchmarks.simulated import Flaws

RANDOM = ja.Model(omega_r=0.007, omega_r_tip=1.8)
COOPERATIVE = ja.Model(rho_c=1e-3, omega_r=0.007, omega_r_tip=1.8)
HELD_IN_WASHOUTS = (
    "k_on",
    "omega_off_atp",
    "omega_off_adp_pi",
    "omega_off_adp",
    "omega_c",
    "omega_r_tip",
)


def drawn_flaws(seed: int, sample: int, clock_error: float) -> Flaws:
    """At even seeds all samples share their flaws, and at odd ones each has its own."""
    rng = np.random.default_rng([seed, sample * (seed % 2)])
    of_dye = np.random.default_rng([seed, 99])
    return Flaws(
        active_actin=rng.normal(1, 0.1),
        residual=abs(rng.normal(0, 0.005)),
        drift=rng.normal(0, 0.5),
        clock_delay=rng.normal(0, clock_error),
        bleached=rng.normal(0, 0.03),
        pyrene_weights=tuple(of_dye.normal([0.37, 0.55, 0.75], 0.07)),
        phosphate_scale=rng.normal(1, 0.05),
        resolution_factor=rng.normal(1, 0.15),
        threshold=rng.normal(0.5, 0.1),
        false_islands=abs(rng.normal(0, 0.15)),
    )


def washouts(
    programs: Path, seed: int, stall_rate: float = 0, stalled: int = 0, truth: ja.Model = RANDOM
) -> fitting.Fit:
    experiments = []
    for sample, grown_for in enumerate((100, 400)):
        flaws = drawn_flaws(seed, sample, simulated.FRAME_SECONDS)._replace(stall_rate=stall_rate)
        traces = simulated.washouts(
            programs / "gillespie",
            truth,
            24,
            seed,
            grown_for=grown_for,
            stalled=stalled,
            flaws=flaws,
        )
        experiments.append(simulated.as_washout(traces, grown_for))
    held = {"omega_r_tip": RANDOM.omega_r_tip}
    return fitting.fit_experiments(experiments, held, free=["rho_c", "omega_r"], seed=seed)


def wrong_held_rates(programs: Path, seed: int) -> fitting.Fit:
    """Each rate that the fit holds is really off by 10%, as a standard deviation."""
    rng = np.random.default_rng([seed, 98])
    rates = {name: getattr(RANDOM, name) * rng.lognormal(0, 0.1) for name in HELD_IN_WASHOUTS}
    return washouts(programs, seed, truth=dataclasses.replace(RANDOM, **rates))


def release(programs: Path, seed: int) -> fitting.Fit:
    """Test the cooperativity of phosphate release, with all the rates that a washout shows free."""
    flaws = drawn_flaws(seed, 0, simulated.FRAME_SECONDS)
    traces = simulated.washouts(programs / "gillespie", RANDOM, 24, seed, flaws=flaws)
    experiment = simulated.as_washout(traces, simulated.GROWTH_SECONDS)
    free = ["rho_r", "omega_r", "omega_r_tip", "omega_off_adp"]
    return fitting.fit_experiments([experiment], {"omega_r_tip": 1}, free=free, seed=seed)


def bulk(programs: Path, seed: int) -> fitting.Fit:
    experiments = [
        simulated.as_well(
            programs / "pool",
            RANDOM,
            ja.ClosedPool(4, ends, 1024, adp_fraction, exchange_rate=0),
            seed,
            drawn_flaws(seed, sample, 10),
        )
        for sample, (adp_fraction, ends) in enumerate(WELLS.items())
    ]
    held, free = {"omega_r_tip": RANDOM.omega_r_tip}, ["rho_c", "omega_c", "omega_r"]
    return fitting.fit_experiments(experiments, held, free=free, seed=seed)


def islands(programs: Path, seed: int) -> fitting.Fit:
    work, flaws = peers.steady_growth(1, 1, 100), drawn_flaws(seed, 0, 0)
    table = simulated.blurred_islands(programs / "gillespie", work, 100, seed, 30, flaws)
    return fitting.fit(table, growth_time="steady", resolution=30, label_fraction=1, seed=seed)


CASES: dict[str, Callable[[Path, int], fitting.Fit]] = {
    "washouts": washouts,
    "short-stalls": functools.partial(washouts, stall_rate=1 / 400),
    "long-stalls": functools.partial(washouts, stalled=5),
    "wrong-held-rates": wrong_held_rates,
    "release": release,
    "bulk": bulk,
    "islands": islands,
    "cooperative": functools.partial(washouts, truth=COOPERATIVE),
}


def trial(case: str, programs: Path, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    fit = CASES[case](programs, seed)
    rates = {name: rate for name, rate in fit.parameters.items() if name in fit.model}
    return {
        "p": fit.p_random_release if "rho_r" in rates else fit.p_random,
        "intervals": {name: [rate.low, rate.high] for name, rate in rates.items()},
        "poor_fit": fit.poor_fit,
        "converged": fit.converged,
        "leans_on_held_rates": bool(fit.fragile_findings),
        "seconds": time.perf_counter() - started,
    }


def report(case: str, outcomes: list[dict[str, Any]]) -> bool:
    p, covered = np.array([outcome["p"] for outcome in outcomes]), dict[str, float]()
    is_random = case != "cooperative"
    for name in outcomes[0]["intervals"]:
        intervals = (outcome["intervals"][name] for outcome in outcomes)
        truth = getattr(RANDOM if is_random else COOPERATIVE, name)
        holds = [(low or 0) <= truth <= (high or math.inf) for low, high in intervals]
        covered[name] = float(np.mean(holds))
    is_warned = np.array(
        [o["leans_on_held_rates"] or o["poor_fit"] or not o["converged"] for o in outcomes]
    )
    cells = [
        case,
        len(outcomes),
        (p < 0.05).sum(),
        (p < 0.001).sum(),
        (p[~is_warned] < 0.05).sum(),
        ", ".join(f"{name} {share:.0%}" for name, share in covered.items()),
        sum(outcome["poor_fit"] for outcome in outcomes),
        sum(not outcome["converged"] for outcome in outcomes),
        f"{np.median([outcome['seconds'] for outcome in outcomes]):.0f} s",
    ]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    is_covered = min(covered.values()) >= 0.9
    is_calibrated = not is_random or (np.mean(p < 0.05) <= 0.1 and np.mean(p < 0.001) <= 0.01)
    return bool(is_calibrated and is_covered) or len(outcomes) < 100


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--keep", type=Path, help="a folder for each fit's result, to resume from")
    options = parser.parse_args()
    findings = "p < 0.05 | p < 0.001 | p < 0.05 without a warning"
    print(f"| Case | Fits | {findings} | Covered | Poor fit | Not converged | Time |")
    print("|---" * 9 + "|")
    with repeating(options.keep) as outcomes_of:
        passed = [report(case, outcomes_of(trial, case, options.repeats)) for case in options.cases]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
