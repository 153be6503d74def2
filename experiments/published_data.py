"""Fits to two published time courses. The data are not distributed here: give their paths."""

import argparse
from pathlib import Path

import fitting
import jaxactin as ja
from experiments import shared


def blanchoin(path: Path, small: bool) -> dict[str, fitting.Fit]:
    """Blanchoin and Pollard 2002: time (s), cleaved ATP (µM), and the ends of its error bar."""
    columns = ["time", "n_cleaved", "low", "high"]
    curve = fitting.read_curve(path, "n_cleaved", columns=columns, units={"n_cleaved": "µM"})
    pool = ja.ClosedPool(total_actin=6, ends=0.0112)
    fits = {"blanchoin_random": ["omega_c"], "blanchoin_cooperative": ["rho_c", "omega_c"]}
    return {
        name: fitting.fit_curve(curve, free=free, concentration=pool)
        for name, free in list(fits.items())[: 1 if small else None]
    }


def jegou(path: Path, small: bool) -> dict[str, fitting.Fit]:
    """Jégou et al. 2011, Fig. 2B: time since washout (s) and one filament's length (µm)."""
    curve = fitting.read_curve(path, "length", columns=["time", "length"], units={"length": "µm"})
    free = ["omega_r", "omega_off_adp_pi", "omega_off_adp"][: 1 if small else None]
    washout = ja.Protocol([(0, 1.5), (300, 0)])
    return {"jegou": fitting.fit_curve(curve, free=free, concentration=washout, start_time=300)}


def add_paths(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--blanchoin", type=Path, help=blanchoin.__doc__)
    parser.add_argument("--jegou", type=Path, help=jegou.__doc__)
    return parser


def write_given(options: argparse.Namespace) -> None:
    for study in (blanchoin, jegou):
        path = getattr(options, study.__name__)
        if path is None:
            print(f"no --{study.__name__} PATH given, so that fit is left out")
            continue
        for name, fit in study(path, options.small).items():
            print(fit)
            shared.write(name, (fit.plot(), fit.to_xarray()), options.output)


if __name__ == "__main__":
    write_given(add_paths(shared.parser()).parse_args())
