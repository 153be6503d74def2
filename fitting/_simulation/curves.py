"""Simulating an experiment, once for all the curves that were measured on it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg

import jaxactin as ja
from fitting._simulation.batch import KEPT_DEVIATIONS, Recipe, Values, actual_supply, model_of
from fitting._statistics.least_squares import Array
from jaxactin import InputError
from jaxactin._internal import BATCH, Order, Output, Supply, dilution_at, off_rates

_MOST_EVENTS_PER_FILAMENT = 1e6
"""A search does not go to dearer rates than this, or than ten times the cost of its start."""
_OF_PYRENE = ("length", "cap_length", "n_adp_pi")
_OF_THE_TIP = ("cap_length", "tip_length", "n_islands")
"""These are small enough to show a fraction of a protomer that is misplaced at the tip."""
_SMALL_POOL, _LARGE_POOL, _MANY_ENDS = 32, 128, 0.003
"""A simulated protomer should be at most about a thousandth of the critical concentration.

So above 3 nM of ends a pool has more filaments, which are short and cheap there.
"""
_VARIANCE_FLOOR = 1e-3
"""This keeps the logarithm finite where all filaments happen to be alike."""


class Recording(NamedTuple):
    """What one file needs of each run: means over (channel, supply, record).

    Pyrene has a channel for each nucleotide, so that its weights can change without another run.
    """

    signal: str
    times: Array
    supplies: tuple[Supply, ...]
    per: Literal["filament", "sample", "actin"]
    """Whether the signal is of one filament, in µM of the sample, or a fraction of its actin."""
    is_bulk: bool
    """Whether it is the mean of countless filaments."""
    contrasts: Array
    """Each row weighs the records. The log variances of these sums follow the means."""

    @property
    def n_means(self) -> int:
        return (3 if self.signal == "pyrene" else 1) * len(self.supplies) * self.times.size

    @property
    def size(self) -> int:
        return self.n_means + len(self.contrasts)


def _channels(signal: str, counts: Mapping[str, Array]) -> list[Array]:
    if signal != "pyrene":
        return [counts[signal]]
    atp, adp_pi = counts["cap_length"], counts["n_adp_pi"]
    return [atp, adp_pi, counts["length"] - atp - adp_pi]


def _pool_factors(weight: Array, recording: Recording, pool_size: int) -> Array:
    """Return what each filament's counts are multiplied by, so that their mean is the signal."""
    pool = recording.supplies[0]
    assert isinstance(pool, ja.ClosedPool)
    if recording.per == "filament":
        return weight / np.maximum(weight.mean(axis=0), 1e-300)
    if recording.per == "actin":
        return pool_size * weight * dilution_at(pool, recording.times) / pool.total_actin
    return pool_size * weight


def _between_pools(by_filament: Array, pool_size: int) -> Array:
    """Return each pool's deviation from the mean of all, scaled to that of one filament.

    What one filament takes, the others cannot. So a pool's mean is far surer than the scatter of
    its filaments suggests, and only independent pools can show by how much.
    """
    by_pool = by_filament.reshape(-1, pool_size, by_filament.shape[1]).mean(axis=1)
    return np.asarray(np.sqrt(pool_size) * linalg.helmert(len(by_pool)) @ by_pool)


def _final_ends(model: ja.Model, pool: ja.ClosedPool, end: float) -> float:
    """Estimate the concentration of filaments, by Oosawa's solution for an unseeded pool."""
    births = model.k_nucleation * pool.total_actin**model.nucleation_order
    when_used_up = math.sqrt(2 * births / max(model.nucleation_order * model.k_on, 1e-300))
    return float(pool.ends + min(births * end, when_used_up))


def _events(model: ja.Model, supply: Supply, end: float) -> float:
    """Estimate the tip events of one filament, as a measure of what a run costs."""
    shrinkage = max(off_rates(model)) * end
    if isinstance(supply, ja.ClosedPool):
        ends = _final_ends(model, supply, end)
        grown = min(model.k_on * end, 1 / max(ends, 1e-300)) * supply.total_actin
        # Each of the pool's short segments costs as much as some tens of events.
        return grown + 2 * shrinkage + 300 * model.k_on * ends * end
    starts, levels = np.transpose(supply.steps)
    durations = np.diff(np.minimum(starts, end), append=end)
    return float(model.k_on * levels @ durations + shrinkage)


