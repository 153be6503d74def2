"""The traces of one file as a block: their errors, their pauses and their misfit."""

import functools
import math

import numpy as np
from scipy import linalg, stats

from fitting._evidence import between, noise
from fitting._evidence.binning import Trace, interpolation
from fitting._evidence.comparison import Comparison
from fitting._evidence.pauses import Expectation, find_pauses
from fitting._solving.blocks import Misfit, Share
from fitting._solving.optimize import Point, Vector

ENOUGH_FOR_SCATTER = 8
"""Traces from which the scatter between them is trusted."""
POOR_FIT = 0.002
_SAMPLED_TRACES = 24
_LEAST_SCATTER = 0.4
"""As a share of the model's variance. Less is more likely luck, or copied traces."""


class CurveBlock(Comparison):
    stalls_too_much = False

    def _local_scatter(self, signal: Vector) -> noise.Scatter:
        own = self.spread / self.instrument.averaged
        variance = np.diagonal(own, axis1=1, axis2=2)
        steps = variance[:, 1:] + variance[:, :-1] - 2 * np.diagonal(own, 1, axis1=1, axis2=2)
        rates = np.pad(steps / np.diff(self.grid), [(0, 0), (0, 1)])
        return noise.local_scatter(
            (
                trace.time,
                trace.values - fitted,
                trace.errors**2 if trace.errors is not None and self.use_errors else 0 * fitted + 1,
                rates[trace.level][interpolation(self.grid, trace.time)[0]],
            )
            for trace, fitted in zip(
                self.traces, self.fitted(signal, _SAMPLED_TRACES), strict=False
            )
        )

    def reweigh(self, x: Vector, known: Vector) -> None:
        signal, simulated, bins = self.signal(x, *self.predict(x)), self.predict.near(x), self.bins
        if not np.isfinite(signal).all():
            return
        (scale, offsets), moved = self.linear_terms(signal), self._moved(x)
        self.spread = moved @ simulated.spread[self.request] @ moved.T
        self.spread *= (scale / self.instrument.factor) ** 2
        self._simulated = simulated.size
        single = self._through(bins.operator, self.spread) @ np.swapaxes(bins.operator, 1, 2)
        columns = self._through(bins.operator, signal)
        misses = scale * columns[..., 0] + offsets[:, None] * bins.filled - bins.means
        slopes = np.dstack(
            [
                scale * columns[..., 1:],
                *[scale * columns[..., :1]] * (self.instrument.scale is None),
            ]
        )
        self.scatter, some = self._local_scatter(signal), slice(_SAMPLED_TRACES)

        times, ones = bins.operator @ self.grid, bins.filled[..., None] & bins.filled[:, None]
        lags = abs(times[some, :, None] - times[some, None]) / max(np.ptp(self.grid), 1e-9)
        typical = np.median(bins.noise[bins.filled])
        white = self._diagonal(bins.noise) * ones
        self._own = single / self.instrument.averaged + self._diagonal(0 * bins.noise)
        self._residuals = noise.Residuals(
            misses[some],
            slopes[some],
            linalg.block_diag(known, *[0.1] * (self.instrument.scale is None)),
            (self._own + single / simulated.size)[some],
            white[some],
            [typical * np.exp(-lags / memory) * ones[some] for memory in noise.MEMORIES],
            bins.filled[some].astype(float) if self.instrument.offset is None else None,
        )
        points = sum(trace.time.size for trace in self.traces[some])
        within = self.scatter._replace(
            freedom=self.scatter.freedom * (1 - bins.filled[some].sum() / points)
        )
        size = max(np.ptp(bins.means[bins.filled]), abs(bins.means).max() / 100, 1e-12)
        least = 1.0 if self.use_errors else max((size / 1e4) ** 2, self.scatter.variance / 10)
        most = (
            10 * float(np.max(misses[bins.filled] ** 2 / bins.noise[bins.filled]))
            + self.scatter.variance
        )
        self._likeliest = functools.cache(
            functools.partial(noise.likeliest, self._residuals, within, (least, most))
        )
        self.white = self._likeliest(drifts=False).white
        self._freedom = max(
            bins.filled[some].sum()
            + within.freedom
            - slopes.shape[2]
            - (self.instrument.offset is None),
            1,
        )
        # With precise data, what the simulation gets wrong should not steer the fit.
        self._weigh(self._own + single / simulated.size + self.white * white)
        residuals, jacobian = self.whiten(x, *self.predict(x))
        self._scores, self._widening = residuals.reshape(self._ones.shape), 1.0
        if len(self.traces) >= ENOUGH_FOR_SCATTER:
            misfit = self._shared_misfit(Point(x, 0, residuals, jacobian))
            self._widening = misfit.chi_square / misfit.freedom if misfit.p < POOR_FIT else 1.0

    @property
    def pixel_variance(self) -> float:
        """Of a typical point."""
        errors = self.traces[0].errors if self.use_errors else None
        return self.scatter.variance * (1 if errors is None else float(np.median(errors)) ** 2)

    def own_variance(self, trace: Trace) -> Vector:
        """What the filaments' own randomness gives each point."""
        variances = np.diag(self.spread[trace.level]) / self.instrument.averaged
        return np.interp(trace.time, self.grid, variances)

    def _simulation_share(self, directions: Vector) -> Vector:
        """All traces are compared with the same simulation."""
        at_records = np.swapaxes(self._operator, 1, 2) @ directions
        totals = [at_records[self.bins.levels == i].sum(0) for i in range(len(self.spread))]
        shares = (total.T @ own @ total for total, own in zip(totals, self.spread, strict=True))
        return np.sum(list(shares), axis=0) / self._simulated

    def variance(self, directions: Vector) -> list[Share]:
        flat, directions = directions, directions.reshape(*self._ones.shape, -1)
        simulation, assumed = Share(self._simulation_share(directions)), flat.T @ flat
        scatter = (
            between.scatter(self._scores, directions)
            if len(self.traces) > 1
            else Share(0 * assumed)
        )
        if len(self.traces) >= ENOUGH_FOR_SCATTER:
            # An offset has absorbed all that a trace could have said of its error.
            rest = self._without_offsets(directions).reshape(flat.shape)
            floor = between.excess(_LEAST_SCATTER * rest.T @ rest, scatter.covariance)
            own = scatter._replace(covariance=scatter.covariance * self._widening)
            return [simulation, own, Share(floor + assumed - rest.T @ rest)]
        raw = np.swapaxes(self._whitener, 1, 2) @ directions
        levels = self._likeliest(drifts=True)
        own, white, drift = (
            (np.swapaxes(raw, 1, 2) @ part @ raw).sum(0)
            for part in (self._own, self._residuals.white, levels.drift + 0 * self._own)
        )
        is_stated = self.use_errors and levels.white < 1.05
        shares = [
            Share(own),
            Share(levels.white * white, math.inf if is_stated else self._freedom, sets_weight=True),
            Share(drift, min(levels.freedom, self._freedom)),
        ]
        excess = between.excess(
            scatter.covariance, np.sum([share.covariance for share in shares], 0)
        )
        return [simulation, *shares, scatter._replace(covariance=excess)]

    def screen(self, x: Vector) -> bool:
        if not self.instrument.finds_pauses:
            return False
        signal = self.signal(x, *self.predict(x))
        mean = self.linear_terms(signal)[0] * signal[..., 0]
        expected = Expectation(self.grid, mean, self.spread, self.pixel_variance)
        found = find_pauses(self.all_traces, expected)
        before = self.pauses
        lost = sum((self.all_traces[p.trace].time >= p.cut).sum() for p in found)
        self.stalls_too_much = lost > 0.75 * sum(trace.time.size for trace in self.all_traces)
        self.pauses = [] if self.stalls_too_much else found
        if [p.trace for p in before] == [p.trace for p in self.pauses]:
            self.pauses = before
            return False
        self.rebin()
        return True

    def _shared_misfit(self, point: Point) -> Misfit:
        """Of the mean trace, along a few smooth shapes that the fit could not absorb."""
        knots = np.interp(np.linspace(0, 1, 9) ** 1.5, np.linspace(0, 1, self.grid.size), self.grid)
        hats = np.array([np.interp(self.grid, knots, row) for row in np.eye(knots.size)]).T
        levels = np.eye(len(self.spread))[self.bins.levels][:, None, :, None]
        shapes = (levels * (self._operator @ hats)[:, :, None]).reshape(*self._ones.shape, -1)
        shapes = self._without_offsets(shapes).reshape(point.residuals.size, -1)
        return between.shared_misfit(point, shapes, self._scores, self._simulation_share)

    def chi_square(self, white: float) -> float:
        """With this variance of the instrument, in the units of `Scatter`."""
        own = self._residuals
        solved = np.linalg.solve(
            np.linalg.cholesky(own.fixed + white * own.white), own.values[..., None]
        )
        return float((solved**2).sum())

    def left_over(self, leverage: float) -> float:
        linear = (self.instrument.scale is None) + len(self.traces) * (
            self.instrument.offset is None
        )
        return float(self.bins.filled.sum() - linear - leverage)

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        self.leverage = leverage
        if len(self.traces) >= ENOUGH_FOR_SCATTER:
            return self._shared_misfit(point)
        if not self.use_errors or self.left_over(leverage) < 0.5:
            return None
        chi_square, freedom = self.chi_square(1), self.left_over(leverage)
        return Misfit(chi_square, freedom, float(stats.chi2.sf(chi_square, freedom)))
