"""The traces of one file as evidence: their noise, their real errors and their goodness of fit."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fitting._evidence import clusters, noise
from fitting._evidence.binning import Bins, Trace, binned, interpolation
from fitting._evidence.comparison import Comparison, per_trace
from fitting._evidence.instrument import Instrument
from fitting._statistics import tails
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import BlockErrors, Misfit, Outcome, Residuals, Share, Situation
from fitting._statistics.sources import Prediction

ENOUGH_FOR_SCATTER = 8
"""From so many traces on, the errors come from the scatter between them."""
_SAMPLED_TRACES = 24
"""So many traces give the instrument's noise well enough. More would only cost time."""
_LEAST_SCATTER = 0.4
"""Traces that scatter by less than this share of the model's variance are lucky, or copied."""
_SMOOTH_SHAPES = 9
"""The mean trace is tested along so many, which is about as many as 24 traces can resolve."""


class Noise(NamedTuple):
    """The noise of a file around the predictions at one point, in the file's unit."""

    model: noise.NoiseModel
    """Of the sampled traces."""
    local: noise.Scatter
    within_bins: noise.Scatter
    """The same, with only the degrees of freedom that the bins' means do not have."""
    bounds: tuple[float, float]
    """On the level of white noise."""
    of_one_filament: Array
    """Its covariance, over (concentration, time, time)."""
    of_filaments: Array
    of_simulation: Array
    """What these two add to the covariance of all traces, over (trace, bin, bin)."""

    def likeliest(self, *, drifts: bool) -> noise.Levels:
        return noise.likeliest(self.model, self.within_bins, self.bounds, drifts=drifts)


