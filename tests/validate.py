"""Full-size validation: `python -m tests.validate`. Exits non-zero if a case fails."""

import sys

import jaxactin as ja
from tests.reference import CASES, REFERENCE, against_reference

worst = 0.0
print("| Case | Method | Filaments | Leapt | Mean | SD |\n|---|---|---|---|---|---|")
for case in CASES:
    n_filaments = int(REFERENCE[REFERENCE.case == case].filaments.iloc[0])
    for method in ("leap", "exact", "fronts"):
        try:
            run, shares = against_reference(case, method, n_filaments)
        except ja.InputError:
            if method == "fronts":  # outside its range
                continue
            raise
        mean, sd = (max(column) for column in zip(*shares.values(), strict=True))
        worst = max(worst, mean, sd)
        cells = case, method, f"{n_filaments:,}", f"{run.leapt_fraction:.1%}"
        print(f"| {' | '.join(cells)} | {mean:.2f} | {sd:.2f} |", flush=True)
print(f"\nLargest share of a tolerance used: {worst:.2f}")
sys.exit(worst > 1)
