"""Upper tails of the standard distributions, and the values at which they have a given size.

These come from `scipy.special`, since importing `scipy.stats` would add a second to every fit.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def chi_square_p(chi_square: float, freedom: float) -> float:
    return float(special.chdtrc(freedom, max(chi_square, 0)))


def chi_square_at(p: ArrayLike, freedom: ArrayLike) -> Any:
    return special.chdtri(freedom, np.asarray(p))


def f_p(ratio: float, freedom: float, freedom_of_denominator: float) -> float:
    return float(special.fdtrc(freedom, freedom_of_denominator, max(ratio, 0)))


def normal_p(z: float) -> float:
    return float(special.ndtr(-z))


def normal_at(p: float) -> float:
    return -float(special.ndtri(p))
