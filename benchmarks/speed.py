"""Speed, memory and agreement beside C and KaSim: `python -m benchmarks.speed [PART ...]`.

JAX's default device is used, so the same command measures a GPU. Exits non-zero if the simulators
disagree. Needs Linux, a C compiler and the `benchmark` extra.
"""

import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxactin as ja
from benchmarks import jobs, peers
from benchmarks.jobs import isolated
from benchmarks.peers import Observed, Work, steady_growth
from benchmarks.processor import processor

STRONG, MODERATE = steady_growth(1e-4, 1, 2000), steady_growth(1e-2, 1, 300)
CRITICAL, REALISTIC = steady_growth(1, 0.12, 1000), steady_growth(1e-6, 1, 20000)
WASHOUT = Work(
    ja.Model(omega_r=0.0068, omega_r_tip=1.8), ja.Protocol([(0, 1.5), (300, 0)]), 900, 180
)
# Method, work, and filaments for jaxactin, C and KaSim.
RACES = [
    ("leap", STRONG, 4096, 200, 5),
    ("leap", STRONG._replace(records=100), 1024, 200, 0),
    ("leap", STRONG._replace(records=2000), 1024, 100, 0),
    ("leap", MODERATE, 16384, 1500, 30),
    ("leap", steady_growth(1, 1, 300), 8192, 1500, 0),
    ("leap", steady_growth(1, 1, 300, 300), 2048, 600, 0),
    ("leap", WASHOUT, 1024, 500, 0),
    ("leap", CRITICAL, 8192, 3000, 60),
    ("exact", STRONG, 1024, 200, 5),
    ("fronts", REALISTIC, 16384, 20, 1),
    ("fronts", REALISTIC._replace(records=200), 1024, 20, 0),
]
DEMO = "--rho-c 1e-2 --concentration 1 --duration 300 --records 30 --filaments 4096 -o run.nc"


def disagreement(means: dict[str, float], count: int, baseline: Observed) -> float:
    """The largest difference from the C baseline, over 4 standard errors plus 0.1%."""
    spread = math.sqrt(1 / count + 1 / len(baseline["length"]))
    return max(
        abs(mean - baseline[name].mean())
        / (4 * max(baseline[name].std(), 1) * spread + 1e-3 * abs(baseline[name].mean()))
        for name, mean in means.items()
        if name in baseline and name != "tip_state"
    )


def races(folder: Path) -> bool:
    print("| Method | Case | Records | jaxactin | C | Over C | Over KaSim | Agreement |")
    print("|---" * 8 + "|")
    worst, program = 0.0, peers.compiled("gillespie", folder)
    for method, work, n_ours, n_c, n_kasim in RACES:
        ours, c, sample, baseline = isolated(1, jobs.race, method, work, n_ours, program, n_c)
        used = disagreement({name: v.mean() for name, v in sample.items()}, n_ours, baseline)
        over_kasim = ""
        if n_kasim:
            kasim, means = isolated(1, peers.kasim, work, n_kasim)
            used = max(used, disagreement(means, n_kasim, baseline))
            over_kasim = f"{float(f'{kasim / ours:.2g}'):,.0f}×"
        worst = max(worst, used)
        times = f"{ours * 1e6:,.0f} µs | {c * 1e6:,.0f} µs | {c / ours:,.1f}× | {over_kasim}"
        print(f"| `{method}` | {work} | {work.records:,} | {times} | {used:.2f} |", flush=True)
    return worst <= 1


def report(what: str, value: str, target: str = "") -> None:
    print(f"| {what} | {value} | {target} |", flush=True)


def records(folder: Path) -> None:
    counts = (10, 100, 1000, 10_000, 100_000)
    for name, power in (("even", 1), ("uneven", 3)):
        grids = (2000 * np.linspace(0, 1, n + 1)[1:] ** power for n in counts)
        runs = [(1, ("leap", STRONG, 32, {"times": times})) for times in grids]
        times = np.array(isolated(1, jobs.seconds, *runs))
        steps = ", ".join(f"{ratio:.1f}×" for ratio in times[1:] / times[:-1])
        report(f"Each tenfold from 10 to 100,000 {name} records", steps, "at most 11×")

    program = peers.compiled("gillespie", folder)
    ours, c, *_ = isolated(1, jobs.race, "leap", WASHOUT, 32, program, 200)
    report("The washout with 32 filaments, speed over C's", f"{c / ours:.1f}×")
    pool = ja.ClosedPool(4, 0.0007, n_pilot=128, adp_fraction=0.1, exchange_rate=0)
    work, program = steady_growth(1, 4, 600, 100), peers.compiled("pool", folder)
    ratio = isolated(1, jobs.pool_race, pool, work, program)
    report("128 filaments in a closed pool, 100 records, speed over pool.c's", f"{ratio:.1f}×")
    for count in (1, 100):
        run = "leap", STRONG._replace(records=count), 1024
        plain, islands = isolated(1, jobs.seconds, (1, run), (1, (*run, {"islands": True})))
        report(f"Time with `islands=True` over without, {count} records", f"{islands / plain:.1f}×")


