"""The blocks of residuals in which a table is compared with its predictions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting._kinds import Link
from fitting._parameters.coordinates import Scope, Values
from fitting._statistics import estimated_weights
from fitting._statistics.blocks import Block, EstimatedPart
from fitting._statistics.problem import FitSoFar
from fitting._statistics.sources import Floats, Formula, Prediction
from fitting._tables import unsaid
from fitting._tables.means import TableMeans

ADDED_AFTERWARDS = ("seed_length", "length_scatter", "speed_scatter")
"""These conditions act on the simulated statistics by a formula, and not on the simulation."""
_SLACK, _SLACK_UNDER_BLUR = 1.0, 2.5
"""In standard errors. A ceiling right at the measured variance would favour too little of it.

Under blur the variance comes from rare spots, of which a sample often has too few.
"""
_PRICE_OF_NOISE = 0.1
"""To explain a squared coefficient of variation this large as noise adds 1 to chi-square.

That is too little to move an interval. Among fits that match the means, it picks the one that needs
the least noise.
"""
_SEED_PER_SCATTER, _ERROR_OF_SEED_PER_SCATTER = 1.6, 1.2
"""The seeds' mean length over the scatter that they cause.

It is 1 for exponential lengths, 2.6 for an even spread over a factor of five, and 0 if the scatter
is only tracking noise.
"""
_ERROR_OF_ANY_LENGTH = 20.0
"""In protomers. A blurred end adds about so much to every length alike."""

Formulas = Callable[[Any, Values], Any]
"""From predictions, which lie along the last axis, and from conditions to a block's signal."""


def _positive(values: Any, width: Floats) -> Any:
    """Keep emulated variances above 0, smoothly. Values far above the `width` stay as they are."""
    return (values + np.sqrt(values**2 + width**2)) / 2


def _with_slopes(formulas: Formulas, scope: Scope) -> Callable[[Floats, Prediction], Prediction]:
    """Return the signal of a block, whose slopes come from a small imaginary step in each input."""
    step = 1e-20

    def signal(points: Floats, prediction: Prediction) -> Prediction:
        n_simulated, conditions = prediction.slopes.shape[2], dict(scope.values(points))
        n_steps = n_simulated + len(scope.varied)
        predicted = np.repeat(prediction.values[:, None] + 0j, 1 + n_steps, axis=1)
        predicted[:, 1 : 1 + n_simulated].imag = step * prediction.slopes.transpose(0, 2, 1).astype(
            float
        )
        for column, parameter in enumerate(scope.varied.values(), 1 + n_simulated):
            value = conditions[parameter.name]
            conditions[parameter.name] = np.tile(value[:, None, None] + 0j, (1, 1 + n_steps, 1))
            conditions[parameter.name][:, column, 0] += 1j * step * parameter.slope(value)
        with np.errstate(all="ignore"):  # A point without a finite prediction counts as impossible.
            result = formulas(predicted, conditions)
        return Prediction(result[:, 0].real, result[:, 1:].imag.transpose(0, 2, 1) / step)

    return signal


