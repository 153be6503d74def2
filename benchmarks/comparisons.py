"""Compare pairs of washouts, each with its own flaws: `python -m benchmarks.comparisons`.

The held rates are drawn from their published ranges, and the fit is told none of them.
"""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

import fitting
import jaxactin as ja
from benchmarks import simulated
from benchmarks.random_experiments import Lab
from benchmarks.random_fits import reaches_missed
from benchmarks.repeats import repeating

FIRST_SEED = 8000
CASES = {"1": 100, "1.3": 40, "1 to 40": 50}
"""The true ratio of omega_r, and the number of pairs."""


def _movie(lab: Lab, model: ja.Model, name: str) -> fitting.Experiment:
    flaws = simulated.Flaws(
        active_actin=lab.active_share(),
        residual=abs(lab.slip(0.003)),
        drift=lab.slip(0.3),
        clock_delay=lab.slip(3),
        stall_rate=abs(lab.slip(0.05)) / simulated.STALL_SECONDS,
    )
    seed = int(lab.rng.integers(2**31))
    traces = simulated.washouts(
        lab.programs / "gillespie", model, 24, seed, difference=0.1, flaws=flaws
    )
    return simulated.as_washout(traces, 300, name=name, free=["omega_r"])


def trial(case: str, programs: Path, number: int) -> dict[str, Any]:
    lab = Lab(programs, programs, FIRST_SEED + 1000 * list(CASES).index(case) + number, 1)
    truth = lab.between(1, 40) if case == "1 to 40" else float(case)
    own = {"omega_r": 0.0068 * math.exp(lab.slip(0.3)), "omega_r_tip": lab.between(1, 5.5)}
    control = ja.Model(**lab.rates | own)
    mutant = dataclasses.replace(control, omega_r=truth * control.omega_r)
    movies = [_movie(lab, control, "control"), _movie(lab, mutant, "mutant")]
    fit = fitting.fit_experiments(movies, free=["omega_r_tip", "omega_off_adp"], progress=False)
    ratio = fit.ratio("omega_r", "mutant")
    return {
        "p": ratio.p,
        "miss": reaches_missed(ratio, truth),
        "is_one_sided": None in (ratio.low, ratio.high),
        "is_doubtful": fit.poor_fit or not fit.converged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, help="a folder for the outcomes, to resume")
    print("| True ratio | Pairs | p < 0.05 | Covered | Worst miss | One-sided | Doubtful |")
    print("|---" * 7 + "|")
    with repeating(parser.parse_args().keep) as outcomes_of:
        for case, count in CASES.items():
            outcomes = outcomes_of(trial, case, count)
            found = {key: np.array([outcome[key] for outcome in outcomes]) for key in outcomes[0]}
            cells = (
                *(case, count, (found["p"] < 0.05).sum()),
                *(f"{np.mean(found['miss'] <= 1):.0%}", f"{found['miss'].max():.2f}"),
                *(found["is_one_sided"].sum(), found["is_doubtful"].sum()),
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
