"""What the model predicts for a table's statistics: by exact theory, or by simulation."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import jaxactin as ja
from fitting._kinds import Recipe, Sample, actual_supply
from fitting._parameters.coordinates import Scope, Values, model_of
from fitting._statistics.sources import Floats, Formula, Prediction, Simulation
from fitting._tables import seen
from fitting._tables.means import SPREAD, Group, Statistic, TableMeans
from fitting._tables.moments import MOST_BATCHES, STEP, Moments
from fitting._tables.scatter import GrowthTimes, ages_at
from fitting._tables.steady import steady_state, steady_states
from jaxactin import InputError
from jaxactin._internal import BATCH, PROTOMER_NM, Optics, Order, Series, off_rates, regimes

_THEORY_COLUMNS = ("cap_length", "tip_length", "n_islands", "island_length")
_LEAST_BIAS = 1e-3
"""Where the theory stands in for a simulation, it is taken to err by this much or more."""
_YOUNGEST_AGE = 0.1
"""As a share of the growth time. If ages are unknown, hardly any filament is younger than this."""
_NEARLY_SETTLED = 3
"""After so many relaxation times, a cap is within 1% of its steady state."""


class UnsettledError(InputError):
    """The filaments would have to be simulated for too long, and the theory does not apply."""

    def __init__(self) -> None:
        super().__init__(
            "the model has no steady state near these data, or takes too long to reach it. "
            "Give growth_time, and check the units and any fixed rate"
        )


@dataclass(frozen=True)
class TableSample(Sample):
    """The filaments of one table. `TableMeans` gives the order of its predictions."""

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
                rows.append(per_second * statistic.growth.mean)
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
        return not (self.view.optics.resolution or self.protocol or has_spread or self.means.slopes)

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
            if statistic.name == "cap_length" and statistic.growth.mean:
                cap = values["k_on"] * level * np.minimum(lifetime, statistic.growth.mean)
                misses = np.maximum(misses, abs(np.log1p(cap) - np.log(statistic.value + hidden)))
        return np.maximum(misses - 3, 0)

    def simulation(self) -> Simulation:
        n_values = self.means.n_predicted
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
        shortest = min(statistic.growth.times.min() for statistic in statistics)
        if shortest < regimes.cap_settling_time(model, concentration, seen.SETTLED):
            return math.inf
        has_young = "age_spread" in self.scope.axes or values.get("age_spread", 0) > 0
        nearly_settled = regimes.cap_settling_time(model, concentration, _NEARLY_SETTLED)
        if has_young and _YOUNGEST_AGE * shortest < nearly_settled:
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

    def course(self, values: Values, level: float, age: float = 1.0) -> seen.Course:
        """Say how to simulate one concentration's filaments, at this share of the growth times."""
        asked = np.unique(np.concatenate([s.growth.times for s in self._statistics_at(level)]))
        supply = float(level * values["concentration"])
        return seen.course(
            model_of(values),
            actual_supply(self.protocol, values) if self.protocol else supply,  # type: ignore[arg-type]
            asked,
            age,
        )

    def _courses_by_age(self, values: Values, level: float) -> list[seen.Course]:
        """Return a course for each delay of the births, or only one if the ages are all alike."""
        if not values.get("age_spread", 0):
            return [self.course(values, level)]
        ages = ages_at(self.means.births[level].delays, values)
        return [self.course(values, level, age) for age in ages]

    def view_at(self, values: Values) -> seen.View:
        optics = {name: float(values[name]) for name in Optics._fields if name in values}
        limit = round(float(values.get("detection_limit", self.view.limit)))
        return seen.View(limit, self.view.optics._replace(**optics))

    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        orders: list[Order] = []
        simulated: dict[float, list[seen.Course]] = {}
        for level in self.means.rows_by_level:
            courses = self._courses_by_age(values, level)
            if all(course.is_affordable for course in courses):
                simulated[level] = courses
                for course in courses:
                    share, own_seed = size // len(courses), seed + len(orders)
                    orders.append(
                        seen.order(course, self.view_at(values), share, own_seed, Moments.of)
                    )
            elif self.theory_bias(values, level) == math.inf:
                raise UnsettledError
        return Recipe(orders, functools.partial(self._combine, values, size, simulated))

    def _simulated(
        self, level: float, moments_at: Callable[[GrowthTimes], Moments]
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the row of each of one concentration's predictions, and its value in each batch."""
        means = self.means
        rows = means.rows_by_level[level]
        statistics = [means.statistics[row] for row in rows]
        plain = np.array([self._mean(s.name, moments_at(s.growth)) for s in statistics])
        without_caps = np.maximum(plain - means.caps_within_lengths[np.ix_(rows, rows)] @ plain, 0)
        transformed = np.log(without_caps + means.simulated_offsets[rows, None])
        yield from zip(rows.tolist(), transformed, strict=True)
        for row, variance in enumerate(means.variances, means.variance_rows.start):
            if variance.concentration == level:
                predicted = moments_at(variance.growth).variance(variance.name)
                yield row, np.log(predicted + variance.offset)
        for row, slope in enumerate(means.slopes, means.slope_rows.start):
            if slope.length.concentration == level:
                moments, name = moments_at(slope.length.growth), slope.column.name
                of_length = moments.variance("length") + slope.length.offset
                covariance = moments.covariance_with_length(name)
                explained = covariance**2 / (moments.variance("length") + 1)
                residual = np.maximum(moments.variance(name) - explained, 0)
                yield row, np.log(of_length)
                yield row + len(means.slopes), np.log(residual + slope.residual.offset)
                yield row + 2 * len(means.slopes), covariance / slope.yardstick

    def _mean(self, name: str, moments: Moments) -> Floats:
        if name == SPREAD:
            return np.sqrt(moments.variance("cap_length"))
        if name == "island_length":
            cap, count = moments.mean("cap_length"), moments.mean("n_islands")
            return np.where(count > 0, cap / np.maximum(count, 1e-100), self.view.limit)
        return np.maximum(moments.mean(name), 0)

    def _moments_at(
        self,
        level: float,
        courses: Sequence[seen.Course],
        by_age: Sequence[Moments],
        growth: GrowthTimes,
    ) -> Moments:
        parts = [
            moments.at(course, growth) for moments, course in zip(by_age, courses, strict=True)
        ]
        weights = self.means.births[level].weights if len(parts) > 1 else np.ones(1)
        return Moments.mixed(parts, weights)

    def _combine(
        self,
        values: Values,
        size: int,
        simulated: dict[float, list[seen.Course]],
        digests: list[Moments],
    ) -> tuple[Floats, Floats]:
        means, remaining = self.means, iter(digests)
        n_batches = digests[0].values.shape[1] - 1 if digests else MOST_BATCHES
        predicted, deviations = (
            np.zeros(means.n_predicted),
            np.zeros((n_batches, means.n_predicted)),
        )
        # Where the theory has to stand in for a simulation, the variances are as measured.
        predicted[means.variance_rows] = [variance.transformed for variance in means.variances]
        for level, rows in means.rows_by_level.items():
            if level not in simulated:
                predicted[rows] = np.log(
                    self._steady(values, level).values[0] + means.offsets[rows]
                )
                bias = min(max(self.theory_bias(values, level), _LEAST_BIAS), 1)
                deviations[:, rows] = bias * math.sqrt(size) * (-1) ** np.arange(n_batches)[:, None]
                continue
            by_age = [next(remaining) for _ in simulated[level]]
            moments_at = functools.partial(self._moments_at, level, simulated[level], by_age)
            for row, (whole, *batches) in self._simulated(level, moments_at):
                predicted[row] = whole
                deviations[:, row] = (batches - whole) / STEP * math.sqrt(size / (n_batches - 1))
        return predicted, self._with_least_scatter(predicted, deviations, size)

    def _with_least_scatter(self, predicted: Floats, deviations: Floats, size: int) -> Floats:
        """A count that was the same in all simulated filaments may differ by one in the next."""
        least = np.zeros(predicted.size)
        logarithms = slice(self.means.variance_rows.stop)
        least[logarithms] = np.exp(-predicted[logarithms]) / math.sqrt(size)
        missing = np.sqrt(np.maximum(least**2 - np.mean(deviations**2, axis=0), 0))
        return deviations + missing * (-1) ** np.arange(len(deviations))[:, None]
