"""From a best fit to estimates, intervals and tests, for tables and curves alike."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fitting._result import Estimate
from fitting._solving.intervals import Calibration, Edges, Profile, profile_all, region
from fitting._solving.optimize import Point, Problem

SMALLEST_RHO = 1e-9
POOR_FIT = 0.002
_WIDEST_IDENTIFIED = 1000


@dataclass
class Inference:
    best: Point
    parameters: dict[str, Estimate]
    undetermined: list[str]
    p_random: float | None
    region: dict[str, list[float]]
    profiles: list[Profile]
    warnings: list[str]


def _estimate(centre: float, edges: Edges, reached_limit: bool = False) -> Estimate:
    low, high = (None if edge is None else math.exp(edge) for edge in edges)
    return Estimate(math.exp(centre), low, 1.0 if reached_limit and high is None else high)


def product_estimate(problem: Problem, best: Point, threshold: float) -> Estimate:
    """omega_c sqrt(rho_c), for a problem over (log rho_c, log omega_c)."""
    profile = Profile(problem, best, axis=1, tilt=0.5)
    edges = profile.edge(-1, threshold), profile.edge(1, threshold)
    return _estimate(profile.centre, edges)


def infer(problem: Problem, best: Point, names: list[str], calibration: Calibration) -> Inference:
    threshold, is_rho = calibration.threshold(), [name.startswith("rho") for name in names]
    best, profiles, edges = profile_all(problem, best, threshold, is_rho)
    parameters = {
        name: _estimate(centre, ends, name.startswith("rho"))
        for name, centre, ends in zip(names, best.x, edges, strict=True)
    }
    undetermined = [
        name
        for name, e in parameters.items()
        if e.low is None or e.high is None or e.high > _WIDEST_IDENTIFIED * e.low
    ]
    p_random = None
    if "rho_c" in names:
        # On the boundary, half of all random-cleavage experiments fit best at rho_c = 1 itself.
        rise = profiles[names.index("rho_c")].rise(0.0)
        p_random = calibration.p_value(min(rise, 1e100), 1) / 2 if rise > 0 else 1.0
    outline = {}
    if len(names) == 2:
        columns = np.exp(region(profiles[0], calibration.threshold(2))).T.tolist()
        outline = dict(zip((names[0], f"{names[1]}_low", f"{names[1]}_high"), columns, strict=True))
    rivals = [profile.rival(threshold) for profile in itertools.compress(profiles, is_rho)]
    warnings = [
        "There is a second, separate fit near "
        + ", ".join(f"{n} = {value:.2g}" for n, value in zip(names, np.exp(rival.x), strict=True))
        + f", with a chi-square higher by {max(rival.chi_square - best.chi_square, 0):.2g}. "
        "Choosing between the two leans on the error bars being right."
        for rival in rivals
        if rival is not None
    ]
    return Inference(best, parameters, undetermined, p_random, outline, profiles, warnings)


def goodness(
    problem: Problem, best: Point, n_statistics: int, calibration: Calibration
) -> float | None:
    """A rate pressed against its bound absorbs nothing, so it costs no degree of freedom."""
    inside = int(np.sum((best.x > problem.lower) & (best.x < problem.upper)))
    left = n_statistics - inside
    if left < 1 and best.chi_square < 1:
        return None
    return calibration.p_value(best.chi_square, max(left, 1))
