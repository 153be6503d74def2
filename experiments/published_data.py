"""Fits to published time courses. The data are not distributed here: give their folder.

The files are those in experimental_data of the repository mark-burnett/filament-dynamics, named
as below. Each study is fitted with random reactions, and again with one of them cooperative.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import fitting
import jaxactin as ja
from experiments import shared

Fits = Iterator[tuple[str, fitting.Fit]]

_BOTH_ENDS = ja.Model.both_ends()
_DILUTION_FACTORS = 1000, 12
"""The true one is not known. At the first, which the source assumes, hardly any monomer attaches
again. At the second, the model's signal falls about as far as the measured one."""


def _data(path: Path, signal: str, unit: str = "µM", bars: Any = (), **how: Any) -> fitting.Data:
    columns, units = ["time", signal, *bars], {"time": "s", signal: unit}
    return fitting.Data(path, signal, columns=columns, units=units, **how)


def _variants(samples: list[fitting.Experiment], model: ja.Model, **frees: list[str]) -> Fits:
    for name, free in frees.items():
        yield name, fitting.fit_experiments(samples, model, free=free)


def blanchoin(folder: Path) -> Fits:
    """Blanchoin and Pollard 2002: cleaved ATP with error bars, and polymer, of 6 µM actin."""
    cleavage = _data(folder / "blanchoin_2002_cleavage.dat", "n_cleaved", bars=("low", "high"))
    polymer = _data(folder / "blanchoin_2002_polymer.dat", "length")
    pool, both = ja.ClosedPool(total_actin=6, ends=0.0112), ["rho_c", "omega_c"]
    joint = [fitting.Experiment([cleavage, polymer], pool, free=["ends"])]
    yield from _variants(
        joint, _BOTH_ENDS, random=["omega_c"], cleavage=both, release=["omega_c", "rho_r"]
    )
    yield from _variants([fitting.Experiment([cleavage], pool)], _BOTH_ENDS, alone=both)


def jegou(folder: Path) -> Fits:
    """Jégou et al. 2011, Fig. 2B: one filament's length after a washout."""
    trace = _data(folder / "jegou_2011_trace.dat", "length", "µm", start_time=300, free=["offset"])
    washout = [fitting.Experiment([trace], ja.Protocol([(0, 1.5), (300, 0)]))]
    free = ["omega_r", "omega_r_tip", "omega_off_adp"]
    yield from _variants(washout, ja.Model(omega_r_tip=1), random=free, release=[*free, "rho_r"])


def _diluted(folder: Path, model: ja.Model, percent: int, factor: float) -> fitting.Experiment:
    """Describe the sample that was diluted when this share of its actin had polymerized."""
    ends = 0.00025
    when = -math.log(1 - percent / 100) / ((model.k_on + model.k_on_pointed) * ends)
    pool = ja.ClosedPool(1.5, ends, seed_length=10, dilutions=[(when, factor)])
    path = folder / f"jegou_2011_pyrene_{percent}.dat"
    pyrene = _data(path, "pyrene", "a.u.", start_time=when, free=["scale"])
    return fitting.Experiment([pyrene], pool, name=f"{percent}%")


def dilution(folder: Path) -> Fits:
    """Jégou et al. 2011, Fig. 2D: pyrene after a dilution, once 20% or 75% had polymerized."""
    model, free = ja.Model.both_ends(omega_r_tip=1.8, omega_r=0.007), ["omega_r"]
    for factor in _DILUTION_FACTORS:
        samples = [_diluted(folder, model, percent, factor) for percent in (20, 75)]
        for name, fit in _variants(
            samples, model, random=free, release=[*free, "rho_r"], cleavage=[*free, "rho_c"]
        ):
            yield f"{name}_{factor}-fold", fit


def melki(folder: Path) -> Fits:
    """Melki, Fievez and Carlier 1996: polymer and released phosphate, of 30 µM actin."""
    polymer = _data(folder / "melki_1996_polymer.dat", "length", free=["scale"])
    phosphate = _data(folder / "melki_1996_phosphate.dat", "n_released", free=["scale"])
    # The polymer stays level for 2,000 s, which it could not if the monomers stayed ADP.
    pool, free = ja.ClosedPool(30, 0.002), ["omega_r"]
    # With both scales free, an error in the active actin would change next to nothing.
    known = {"concentration": 0}
    yield from _variants(
        [fitting.Experiment([polymer, phosphate], pool, free=["ends"], uncertain=known)],
        ja.Model.both_ends(omega_r_tip=2),
        random=free,
        release=[*free, "rho_r"],
        cleavage=[*free, "rho_c"],
    )


def pieper(folder: Path) -> Fits:
    """Pieper and Wegner 1996: pyrene, taken as polymer, and phosphate, with ADP monomers."""
    samples = [
        fitting.Experiment(
            [
                _data(folder / f"pieper_1996_pyrene_{mix}.dat", "length", "a.u.", free=["scale"]),
                _data(folder / f"pieper_1996_phosphate_{mix}.dat", "n_released"),
            ],
            ja.ClosedPool(4, 0.001, adp_fraction=adp_fraction, exchange_rate=0),
            name=mix.replace("_", ":"),
            free=["ends"],
        )
        for mix, adp_fraction in (("100_0", 0), ("90_10", 0.1), ("50_50", 0.5))
    ]
    yield from _variants(
        samples,
        ja.Model.both_ends(omega_r_tip=2, omega_r=0.01),
        random=["omega_r"],
        release=["omega_r", "rho_r"],
        cleavage=["omega_r", "rho_c"],
    )


STUDIES: dict[str, Callable[[Path], Fits]] = {
    study.__name__: study for study in (blanchoin, jegou, dilution, melki, pieper)
}


def add_paths(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--published", type=Path, help="the folder of the published curves")
    parser.add_argument("--studies", nargs="+", default=STUDIES, choices=STUDIES)
    return parser


def write_given(options: argparse.Namespace) -> None:
    if options.published is None:
        print("no --published FOLDER given, so the fits to published data are left out")
        return
    for study in options.studies:
        for name, fit in STUDIES[study](options.published):
            print(f"== {study}, {name}\n{fit}", flush=True)
            shared.write(f"{study}_{name}", (fit.plot(), fit.to_xarray()), options.output)
            if options.small:
                break


if __name__ == "__main__":
    write_given(add_paths(shared.parser()).parse_args())
