"""What the model predicts for a table's statistics: by exact theory, or by simulation."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

import jaxactin as ja
from fitting._evidence import seen
from fitting._evidence.samples import Effort, Values
from fitting._evidence.seen import LONGEST
from fitting._evidence.statistics import SPREAD, Group, Statistic
from fitting._evidence.steady import steady_state
from fitting._solving.optimize import Vector
from fitting._solving.surface import Job, Simulated
from jaxactin._internal import FIELDS, Series, Workers, net_attachment, regimes, together

_COLUMNS = ("cap_length", "tip_length", "n_islands", "island_length", "length")
_NEGLIGIBLE_BIAS = 1e-3
_BATCHES, _WIDTH = 32, 256
_EVENTS_PER_RUN = 2e7
_SIMULATED_PER_MEASURED = 14


class Predictor:
    """Statistics are compared as log(value + offset): near linear in log rates, and finite at 0."""

    def __init__(
        self,
        groups: list[Group],
        view: seen.View,
        protocol: ja.Protocol | None,
        rates: Values,
        moves: Mapping[str, int],
        effort: Effort,
    ) -> None:
        """`moves` gives the coordinate of each rate that is not held."""
        self.groups, self.view, self.protocol = groups, view, protocol
        self.rates, self.moves, self.effort, self.series = rates, moves, effort, Series()
        self.statistics = [statistic for group in groups for statistic in group.statistics]
        self.concentrations = np.array([g.concentration for g in groups for _ in g.statistics])
        self.values = np.array([statistic.value for statistic in self.statistics])
        covariance = linalg.block_diag(*(group.covariance for group in groups))
        self.errors = np.sqrt(np.diag(covariance))
        self.offsets = np.where(self.values < 3 * self.errors, self.errors, 1e-4 * self.values)
        scale = self.values + self.offsets
        self.measured = np.log(scale)
        self.covariance = covariance / np.outer(scale, scale)
        self.blocks = {c: np.flatnonzero(self.concentrations == c) for c in self.concentrations}
        # Simulated values end with log(1 + SD) for each of these.
        pairs = [(g.concentration, own) for g in groups for own in g.ceilings if view.resolution]
        self.ceilings = [own for _, own in pairs]
        self._ceiling_levels = np.array([concentration for concentration, _ in pairs])

    def model_at(self, x: Vector, changes: Mapping[str, float] | None = None) -> ja.Model:
        values = self.rates(x) | dict(changes or {})
        return ja.Model(**{name: values[name] for name in FIELDS})

    def _steady(self, model: ja.Model, concentration: float) -> tuple[Vector, Vector]:
        """One concentration's statistics, and their derivatives by log rho_c, omega_c and J."""
        means, slopes = steady_state(model, concentration, self.view.limit)
        # The cap depends on J only through its ratio to omega_c.
        slopes = np.column_stack([slopes, -slopes[:, 1]])
        rows, growth = [], net_attachment(model, concentration)
        for statistic in (self.statistics[i] for i in self.blocks[concentration]):
            if statistic.name == "length":
                length = growth * (statistic.times @ statistic.weights)
                rows.append([length, 0, 0, length])
            elif statistic.name == LONGEST:  # of blurred tables, which the theory only starts off
                rows.append([statistic.value, 0, 0, 0])
            else:
                column = _COLUMNS.index(
                    "cap_length" if statistic.name == SPREAD else statistic.name
                )
                rows.append([means[column], *slopes[column]])
        return np.array(rows)[:, 0], np.array(rows)[:, 1:]

    def by_theory(
        self, x: Vector, changes: Mapping[str, float] | None = None
    ) -> tuple[Vector, Vector]:
        model, size = self.model_at(x, changes), self.values.size
        values, jacobian = np.empty(size), np.zeros((size, x.size))
        for concentration, block in self.blocks.items():
            values[block], slopes = self._steady(model, concentration)
            by_growth = slopes[:, 2] / max(net_attachment(model, concentration), 1e-300)
            by_rate = {
                "rho_c": slopes[:, 0],
                "omega_c": slopes[:, 1],
                "k_on": by_growth * model.k_on * concentration,
                "omega_off_atp": -by_growth * model.omega_off_atp,
            }
            for name in by_rate.keys() & self.moves.keys():
                jacobian[block, self.moves[name]] = by_rate[name]
        values = np.where(values >= 0, values + self.offsets, np.nan)
        return np.log(values), jacobian / values[:, None]

    def theory_bias(self, model: ja.Model, concentration: float) -> float:
        """The relative error of the steady-state theory here; infinite where it does not apply."""
        statistics = [self.statistics[i] for i in self.blocks[concentration]]
        if self.view.resolution or self.protocol or any(s.name == SPREAD for s in statistics):
            return math.inf
        youngest = min(statistic.times.min() for statistic in statistics)
        if youngest < regimes.cap_settling_time(model, concentration, seen.SETTLED):
            return math.inf
        cleaved_tip = steady_state(model, concentration, self.view.limit)[0][-1]
        return (
            math.inf
            if math.isnan(cleaved_tip)
            else regimes.theory_bias(model, concentration, cleaved_tip)
        )

    def _filaments(self, plan: seen.Course, concentration: float, is_rough: bool) -> int:
        measured = max(min(g.freedom, 400) for g in self.groups if g.concentration == concentration)
        wanted = np.clip(_SIMULATED_PER_MEASURED * measured, 1024, 16384)
        wanted /= max(np.sum(plan.times >= plan.settled) / 8, 1)
        wanted = min(wanted, _EVENTS_PER_RUN / plan.events) / (8 if is_rough else 1)
        return _WIDTH * max(round(wanted / _WIDTH), 1)

    def batches(self, model: ja.Model, concentration: float, job: Job, team: Workers) -> Any:
        """The statistics of all simulated filaments, then of each batch, and their mean length.

        Those of the ceilings come last. None if that is too dear.
        """
        statistics = [self.statistics[i] for i in self.blocks[concentration]]
        own = np.flatnonzero(self._ceiling_levels == concentration)
        statistics += [self.ceilings[i].statistic for i in own]
        asked = np.unique(np.concatenate([statistic.times for statistic in statistics]))
        plan = seen.course(model, self.protocol or concentration, asked)
        if not plan.is_affordable:
            return None
        seed = self.effort.seed_for(int(self.blocks[concentration][0]), job.stream)
        count = self._filaments(plan, concentration, job.is_rough)
        run = seen.observe(self.series, model, plan, self.view, count, seed, team)
        columns = [run[name] for name in ("cap_length", "tip_length", "n_islands", "length")]
        columns += [columns[0] ** 2.0, run.get(LONGEST, 0 * columns[0])]
        moments = np.reshape(columns, (len(columns), _BATCHES, -1, plan.times.size))
        moments = np.concatenate([moments.mean((1, 2))[:, None], moments.mean(2)], axis=1)
        found = [self._statistic(moments, plan, statistic) for statistic in statistics]
        return np.stack(found, axis=1), moments[3, 0, -1]

    def _statistic(self, moments: Vector, plan: seen.Course, statistic: Statistic) -> Vector:
        young, late = statistic.times < plan.settled, plan.times >= plan.settled
        weights = late * statistic.weights[~young].sum() / max(late.sum(), 1)
        if statistic.name == "length" and not young.all():  # which goes on growing
            late_time = statistic.times[~young] @ statistic.weights[~young]
            weights = (plan.times == plan.times[-1]) * late_time / plan.times[-1]
        for i, unit in enumerate(np.eye(plan.times.size) if young.any() else ()):
            weights[i] += (
                np.interp(statistic.times[young], plan.times, unit) @ statistic.weights[young]
            )
        cap, tip, count, length, cap_squared, longest = moments @ weights
        return {
            "cap_length": cap,
            "tip_length": tip,
            "n_islands": count,
            "length": np.maximum(length, 0),
            "island_length": np.where(count > 0, cap / np.maximum(count, 1e-100), self.view.limit),
            LONGEST: longest,
            SPREAD: np.sqrt(np.maximum(cap_squared - cap**2, 0)),
        }[statistic.name]

    def _one(self, job: Job, changes: Mapping[str, float], team: Workers) -> Simulated:
        model, size = self.model_at(job.x, changes), self.values.size
        values, noise = np.empty(size), np.zeros((size, size))
        spreads = np.full(len(self.ceilings), np.nan)
        for concentration, block in self.blocks.items():
            bias = self.theory_bias(model, concentration)
            found = (
                None if bias < _NEGLIGIBLE_BIAS else self.batches(model, concentration, job, team)
            )
            if found is None:
                values[block] = self._steady(model, concentration)[0] if bias < math.inf else np.nan
                noise[np.ix_(block, block)] = min(bias, 1) ** 2
            else:
                means, ceilings = np.hsplit(found[0], [block.size])
                values[block], batches = means[0], means[1:]
                spreads[self._ceiling_levels == concentration] = ceilings[0]
                relative = batches / (values[block] + self.offsets[block])
                noise[np.ix_(block, block)] = np.cov(relative.T) / _BATCHES
        self.effort.tick()
        return Simulated(np.append(np.log(values + self.offsets), np.log1p(spreads)), [noise], 1)

    def __call__(self, jobs: Sequence[Job]) -> list[Simulated]:
        return together([functools.partial(self._one, job, {}) for job in jobs])

    def changed(self, x: Vector, changes: Sequence[Mapping[str, float]]) -> list[Vector]:
        """The simulated values with some held rates altered."""
        jobs = [functools.partial(self._one, Job(x, False, 0), own) for own in changes]
        return [run.values for run in together(jobs)]
