"""Laying a signal over binned traces: measured = scale × signal + offset.

A free scale and each trace's free offset enter linearly, so they are solved for at every point and
are no coordinates of the search.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fitting._conditions import PYRENE_NAMES, conditions_of
from fitting._curves import noise
from fitting._curves.binning import Bins, Trace, binned, interpolation
from fitting._curves.instrument import Instrument
from fitting._curves.noise import AroundFit, Scatter, Weighing
from fitting._kinds import Link
from fitting._statistics.blocks import Block, EstimatedPart
from fitting._statistics.emulator import Emulator
from fitting._statistics.problem import FitSoFar
from fitting._statistics.sources import Prediction
from fitting._statistics.variances import likeliest_sizes

_ROUGH_DISCREPANCY = 0.05
"""Before there is any fit, this share of the range stands for all errors but the instrument's."""
NoiseAround = tuple[list[AroundFit], Scatter]
"""The fit at each concentration, and the instrument's independent noise."""


@dataclass(frozen=True)
class Comparison:
    traces: Sequence[Trace]
    instrument: Instrument
    averaged: float
    """The number of filaments behind each trace."""
    offset: float | None
    """None if each trace has a free one."""
    discrepancy: float
    """The size of a smooth misfit that is to be expected, as a share of the data's range."""

    @functools.cached_property
    def by_level(self) -> dict[int, list[Trace]]:
        levels = sorted({trace.level for trace in self.traces})
        return {level: [t for t in self.traces if t.level == level] for level in levels}

    @functools.cached_property
    def bins(self) -> dict[int, Bins]:
        """A filament's own randomness leaves fewer bins worth having than a bulk curve has."""
        most = 48 if self.averaged == math.inf else 24
        return {n: binned(part, self.instrument.grid, most) for n, part in self.by_level.items()}

    @functools.cached_property
    def range(self) -> float:
        ranges = [max(np.ptp(t.values), abs(t.values).max() / 100) for t in self.traces]
        return max(float(np.median(ranges)), 1e-12)

    def _white_noise(self, around: Sequence[AroundFit] | None) -> Scatter:
        if self.traces[0].errors is not None:
            return Scatter(1.0, math.inf)
        grid, parts = self.instrument.grid, []
        for trace in self.traces[:100]:
            signal, per_second = np.zeros(grid.size), np.zeros(grid.size)
            if around is not None:
                signal, _, covariance = around[trace.level]
                variances, lagged = np.diag(covariance), np.diag(covariance, 1)
                per_second[:-1] = (variances[1:] + variances[:-1] - 2 * lagged) / np.diff(grid)
            misses = trace.values - np.interp(trace.time, grid, signal)
            parts.append((trace.time, misses, per_second[interpolation(grid, trace.time)[0]]))
        variance, freedom = noise.local_scatter(parts)
        # The noise is never taken as less than the data's fourth digit.
        return Scatter(max(variance, (self.range / 1e4) ** 2), max(freedom, 1))

    @functools.cached_property
    def _rough_weighings(self) -> dict[int, Weighing]:
        return self.weighings(None, self._white_noise(None))

    def weighings(self, around: Sequence[AroundFit] | None, white: Scatter) -> dict[int, Weighing]:
        return {
            level: noise.weigh(bins, white, self.offset, None if around is None else around[level])
            for level, bins in self.bins.items()
        }

    def noise_around(self, link: Link, fit: FitSoFar) -> NoiseAround:
        emulator, x, rough = fit.predictors[link.source], fit.x[None], self.block(0, link, None)
        assert isinstance(emulator, Emulator)
        values, slopes = emulator.predict(x).part(link.span)
        is_free = [link.scope.varied[axis].is_free for axis in emulator.axes]
        slopes = slopes / [link.scope.varied[axis].unit for axis in emulator.axes]
        deviations = emulator.deviations[: 0 if self.averaged == math.inf else None, link.span]
        changes = np.hstack([slopes[0][:, is_free], deviations.T])
        signal = rough.signal(x, Prediction(values, changes[None]))
        columns = np.column_stack([signal.values[0], signal.slopes[0, :, : changes.shape[1]]])
        columns *= rough.scales(signal.values)
        around = []
        for of_level in np.split(columns, self.instrument.n_levels):
            mean, responses, filaments = np.split(of_level.T, [1, 1 + sum(is_free)])
            covariance = filaments.T @ filaments / max(len(filaments), 1) / self.averaged
            around.append(AroundFit(mean[0], list(responses), covariance))
        return around, self._white_noise(around)

    def point_variance(self, white: Scatter) -> float:
        """Return the instrument's noise at a typical point, in the file's unit."""
        return white.variance * float(np.median(self.traces[0].variances))

    def block(self, place: int, link: Link, found: NoiseAround | None) -> Block:
        """Without the noise that is `found` around a fit, the weights are rough."""
        grid, n_levels = self.instrument.grid, self.instrument.n_levels
        weighings, signals = self._rough_weighings, [grid] * n_levels
        if found is not None:
            around, white = found
            weighings, signals = self.weighings(around, white), [level.signal for level in around]
        parts = list(weighings.values())
        weights = np.vstack([np.kron(np.eye(n_levels)[n], w.weights) for n, w in weighings.items()])
        # The instrument's noise is estimated once for all concentrations, and the rest for each.
        of_instrument = linalg.block_diag(*(part.estimated[0].covariance for part in parts))
        estimated = [EstimatedPart(of_instrument, parts[0].estimated[0].freedom)]
        for part in (part for part in parts if len(part.estimated) > 1):
            alone = (other.estimated[-1].covariance * (other is part) for other in parts)
            estimated.append(part.estimated[-1]._replace(covariance=linalg.block_diag(*alone)))
        correlations = (noise.misfit_correlations(grid, signal) for signal in signals)
        smooth, rough = (linalg.block_diag(*kind) for kind in zip(*correlations, strict=True))
        scope = link.scope.only((*conditions_of("curve"), *PYRENE_NAMES))
        block = Block(
            owner=place,
            signal=functools.partial(self.instrument.signal, scope),
            weights=weights,
            target=np.concatenate([part.target for part in parts]),
            source=link.source,
            span=link.span,
            own_axes=list(scope.varied),
            estimated=estimated,
            likely_misfits=[smooth, rough],
            has_free_scale="scale" not in {*scope.constants, *scope.axes},
            kind=self.instrument.kind(scope, link.span),
        )
        size = self.range * (_ROUGH_DISCREPANCY if found is None else self.discrepancy)
        block = block.with_errors(size**2 * weights @ smooth @ weights.T)
        if found is None or not size:
            return block
        # A rough misfit would cost a clean curve much, so it gets only the size that it shows.
        signal, shape = np.concatenate(signals)[None], block.weights @ rough @ block.weights.T
        misses = block.scales(signal) * signal @ block.weights.T - block.target
        (variance,) = likeliest_sizes(misses, np.eye(misses.size)[None], [shape[None]])
        return block.with_errors(min(variance, size**2) * shape)
