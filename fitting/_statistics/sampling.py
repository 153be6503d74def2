"""Random points from a fit's joint uncertainty.

Each is the best fit to data and priors that have been shaken by their own errors, so the draws
follow curved valleys and respect bounds. They are then weighted, as little as possible, so that
each end of each interval leaves out its 2.5% exactly, as it would if the problem were linear.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics import tails
from fitting._statistics.least_squares import minimize
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import REACH, Profile
from fitting._statistics.sources import Floats

_DRAWS = 500
_MOST_NUMBERS = 2**23
"""In the curvatures of the draws that are made together."""


class Draws(NamedTuple):
    x: Floats
    weights: Floats
    """They add up to 1."""

    def interval(self, values: Floats) -> tuple[float, float]:
        """Return the central 95% of a quantity that has these values at the draws."""
        low, high = np.quantile(values, [0.025, 0.975], weights=self.weights, method="inverted_cdf")
        return float(low), float(high)


def _starts(profiles: Sequence[Profile], rng: np.random.Generator) -> Floats:
    """Pick points along the widest profile by their likelihood, so that flat ground is covered."""
    widest = max(profiles, key=lambda profile: profile.width)
    likelihood = np.exp(-(widest.distances**2) / 2)
    shares = np.minimum(likelihood[1:], likelihood[:-1]) * np.diff(widest.values) + 1e-300
    left = rng.choice(shares.size, _DRAWS, p=shares / shares.sum())
    points = widest.points.x
    return np.asarray(points[left] + rng.random((_DRAWS, 1)) * (points[left + 1] - points[left]))


def _just_beyond(profile: Profile, side: int) -> Floats:
    rows = profile.outermost(side) + np.array([0, side])
    (near, far), (inside, outside) = profile.distances[rows], profile.points.x[rows]
    return np.asarray(inside + min((REACH + 0.3 - near) / (far - near), 1) * (outside - inside))


def _calibrated(x: Floats, weights: Floats, profiles: Sequence[Profile]) -> Floats:
    """Rescale the weights of each tail in turn, until all hold together."""
    ends = [(side, p.weights, p.end(side)) for p in profiles for side in (-1, 1)]
    outside = [side * (x @ sum_of - end) > 0 for side, sum_of, end in ends if end is not None]
    wanted = tails.normal_p(REACH)
    for is_outside in 50 * [tail for tail in outside if tail.any() and not tail.all()]:
        share = weights[is_outside].sum() / weights.sum()
        weights = weights * np.where(is_outside, wanted / share, (1 - wanted) / (1 - share))
    return np.asarray(weights / weights.sum())


def _shaken(solution: Solution, starts: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return the best fits under this noise, and the emulators' doubt at each."""
    tolerance = 0.02 * solution.x.size  # It leaves each coordinate a seventh of its error off.
    found = minimize(
        solution.objective, solution.space, starts, tolerance, noise=noise, effort=0.2
    ).points
    # A search that has not got back into the valley is no draw. The limit is far out in the tail.
    rises = ((found.residuals - noise) ** 2).sum(axis=1) - solution.best.chi_square
    is_drawn = np.isfinite(found.chi_square) & (rises < tails.chi_square_at(1e-4, solution.x.size))
    return found.x[is_drawn], (found.chi_square - (found.residuals**2).sum(axis=1))[is_drawn]


def draw(solution: Solution, profiles: Sequence[Profile], seed: int) -> Draws:
    objective, rng = solution.objective, np.random.default_rng(seed)
    noise = rng.normal(size=(_DRAWS // 2, objective.rows[-1].stop))
    noise = np.vstack([noise, -noise])
    n_parts = -(-_DRAWS * solution.x.size**2 // _MOST_NUMBERS)
    parts = zip(
        *(np.array_split(rows, n_parts) for rows in (_starts(profiles, rng), noise)), strict=True
    )
    places, doubts = map(
        np.concatenate, zip(*(_shaken(solution, *part) for part in parts), strict=True)
    )
    # A point just beyond each end stands in for that tail, should no draw have reached it.
    beyond = [
        _just_beyond(p, side) for p in profiles for side in (-1, 1) if p.end(side) is not None
    ]
    stand_ins = objective.evaluate(np.vstack([solution.x, *beyond]))
    x = np.vstack([places, stand_ins.x[np.isfinite(stand_ins.chi_square)]])
    weights = np.full(len(x), 0.01)
    weights[: len(places)] = np.exp(-np.clip(doubts - 1, 0, 100) / 2)
    return Draws(x, _calibrated(x, weights, profiles))
