"""What the model predicts for a table's statistics: by exact theory, or by simulation."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import jaxactin as ja
from fitting._evidence.table_means import LONGEST, SPREAD, Statistic, TableMeans
from fitting._simulation import seen
from fitting._simulation.batch import Recipe, Values, actual_supply, model_of
from fitting._simulation.steady import steady_state
from fitting._statistics.least_squares import Array
from fitting._statistics.sources import Prediction, PredictionError
from jaxactin import InputError
from jaxactin._internal import Optics, net_attachment, regimes

_THEORY_COLUMNS = ("cap_length", "tip_length", "n_islands", "island_length")
_NEGLIGIBLE_BIAS = 1e-3
"""Where the theory is this good, it stands in for a simulation."""
_BATCHES = 32
"""The filaments of a run are split into so many, whose scatter gives the run's error."""


class UnsettledError(InputError):
    """The filaments would have to be simulated for too long, and the theory does not apply."""

    def __init__(self) -> None:
        super().__init__(
            "the model has no steady state near these data, or takes too long to reach it. "
            "Give growth_time, and check the units and any fixed rate"
        )


@dataclass(frozen=True)
class TableSample:
    """Its predictions are `TableMeans.transformed`, followed by log(1 + SD) for each ceiling."""

    means: TableMeans
    view: seen.View
    protocol: ja.Protocol | None
    """The history of the concentration, unless it was constant and without ADP monomers."""

    def _statistics_at(self, level: float) -> list[Statistic]:
        return [self.means.statistics[row] for row in self.means.rows_by_level[level]]

    def _steady(self, values: Values, level: float) -> tuple[Array, Array]:
        """Return one concentration's statistics, and their slopes by log rho_c, omega_c and J."""
        model, concentration = model_of(values), level * values["concentration"]
        means, slopes = steady_state(model, concentration, self.view.limit)
        # The cap depends on the growth rate J only through its ratio to omega_c.
        slopes = np.column_stack([slopes, -slopes[:, 1]])
        rows = []
        for statistic in self._statistics_at(level):
            if statistic.name == "length":
                mean_time = statistic.times @ statistic.weights
                length = net_attachment(model, concentration) * mean_time
                rows.append([length, 0, 0, length])
            elif statistic.name == LONGEST:  # The theory only gives a blurred table its start.
                rows.append([statistic.value, 0, 0, 0])
            else:
                name = "cap_length" if statistic.name == SPREAD else statistic.name
                column = _THEORY_COLUMNS.index(name)
                rows.append([means[column], *slopes[column]])
        return np.array(rows)[:, 0], np.array(rows)[:, 1:]

    def by_theory(self, values: Values, names: Sequence[str]) -> Prediction:
        """Predict the steady state, with slopes by the logarithm of each of the named values."""
        model, size = model_of(values), self.means.values.size
        predicted, slopes = np.empty(size), np.zeros((size, len(names)))
        for level, rows in self.means.rows_by_level.items():
            predicted[rows], by_logarithms = self._steady(values, level)
            attachment = model.k_on * level * values["concentration"]
            by_growth = by_logarithms[:, 2] / max(attachment - model.omega_off_atp, 1e-300)
            by_name = {
                "rho_c": by_logarithms[:, 0],
                "omega_c": by_logarithms[:, 1],
                "k_on": by_growth * attachment,
                "concentration": by_growth * attachment,
                "omega_off_atp": -by_growth * model.omega_off_atp,
            }
            for column, name in enumerate(names):
                slopes[rows, column] = by_name.get(name, 0)
        shifted = np.where(predicted >= 0, predicted + self.means.offsets, np.nan)
        return Prediction(np.log(shifted), slopes / shifted[:, None])

    def theory_bias(self, values: Values, level: float) -> float:
        """Return the theory's relative error here, which is infinite where it does not apply."""
        model, concentration = model_of(values), level * values["concentration"]
        statistics = self._statistics_at(level)
        has_spread = any(statistic.name == SPREAD for statistic in statistics)
        if self.view.optics.resolution or self.protocol or has_spread:
            return math.inf
        youngest = min(statistic.times.min() for statistic in statistics)
        if youngest < regimes.cap_settling_time(model, concentration, seen.SETTLED):
            return math.inf
        cleaved_tip = steady_state(model, concentration, self.view.limit)[0][-1]
        if math.isnan(cleaved_tip):
            return math.inf
        return regimes.theory_bias(model, concentration, cleaved_tip)

    def theory_error(self, values: Values) -> PredictionError:
        """Each concentration's statistics share one bias. An infinite one is left to simulation."""
        levels = self.means.rows_by_level
        deviations = np.zeros((len(levels), self.means.values.size))
        for deviation, (level, rows) in zip(deviations, levels.items(), strict=True):
            bias = self.theory_bias(values, level)
            deviation[rows] = bias * math.sqrt(len(levels)) if bias < 1 else 0
        return PredictionError(deviations, 1)

    def _simulated_statistics(self, level: float) -> list[Statistic]:
        ceilings = (ceiling for ceiling in self.means.ceilings if ceiling.concentration == level)
        return self._statistics_at(level) + [ceiling.statistic for ceiling in ceilings]

    def course(self, values: Values, level: float) -> seen.Course:
        asked = np.unique(np.concatenate([s.times for s in self._simulated_statistics(level)]))
        supply = level * values["concentration"]
        return seen.course(
            model_of(values),
            actual_supply(self.protocol, values) if self.protocol else supply,  # type: ignore[arg-type]
            asked,
        )

    def view_at(self, values: Values) -> seen.View:
        optics = {name: values[name] for name in Optics._fields if name in values}
        return self.view._replace(optics=self.view.optics._replace(**optics))

    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        orders, simulated_levels = [], []
        for number, level in enumerate(self.means.rows_by_level):
            bias, course = self.theory_bias(values, level), self.course(values, level)
            if bias >= _NEGLIGIBLE_BIAS and course.is_affordable:
                digest = functools.partial(self._batch_statistics, level, course)
                view = self.view_at(values)
                orders.append(seen.order(course, view, size, seed + number, digest))
                simulated_levels.append(level)
            elif bias == math.inf:
                raise UnsettledError
        return Recipe(orders, functools.partial(self._combine, values, size, simulated_levels))

    def _batch_statistics(
        self, level: float, course: seen.Course, counts: Mapping[str, Array]
    ) -> Array:
        """Return the statistics of all filaments in the first row, and of each batch below it."""
        columns = [counts[name] for name in ("cap_length", "tip_length", "n_islands", "length")]
        columns += [columns[0] ** 2.0, counts.get(LONGEST, 0 * columns[0])]
        moments = np.reshape(columns, (len(columns), _BATCHES, -1, course.times.size))
        moments = np.concatenate([moments.mean((1, 2))[:, None], moments.mean(2)], axis=1)
        statistics = self._simulated_statistics(level)
        return np.column_stack([self._statistic(moments, course, s) for s in statistics])

    def _statistic(self, moments: Array, course: seen.Course, statistic: Statistic) -> Array:
        """Average the records as the measured filaments' growth times do."""
        is_young, is_settled = statistic.times < course.settled, course.times >= course.settled
        weights = is_settled * statistic.weights[~is_young].sum() / max(is_settled.sum(), 1)
        if statistic.name == "length" and not is_young.all():  # The length goes on growing.
            mean_time = statistic.times[~is_young] @ statistic.weights[~is_young]
            weights = (course.times == course.times[-1]) * mean_time / course.times[-1]
        for record, unit in enumerate(np.eye(course.times.size) if is_young.any() else ()):
            shares = np.interp(statistic.times[is_young], course.times, unit)
            weights[record] += shares @ statistic.weights[is_young]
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

    def _combine(
        self, values: Values, size: int, simulated_levels: list[float], digests: list[Array]
    ) -> tuple[Array, Array]:
        n_statistics, ceilings = self.means.values.size, self.means.ceilings
        offsets = np.append(self.means.offsets, np.ones(len(ceilings)))
        predicted, deviations = np.empty(offsets.size), np.zeros((_BATCHES, offsets.size))
        by_level = dict(zip(simulated_levels, digests, strict=True))
        for level, rows in self.means.rows_by_level.items():
            if level in by_level:
                of_ceilings = [n_statistics + i for i, c in enumerate(ceilings) if c[0] == level]
                columns, batches = [*rows, *of_ceilings], by_level[level][1:]
                predicted[columns] = by_level[level][0]
                relative = (batches - batches.mean(axis=0)) / (predicted + offsets)[columns]
                deviations[:, columns] = relative * math.sqrt(size / (_BATCHES - 1))
            else:
                predicted[rows] = self._steady(values, level)[0]
                bias = min(max(self.theory_bias(values, level), _NEGLIGIBLE_BIAS), 1)
                deviations[:, rows] = bias * math.sqrt(size) * (-1) ** np.arange(_BATCHES)[:, None]
        return np.log(predicted + offsets), deviations
