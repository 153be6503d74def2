"""Simulating an experiment, once for all the curves that were measured on it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._solving.optimize import Vector
from fitting._solving.surface import Job, Simulated
from jaxactin import InputError
from jaxactin._internal import (
    BATCH,
    FIELDS,
    Series,
    Supply,
    Workers,
    off_rates,
    pyrene_of,
    together,
)

Values = Callable[[Vector], dict[str, float]]
"""From the coordinates to a sample's rates, and its `ends` and `exchange_rate` if free."""

_EVENTS_PER_RUN = 1e8
_MOST_EVENTS_PER_FILAMENT = 1e6


class Request(NamedTuple):
    """What one file needs of each run."""

    signal: str
    times: Vector
    supplies: tuple[Supply, ...]
    per: str
    """"filament", "sample" for µM, or "actin" for a fraction of it."""
    weights: Sequence[float]
    filaments: int
    """Enough that the simulation's error is small beside the data's."""


class Effort(NamedTuple):
    seed: int
    filaments: int | None
    """Per simulation, if the user has set it."""
    tick: Callable[[], None]

    def seed_for(self, *numbers: int) -> int:
        """Unlike the seed itself, which the user's simulated data may have had."""
        return int(np.random.SeedSequence([self.seed, *numbers]).generate_state(1)[0])


def _events(model: ja.Model, supply: Supply, end: float) -> float:
    """Roughly, per filament."""
    if isinstance(supply, ja.ClosedPool):
        grown = min(model.k_on * end, 1 / max(supply.ends, 1e-300)) * supply.total_actin
        return 2 * (grown + 2 * max(off_rates(model)) * end + 300 * model.k_on * supply.ends * end)
    starts, levels = np.transpose(supply.steps)
    durations = np.diff(np.minimum(starts, end), append=end)
    return float(model.k_on * levels @ durations + max(off_rates(model)) * end)


class Sample:
    def __init__(self, values: Values, effort: Effort, number: int) -> None:
        self.values, self.effort, self.number = values, effort, number
        self.requests: list[Request] = []
        self._series, self._first_events = Series(), 0.0
        self.has_run = False
        self._contrasts: list[tuple[int, Vector]] = []

    def add(self, request: Request) -> tuple[slice, int]:
        """Where its means will lie among the values, and its covariances among the spreads."""
        start = sum(len(other.supplies) * other.times.size for other in self.requests)
        self.requests.append(request)
        size = len(request.supplies) * request.times.size
        return slice(start, start + size), len(self.requests) - 1

    def add_variances(self, request: int, contrasts: Vector) -> slice:
        """Where the log variances of these sums of a request's records will lie. They come last."""
        start = sum(len(other.supplies) * other.times.size for other in self.requests)
        start += sum(len(other) for _, other in self._contrasts)
        self._contrasts.append((request, contrasts))
        return slice(start, start + len(contrasts))

    @property
    def can_be_rough(self) -> bool:
        return (self.effort.filaments or max(r.filaments for r in self.requests)) > BATCH

    def _filaments(self, is_rough: bool, events: float) -> int:
        wanted = min(max(r.filaments for r in self.requests), _EVENTS_PER_RUN / events)
        wanted = (self.effort.filaments or wanted) / (5 if is_rough else 1)
        return BATCH * max(round(wanted / BATCH), 1)

    def _arrays(
        self, model: ja.Model, supply: Supply, times: Vector, count: int, seed: int, team: Workers
    ) -> Mapping[str, Vector]:
        if not isinstance(supply, ja.ClosedPool):
            return self._series.run(model, supply, times, count, seed, team)
        # As their own pilot, the filaments conserve actin exactly.
        pool = dataclasses.replace(supply, n_pilot=BATCH)
        seeds = range(seed, seed + count // BATCH)
        runs = [self._series.run(model, pool, times, BATCH, seed, team) for seed in seeds]
        return {name: np.vstack([run[name] for run in runs]) for name in runs[0]}

    def _signals(self, job: Job, changes: Mapping[str, float], team: Workers) -> list[Vector]:
        """For each request, over (supply, filament, record)."""
        values = self.values(job.x) | dict(changes)
        model = ja.Model(**{name: values[name] for name in FIELDS})
        own: Any = {name: value for name, value in values.items() if name not in FIELDS}
        times = np.unique(np.round(np.concatenate([r.times for r in self.requests]), 9))
        supplies = {
            s: dataclasses.replace(s, **own) if own else s
            for r in self.requests
            for s in r.supplies
        }
        events = max(_events(model, supply, times[-1]) for supply in supplies.values()) + 1
        self._first_events = self._first_events or events
        if events > max(_MOST_EVENTS_PER_FILAMENT, 10 * self._first_events):
            raise InputError("these rates would take too long to simulate")
        count = self._filaments(job.is_rough, max(events, self._first_events))
        runs = {
            given: self._arrays(
                model, supply, times, count, self.effort.seed_for(self.number, i, job.stream), team
            )
            for i, (given, supply) in enumerate(supplies.items())
        }

        def signal(request: Request, given: Supply) -> Vector:
            run, supply = runs[given], supplies[given]
            is_pyrene = request.signal == "pyrene"
            found = pyrene_of(run, request.weights) if is_pyrene else run[request.signal]
            found = found[:, np.searchsorted(times, np.round(request.times, 9))]
            if not isinstance(supply, ja.ClosedPool) or request.per == "filament":
                return found.astype(float)
            return found * (supply.ends / (supply.total_actin if request.per == "actin" else 1))

        return [np.array([signal(r, given) for given in r.supplies]) for r in self.requests]

    def _one(self, job: Job, changes: Mapping[str, float], team: Workers) -> Simulated:
        try:
            signals = self._signals(job, changes, team)
        except InputError:
            if not self.has_run:
                raise
            signals = [np.full((len(r.supplies), 2, r.times.size), np.nan) for r in self.requests]
        self.effort.tick()
        means = [signal.mean(axis=1) for signal in signals]
        centred = [signal - mean[:, None] for signal, mean in zip(signals, means, strict=True)]
        size = signals[0].shape[1]
        spread = [np.swapaxes(part, 1, 2) @ part / (size - 1) for part in centred]
        variances = [((own @ spread[i][0]) * own).sum(axis=1) for i, own in self._contrasts]
        values = [*(mean.ravel() for mean in means), *(np.log(own + 1e-3) for own in variances)]
        return Simulated(np.concatenate(values), spread, size)

    def __call__(self, jobs: Sequence[Job]) -> list[Simulated]:
        runs = together([functools.partial(self._one, job, {}) for job in jobs])
        self.has_run = True
        return runs

    def changed(self, x: Vector, changes: Sequence[Mapping[str, float]]) -> list[Vector]:
        """The means with some held rates altered."""
        jobs = [functools.partial(self._one, Job(x, True, 0), own) for own in changes]
        return [run.values for run in together(jobs)]
