"""What the model predicts for a table's statistics: by exact theory, or by simulation."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

import jaxactin as ja
from fitting._evidence.statistics import SPREAD, Group, Statistic
from fitting._evidence.steady import steady_state
from fitting._solving.optimize import Vector
from jaxactin import _regimes

RATES = ("rho_c", "omega_c")
_COLUMNS = ("cap_length", "tip_length", "n_islands", "island_length")
_NEGLIGIBLE_BIAS = 1e-3
_SETTLED = 7
_BATCHES = 32
_MOST_TIMES = 128
_EVENTS_PER_RUN = 5e6
"""In exact steps. A leapt protomer costs about a quarter of one."""
_MOST_EVENTS_PER_FILAMENT = 3e5


class Predictor:
    """Statistics are compared as log(value + offset): near linear in log rates, and finite at 0."""

    def __init__(
        self, groups: list[Group], model: ja.Model, free: list[str], limit: int, seed: int
    ) -> None:
        self.groups, self.model, self.free, self.limit, self.seed = groups, model, free, limit, seed
        self.statistics = [statistic for group in groups for statistic in group.statistics]
        self.concentrations = np.array([g.concentration for g in groups for _ in g.statistics])
        self.values = np.array([statistic.value for statistic in self.statistics])
        covariance = linalg.block_diag(*(group.covariance for group in groups))
        self.errors = np.sqrt(np.diag(covariance))
        self.offsets = np.where(self.values < 3 * self.errors, self.errors, 1e-9 * self.values)
        scale = self.values + self.offsets
        self.measured = np.log(scale)
        self.covariance = covariance / np.outer(scale, scale)
        self.blocks = {c: np.flatnonzero(self.concentrations == c) for c in self.concentrations}
        self.shrinking: set[float] = set()
        """Concentrations at which the latest simulation's filaments did not grow."""

    def model_at(self, x: Vector) -> ja.Model:
        return dataclasses.replace(self.model, **dict(zip(self.free, np.exp(x), strict=True)))

    def _columns(self, block: Any) -> list[int]:
        names = (self.statistics[i].name for i in block)
        return [_COLUMNS.index("cap_length" if name == SPREAD else name) for name in names]

    def by_theory(self, x: Vector) -> tuple[Vector, Vector]:
        model = self.model_at(x)
        values, jacobian = np.empty(self.values.size), np.empty((self.values.size, 2))
        for concentration, block in self.blocks.items():
            means, derivatives = steady_state(model, concentration, self.limit)
            columns = self._columns(block)
            values[block], jacobian[block] = means[columns], derivatives[columns]
        values += self.offsets
        return np.log(values), jacobian[:, [RATES.index(n) for n in self.free]] / values[:, None]

    def theory_bias(self, model: ja.Model, concentration: float) -> float:
        """The relative error of the steady-state theory here; infinite where it does not apply."""
        statistics = [self.statistics[i] for i in self.blocks[concentration]]
        youngest = min(statistic.times.min() for statistic in statistics)
        young = youngest < _regimes.cap_settling_time(model, concentration, _SETTLED)
        cleaved_tip = steady_state(model, concentration, self.limit)[0][-1]
        if young or math.isnan(cleaved_tip) or any(s.name == SPREAD for s in statistics):
            return math.inf
        return _regimes.theory_bias(model, concentration, cleaved_tip)

    def by_simulation(self, x: Vector) -> tuple[Vector, Vector]:
        model, size = self.model_at(x), self.values.size
        values, noise = np.empty(size), np.zeros((size, size))
        self.shrinking = set()
        for concentration, block in self.blocks.items():
            bias = self.theory_bias(model, concentration)
            batches = None if bias < _NEGLIGIBLE_BIAS else self._simulate(model, concentration)
            if batches is None:
                means = steady_state(model, concentration, self.limit)[0][self._columns(block)]
                values[block] = means if bias < math.inf else np.nan
                noise[np.ix_(block, block)] = min(bias, 1) ** 2
            else:
                values[block] = batches[0]
                relative = batches[1:] / (batches[0] + self.offsets[block])
                noise[np.ix_(block, block)] = np.cov(relative.T) / _BATCHES
        return np.log(values + self.offsets), noise

    def _simulate(self, model: ja.Model, concentration: float) -> Vector | None:
        """The statistics of all simulated filaments, then of each batch. None if too dear."""
        statistics = [self.statistics[i] for i in self.blocks[concentration]]
        asked = np.unique(np.concatenate([statistic.times for statistic in statistics]))
        times, settled = _record_times(model, concentration, asked)
        events = (model.k_on * concentration + model.omega_off_atp) * times[-1]
        method = "leap"
        if events > 3e4 and not _regimes.why_not_fronts(model, concentration):
            method, events = "fronts", events * (5 * math.sqrt(model.rho_c) + 1e-3) * times.size
        elif _regimes.can_leap(model, concentration):
            events /= 4
        if not events <= _MOST_EVENTS_PER_FILAMENT:
            return None
        run = ja.simulate(
            model,
            concentration=concentration,
            times=times,
            n_filaments=256 * int(np.clip(_EVENTS_PER_RUN / 256 / events, 1, 16)),
            seed=self.seed,
            method=method,
            islands=self.limit > 1,
            progress=False,
        )
        if run.length[:, -1].mean() <= 0:
            self.shrinking.add(concentration)
        cap, tip, count = (run[name].values for name in _COLUMNS[:3])
        if self.limit > 1:
            seen = run.island_length.values * (run.island_length.values >= self.limit)
            cap, tip, count = seen.sum(-1), tip * (tip >= self.limit), (seen > 0).sum(-1)
        moments = np.stack([cap, tip, count, cap**2.0]).reshape(4, _BATCHES, -1, times.size).mean(2)
        moments = np.concatenate([moments.mean(1, keepdims=True), moments], axis=1)
        reduce = partial(self._statistic, moments, times, settled)
        return np.stack([reduce(statistic) for statistic in statistics], axis=1)

    def _statistic(
        self, moments: Vector, times: Vector, settled: float, statistic: Statistic
    ) -> Vector:
        young, late = statistic.times < settled, times >= settled
        weights = late * statistic.weights[~young].sum() / max(late.sum(), 1)
        for i, unit in enumerate(np.eye(times.size) if young.any() else ()):
            weights[i] += np.interp(statistic.times[young], times, unit) @ statistic.weights[young]
        cap, tip, count, cap_squared = moments @ weights
        return {
            "cap_length": cap,
            "tip_length": tip,
            "n_islands": count,
            "island_length": np.where(count > 0, cap / np.maximum(count, 1e-100), self.limit),
            SPREAD: np.sqrt(np.maximum(cap_squared - cap**2, 0)),
        }[statistic.name]


def _record_times(model: ja.Model, concentration: float, asked: Vector) -> tuple[Vector, float]:
    """Records for the growth times asked for, and the time from which all count as steady."""
    cap = _regimes.cap_settling_time(model, concentration, _SETTLED)
    settled = cap
    if not _regimes.can_leap(model, concentration):
        # Cleaved tips are common, so it matters whether they have released their phosphate.
        release = _regimes.survival_time(model.omega_r, model.rho_r, 4)
        settled += min(release, 5000 / (model.k_on * concentration))
    young = asked[asked < settled]
    if young.size > _MOST_TIMES // 2:
        young = np.geomspace(young[0], young[-1], _MOST_TIMES // 2)
    if asked[-1] < settled:
        return young, settled
    if settled == math.inf:
        return np.array([settled]), settled
    # Where settling is the dear part, each filament is sampled many times once it has settled.
    samples = int(np.clip(8 * settled / cap, 2, _MOST_TIMES // 2))
    return np.append(young, settled + cap / 4 * np.arange(samples)), settled
