"""Simulating an experiment, once for all the curves that were measured on it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, special

import jaxactin as ja
from fitting._curves.fronts import FrontCoordinates
from fitting._kinds import Recipe, Sample, actual_supply
from fitting._parameters.coordinates import Scope, Values, model_of
from fitting._statistics.sources import Floats, Simulation
from jaxactin import InputError
from jaxactin._internal import Order, Output, Supply, dilution_at, most_in_buffer, name_in

_MOST_EVENTS_PER_FILAMENT = 3e5
"""A search does not go to dearer rates than this, or than ten times the cost of its start."""
_ROUGH_POOL, _FINE_POOL = 8, 32
"""So many filaments share each simulated pool. The first are good to a quarter of a per cent."""
_POOL_WITH_BINDER = 128
"""A binder makes filaments differ widely, so that a few would not stand for a cuvette."""
_KEPT_DEVIATIONS = 256
"""A run keeps so many filaments for its covariance. Those of nearby runs are pooled."""


class Recording(NamedTuple):
    """What one file needs of each run: a shape, its size, its levels and some variances.

    The means are size × (shape + level), and are over (channel, supply, record). Apart, these are
    far simpler functions of the rates than their product. Pyrene has a channel for each nucleotide,
    so that its weights can change without another run.
    """

    signal: str
    times: Floats
    supplies: tuple[Supply, ...]
    per: Literal["filament", "sample", "actin"]
    """Whether the signal is of one filament, in µM of the sample, or a fraction of its actin."""
    is_bulk: bool
    """Whether it is the mean of countless filaments."""
    is_rough: bool
    """Whether the model is expected to miss it by half a per cent or more."""
    least_size: float
    """A signal that changes by less than this is as good as flat."""
    is_centred: bool
    """Whether only its changes are measured, and each concentration's level is taken out."""
    contrasts: Floats
    """Each row weighs the records. The log variances of these sums come last."""
    deepest_fall: float = math.inf
    """In protomers. A simulated filament that has shrunk by so much has reached its anchor.

    This lies well beyond any measured fall. Without an anchor, fast off-rates would give a few
    filaments enormous losses, which no emulator can follow.
    """

    @property
    def sizes(self) -> list[int]:
        """Those of its four kinds of value."""
        n_curves = (3 if self.signal == "pyrene" else 1) * len(self.supplies)
        return [n_curves * self.times.size, 1, n_curves * self.is_centred, len(self.contrasts)]


def output_for(signals: set[str], times: Floats, *, is_rough: bool) -> Output:
    of_pyrene = {"length", "cap_length", "n_adp_pi"} if "pyrene" in signals else set()
    # These are small enough to show a fraction of a protomer that is misplaced at the tip.
    shows_the_tip = not signals.isdisjoint(("cap_length", "tip_length", "n_islands"))
    wanted = tuple(sorted(signals - {"pyrene"} | of_pyrene))
    return Output(times, wanted=wanted, precise_tips=shows_the_tip, precise_pools=not is_rough)


def _channels(signal: str, counts: Mapping[str, Floats]) -> list[Floats]:
    if signal != "pyrene":
        return [counts[signal]]
    atp, adp_pi = counts["cap_length"], counts["n_adp_pi"]
    return [atp, adp_pi, counts["length"] - atp - adp_pi]


def _pool_factors(weight: Floats, recording: Recording, pool_size: int) -> Floats:
    """Return what each filament's counts are multiplied by, so that their mean is the signal."""
    pool = recording.supplies[0]
    assert isinstance(pool, ja.ClosedPool)
    if recording.per == "filament":
        return weight / np.maximum(weight.mean(axis=0), 1e-300)
    if recording.per == "actin":
        return pool_size * weight * dilution_at(pool, recording.times) / pool.total_actin
    return pool_size * weight


def _between_pools(by_filament: Floats, pool_size: int) -> Floats:
    """Return each pool's deviation from the mean of all, scaled to that of one filament.

    What one filament takes, the others cannot. So a pool's mean is far surer than the scatter of
    its filaments suggests, and only independent pools can show by how much.
    """
    by_pool = by_filament.reshape(-1, pool_size, by_filament.shape[1]).mean(axis=1)
    return np.asarray(np.sqrt(pool_size) * linalg.helmert(len(by_pool)) @ by_pool)


def _lifetimes(values: Values, pool: ja.ClosedPool, end: float) -> Any:
    """Estimate how many times over the pool could be used up, by Oosawa's solution."""
    order, actin = values["nucleation_order"], values["concentration"] * pool.total_actin
    births = values["k_nucleation"] * actin**order
    when_used_up = np.sqrt(2 * births / (order * values["k_on"] + 1e-300))
    return values["k_on"] * (values["ends"] + np.minimum(births * end, when_used_up)) * end + 1e-300