@dataclass(frozen=True)
class TableComparison:
    means: TableMeans
    place: int
    link: Link
    is_blurred: bool

    @property
    def _slack(self) -> float:
        return _SLACK_UNDER_BLUR if self.is_blurred else _SLACK

    @property
    def _afterwards(self) -> Scope:
        return self.link.scope.only(ADDED_AFTERWARDS)

    def _block(self, formulas: Formulas, weights: Floats, measured: Floats) -> Block:
        scope = self._afterwards
        signal, axes = _with_slopes(formulas, scope), list(scope.varied)
        return Block(
            self.place, signal, weights, weights @ measured, self.link.source, own_axes=axes
        )

    def _with_seeds(self, predicted: Any, conditions: Values) -> Any:
        """Return the transformed means, of which the lengths have been simulated without seeds."""
        is_length = np.array([statistic.name == "length" for statistic in self.means.statistics])
        seeds = conditions.get("seed_length", 0) * is_length
        return np.log(self.means.from_simulated(predicted) + seeds + self.means.offsets)

    def _of_means(self, fit: FitSoFar | None) -> Block:
        means, size = self.means, self.means.values.size
        n_fitted = sum(parameter.is_free for parameter in self.link.scope.varied.values())
        sizes = tuple((len(group.statistics), group.freedom) for group in means.groups)
        factor, freedom = estimated_weights.correction(sizes, n_fitted)
        # The theory's means are good to five digits. A survey needs them only to a few per cent.
        least_error = 0.05 if fit is None else 1e-5
        covariance = factor * means.transformed_covariance + least_error**2 * np.eye(size)
        weights = np.linalg.inv(np.linalg.cholesky(covariance))
        block = self._block(self._with_seeds, weights, means.transformed)
        return replace(block, span=slice(size), estimated=[EstimatedPart(np.eye(size), freedom)])

    def _ceilings(self, fit: FitSoFar) -> Iterator[Block]:
        """Yield the ceiling on each column's variance, and a weak floor under it."""
        variances, rows = self.means.variances, self.means.variance_rows
        errors = np.array([variance.error for variance in variances])
        measured = np.array([variance.transformed for variance in variances])
        if self.link.truth is not None:
            measured = (
                fit.predictors[self.link.source].predict(self.link.truth[None]).values[0, rows]
            )
        highest = measured + errors * self._slack

        def of_model(_: Floats, prediction: Prediction) -> Prediction:
            return prediction

        def negated(_: Floats, prediction: Prediction) -> Prediction:
            values = -np.exp(prediction.values)
            return Prediction(values, values[..., None] * prediction.slopes)

        weights = np.diag(1 / errors)
        ceiling = Block(self.place, of_model, weights, weights @ highest, self.link.source, rows)
        yield replace(ceiling, is_ceiling=True)
        totals = np.exp(measured)
        squared_means = np.array([variance.mean**2 for variance in variances])
        weights = np.diag(1 / np.hypot(_PRICE_OF_NOISE * squared_means, 2 * errors * totals))
        floor = replace(ceiling, signal=negated, weights=weights, target=-weights @ totals)
        yield replace(floor, is_ceiling=True, counts_as_misfit=False)

    def _regressions(self, predicted: Any, conditions: Values) -> tuple[Any, Any, Any]:
        """Return each group's transformed variance of the lengths, its slope, and its residual."""
        means, slopes = self.means, self.means.slopes
        grown, column = (means.from_simulated(predicted)[..., r] for r in means.mean_rows_of_slopes)
        of_length, residual, covariance = np.split(predicted[..., means.slope_rows], 3, axis=-1)
        offsets = np.array([slope.length.offset for slope in slopes])
        of_growth = _positive(np.exp(of_length) - offsets, offsets / 10)
        covariance = covariance * [slope.yardstick for slope in slopes]
        of_column = np.exp(residual) + covariance**2 / of_growth
        # A filament that grows faster than the others is longer, and has a longer cap.
        of_speeds = conditions["speed_scatter"] ** 2
        of_length = of_growth + conditions["length_scatter"] ** 2 + of_speeds * grown**2
        covariance = covariance + of_speeds * grown * column
        residual = of_column + of_speeds * column**2 - covariance**2 / of_length
        return np.log(of_length + offsets), covariance / of_length, np.log(residual)

    def _of_lengths(self) -> Iterator[Block]:
        """For normal values, a line's slope and the two variances are independent of each other."""
        slopes = self.means.slopes

        def variances_and_slopes(predicted: Any, conditions: Values) -> Any:
            return np.concatenate(self._regressions(predicted, conditions)[:2], axis=-1)

        def residuals(predicted: Any, conditions: Values) -> Any:
            return self._regressions(predicted, conditions)[2]

        measured = np.array([s.length.transformed for s in slopes] + [s.value for s in slopes])
        errors = np.array([s.length.error for s in slopes] + [s.error for s in slopes])
        estimated = EstimatedPart(np.eye(errors.size), min(slope.freedom for slope in slopes))
        block = self._block(variances_and_slopes, np.diag(1 / errors), measured)
        yield replace(block, estimated=[estimated])
        errors = np.array([slope.residual.error for slope in slopes])
        highest = np.array([slope.residual.transformed for slope in slopes]) + self._slack * errors
        yield replace(self._block(residuals, np.diag(1 / errors), highest), is_ceiling=True)

    def _of_seeds(self) -> Block:
        """Seeds differ in length, so lengths that hardly scatter include hardly any seed."""
        scope, error = self._afterwards, _ERROR_OF_ANY_LENGTH
        rates = {name: self.link.scope.stated(name) for name in ("k_on", "omega_off_atp")}
        if unsaid.unexplained_growth(self.means, rates) > 1:
            error = min(slope.length.mean for slope in self.means.slopes)

        def miss(predicted: Any, conditions: Values) -> Any:
            scatter = conditions["length_scatter"]
            allowed = np.sqrt((_ERROR_OF_SEED_PER_SCATTER * scatter) ** 2 + error**2)
            return (conditions["seed_length"] - _SEED_PER_SCATTER * scatter) / allowed

        signal, axes = _with_slopes(miss, scope), list(scope.varied)
        return Block(
            "seed_length", signal, np.eye(1), np.zeros(1), own_axes=axes, counts_as_misfit=False
        )

    def blocks(self, fit: FitSoFar | None) -> list[Block]:
        blocks, unknown = [self._of_means(fit)], self.link.scope.axes
        if self.means.slopes and "seed_length" in unknown:
            blocks.append(self._of_seeds())
        if fit is None:
            return blocks
        predictor = fit.predictors[self.link.source]
        if self.link.truth is not None:
            blocks[0] = blocks[0].expecting(self.link.truth, predictor)
        if isinstance(predictor, Formula):  # The theory gives only means.
            return blocks
        if self.means.variances:
            blocks += self._ceilings(fit)
        if self.means.slopes:
            blocks += self._of_lengths()
        return blocks