@dataclass(frozen=True)
class CurveEvidence:
    traces: Sequence[Trace]
    instrument: Instrument
    source: int
    use_errors: bool
    """Whether the points are weighed by their stated error bars."""

    @property
    def own_axes(self) -> list[int]:
        return self.instrument.own_axes

    @functools.cached_property
    def bins(self) -> Bins:
        """A filament's own randomness leaves fewer bins worth having than a bulk curve has."""
        most = 64 if self.use_errors else 48 if self.instrument.is_bulk else 24
        return binned(self.traces, self.instrument.grid, most, self.use_errors)

    def diagonal(self, variances: Array | float, empty: float) -> Array:
        """Return covariances over (trace, bin, bin), with `empty` for a bin without points."""
        filled = self.bins.filled
        return np.where(filled, variances, empty)[..., None] * np.eye(filled.shape[1])

    def drift_covariance(self, drift: noise.Drift) -> Array:
        """Return what slow noise adds to the covariances over (trace, bin, bin)."""
        bins, grid = self.bins, self.instrument.grid
        times = bins.operator @ grid / max(np.ptp(grid), 1e-9)
        lags = abs(times[:, :, None] - times[:, None])
        both_filled = bins.filled[..., None] & bins.filled[:, None]
        typical = np.median(bins.noise[bins.filled])
        return np.asarray(drift.level * typical * np.exp(-lags / drift.memory) * both_filled)

    @functools.cached_property
    def _unit_drifts(self) -> list[Array]:
        drifts = (noise.Drift(1.0, memory) for memory in noise.MEMORIES)
        return [self.drift_covariance(drift)[:_SAMPLED_TRACES] for drift in drifts]

    def _local_scatter(self, fitted: Sequence[Array], of_one_filament: Array) -> noise.Scatter:
        grid, covariance = self.instrument.grid, of_one_filament / self.instrument.averaged
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        of_steps = variance[:, 1:] + variance[:, :-1] - 2 * np.diagonal(covariance, 1, 1, 2)
        per_second = np.pad(of_steps / np.diff(grid), [(0, 0), (0, 1)])
        return noise.local_scatter(
            (
                trace.time,
                trace.values - fit,
                trace.errors**2 if trace.errors is not None and self.use_errors else 0 * fit + 1,
                per_second[trace.level][interpolation(grid, trace.time)[0]],
            )
            for trace, fit in zip(self.traces, fitted, strict=False)
        )

    def noise_around(self, situation: Situation, comparison: Comparison) -> Noise:
        """The `comparison` settles a free scale and free offsets."""
        x, prediction, (deviations, n_simulated), known = situation
        instrument, bins, sampled = self.instrument, self.bins, slice(_SAMPLED_TRACES)
        signal = instrument.signal(x, *prediction)
        scale, offsets = comparison.linear_terms(signal)
        filaments = instrument.signal(x, prediction.values, deviations.T)
        filaments = scale * filaments[..., 1 : 1 + len(deviations)]
        of_one_filament = filaments @ np.swapaxes(filaments, 1, 2) / len(deviations)
        in_bins = per_trace(bins.operator, of_one_filament, bins) @ np.swapaxes(bins.operator, 1, 2)
        of_filaments = in_bins / instrument.averaged + self.diagonal(0, empty=1)

        columns = scale * per_trace(bins.operator, signal, bins)
        misses = columns[..., 0] + offsets[:, None] * bins.filled - bins.means
        if instrument.scale is None:  # The signal itself is the derivative by the log of the scale.
            slopes, known = np.roll(columns, -1, axis=-1), linalg.block_diag(known, 0.1)
        else:
            slopes = columns[..., 1:]
        model = noise.NoiseModel(
            values=misses[sampled],
            jacobian=slopes[sampled],
            known=known,
            fixed=(of_filaments + in_bins / n_simulated)[sampled],
            white=self.diagonal(bins.noise, empty=0)[sampled],
            drifts=self._unit_drifts,
            has_offsets=bins.filled[sampled].astype(float) if instrument.offset is None else None,
        )

        local = self._local_scatter(
            comparison.fitted(signal, self.traces[sampled]), of_one_filament
        )
        n_points = sum(trace.time.size for trace in self.traces[sampled])
        within = local._replace(freedom=local.freedom * (1 - bins.filled[sampled].sum() / n_points))
        size = max(np.ptp(bins.means[bins.filled]), abs(bins.means).max() / 100, 1e-12)
        # The noise is never taken as less than the stated errors, or than the data's fourth digit.
        least = 1.0 if self.use_errors else max((size / 1e4) ** 2, local.variance / 10)
        most = 10 * np.max(misses[bins.filled] ** 2 / bins.noise[bins.filled]) + local.variance
        return Noise(
            model,
            local,
            within,
            (least, most),
            of_one_filament,
            of_filaments,
            in_bins / n_simulated,
        )

    @functools.cached_property
    def _by_stated_errors(self) -> Comparison:
        return Comparison(self.instrument, self.bins, self.diagonal(self.bins.noise, empty=1))

    def weighted(self, situation: Situation) -> "CurveBlock":
        estimate = self.noise_around(situation, self._by_stated_errors)
        # In a single curve, slow noise cannot be told from a misfit that the fit should mend.
        white, drift, _ = estimate.likeliest(drifts=len(self.traces) >= ENOUGH_FOR_SCATTER)
        # With precise data, what the simulation gets wrong should not steer the fit.
        covariance = estimate.of_filaments + estimate.of_simulation
        covariance = covariance + white * self.diagonal(self.bins.noise, empty=0)
        covariance = covariance + self.drift_covariance(drift)
        return CurveBlock(self, Comparison(self.instrument, self.bins, covariance), estimate, white)