def _readme_until_first_result() -> str:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    return (
        re.findall(r"```python\n(.*?print\(.*?\n)", readme, re.DOTALL)[0] + "import os; os._exit(0)"
    )


def start_up(folder: Path) -> None:
    demo, cache = ("-m", "jaxactin", "simulate", *DEMO.split()), str(folder / "kernels")
    first = min(jobs.start_to_finish(f"{cache}{i}", *demo) for i in ("", 1, 2))
    second = min(jobs.start_to_finish(cache, *demo) for _ in range(3))
    report("The demo's `simulate`, first and second time", f"{first:.1f} s, {second:.1f} s", "half")
    for kept, state in (("off", "nothing"), (cache, "its kernels")):
        script = _readme_until_first_result()
        elapsed = min(jobs.start_to_finish(kept, "-c", script) for _ in range(3))
        report(f"The README's first result, with {state} cached", f"{elapsed:.1f} s", "under 10 s")
    elapsed = min(jobs.start_to_finish("off", "-m", "jaxactin", "--help") for _ in range(3))
    report("`jaxactin --help`", f"{elapsed:.2f} s", "under 0.5 s")
    for state, moments in (("compiling", (0.5, 2, 3)), ("running", (10, 11.3))):
        elapsed = max(jobs.seconds_to_stop("off", after) for after in moments)
        report(f"From Ctrl-C to a script's exit, while {state}", f"{elapsed:.1f} s", "under 2 s")


def scaling(_: Path) -> None:
    if len(os.sched_getaffinity(0)) > 1:
        one, two = (isolated(n, jobs.seconds, (1, ("leap", STRONG, 8192)))[0] for n in (1, 2))
        report("Two cores over one", f"{one / two:.2f}×", "at least 1.6×")
    base, filaments, duration = isolated(
        1,
        jobs.seconds,
        (10, ("leap", STRONG, 1024)),
        (1, ("leap", STRONG, 10240)),
        (1, ("leap", STRONG._replace(duration=20000), 1024)),
    )
    report("Time for ten times the filaments", f"{filaments / base:.1f}×", "at most 11×")
    report("Time for ten times the duration", f"{duration / base:.1f}×", "at most 11×")
    peak = isolated(None, jobs.memory, "leap", REALISTIC, 4096)
    report("Peak memory, 4,096 filaments at ρ_c = 1e-6", f"{peak:,.0f} MB", "under 2,000 MB")
    overhead = isolated(None, jobs.sweep_overhead)
    report("A sweep to Zarr over its simulations alone", f"{overhead:.2f}×", "at most 1.15×")
    few, more, many = (isolated(None, jobs.sweep_memory, n) for n in (10, 100, 400))
    growth = f"{more / few:.2f}×, {many / more:.2f}×"
    report("Peak memory of 100 points over 10, and of 400 over 100", growth, "flat")


def fits(folder: Path) -> None:
    for name, target in (("caps.csv", 5), ("caps_only.csv", 5), ("young.csv", 60)):
        elapsed = isolated(None, jobs.fit_seconds, name)
        report(f"Fit of `{name}`, with compilation", f"{elapsed:.1f} s", f"under {target} s")
    for command, target in (
        ("washout.toml", 50),
        ("bulk.toml", 120),
        ("blurred_250nm.csv --resolution 250 --label-fraction 1", 40),
    ):
        name, *options = command.split()
        fit = str(folder / name), "-m", "jaxactin", "fit", str(jobs.EXAMPLES / name), *options
        times = ", ".join(f"{jobs.start_to_finish(*fit):.0f} s" for _ in range(2))
        report(f"`jaxactin fit {command}`, first and second time", times, f"under {target} s")


def main() -> int:
    describe = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"
    subprocess.run([sys.executable, "-c", describe], check=True)
    print(processor())
    parts = {part.__name__: part for part in (records, scaling, start_up, fits)}
    chosen = sys.argv[1:] or ["races", *parts]
    os.environ["JAXACTIN_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as folder:
        agree = "races" not in chosen or races(Path(folder))
        print("\n| Measure | Result | Target |\n|---|---|---|")
        for name in (name for name in chosen if name != "races"):
            parts[name](Path(folder))
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
