"""Simulating an experiment, once for all the curves that were measured on it."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._simulation.batch import KEPT_DEVIATIONS, Recipe, Values, actual_supply, model_of
from fitting._statistics.least_squares import Array
from jaxactin import InputError
from jaxactin._internal import Order, Supply, off_rates

_MOST_EVENTS_PER_FILAMENT = 1e6
"""A search does not go to dearer rates than this, or than ten times the cost of its start."""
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


def _events(model: ja.Model, supply: Supply, end: float) -> float:
    """Estimate the tip events of one filament, as a measure of what a run costs."""
    shrinkage = max(off_rates(model)) * end
    if isinstance(supply, ja.ClosedPool):
        grown = min(model.k_on * end, 1 / max(supply.ends, 1e-300)) * supply.total_actin
        # Each of the pool's short segments costs as much as some tens of events.
        return grown + 2 * shrinkage + 300 * model.k_on * supply.ends * end
    starts, levels = np.transpose(supply.steps)
    durations = np.diff(np.minimum(starts, end), append=end)
    return float(model.k_on * levels @ durations + shrinkage)


@dataclass(frozen=True)
class CurveSample:
    recordings: Sequence[Recording]
    start: Values
    """Where the search begins."""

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

        def digest(counts: Mapping[str, Array]) -> dict[str, list[Array]]:
            return {signal: _channels(signal, counts) for signal in signals}

        supplies = [actual_supply(stated, values) for stated in self._supplies]
        orders = [
            Order(model_of(values), supply, self._times, size, seed + number * size, digest)
            for number, supply in enumerate(supplies)
        ]
        return Recipe(orders, functools.partial(self._combine, supplies))

    def _combine(
        self, supplies: list[Supply], digests: list[dict[str, list[Array]]]
    ) -> tuple[Array, Array]:
        means, deviations = [], []
        for recording in self.recordings:
            records = np.searchsorted(self._times, np.round(recording.times, 9))
            places = [self._supplies.index(stated) for stated in recording.supplies]
            # The axes are (supply, channel, filament, record).
            signal = np.array([digests[i][recording.signal] for i in places], float)[..., records]
            supply, stated = supplies[places[0]], recording.supplies[0]
            if isinstance(supply, ja.ClosedPool) and recording.per != "filament":
                signal *= supply.ends
            if isinstance(stated, ja.ClosedPool) and recording.per == "actin":
                signal /= stated.total_actin
            by_filament = signal.transpose(2, 1, 0, 3).reshape(signal.shape[2], -1)
            centred = by_filament - by_filament.mean(axis=0)
            squares = (centred[:, : records.size] @ recording.contrasts.T) ** 2
            variances = squares.sum(axis=0) / (len(squares) - 1) + _VARIANCE_FLOOR
            means += [by_filament.mean(axis=0), np.log(variances)]
            deviations += [centred[:KEPT_DEVIATIONS], squares[:KEPT_DEVIATIONS] / variances - 1]
        return np.concatenate(means), np.hstack(deviations)
