"""How the filaments of a table differ from one another, and what that says beyond the means.

Nearly any two means can be matched by some rho_c and omega_c. The scatter shows whether the
filaments were of one age, whether their lengths include seeds, and whether the model describes the
table at all. Measurement noise can only add to the scatter, so a large scatter is never taken as
evidence about a rate.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fitting._reading.datasets import MEASURABLE
from fitting._statistics.sources import Floats

_MOST_NOISE = 0.25
"""As a share of the mean. A table that needs more measurement noise than this is not described."""
_ERRORS_OF_A_MISFIT = 2.5
"""By so many standard errors the scatter must exceed the model's with the most noise."""
_ERRORS_OF_TOO_LITTLE = 5.0
"""The same for a scatter below the model's, which a small sample of skewed values often has."""
_LEAST_VARIANCE = 0.1
"""In protomers or islands squared. Whole numbers that all agree may still vary by this much."""
_FOLLOWS_LENGTH = ("cap_length", "n_islands", "tip_length")
"""The first of these that a table has is regressed on the filaments' length."""


class GrowthTimes(NamedTuple):
    """The growth times of some filaments, which are infinite for steady state."""

    times: Floats
    weights: Floats

    @classmethod
    def of(cls, filaments: pd.DataFrame) -> "GrowthTimes":
        shares = filaments.growth_time.value_counts(normalize=True)
        return cls(shares.index.to_numpy(), shares.to_numpy())

    @property
    def mean(self) -> float:
        return float(self.times @ self.weights)


class Variance(NamedTuple):
    """The variance of one column between filaments that were grown alike."""

    name: str
    concentration: float
    growth: GrowthTimes
    mean: float
    value: float
    offset: float
    """Variances are compared as log(variance + offset), which stays finite at a variance of 0."""
    error: float
    """The standard error of that logarithm."""

    @property
    def transformed(self) -> float:
        return math.log(self.value + self.offset)

    def is_beyond_noise(self, predicted: float) -> bool:
        """Say whether the filaments differ by more than the model's could, even with much noise."""
        highest = predicted + (_MOST_NOISE * self.mean) ** 2 + 2 * self.offset
        return self.transformed - math.log(highest) > _ERRORS_OF_A_MISFIT * self.error

    def is_too_small_for(self, predicted: float) -> bool:
        """Say whether the filaments differ by far less than the model's, even without noise."""
        shortfall = math.log(predicted + self.offset) - self.transformed
        return shortfall > _ERRORS_OF_TOO_LITTLE * self.error


class LengthSlope(NamedTuple):
    """By how much a column rises with the filaments' length.

    A filament that was born late is short and has a young cap. A long seed adds length and no cap.
    So this slope tells the two causes of unequal lengths apart.
    """

    column: Variance
    length: Variance
    residual: Variance
    """Of the column, about the line. Seeds add to this, and births do not."""
    value: float
    error: float
    freedom: float

    @property
    def yardstick(self) -> float:
        """The size of the covariance with length if the two columns were wholly correlated."""
        return math.sqrt(math.exp(self.column.transformed + self.length.transformed))


def _variance(filaments: pd.DataFrame, name: str, count: int, blur: float) -> Variance:
    values = filaments[name]
    variance, squares = values.var(), (values - values.mean()) ** 2
    # A spot that is barely seen changes a filament's cap by about the width of the blur.
    offset = 0.1 * variance + _LEAST_VARIANCE * (1 + blur**2 * (name != "n_islands"))
    # Normal values would give the error √(2 / n). The tails of a small sample understate the true
    # error of skewed ones, such as caps, so for them at least √(3 / n) is taken.
    least = math.sqrt(2 if name == "length" else 3) * variance / (variance + offset)
    error = max(squares.std() / (variance + offset), least, 1) / math.sqrt(count)
    concentration = float(filaments.concentration.iloc[0])
    growth = GrowthTimes.of(filaments)
    return Variance(name, concentration, growth, values.mean(), variance, offset, error)


def variances_of(filaments: pd.DataFrame, blur: float, planned: int | None) -> Iterator[Variance]:
    """Yield the variance of each column that has been measured on three filaments or more.

    Args:
        filaments: A row for each filament, all of one concentration and about one growth time.
        blur: The resolution, in protomers.
        planned: For a plan, the number of filaments that will be measured.
    """
    for name in MEASURABLE:
        if name in filaments and (count := filaments[name].count()) > 2:
            yield _variance(filaments.dropna(subset=name), name, planned or count, blur)


def length_slope(filaments: pd.DataFrame, blur: float) -> LengthSlope | None:
    """Regress the cap on the length, if both have been measured on four filaments or more."""
    name = next((n for n in _FOLLOWS_LENGTH if n in filaments and filaments[n].count()), None)
    if name is None or "length" not in filaments:
        return None
    pairs = filaments.dropna(subset=[name, "length"])
    if len(pairs) < 4:
        return None
    column, length = (
        _variance(pairs, name, len(pairs), blur),
        _variance(pairs, "length", len(pairs), 0),
    )
    lengths, values = pairs["length"] - length.mean, pairs[name] - column.mean
    leverage = lengths / max((lengths**2).sum(), len(pairs) * _LEAST_VARIANCE)
    slope, freedom = float(leverage @ values), len(pairs) - 2
    squares = (values - slope * lengths) ** 2 * len(pairs) / freedom
    # Old filaments scatter more than young ones. White's error allows for that, but is too small
    # in a small sample, so the larger of that error and the plain one is taken.
    of_all = (squares.mean() + _LEAST_VARIANCE) / (len(pairs) * (length.value + _LEAST_VARIANCE))
    error = math.sqrt(max(float(leverage**2 @ squares), of_all))
    about_line = pairs.assign(**{name: pairs[name] - slope * lengths})
    residual = _variance(about_line, name, len(pairs), blur)
    return LengthSlope(column, length, residual, slope, error, freedom)


class BirthPattern(NamedTuple):
    """When filaments are born, between the first birth (0) and the last one (1).

    A few `delays` with their `weights` stand for all filaments, as in Gaussian quadrature.
    """

    delays: Floats
    weights: Floats
    all_delays: Floats

    @classmethod
    def of(cls, filaments: pd.DataFrame) -> "BirthPattern":
        """Take the pattern from the filaments' lengths, and without lengths as even."""
        n_nodes, delays = 4, (np.arange(200) + 0.5) / 200
        if "length" in filaments:
            speeds = (filaments["length"] / filaments.growth_time).dropna()
            if speeds.nunique() > 2 * n_nodes:
                delays = ((speeds.max() - speeds) / np.ptp(speeds)).to_numpy()
        # Golub and Welsch: the nodes are the eigenvalues of multiplication by the delay, in the
        # basis of the polynomials that are orthonormal over the sample.
        polynomials = np.linalg.qr(np.vander(delays, n_nodes, increasing=True))[0]
        nodes, vectors = np.linalg.eigh(polynomials.T * delays @ polynomials)
        return cls(nodes, vectors[0] ** 2, delays)


def ages_at(delays: Floats, conditions: Mapping[str, float]) -> Floats:
    """Return the ages of filaments with these delays, as shares of the growth time."""
    first = conditions.get("first_birth", 0)
    return np.asarray(1 - conditions.get("age_spread", 0) * (first + (1 - first) * delays))
