"""The time of a fit against the number of seeded wells: `python -m benchmarks.plates [WELLS ...]`.

The plates are simulated by pool.c, with the held rates and flaws of the random experiments.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

import fitting
import jaxactin as ja
from benchmarks import peers
from benchmarks.processor import processor
from benchmarks.random_experiments import Lab
from benchmarks.random_fits import reaches_missed
from jaxactin._model import stated_rates

OMEGA_R = 0.008
_ACTIN = (2, 3, 4, 6)
_EXPERIMENTS = """# Simulated data.
free = ["omega_r"]
[model]
both_ends = true
[[experiment]]
free = ["ends"]
wells = {{ {wells} }}
[[experiment.data]]
file = "plate.csv"
signal = "pyrene"
free = ["scale", "offset"]
"""


def write(folder: Path, n_wells: int, seed: int) -> list[float]:
    """Write the plate and its `fit.toml`, and return each well's concentration of ends."""
    peers.compiled("pool", folder)
    lab, plate, wells, all_ends = Lab(folder, folder, seed, 1), dict[str, Any](), [], []
    lab.rates |= stated_rates(ja.Model.both_ends()) | {"omega_r": OMEGA_R}
    share = lab.active_share()
    for well in range(n_wells):
        actin, ends = _ACTIN[well % len(_ACTIN)], lab.between(5e-4, 5e-3)
        pool = lab.simulate(
            "pool", total_actin=share * actin, ends=ends, filaments=300, duration=900, records=90
        )
        plate |= {"time (s)": pool.time, f"W{well}": lab.pyrene(pool)}
        wells.append(f"W{well} = {actin}")
        all_ends.append(ends)
    pd.DataFrame(plate).to_csv(folder / "plate.csv", index=False)
    (folder / "fit.toml").write_text(_EXPERIMENTS.format(wells=", ".join(wells)))
    return all_ends


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wells", nargs="*", type=int, default=[4, 12, 24, 48, 96])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(processor())
    print(f"\n| Wells | Time | ω_r, for {OMEGA_R} | Ends covered | Sound |\n" + "|---" * 5 + "|")
    for n_wells in options.wells:
        with tempfile.TemporaryDirectory() as folder:
            all_ends, started = write(Path(folder), n_wells, options.seed), time.perf_counter()
            fit = fitting.fit(Path(folder) / "fit.toml", progress=False)
        pairs = zip(fit.experiments, all_ends, strict=True)
        covered = sum(reaches_missed(well["ends"], ends) <= 1 for well, ends in pairs)
        cells = n_wells, f"{time.perf_counter() - started:.0f} s", fit.omega_r, covered
        is_sound = fit.converged and not fit.poor_fit
        print("|", " | ".join(map(str, cells)), "|", "yes" if is_sound else "no", "|", flush=True)


if __name__ == "__main__":
    main()
