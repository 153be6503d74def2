"""From simulated filaments to the statistics of a table whose filaments differ in age."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics.sources import Floats
from fitting._tables.means import LONGEST
from fitting._tables.scatter import GrowthTimes
from fitting._tables.seen import Course

COLUMNS = ("length", "cap_length", "tip_length", "n_islands", LONGEST)
MOST_BATCHES = 16
"""The filaments of a run are split into so many batches, whose scatter gives the run's error."""
STEP = 1e-3
"""Each batch is moved this close to the mean of all, where a statistic is linear in the moments."""


class Moments(NamedTuple):
    """Means over filaments. The first axis of each array is that of `COLUMNS`.

    The second axis has all filaments first and then each batch. A third is over the records.
    """

    values: Floats
    squares: Floats
    times_length: Floats

    @classmethod
    def of(cls, counts: Mapping[str, Floats]) -> "Moments":
        """The `counts` are over (filament, record)."""
        columns = np.array([counts.get(name, 0 * counts["length"]) for name in COLUMNS], float)
        n_filaments, n_records = counts["length"].shape
        shape = 3, len(COLUMNS), np.gcd(n_filaments, MOST_BATCHES), -1, n_records
        batches = np.reshape([columns, columns**2, columns * columns[0]], shape).mean(axis=3)
        whole = batches.mean(axis=2, keepdims=True)
        return cls(*np.concatenate([whole, whole + STEP * (batches - whole)], axis=2))

    def at(self, course: Course, growth: GrowthTimes) -> "Moments":
        """Average the records as the measured filaments' growth times do."""
        is_young = growth.times < course.settled
        places = np.interp(growth.times[is_young], course.times, np.arange(course.times.size))
        nearness = np.maximum(1 - abs(places[:, None] - np.arange(course.times.size)), 0)
        young = np.array(self) @ (growth.weights[is_young] @ nearness)
        if is_young.all():
            return Moments(*young)
        settled = self._settled(course, GrowthTimes(*(part[~is_young] for part in growth)))
        return Moments(*(young + growth.weights[~is_young].sum() * np.array(settled)))

    def _settled(self, course: Course, growth: GrowthTimes) -> "Moments":
        """A settled cap stays as it is, while the length's mean and variance grow with time."""
        values, squares, times_length = np.array(self)[..., course.times >= course.settled].mean(-1)
        if np.isfinite(growth.times).all():
            last = Moments(*np.array(self)[..., -1])
            factors, weights = (
                growth.times / course.times[-1],
                growth.weights / growth.weights.sum(),
            )
            values[0] = last.values[0] * (factors @ weights)
            squares[0] = last.values[0] ** 2 * (factors**2 @ weights)
            squares[0] += last.variance("length") * (factors @ weights)
            times_length = values * values[0] + last.times_length - last.values * last.values[0]
        return Moments(values, squares, times_length)

    @classmethod
    def mixed(cls, parts: Sequence["Moments"], weights: Floats) -> "Moments":
        return cls(*np.tensordot(weights, np.array(parts), 1))

    def mean(self, name: str) -> Floats:
        return np.asarray(self.values[COLUMNS.index(name)])

    def variance(self, name: str) -> Floats:
        return np.maximum(self.squares[COLUMNS.index(name)] - self.mean(name) ** 2, 0)

    def covariance_with_length(self, name: str) -> Floats:
        return np.asarray(self.times_length[COLUMNS.index(name)] - self.mean(name) * self.values[0])
