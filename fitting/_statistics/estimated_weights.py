"""How much less sure a fit is than it looks, if its weights come from a few samples each.

A group whose samples happen to agree gets too much weight. For one group, Rao's factor corrects
that exactly. For many small groups no formula does, so the factor is found by drawing such weights.
"""

import functools

import numpy as np
from scipy import special

_DRAWS = 4000
"""These give the factor to about 4%."""
_PLENTY = 50
"""With so many degrees of freedom for each value, the first-order factor is good to 1%."""


@functools.cache
def correction(groups: tuple[tuple[int, float], ...], n_fitted: int) -> tuple[float, float]:
    """Return a factor on the estimated covariances, and the degrees of freedom of the result.

    With both, 95% intervals of a linear model cover in 95% of cases.

    Args:
        groups: For each independent group, its number of values, and the degrees of freedom of
            their covariance, which are infinite if that is known.
        n_fitted: The number of parameters that are fitted to the values.
    """
    n_values, n_groups = sum(size for size, _ in groups), len(groups)
    unfitted = max(n_values - n_fitted, 0)
    per_group = n_groups / max(sum(1 / freedom for _, freedom in groups), 1e-12)
    freedom = min(max(n_groups * per_group - unfitted, 1), 1e7)
    if n_groups == 1 or not n_fitted or all(f > _PLENTY * size for size, f in groups):
        each = unfitted / n_groups
        return 1 + 2 * (each + 1 - 1 / n_groups) / max(per_group - each, 1), freedom

    rng, n_fitted = np.random.default_rng(0), min(n_fitted, n_values)
    claimed, actual = np.zeros((2, _DRAWS, n_fitted, n_fitted))
    for size, own_freedom in groups:
        # Every group is taken to say as much as any other, in directions that are drawn at random.
        slopes = np.linalg.qr(rng.normal(size=(_DRAWS, *[max(size, n_fitted)] * 2)))[0]
        slopes = slopes[:, :size, :n_fitted]
        weighted = np.linalg.solve(_wishart(size, min(own_freedom, 1e7), rng), slopes)
        claimed += slopes.transpose(0, 2, 1) @ weighted
        actual += weighted.transpose(0, 2, 1) @ weighted
    covariance = np.linalg.inv(claimed)
    ratios = (covariance @ actual @ covariance)[:, 0, 0] / covariance[:, 0, 0]
    factors = np.geomspace(1, 100, 200)
    reach = special.stdtrit(freedom, 0.975) * np.sqrt(factors[:, None] / ratios)
    misses = 2 * special.ndtr(-reach).mean(axis=1)
    return float(np.interp(-0.05, -misses, factors)), freedom


def _wishart(size: int, freedom: float, rng: np.random.Generator) -> np.ndarray:
    """Draw estimates of a unit covariance, by Bartlett's decomposition."""
    roots = np.tril(rng.normal(size=(_DRAWS, size, size)), -1)
    roots[:, range(size), range(size)] = np.sqrt(
        rng.chisquare(freedom - np.arange(size), (_DRAWS, size))
    )
    return np.asarray(roots @ roots.transpose(0, 2, 1) / freedom)