@dataclass(frozen=True)
class CurveSample:
    recordings: Sequence[Recording]
    start: Values
    """Where the search begins."""

    @functools.cached_property
    def pool_size(self) -> int:
        """How many filaments share each simulated pool, or 0 if the sample is no pool."""
        if not isinstance(pool := self._supplies[0], ja.ClosedPool):
            return 0
        pool = dataclasses.replace(pool, ends=self.start.get("ends", pool.ends))
        ends = _final_ends(model_of(self.start), pool, self._times[-1])
        return _SMALL_POOL if ends <= _MANY_ENDS else _LARGE_POOL

    @property
    def replicates_pools(self) -> bool:
        """Whether only the error of the mean is needed, and not the scatter of single filaments."""
        return self.pool_size > 0 and all(recording.is_bulk for recording in self.recordings)

    @property
    def smallest_run(self) -> int:
        if not self.pool_size:
            return BATCH
        return 2 * self.pool_size if self.replicates_pools else max(self.pool_size, BATCH)

    @functools.cached_property
    def offsets(self) -> list[int]:
        """Where each recording's values begin among the means of a run."""
        return [0, *itertools.accumulate(recording.size for recording in self.recordings)]

    @functools.cached_property
    def _times(self) -> Array:
        # Rounding merges the times that two files give alike, but for their last digits.
        return np.unique(np.round(np.concatenate([r.times for r in self.recordings]), 9))

    @functools.cached_property
    def _supplies(self) -> list[Supply]:
        return list(dict.fromkeys(s for recording in self.recordings for s in recording.supplies))

    def events(self, values: Values) -> float:
        model, end = model_of(values), self._times[-1]
        return 1 + max(_events(model, actual_supply(s, values), end) for s in self._supplies)

    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        if self.events(values) > max(_MOST_EVENTS_PER_FILAMENT, 10 * self.events(self.start)):
            raise InputError("these rates would take too long to simulate")
        signals = {recording.signal for recording in self.recordings}
        wanted = {n for signal in signals for n in (_OF_PYRENE if signal == "pyrene" else [signal])}
        output = Output(
            self._times,
            wanted=tuple(sorted(wanted)),
            precise_tips=not signals.isdisjoint(_OF_THE_TIP),
        )

        def digest(counts: Mapping[str, Array]) -> dict[str, Any]:
            return {"weight": counts.get("weight"), **{s: _channels(s, counts) for s in signals}}

        supplies = [actual_supply(stated, values) for stated in self._supplies]
        if self.pool_size:
            pools = (pool for pool in supplies if isinstance(pool, ja.ClosedPool))
            supplies = [dataclasses.replace(pool, n_pilot=self.pool_size) for pool in pools]
        orders = [
            Order(model_of(values), supply, output, size, seed + number * size, digest)
            for number, supply in enumerate(supplies)
        ]
        return Recipe(orders, self._combine)

    def _combine(self, digests: list[dict[str, Any]]) -> tuple[Array, Array]:
        means, deviations = [], []
        for recording in self.recordings:
            records = np.searchsorted(self._times, np.round(recording.times, 9))
            places = [self._supplies.index(stated) for stated in recording.supplies]
            # The axes are (supply, channel, filament, record).
            signal = np.array([digests[i][recording.signal] for i in places], float)[..., records]
            if self.pool_size:
                signal *= _pool_factors(
                    digests[places[0]]["weight"][:, records], recording, self.pool_size
                )
            by_filament = signal.transpose(2, 1, 0, 3).reshape(signal.shape[2], -1)
            centred = by_filament - by_filament.mean(axis=0)
            if self.replicates_pools:
                centred = _between_pools(by_filament, self.pool_size)
            squares = (centred[:, : records.size] @ recording.contrasts.T) ** 2
            variances = squares.sum(axis=0) / max(len(squares) - 1, 1) + _VARIANCE_FLOOR
            means += [by_filament.mean(axis=0), np.log(variances)]
            deviations += [centred[:KEPT_DEVIATIONS], squares[:KEPT_DEVIATIONS] / variances - 1]
        return np.concatenate(means), np.hstack(deviations)