@dataclass(frozen=True)
class CurveBlock:
    evidence: CurveEvidence
    comparison: Comparison
    noise: Noise
    white: float
    """The variance of a point, or a factor on the squares of the stated errors."""

    def residuals(self, x: Array, prediction: Prediction) -> Residuals:
        return self.comparison.residuals(x, prediction)

    @property
    def point_variance(self) -> float:
        """The instrument's noise at a typical point, as far as neighbouring points show it."""
        errors = self.evidence.traces[0].errors if self.evidence.use_errors else None
        return self.noise.local.variance * (1 if errors is None else float(np.median(errors)) ** 2)

    def errors(self, outcome: Outcome) -> BlockErrors:
        residuals = outcome.residuals.reshape(self.evidence.bins.filled.shape)
        if len(residuals) >= ENOUGH_FOR_SCATTER:
            return self._errors_from_scatter(residuals, outcome)
        return self._errors_from_noise(residuals, outcome)

    def _smooth_shapes(self) -> Array:
        """Return hat functions of time that all traces of a concentration share, weighted."""
        grid, bins = self.evidence.instrument.grid, self.evidence.bins
        ranks = np.linspace(0, 1, _SMOOTH_SHAPES) ** 1.5
        knots = np.interp(ranks, np.linspace(0, 1, grid.size), grid)
        hats = np.array([np.interp(grid, knots, row) for row in np.eye(knots.size)]).T
        of_level = np.eye(bins.levels.max() + 1)[bins.levels][:, None, :, None]
        shapes = of_level * (self.comparison.operator @ hats)[:, :, None]
        shapes = self.comparison.without_offsets(shapes.reshape(*bins.filled.shape, -1))
        return shapes.reshape(bins.filled.size, -1)

    def _errors_from_scatter(self, residuals: Array, outcome: Outcome) -> BlockErrors:
        misfit = clusters.misfit_of_the_mean(residuals, outcome.unabsorbed(self._smooth_shapes()))
        # The errors are scaled up until the misfit would be usual, by the Birge ratio.
        widening = misfit.chi_square / misfit.freedom if misfit.is_poor else 1.0

        def covariance_along(flat: Array) -> list[Share]:
            directions = flat.reshape(*residuals.shape, -1)
            scatter = clusters.cluster_robust(residuals, directions)
            # An offset has absorbed all that its trace could have said of the error along it.
            visible = self.comparison.without_offsets(directions).reshape(flat.shape)
            floor = clusters.shortfall(_LEAST_SCATTER * visible.T @ visible, scatter.covariance)
            return [
                scatter._replace(covariance=widening * scatter.covariance),
                Share(floor + flat.T @ flat - visible.T @ visible),
            ]

        return BlockErrors(covariance_along, misfit)

    def _errors_from_noise(self, residuals: Array, outcome: Outcome) -> BlockErrors:
        """With few traces, the errors are the filaments' own, white noise and any slow drift."""
        evidence, whitener = self.evidence, self.comparison.whitener
        estimate = evidence.noise_around(outcome.situation, self.comparison)
        levels, instrument = estimate.likeliest(drifts=True), evidence.instrument
        n_linear = (instrument.scale is None) + len(residuals) * (instrument.offset is None)
        left_over = float(evidence.bins.filled.sum() - n_linear - outcome.leverage)
        freedom = max(left_over + estimate.within_bins.freedom, 1)
        is_as_stated = evidence.use_errors and levels.white < 1.05
        parts = [
            Share(estimate.of_filaments),
            Share(levels.white * estimate.model.white, math.inf if is_as_stated else freedom, True),
            Share(evidence.drift_covariance(levels.drift), min(levels.freedom, freedom)),
        ]
        weighted = [whitener @ part.covariance @ np.swapaxes(whitener, 1, 2) for part in parts]

        def covariance_along(flat: Array) -> list[Share]:
            directions = flat.reshape(*residuals.shape, -1)
            shares = [
                part._replace(covariance=flat.T @ (matrix @ directions).reshape(flat.shape))
                for part, matrix in zip(parts, weighted, strict=True)
            ]
            if len(residuals) == 1:
                return shares
            scatter = clusters.cluster_robust(residuals, directions)
            modelled = np.sum([share.covariance for share in shares], axis=0)
            excess = clusters.shortfall(scatter.covariance, modelled)
            return [*shares, scatter._replace(covariance=excess)]

        misfit = self._lack_of_fit(estimate, left_over) if left_over >= 0.5 else None
        return BlockErrors(covariance_along, misfit)

    def _lack_of_fit(self, estimate: Noise, left_over: float) -> Misfit:
        """Test against the error bars, or else against the scatter between neighbouring points."""
        if self.evidence.use_errors:
            chi_square = estimate.model.chi_square(1)
            return Misfit(chi_square, left_over, tails.chi_square_p(chi_square, left_over))
        chi_square = estimate.model.chi_square(max(estimate.local.variance, estimate.bounds[0]))
        # Neighbouring differences overlap, so they have half as many degrees of freedom as points.
        known = max(sum(max(trace.time.size - 2, 0) for trace in self.evidence.traces) / 2, 1)
        return Misfit(chi_square, left_over, tails.f_p(chi_square / left_over, left_over, known))
