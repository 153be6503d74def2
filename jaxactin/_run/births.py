"""Sampling the filaments of a pool: its seeds, and those that nucleate as time goes on.

Time is cut into as many strata as there are filaments for nucleation. Each filament is born in the
middle of its stratum, and its weight is the concentration that has been born within the stratum so
far. Unlike random births, that gives a weighted sum whose error falls as the square of their
number, and is smooth from the lag phase on.

In the sample that users get, all filaments stand for the same concentration, to the nearest whole
filament. So the plain mean over those that have been born is the mean over the pool's filaments.
"""

from typing import NamedTuple

import numpy as np

from jaxactin._errors import InputError
from jaxactin._protocol import ClosedPool
from jaxactin._run.plan import floor_of
from jaxactin._run.schedule import Indices
from jaxactin._science.ends import Floats

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Nucleation(NamedTuple):
    """How many filaments have been born by the end of each segment, from time 0 on."""

    times: Floats
    born: Floats

    @classmethod
    def at_rates(cls, stops: Floats, rates: Floats) -> "Nucleation":
        times = np.append(0, stops)
        return cls(times, np.append(0, np.cumsum(rates * np.diff(times))))

    def by(self, times: Floats) -> Floats:
        return np.asarray(np.interp(times, self.times, self.born))


class Births(NamedTuple):
    """Each array is over the filaments of a sample, which `stratified` lists by birth."""

    time: Floats
    seeds: Floats
    """The concentration of seeds that the filament stands for."""
    born_from: Floats
    born_until: Floats
    floor: np.ndarray

    def at(self, index: Indices) -> "Births":
        return Births(*(column[index] for column in self))

    def weights(self, nucleation: Nucleation, times: Floats) -> Floats:
        """Return the concentration that each filament stands for at each time, undiluted."""
        before, after = (
            nucleation.by(self.born_from)[:, None],
            nucleation.by(self.born_until)[:, None],
        )
        return np.asarray(
            self.seeds[:, None] + np.clip(nucleation.by(times), before, after) - before
        )


def shuffled_ranks(size: int) -> Indices:
    """Return each filament's place in the order of birth.

    Multiples of the golden ratio spread evenly, so any run of neighbouring filaments, such as the
    finished part of a sweep, has its fair share of the old and of the young.
    """
    return np.argsort(np.argsort(np.arange(size) * _GOLDEN_RATIO % 1))


def stratified(
    pool: ClosedPool,
    size: int,
    spacing: Nucleation | None,
    nucleated: float,
    least_share: float = 0,
) -> Births:
    """Lay out a sample of this size. The strata take equal shares of what `spacing` counts.

    `nucleated` is the concentration of filaments that are born, and `spacing` is None without any.
    If there are seeds too, each kind gets at least one filament and the `least_share` of them all.
    """
    n_seeds = size if spacing is None else 0
    if spacing is not None and pool.ends:
        if size < 2:
            raise InputError(
                "a pool with seeds and nucleation needs a filament of each kind: give 2 or more"
            )
        share = np.clip(pool.ends / (pool.ends + nucleated), least_share, 1 - least_share)
        n_seeds = int(np.clip(round(size * share), 1, size - 1))
    marks = np.zeros(1)
    if spacing is not None:
        # The slight slope keeps the times distinct where nothing is born.
        rising = spacing.born + np.linspace(0, 1e-12 * spacing.born[-1] + 1e-300, spacing.born.size)
        marks = np.interp(
            np.linspace(0, rising[-1], 2 * (size - n_seeds) + 1), rising, spacing.times
        )
    of_seeds, is_seed = np.zeros(n_seeds), np.arange(size) < n_seeds
    return Births(
        time=np.append(of_seeds, marks[1::2]),
        seeds=is_seed * pool.ends / max(n_seeds, 1),
        born_from=np.append(of_seeds, marks[:-1:2]),
        born_until=np.append(of_seeds, marks[2::2]),
        floor=np.where(is_seed, floor_of(pool.seed_length), 0).astype(np.int32),
    )
