"""Fit ordinary experiments that are drawn at random, and count what goes wrong.

python -m benchmarks.random_fits [KIND ...] [--first SEED] [--count N] [--doubt 2] [--keep FOLDER]
"""

import argparse
import functools
import json
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fitting
from benchmarks import random_experiments
from benchmarks.random_experiments import KINDS
from benchmarks.repeats import workers_with_programs
from fitting._presentation.findings import TESTS, VECTORIAL_TESTS


def reaches_missed(estimate: fitting.Estimate, truth: float) -> float:
    """Return how far the truth lies from the estimate, over the interval's reach on that side.

    It is under 1 exactly if the interval covers the truth.
    """
    end = estimate.low if truth < estimate.estimate else estimate.high
    if end is None or end == truth or math.isclose(truth, estimate.estimate):
        return 0.0
    if 0 in (truth, end, estimate.estimate):  # A rho can be 0, which has no logarithm.
        return (truth - estimate.estimate) / ((end - estimate.estimate) or 1e-300)
    return math.log(truth / estimate.estimate) / (math.log(end / estimate.estimate) or 1e-300)


def tails(fit: fitting.Fit, rates: dict[str, fitting.Estimate], sample: str | None) -> list[float]:
    """Return the share of the draws beyond each end that the data set."""
    with warnings.catch_warnings(action="ignore"):
        draws = fit.draws(4000, experiment=sample)
    return [
        float(np.mean(side * (draws[name].values - end) > 0))
        for name, estimate in rates.items()
        for side, end in ((-1, estimate.low), (1, estimate.high))
        if name in draws and end is not None and not (name.startswith("rho") and end in (0, 1))
    ]


def judge(folder: Path) -> dict[str, Any]:
    """Fit the experiment as a new user would, and compare the result with the truth."""
    truth, started = json.loads((folder / "truth.json").read_text()), time.perf_counter()
    fit = fitting.fit(folder / "fit.toml", progress=False)
    seconds, shared = time.perf_counter() - started, {n: fit.parameters[n] for n in truth["free"]}
    fit.summary(), fit.to_json()  # Failing to deliver the result would be a crash too.
    misses = {name: reaches_missed(shared[name], truth["rates"][name]) for name in shared}
    shares = tails(fit, shared, None)
    for sample in (sample for sample in fit.experiments if sample["name"] in truth["own"]):
        own = truth["own"][sample["name"]]
        misses |= {f"{n} of {sample['name']}": reaches_missed(sample[n], own[n]) for n in own}
        shares += tails(fit, {name: sample[name] for name in own}, sample["name"])
    return {
        "misses": misses,
        "poor": fit.poor_fit,
        "converged": fit.converged,
        "tests": [
            {
                "rho": truth["rates"][rho],
                "random": getattr(fit, TESTS[rho]),
                "vectorial": getattr(fit, VECTORIAL_TESTS[rho]),
            }
            for rho in TESTS
            if rho in shared
        ],
        "tails": shares,
        "seconds": seconds,
    }


def _outcome(top: Path, programs: Path, doubt: float, case: tuple[str, int]) -> dict[str, Any]:
    folder = top / "{}-{}".format(*case)
    if not (folder / "truth.json").exists():
        random_experiments.write(folder, programs, *case, doubt)
    if not (folder / "outcome.json").exists():
        try:
            outcome = judge(folder)
        except Exception as error:  # A crash is a result too.
            outcome = {"failure": repr(error)}
        (folder / "outcome.json").write_text(json.dumps(outcome))
    return {"kind": case[0], "seed": case[1], **json.loads((folder / "outcome.json").read_text())}


def _row(name: str, outcomes: Sequence[dict[str, Any]]) -> str:
    fits = [outcome for outcome in outcomes if "failure" not in outcome]
    misses = np.array([miss for fit in fits for miss in fit["misses"].values()] or [np.nan])
    cells = (
        name,
        len(outcomes),
        len(outcomes) - len(fits),
        sum(fit["poor"] or not fit["converged"] for fit in fits),
        f"{np.mean(misses <= 1):.0%} of {misses.size}",
        f"{misses.max():.2f}",
        f"{np.median([fit['seconds'] for fit in fits] or [np.nan]):.0f}",
    )
    return f"| {' | '.join(map(str, cells))} |"


def _rejections(outcomes: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Count how often each limit is rejected. That is a false alarm where it is the truth."""
    yield "\n| Kind | True rho | Fits | 1: p < 0.05 | p < 0.001 | 0: p < 0.05 | p < 0.001 |"
    yield "|---" * 7 + "|"
    groups: dict[tuple[str, str], list[dict[str, float]]] = {}
    for outcome in outcomes:
        for test in outcome.get("tests", ()):
            between = "up to 1e-3" if test["rho"] <= 1e-3 else "over 1e-3"
            truth = {0: "0", 1: "1"}.get(test["rho"], between)
            groups.setdefault((outcome["kind"], truth), []).append(test)
    for (kind, truth), tests in sorted(groups.items()):
        counts = [
            str(sum(test[limit] < level for test in tests))
            for limit in ("random", "vectorial")
            for level in (0.05, 0.001)
        ]
        yield f"| {kind} | {truth} | {len(tests)} | {' | '.join(counts)} |"


def summary(outcomes: Sequence[dict[str, Any]]) -> Iterator[str]:
    yield "| Kind | Fits | Failed | Poor or not converged | Covered | Worst miss | Median (s) |"
    yield "|---|---|---|---|---|---|---|"
    for kind in dict.fromkeys(outcome["kind"] for outcome in outcomes):
        yield _row(kind, [outcome for outcome in outcomes if outcome["kind"] == kind])
    yield _row("All", outcomes)
    yield from _rejections(outcomes)
    ends = [share for outcome in outcomes for share in outcome.get("tails", ())] or [np.nan]
    yield f"\nThe {len(ends)} ends leave out {min(ends):.1%} to {max(ends):.1%} of the draws."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", help=f"by default all of {', '.join(KINDS)}, in turn")
    parser.add_argument("--first", type=int, default=20_000, help="the first seed")
    parser.add_argument("--count", type=int, default=340)
    parser.add_argument("--doubt", type=float, default=1, help="a factor on the range of each flaw")
    parser.add_argument("--keep", type=Path, help="a folder for the data and outcomes, to resume")
    arguments = parser.parse_args()
    kinds, first = arguments.kinds or list(KINDS), arguments.first
    cases = [(kinds[seed % len(kinds)], seed) for seed in range(first, first + arguments.count)]
    with workers_with_programs() as (workers, programs):
        trial = functools.partial(_outcome, arguments.keep or programs, programs, arguments.doubt)
        outcomes = list(workers.map(trial, cases))
    print("\n".join(summary(outcomes)))


if __name__ == "__main__":
    main()
