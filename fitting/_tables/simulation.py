"""What the model predicts for a table's statistics: by exact theory, or by simulation."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import jaxactin as ja
from fitting._kinds import Recipe, Sample, actual_supply
from fitting._parameters.coordinates import Scope, Values, model_of
from fitting._statistics.sources import Floats, Formula, Prediction, Simulation
from fitting._tables import seen
from fitting._tables.means import LONGEST, SPREAD, Group, Statistic, TableMeans
from fitting._tables.steady import steady_state, steady_states
from jaxactin import InputError
from jaxactin._internal import BATCH, PROTOMER_NM, Optics, Series, off_rates, regimes

_THEORY_COLUMNS = ("cap_length", "tip_length", "n_islands", "island_length")
_NEGLIGIBLE_BIAS = 1e-3
"""Where the theory is this good, it stands in for a simulation."""
_BATCHES = 16
"""The filaments of a run are split into so many, whose scatter gives the run's error."""


class UnsettledError(InputError):
    """The filaments would have to be simulated for too long, and the theory does not apply."""

    def __init__(self) -> None:
        super().__init__(
            "the model has no steady state near these data, or takes too long to reach it. "
            "Give growth_time, and check the units and any fixed rate"
        )


@dataclass(frozen=True)
class TableSample(Sample):
    """Its predictions are `TableMeans.transformed`, followed by log(1 + SD) for each ceiling."""

    scope: Scope
    place: int
    source: str
    """The table's path, for messages."""
    means: TableMeans
    view: seen.View
    protocol: ja.Protocol | None
    """The history of the concentration, unless it was constant and without ADP monomers."""

    def _statistics_at(self, level: float) -> list[Statistic]:
        return [self.means.statistics[row] for row in self.means.rows_by_level[level]]

    @property
    def spans(self) -> dict[int, slice]:
        return {self.place: slice(None)}

    def _steady(self, values: Values, level: float) -> Prediction:
        """Return one concentration's statistics, and their slopes by rho_c, omega_c and J."""
        growth = values["k_on"] * level * values["concentration"] - values["omega_off_atp"]
        rho_c, omega_c, growth = np.broadcast_arrays(
            *np.atleast_1d(values["rho_c"], values["omega_c"] + 1e-300, growth)
        )
        longest_tip = float(np.clip(10 * self.means.values.max(), 1e4, 3e6))  # None longer can fit.
        means, slopes = steady_states(rho_c, growth / omega_c, self.view.limit, longest_tip)
        # The cap depends on the growth rate J only through its ratio to omega_c.
        columns = np.dstack([means, slopes, -slopes[..., 1]])
        columns[..., 1:] /= np.column_stack([rho_c, omega_c, growth])[:, None] + 1e-300
        rows = []
        for statistic in self._statistics_at(level):
            if statistic.name == "length":
                per_second = np.column_stack([growth, 0 * growth, 0 * growth, 1 + 0 * growth])
                rows.append(per_second * (statistic.times @ statistic.weights))
            else:
                rows.append(columns[:, _THEORY_COLUMNS.index(statistic.name)])
        stacked = np.stack(rows, axis=1)
        return Prediction(stacked[..., 0], stacked[..., 1:])

    def _by_theory(self, points: Floats) -> Prediction:
        values, shape = self.scope.values(points), (len(points), self.means.values.size)
        predicted, slopes = np.empty(shape), np.zeros((*shape, len(self.scope.varied)))
        for level, rows in self.means.rows_by_level.items():
            predicted[:, rows], by_three = self._steady(values, level)
            chain = {
                "rho_c": (0, 1),
                "omega_c": (1, 1),
                "k_on": (2, level * values["concentration"]),
                "concentration": (2, level * values["k_on"]),
                "omega_off_atp": (2, -1),
            }
            for column, parameter in enumerate(self.scope.varied.values()):
                which, factor = chain.get(parameter.name, (0, 0))
                factor = factor * parameter.slope(values[parameter.name])
                slopes[:, rows, column] = by_three[..., which] * factor[:, None]
        shifted = np.where(predicted >= 0, predicted + self.means.offsets, np.nan)
        return Prediction(np.log(shifted), slopes / shifted[..., None])

    @property
    def _may_be_steady(self) -> bool:
        has_spread = any(statistic.name == SPREAD for statistic in self.means.statistics)
        return not (self.view.optics.resolution or self.protocol or has_spread)

    def formula(self) -> Formula | None:
        if not self._may_be_steady:
            return None
        axes = list(self.scope.varied)
        return Formula(axes, self._by_theory, self._theory_error, self._implausibility)

    def formula_holds(self, x: Floats) -> bool:
        """It does if its bias is under 0.6%, or under a fifth of the standard error."""
        values, errors = self.scope.values(x), np.sqrt(np.diag(self.means.transformed_covariance))
        return all(
            self.theory_bias(values, level) <= max(0.006, errors[rows].min() / 5)
            for level, rows in self.means.rows_by_level.items()
        )

    def _implausibility(self, points: Floats) -> Floats:
        """Compare the measured caps with the paper's asymptotic formula, and allow a factor of 20.

        A cap that is hardly seen may still be as long as the blur is wide.
        """
        values, misses = self.scope.values(points), np.zeros(len(points))
        hidden = max(self.view.optics.resolution / PROTOMER_NM, self.view.limit)
        lifetime = 1 / (values["omega_c"] * np.sqrt(values["rho_c"]) + 1e-300)
        for level, statistic in zip(self.means.concentrations, self.means.statistics, strict=True):
            if statistic.name == "cap_length" and statistic.times[0]:
                cap = values["k_on"] * level * np.minimum(lifetime, statistic.times[0])
                misses = np.maximum(misses, abs(np.log1p(cap) - np.log(statistic.value + hidden)))
        return np.maximum(misses - 3, 0)

    def simulation(self) -> Simulation:
        n_values = self.means.values.size + len(self.means.ceilings)
        groups = [slice(row, row + 1) for row in range(n_values)]
        guides = [row < self.means.values.size for row in range(n_values)]
        return Simulation(
            list(self.scope.varied), groups, guides, 32, 128, 4096, self._implausibility
        )

    def check(self, x: Floats, *, simulates: bool) -> None:
        values = self.scope.values(x)
        for group in sorted(self.means.groups, key=lambda group: group.row):
            if self.protocol is None and not self._can_have_grown(values, group, simulates):
                raise InputError(
                    f"{self.source}, row {group.row}, column 'concentration': nothing grows at "
                    f"{group.concentration:g} µM with these rates. Check the unit, or set k_on "
                    "and the off-rates"
                )

    def _can_have_grown(self, values: Values, group: Group, simulates: bool) -> bool:
        model = model_of(values)
        on, off = model.k_on * group.concentration, model.omega_off_atp
        # Below its critical concentration ATP makes brief runs, which cleavage at most squares.
        largest = 10 * (off / (off - on)) ** 2 if on < off else math.inf
        is_too_large = any(s.value > largest for s in group.statistics if s.name != "length")
        if on <= min(off_rates(model)) or is_too_large:
            return False
        course = self.course(values, group.concentration)
        if not simulates or on >= max(off_rates(model)) or not course.is_affordable:
            return True
        order = seen.order(course, self.view, BATCH, 0, lambda run: run["length"][:, -1])
        return bool(np.mean(Series().run([order])[0]) > 0)

    def theory_bias(self, values: Values, level: float) -> float:
        """Return the theory's relative error here, which is infinite where it does not apply."""
        model, concentration = model_of(values), level * values["concentration"]
        statistics = self._statistics_at(level)
        if not self._may_be_steady:
            return math.inf
        youngest = min(statistic.times.min() for statistic in statistics)
        if youngest < regimes.cap_settling_time(model, concentration, seen.SETTLED):
            return math.inf
        cleaved_tip = steady_state(model, concentration, self.view.limit)[-1]
        if math.isnan(cleaved_tip):
            return math.inf
        return regimes.theory_bias(model, concentration, cleaved_tip)

    def _theory_error(self, x: Floats) -> Floats:
        """Each concentration's statistics share one bias. An infinite one is left to simulation."""
        values, levels = self.scope.values(x), self.means.rows_by_level
        root = np.zeros((self.means.values.size, len(levels)))
        for column, (level, rows) in enumerate(levels.items()):
            bias = self.theory_bias(values, level)
            root[rows, column] = bias if bias < 1 else 0
        return root

    def _simulated_statistics(self, level: float) -> list[Statistic]:
        ceilings = (ceiling for ceiling in self.means.ceilings if ceiling.concentration == level)
        return self._statistics_at(level) + [ceiling.statistic for ceiling in ceilings]

    def course(self, values: Values, level: float) -> seen.Course:
        asked = np.unique(np.concatenate([s.times for s in self._simulated_statistics(level)]))
        supply = float(level * values["concentration"])
        return seen.course(
            model_of(values),
            actual_supply(self.protocol, values) if self.protocol else supply,  # type: ignore[arg-type]
            asked,
        )

    def view_at(self, values: Values) -> seen.View:
        optics = {name: float(values[name]) for name in Optics._fields if name in values}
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
        self, level: float, course: seen.Course, counts: Mapping[str, Floats]
    ) -> Floats:
        """Return the statistics of all filaments in the first row, and of each batch below it."""
        columns = [counts[name] for name in ("cap_length", "tip_length", "n_islands", "length")]
        columns += [columns[0] ** 2.0, counts.get(LONGEST, 0 * columns[0])]
        moments = np.reshape(columns, (len(columns), _BATCHES, -1, course.times.size))
        moments = np.concatenate([moments.mean((1, 2))[:, None], moments.mean(2)], axis=1)
        statistics = self._simulated_statistics(level)
        return np.column_stack([self._statistic(moments, course, s) for s in statistics])

    def _statistic(self, moments: Floats, course: seen.Course, statistic: Statistic) -> Floats:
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
        self, values: Values, size: int, simulated_levels: list[float], digests: list[Floats]
    ) -> tuple[Floats, Floats]:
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
                predicted[rows] = self._steady(values, level).values[0]
                bias = min(max(self.theory_bias(values, level), _NEGLIGIBLE_BIAS), 1)
                deviations[:, rows] = bias * math.sqrt(size) * (-1) ** np.arange(_BATCHES)[:, None]
        return np.log(predicted + offsets), deviations