def _events(values: Values, supply: Supply, end: float) -> Any:
    """Estimate the tip events of one filament, as a measure of what a run costs."""
    barbed = ("omega_off_atp", "omega_off_adp_pi", "omega_off_adp")
    off_rates = (rate for key, rate in values.items() if name_in(key) in barbed)
    shrinkage = functools.reduce(np.maximum, off_rates) * end
    attachment = values["k_on"] * values["concentration"]
    if most_in_buffer(supply, "binder"):
        attachment = attachment * np.maximum(values["bound_on_factor"], 1)
        shrinkage = shrinkage * np.maximum(values["bound_off_factor"], 1)
        binding = values["k_bind"] * most_in_buffer(supply, "binder")
        shrinkage = shrinkage + 2 * np.minimum(binding, values["omega_unbind"]) * end
    if isinstance(supply, ja.ClosedPool):
        lifetimes = _lifetimes(values, supply, end)
        # Each of the pool's short segments costs as much as some tens of events.
        grown = attachment * supply.total_actin * end / np.maximum(lifetimes, 1)
        return grown + 2 * shrinkage + 300 * lifetimes
    starts, levels = np.transpose(supply.steps)
    return attachment * (levels @ np.diff(np.minimum(starts, end), append=end)) + shrinkage


def _summaries(
    recording: Recording, by_filament: Floats, deviations: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each kind of value with its deviations, from those of the signal."""
    # The first row is the mean, and the others are its deviations.
    rows = np.vstack([by_filament.mean(axis=0), deviations])
    curves = rows.reshape(len(rows), -1, recording.times.size)
    levels = curves.mean(axis=2)[:, : curves.shape[1] * recording.is_centred]
    changes = (curves - levels[..., None]).reshape(rows.shape) if recording.is_centred else rows
    size = np.sqrt(np.mean(changes[0] ** 2) + recording.least_size**2)
    growth = changes[1:] @ changes[0, :, None] / (rows.shape[1] * size**2)
    yield changes[0] / size, (changes[1:] - growth * changes[0]) / size
    yield np.log([size]), growth
    yield levels[0] / size, (levels[1:] - growth * levels[0]) / size
    if len(recording.contrasts):
        steps = by_filament @ recording.contrasts.T
        variances, half_freedom = 1 + steps.var(axis=0, ddof=1), (len(steps) - 1) / 2
        bias = special.digamma(half_freedom) - np.log(half_freedom)
        yield (
            np.log(variances) - bias,
            (1 + (deviations @ recording.contrasts.T) ** 2) / variances - 1,
        )


@dataclass(frozen=True)
class CurveSample(Sample):
    scope: Scope
    recordings: Mapping[int, Recording]
    """By the file's place."""
    start: Floats

    @functools.cached_property
    def spans(self) -> dict[int, slice]:
        stops = itertools.accumulate((sum(r.sizes) for r in self.recordings.values()), initial=0)
        return dict(
            zip(self.recordings, itertools.starmap(slice, itertools.pairwise(stops)), strict=True)
        )

    @functools.cached_property
    def _times(self) -> Floats:
        # Rounding merges the times that two files give alike, but for their last digits.
        return np.unique(np.round(np.concatenate([r.times for r in self.recordings.values()]), 9))

    @functools.cached_property
    def _supplies(self) -> list[Supply]:
        return list(dict.fromkeys(s for r in self.recordings.values() for s in r.supplies))

    @property
    def _in_pool(self) -> bool:
        return isinstance(self._supplies[0], ja.ClosedPool)

    @property
    def _replicates_pools(self) -> bool:
        """Whether only the error of the mean is needed, and not the scatter of single filaments."""
        return self._in_pool and all(recording.is_bulk for recording in self.recordings.values())

    @property
    def _is_rough(self) -> bool:
        return self._replicates_pools and all(r.is_rough for r in self.recordings.values())

    @property
    def _pool_size(self) -> int:
        if most_in_buffer(self._supplies[0], "binder"):
            return _POOL_WITH_BINDER
        nucleates = "k_nucleation" in self.scope.axes or self.scope.constants["k_nucleation"]
        # With fewer births, each one would show as a kink in the curve.
        return _ROUGH_POOL * (2 if nucleates else 1) if self._is_rough else _FINE_POOL

    def _events(self, values: Values) -> Any:
        return 1 + np.max([_events(values, s, self._times[-1]) for s in self._supplies], axis=0)

    @functools.cached_property
    def _most_events(self) -> float:
        return max(_MOST_EVENTS_PER_FILAMENT, 10 * self._events(self.scope.values(self.start)))

    def _implausibility(self, points: Floats) -> Floats:
        """Nobody records a pool that is used up at once, or one in which nearly nothing happens."""
        if not isinstance(pool := self._supplies[0], ja.ClosedPool) or pool.binder:
            return np.zeros(len(points))
        lifetimes = np.log(_lifetimes(self.scope.values(points), pool, self._times[-1]))
        return np.asarray(abs(lifetimes - np.clip(lifetimes, -1.5, 4)) + np.zeros(len(points)))

    def simulation(self) -> Simulation:
        sizes = [size for r in self.recordings.values() for size in r.sizes if size]
        stops = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        smallest = self._pool_size if self._in_pool else 8
        telling, largest = (
            (4 * smallest, 16 * smallest) if self._replicates_pools else (_KEPT_DEVIATIONS, 4096)
        )
        guides = [kind < 2 for r in self.recordings.values() for kind, n in enumerate(r.sizes) if n]
        axes, groups = list(self.scope.varied), list(itertools.starmap(slice, stops))
        simulation = Simulation(
            axes, groups, guides, smallest, telling, largest, self._implausibility, *self._family()
        )
        if not isinstance(protocol := self._supplies[-1], ja.Protocol):
            return simulation
        straightened = FrontCoordinates.of(self.scope, protocol, self._times[-1])
        return simulation._replace(straightened=straightened)

    def _family(self) -> tuple[Hashable, Any]:
        """Return what another pool must share to be the same function, and its offsets."""
        pool, varied, recordings = self._supplies[0], self.scope.varied, self.recordings.values()
        if not (isinstance(pool, ja.ClosedPool) and self._replicates_pools and pool.total_actin):
            return None, 0.0
        # The active share of the actin and its total act only as their product.
        is_scaled = "concentration" in self.scope.axes and all(r.per != "actin" for r in recordings)
        total = pool.total_actin if is_scaled else 1.0
        constants = [
            (n, value) for n, value in self.scope.constants.items() if n not in self.scope.axes
        ]
        coordinates = [(p.name, p.unit, p.shift, p.is_linear and p.start) for p in varied.values()]
        recorded = [
            (r.signal, r.times.tobytes(), r.per, r.is_rough, r.least_size) for r in recordings
        ]
        alike = dataclasses.replace(pool, total_actin=pool.total_actin / total, ends=0)
        offsets = [np.log(total) * (p.name == "concentration") for p in varied.values()]
        return repr((alike, constants, coordinates, recorded)), np.array(offsets)

    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        if self._events(values) > self._most_events:
            raise InputError("these rates would take too long to simulate")
        signals = {recording.signal for recording in self.recordings.values()}
        output = output_for(signals, self._times, is_rough=self._is_rough)

        def digest(counts: Mapping[str, Floats]) -> dict[str, Any]:
            return {"weight": counts.get("weight"), **{s: _channels(s, counts) for s in signals}}

        orders = []
        for number, stated in enumerate(self._supplies):
            supply = actual_supply(stated, values)
            if isinstance(supply, ja.ClosedPool):
                supply = dataclasses.replace(supply, n_pilot=self._pool_size)
            orders.append(
                Order(model_of(values), supply, output, size, seed + number * size, digest)
            )
        return Recipe(orders, self._combine)

    def _combine(self, digests: list[dict[str, Any]]) -> tuple[Floats, Floats]:
        parts: list[tuple[Floats, Floats]] = []
        for recording in self.recordings.values():
            records = np.searchsorted(self._times, np.round(recording.times, 9))
            places = [self._supplies.index(stated) for stated in recording.supplies]
            # The axes are (supply, channel, filament, record).
            signal = np.array([digests[i][recording.signal] for i in places], float)[..., records]
            if recording.deepest_fall < math.inf:
                longest = np.maximum.accumulate(signal, axis=-1)
                signal = np.maximum(signal, longest - recording.deepest_fall)
            if self._in_pool:
                signal *= _pool_factors(
                    digests[places[0]]["weight"][:, records], recording, self._pool_size
                )
            by_filament = signal.transpose(2, 1, 0, 3).reshape(size := signal.shape[2], -1)
            if self._replicates_pools:
                deviations = _between_pools(by_filament, self._pool_size)
            else:
                deviations = by_filament[:_KEPT_DEVIATIONS] - by_filament.mean(axis=0)
                deviations *= np.sqrt(size / (size - 1))
            parts += _summaries(recording, by_filament, deviations)
        means, deviations_of_parts = zip(*parts, strict=True)
        return np.concatenate(means), np.hstack(deviations_of_parts)
