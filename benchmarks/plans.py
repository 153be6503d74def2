"""Set a plan of each kind beside fits to data from the C programs: `python -m benchmarks.plans`."""

import argparse
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fitting
import jaxactin as ja
from benchmarks import peers, simulated
from benchmarks.repeats import repeating
from fitting import Data, Experiment

FIRST_SEED, N_FITS = 19_000, 30
_WASHOUT, _POOL = ja.Protocol([(0, 1.5), (300, 0)]), ja.ClosedPool(4, 0.001, 2048)


class Design(NamedTuple):
    truth: dict[str, float]
    free: list[str]
    experiments: list[Experiment]
    measure: Callable[[Path, ja.Model, Data, int], pd.DataFrame]
    """From the C programs, a model, the planned data and a seed, to what would be measured."""


def _traces(programs: Path, model: ja.Model, data: Any, seed: int) -> pd.DataFrame:
    count, work = data.planned["filaments"], peers.Work(model, _WASHOUT, 895, 179)
    length = 2.7 * peers.gillespie(programs / "gillespie", work, count, seed)[1]["length"][:, 59:]
    length += np.random.default_rng(seed).normal(0, data.planned["noise"], length.shape)
    filament, frame = np.indices(length.shape).reshape(2, -1)
    columns = {"filament": filament, "time (s)": 5 * frame, "length (nm)": length.ravel()}
    return pd.DataFrame(columns)


@functools.cache
def _well(programs: Path, model: ja.Model) -> pd.DataFrame:
    return peers.shared_pool(programs / "pool", model, _POOL, 890, 89, 0)


def _bulk_curve(programs: Path, model: ja.Model, data: Any, seed: int) -> pd.DataFrame:
    means = _well(programs, model)
    signal = np.append(0, _POOL.ends * means[data.signal])
    signal += np.random.default_rng(seed).normal(0, data.planned["noise"] * signal.max(), 90)
    return pd.DataFrame({"time (s)": 10 * np.arange(90), f"{data.signal} (µM)": signal})


def _table(programs: Path, model: ja.Model, data: Any, seed: int) -> pd.DataFrame:
    work = peers.Work(model, ja.Protocol([(0, 1)]), data.growth_time)
    arguments = programs / "gillespie", work, data.planned["filaments"], seed
    if data.resolution:
        return simulated.blurred_islands(*arguments, data.resolution)
    return simulated.caps(*arguments)


def _pair(data: list[Data], supply: Any, omega_r: float) -> list[Experiment]:
    return [
        Experiment(data, supply, name="control", free=["omega_r"]),
        Experiment(data, supply, name="mutant", free=["omega_r"], model={"omega_r": omega_r}),
    ]


_MOVIE = {"filaments": 24, "interval": 5, "frames": 120, "noise": 70}
_PLATE = {"interval": 10, "frames": 90, "noise": 0.01}
_COUNTED = {"filaments": 20, "measured": ["cap_length", "n_islands"]}
DESIGNS = {
    "traces": Design(
        {"omega_r": 0.0068, "omega_r_tip": 1.8, "omega_off_adp": 5.8},
        ["omega_r_tip", "omega_off_adp"],
        _pair(
            [Data(None, "length", planned=_MOVIE, start_time=300, free=["offset"])], _WASHOUT, 0.008
        ),
        _traces,
    ),
    "bulk": Design(
        {"omega_r": 0.003},
        [],
        _pair(
            [Data(None, name, planned=_PLATE) for name in ("length", "n_released")], _POOL, 0.0039
        ),
        _bulk_curve,
    ),
    "table": Design(
        {"rho_c": 0.7},
        ["rho_c", "omega_c"],
        [Experiment([Data(planned=_COUNTED, growth_time=60, resolution=0)], 1)],
        _table,
    ),
    "blurred": Design(
        {"rho_c": 0.01},
        ["rho_c", "omega_c"],
        [
            Experiment(
                [Data(planned={"filaments": 20}, growth_time=200, resolution=30, label_fraction=1)],
                1,
            )
        ],
        _table,
    ),
}


def _measured(design: Design, programs: Path, seed: int) -> list[Experiment]:
    experiments, rng = [], np.random.default_rng(seed)
    for experiment in design.experiments:
        model = ja.Model(**{**design.truth, **experiment.model})
        tables = (
            design.measure(programs, model, d, int(rng.integers(2**31))) for d in experiment.data
        )
        pairs = zip(experiment.data, tables, strict=True)
        data = [dataclasses.replace(d, file=table, planned=None) for d, table in pairs]
        experiments.append(dataclasses.replace(experiment, data=data))
    return experiments


def trial(case: str, programs: Path, number: int) -> dict[str, Any]:
    """The last is the plan. It is timed when it finds its kernels compiled, as most fits do."""
    design, is_plan = DESIGNS[case], number == N_FITS
    experiments = (
        design.experiments if is_plan else _measured(design, programs, FIRST_SEED + number)
    )
    solve: Any = fitting.plan if is_plan else fitting.fit_experiments
    for _ in range(1 + is_plan):
        started = time.perf_counter()
        fit = solve(experiments, design.truth, free=design.free, progress=False)
    seconds, estimates = time.perf_counter() - started, {n: fit.parameters[n] for n in design.free}
    if fit.ratios:
        estimates["ratio"] = fit.ratio("omega_r", "mutant")
    p = fit.ratios[0]["p"] if fit.ratios else fit.p_random
    return {
        "widths": {
            n: math.log(e.high / e.low) if e.low and e.high else math.inf
            for n, e in estimates.items()
        },
        "power": next(iter(fit.power.values())) if is_plan else p < 0.05,
        "p": p,
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the outcomes, to resume")
    print("| Design | Width over the fits' median | Power | Found | Time over a fit's |")
    print("|---" * 5 + "|")
    with repeating(parser.parse_args().keep) as outcomes_of:
        for case in DESIGNS:
            *fits, plan = outcomes_of(trial, case, N_FITS + 1)
            widths = (
                f"{name} {width / np.median([fit['widths'][name] for fit in fits]):.2f}"
                for name, width in plan["widths"].items()
            )
            cells = (
                *(case, ", ".join(widths), f"{plan['power']:.0%}"),
                f"{np.mean([fit['power'] for fit in fits]):.0%}",
                f"{plan['seconds'] / np.median([fit['seconds'] for fit in fits]):.2f}",
            )
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
