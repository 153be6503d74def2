"""The traces of one file as a block: measured = scale × signal + offset."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from fitting._evidence import between, noise
from fitting._evidence.binning import Trace, binned, interpolation
from fitting._evidence.pauses import Expectation, Pause, find_pauses
from fitting._solving.blocks import Block, Misfit, Share
from fitting._solving.optimize import Point, Vector
from fitting._solving.surface import Surface

ENOUGH_FOR_SCATTER = 8
"""Traces from which the scatter between them is trusted."""
POOR_FIT = 0.002
_SAMPLED_TRACES = 24
_LEAST_SCATTER = 0.4
"""As a share of the model's variance. Less is more likely luck, or copied traces."""


class Instrument(NamedTuple):
    """How the file's numbers follow from the simulated signal."""

    factor: float
    """Simulated units per unit of the file."""
    scale: float | None
    offset: float | None
    """None if free."""
    averaged: float
    """Filaments per trace."""
    finds_pauses: bool


class Clock(NamedTuple):
    """A free start time. The simulation's records are then moved along under the traces."""

    axis: int
    seconds: float
    """Per unit of the coordinate."""
    records: Vector
    """On the traces' own clock, at a coordinate of zero."""


class CurveBlock(Block):
    predict: Surface

    def __init__(
        self,
        traces: Sequence[Trace],
        grid: Vector,
        instrument: Instrument,
        clock: Clock | None,
        surface: Surface,
        place: tuple[slice, int],
    ) -> None:
        self.all_traces, self.grid, self.instrument, self.clock = traces, grid, instrument, clock
        self.predict, (self._span, self.request) = surface, place
        self.pauses: list[Pause] = []
        self.stalls_too_much = False
        self.use_errors = traces[0].errors is not None
        self.rebin()

    def rebin(self) -> None:
        cuts = {pause.trace: pause.cut for pause in self.pauses}
        kept = (trace.before(cuts.get(i, math.inf)) for i, trace in enumerate(self.all_traces))
        self.traces = [trace for trace in kept if trace.time.size]
        most = 24 if self.instrument.averaged < math.inf else 48
        self.bins = binned(self.traces, self.grid, 64 if self.use_errors else most, self.use_errors)
        self._weigh(self._diagonal(self.bins.noise))

    def _diagonal(self, variances: Vector) -> Vector:
        return np.where(self.bins.filled, variances, 1)[..., None] * np.eye(variances.shape[1])

    def _weigh(self, covariance: Vector) -> None:
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._operator = self._whitener @ self.bins.operator
        self._ones = (self._whitener @ self.bins.filled[..., None].astype(float))[..., 0]
        self._data = (self._whitener @ self.bins.means[..., None])[..., 0]

    def _moved(self, x: Vector, by: float = 0) -> Vector:
        """From the simulation's records to the grid."""
        if self.clock is None:
            return np.eye(self.grid.size)
        shift = (x[self.clock.axis] + by) * self.clock.seconds
        before, share = interpolation(self.clock.records, self.grid + shift)
        unit = np.eye(self.clock.records.size)
        return unit[before] * (1 - share[:, None]) + unit[before + 1] * share[:, None]

    def signal(self, x: Vector, values: Vector, jacobian: Vector) -> Vector:
        """Over (concentration, record, column), where the Jacobian follows the mean."""
        own = np.column_stack([values[self._span], jacobian[self._span]]) / self.instrument.factor
        if self.clock is None:
            return own.reshape(-1, self.grid.size, own.shape[1])
        own = own.reshape(-1, self.clock.records.size, own.shape[1])
        moved = self._moved(x) @ own
        slope = (self._moved(x, 0.1) - self._moved(x, -0.1)) / 0.2
        moved[..., 1 + self.clock.axis] = own[..., 0] @ slope.T
        return moved

    def _through(self, operator: Vector, signal: Vector) -> Vector:
        return operator @ (signal[0] if len(signal) == 1 else signal[self.bins.levels])

    def _without_offsets(self, columns: Vector) -> Vector:
        if self.instrument.offset is not None:
            return columns
        ones = self._ones[..., None]
        return columns - ones * (ones * columns).sum(1, keepdims=True) / (ones**2).sum(1)[:, None]

    def linear_terms(self, signal: Vector) -> tuple[float, Vector]:
        """The scale and each trace's offset, by least squares if they are free."""
        shape, (_, scale, offset, *_) = (
            self._through(self._operator, signal[..., :1]),
            self.instrument,
        )
        data = (self._data - (offset or 0) * self._ones)[..., None]
        if scale is None:
            free = self._without_offsets(shape)
            scale = float((free * data).sum() / max((free**2).sum(), 1e-300))
        if offset is not None:
            return scale, np.full(len(self.traces), offset)
        left = (data - scale * shape)[..., 0]
        return scale, (left * self._ones).sum(1) / (self._ones**2).sum(1)

    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        signal = self.signal(x, values, jacobian)
        scale, offsets = self.linear_terms(signal)
        columns = self._through(self._operator, signal)
        residuals = scale * columns[..., 0] + offsets[:, None] * self._ones - self._data
        columns = self._without_offsets(columns).reshape(residuals.size, -1)
        shape, slopes = columns[:, 0], scale * columns[:, 1:]
        if self.instrument.scale is None:
            slopes = slopes - np.outer(shape, shape @ slopes) / (shape @ shape + 1e-300)
        return residuals.ravel(), slopes

    def linear_influence(self, x: Vector) -> dict[str, tuple[Vector, Vector]]:
        """How a free scale and the mean free offset follow from the data, and from `x`."""
        signal = self.signal(x, *self.predict(x))
        scale, columns = self.linear_terms(signal)[0], self._through(self._operator, signal)
        columns, found = columns.reshape(-1, 1 + x.size), dict[str, Vector]()
        if self.instrument.scale is None:
            shape = self._without_offsets(columns[:, :1].reshape(*self._ones.shape, 1)).ravel()
            found["scale"] = shape / (shape @ shape + 1e-300)
        if self.instrument.offset is None:
            mean = (self._ones / (self._ones**2).sum(1, keepdims=True)).ravel() / len(self.traces)
            found["offset"] = mean - (mean @ columns[:, 0]) * found.get("scale", 0)
        return {name: (own, -scale * own @ columns[:, 1:]) for name, own in found.items()}

    def fitted(self, signal: Vector, count: int | None = None) -> list[Vector]:
        """At the points of so many traces."""
        scale, offsets = self.linear_terms(signal)
        return [
            scale * np.interp(trace.time, self.grid, signal[trace.level, :, 0]) + offset
            for trace, offset in zip(self.traces[:count], offsets, strict=False)
        ]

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
            Share(levels.white * white, math.inf if is_stated else self._freedom),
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
