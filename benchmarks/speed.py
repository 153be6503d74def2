"""Speed, memory and agreement beside gillespie.c and KaSim: `python -m benchmarks.speed`.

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

import pandas as pd

from benchmarks import jobs, peers
from benchmarks.jobs import isolated
from benchmarks.peers import Work

STRONG, MODERATE = Work(1e-4, 1, 2000), Work(1e-2, 1, 300)
CRITICAL, REALISTIC = Work(1, 0.12, 1000), Work(1e-6, 1, 20000)
# Method, work, the ratio required, and filaments for jaxactin, C and KaSim.
RACES = [
    ("leap", STRONG, 15, 4096, 200, 5),
    ("leap", MODERATE, 10, 16384, 1500, 30),
    ("leap", CRITICAL, 1.5, 8192, 3000, 60),
    ("exact", STRONG, 3, 1024, 200, 5),
    ("fronts", REALISTIC, 500, 16384, 20, 1),
]


def disagreement(means: dict[str, float], count: int, baseline: pd.DataFrame) -> float:
    """The largest difference from the C baseline, over 4 standard errors plus 0.1%."""
    spread = math.sqrt(1 / count + 1 / len(baseline))
    return max(
        abs(mean - baseline[name].mean())
        / (4 * baseline[name].std() * spread + 1e-3 * abs(baseline[name].mean()))
        for name, mean in means.items()
        if name in baseline and name != "tip_state"
    )


def races(program: Path) -> bool:
    print("| Method | Case | jaxactin | C | KaSim | Over C | Target | Over KaSim | Agreement |")
    print("|---" * 9 + "|")
    worst = 0.0
    for method, work, target, n_ours, n_c, n_kasim in RACES:
        ours, c, sample, baseline = isolated(1, jobs.race, method, work, n_ours, program, n_c)
        kasim, means = isolated(1, peers.kasim, work, n_kasim)
        used = max(
            disagreement(sample.mean().to_dict(), n_ours, baseline),
            disagreement(means, n_kasim, baseline),
        )
        worst = max(worst, used)
        times = f"{ours * 1e6:,.0f} µs | {c * 1e6:,.0f} µs | {kasim:.2g} s"
        ratios = f"{c / ours:,.1f}× | {target}× | {float(f'{kasim / ours:.2g}'):,.0f}×"
        print(f"| `{method}` | {work} | {times} | {ratios} | {used:.2f} |", flush=True)
    return worst <= 1


def _start_to_finish(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        return min(
            jobs.timed(lambda: subprocess.run(command, check=True, capture_output=True, cwd=folder))
            for _ in range(3)
        )


def _readme_until_first_result() -> str:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    return (
        re.findall(r"```python\n(.*?print\(.*?\n)", readme, re.DOTALL)[0] + "import os; os._exit(0)"
    )


def scaling() -> None:
    def report(what: str, value: str, target: str) -> None:
        print(f"| {what} | {value} | {target} |", flush=True)

    print("\n| Measure | Result | Target |\n|---|---|---|")
    if len(os.sched_getaffinity(0)) > 1:
        one, two = (isolated(n, jobs.seconds, (1, ("leap", STRONG, 8192)))[0] for n in (1, 2))
        report("Two cores over one", f"{one / two:.2f}×", "at least 1.6×")
    base, records, filaments, duration = isolated(
        1,
        jobs.seconds,
        (10, ("leap", STRONG, 1024)),
        (3, ("leap", STRONG, 1024, 100)),
        (1, ("leap", STRONG, 10240)),
        (1, ("leap", STRONG._replace(duration=20000), 1024)),
    )
    report("Time for 100 records over one", f"{records / base:.1f}×", "at most 4×")
    report("Time for ten times the filaments", f"{filaments / base:.1f}×", "at most 11×")
    report("Time for ten times the duration", f"{duration / base:.1f}×", "at most 11×")
    peak = isolated(None, jobs.memory, "leap", REALISTIC, 4096)
    report("Peak memory, 4,096 filaments at ρ_c = 1e-6", f"{peak:,.0f} MB", "under 2,000 MB")
    first = _start_to_finish("-c", _readme_until_first_result())
    report("From starting Python to the README's first result", f"{first:.1f} s", "under 10 s")
    report(
        "`jaxactin --help`", f"{_start_to_finish('-m', 'jaxactin', '--help'):.2f} s", "under 0.5 s"
    )
    for name, target in (("caps.csv", 5), ("caps_only.csv", 5), ("young.csv", 60)):
        elapsed = isolated(None, jobs.fit_seconds, name)
        report(f"Fit of `{name}`, with compilation", f"{elapsed:.1f} s", f"under {target} s")
    overhead = isolated(None, jobs.sweep_overhead)
    report("A sweep to Zarr over its simulations alone", f"{overhead:.2f}×", "at most 1.15×")
    few, many = (isolated(None, jobs.sweep_memory, n) for n in (10, 100))
    report("Peak memory of 100 points over 10", f"{many / few:.2f}×", "flat")


def main() -> int:
    describe = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"
    subprocess.run([sys.executable, "-c", describe], check=True)
    with tempfile.TemporaryDirectory() as folder:
        agree = races(peers.compile_gillespie(Path(folder)))
    scaling()
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
