"""A smooth stand-in for a noisy simulator, by Gaussian-process regression on all its runs.

The runs' means are split into principal components. These share one kernel, but each has its own
amplitude, so a component that holds only Monte Carlo noise is smoothed to a constant. The formulas
are the standard ones for a Gaussian process: with kernel matrix K, amplitude a and the runs' noise
variances D, the prediction at x is a k(x)' (a K + D)^-1 y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fitting._statistics.least_squares import Array
from fitting._statistics.sources import Prediction, PredictionError, Run

_USUAL_LENGTH_SCALE = 6.0
"""In steps, as are all distances here. For a rate that is a factor of 4.5."""
_LENGTH_SCALE_SPREAD = 0.6
"""The prior SD of a length scale's logarithm, which settles it while there are few runs."""
_AMPLITUDES = np.geomspace(1e-6, 1e9, 31)
"""The candidates for a component's variance, as multiples of that of one sample."""
_CLEAR_SIGNAL = 20
"""The length scales are chosen for the components that vary by this many times their noise.

Principal components pick out whatever noise happens to be large, which would pass for roughness.
"""
_LENGTH_SCALE_RANGE = 5.0, 15.0
_FAR_RUN_SLACK = 0.01
"""A run need be matched only to this share of its distance from the best fit's predictions.

Otherwise the runs of a poor start would force their roughness on the region that matters.
"""
_ENOUGH_DEVIATIONS = 1536
"""So many samples give a covariance whose inverse is good to a few per cent."""
_NEARBY = 2.5
"""Runs that are farther away than this may scatter differently."""


def _kernel(one: Array, other: Array) -> Array:
    """A squared exponential plus a linear trend, between rows that are in length scales."""
    return np.exp(-cdist(one, other, "sqeuclidean") / 2) + 1 + one @ other.T


class _Spectrum(NamedTuple):
    """The eigenvectors of the kernel matrix, after each run is divided by its noise."""

    eigenvalues: Array
    basis: Array
    """Over (run, eigenvector), divided by each run's noise once more, ready to apply to data."""

    @classmethod
    def of(cls, sites: Array, noise: Array) -> "_Spectrum":
        weights = noise**-0.5
        eigenvalues, vectors = np.linalg.eigh(_kernel(sites, sites) * np.outer(weights, weights))
        return cls(np.maximum(eigenvalues, 0), weights[:, None] * vectors)

    def deviances(self, components: Array) -> Array:
        """Return minus twice the log likelihood, over (amplitude, component)."""
        variances = 1 + np.outer(_AMPLITUDES, self.eigenvalues)
        squares = (self.basis.T @ components) ** 2
        return np.log(variances).sum(axis=1, keepdims=True) + (1 / variances) @ squares


def _likelier_length_scales(
    offsets: Array, noise: Array, components: Array, length_scales: Array
) -> Array:
    """Try each length scale longer and shorter, once. The next round goes on from there."""

    clear = components[:, np.mean(components**2 / noise[:, None], axis=0) > _CLEAR_SIGNAL]

    def deviance(candidate: Array) -> float:
        spectrum = _Spectrum.of(offsets / candidate, noise)
        prior = (np.log(candidate / _USUAL_LENGTH_SCALE) / _LENGTH_SCALE_SPREAD) ** 2
        return float(spectrum.deviances(clear).min(axis=0).sum() + prior.sum())

    lowest = deviance(length_scales)
    for axis in range(length_scales.size):
        for factor in (1.5, 1 / 1.5):
            candidate = length_scales.copy()
            candidate[axis] = np.clip(factor * candidate[axis], *_LENGTH_SCALE_RANGE)
            if (candidate_deviance := deviance(candidate)) < lowest:
                length_scales, lowest = candidate, candidate_deviance
                break
    return length_scales


@dataclass(frozen=True)
class Emulator:
    """Predictions over the coordinates in `axes`, which are all that the simulation depends on."""

    axes: list[int]
    steps: Array
    origin: Array
    length_scales: Array
    runs: list[Run]
    sites: Array
    """Where the runs lie, as `_site` gives it."""
    failed_sites: Array
    """Where runs were impossible. There is no prediction where one of these is the nearest."""
    sample_variances: Array
    """Of one sample of each run, as a multiple of that near the best fit."""
    level: Array
    coefficients: Array
    amplitude: float
    """Of the component that varies the most, and so is the least sure between the runs."""
    explained: Array
    """Applied to the kernel at a point, this gives what the runs explain of that component."""

    def _site(self, x: Array) -> Array:
        return (x[..., self.axes] - self.origin) / (self.steps * self.length_scales)

    def predict(self, x: Array) -> Prediction:
        site = self._site(x)
        offsets = self.sites - site
        squares = (offsets**2).sum(axis=1)
        bumps = np.exp(-squares / 2)
        kernel = np.column_stack(
            [bumps + 1 + self.sites @ site, bumps[:, None] * offsets + self.sites]
        )
        columns = self.coefficients @ kernel
        values = self.level + columns[:, 0]
        if ((self.failed_sites - site) ** 2).sum(axis=1).min(initial=np.inf) < squares.min():
            values = values * np.nan
        return Prediction(values, columns[:, 1:] / (self.steps * self.length_scales))

    def covariance(self, points: Array) -> Array:
        """Of the predictions at these rows, as a multiple of the variance of one sample."""
        sites = self._site(points)
        explained = _kernel(sites, self.sites) @ self.explained
        return self.amplitude * _kernel(sites, sites) - explained @ explained.T

    def distances(self, points: Array) -> Array:
        """Return the distance in steps from each of these rows to each run."""
        return cdist(self._site(points) * self.length_scales, self.sites * self.length_scales)

    def error_near(self, x: Array) -> PredictionError:
        deviations = _nearby_deviations(self.runs, self.distances(x[None])[0])
        total_size = sum(run.size for run in self.runs)
        variance = max(float(self.covariance(x[None])[0, 0]), 1 / total_size)
        return PredictionError(deviations, max(1 / variance, 1))


def _nearby_deviations(runs: Sequence[Run], distances: Array) -> Array:
    chosen, count = [], 0
    for index in np.argsort(distances, kind="stable"):
        if count >= _ENOUGH_DEVIATIONS or distances[index] > distances.min() + _NEARBY:
            break
        chosen.append(runs[index].deviations)
        count += len(chosen[-1])
    return np.vstack(chosen)


def emulate(
    runs: Sequence[Run], axes: list[int], steps: Array, best: Array, earlier: Emulator | None
) -> Emulator:
    """Fit an emulator to the runs, of which at least one must have succeeded.

    Args:
        runs: All that the simulator has given for this source.
        axes: The coordinates that they depend on.
        steps: For every coordinate, the distance over which predictions are close to linear.
        best: The best fit so far, near which the emulator has to be precise.
        earlier: The emulator of the round before, whose length scales start the search for these.
    """
    origin, steps = best[axes], steps[axes]
    succeeded = np.array([np.isfinite(run.means).all() for run in runs])
    all_offsets = (np.array([run.x[axes] for run in runs]) - origin) / steps
    runs, offsets = [runs[i] for i in np.flatnonzero(succeeded)], all_offsets[succeeded]
    distances = np.linalg.norm(offsets, axis=1)

    # Values are measured in the SD of one sample. The floor is for values that hardly scatter.
    deviations = _nearby_deviations(runs, distances)
    variances = np.mean(deviations**2, axis=0)
    units = np.sqrt(variances + 0.05 * np.median(variances) + 1e-4 * variances.mean() + 1e-30)
    means = np.array([run.means for run in runs]) / units
    totals = np.array([np.mean(run.deviations**2, axis=0) @ units**-2 for run in runs])
    sample_variances = np.maximum(totals / max(variances @ units**-2, 1e-6), 0.25)
    remoteness = np.mean((means - means[distances.argmin()]) ** 2, axis=1)
    noise = sample_variances / [run.size for run in runs] + _FAR_RUN_SLACK**2 * remoteness

    level = np.average(means, axis=0, weights=1 / noise)
    directions = np.linalg.svd((means - level) / np.sqrt(noise[:, None]), full_matrices=False)[2]
    scatter = np.sqrt(np.mean((deviations / units @ directions.T) ** 2, axis=0) + 1e-3)
    components = (means - level) @ directions.T / scatter

    usual = np.full(len(axes), _USUAL_LENGTH_SCALE)
    length_scales = _likelier_length_scales(
        offsets, noise, components, usual if earlier is None else earlier.length_scales
    )
    spectrum = _Spectrum.of(offsets / length_scales, noise)
    amplitudes = _AMPLITUDES[spectrum.deviances(components).argmin(axis=0)]
    gains = amplitudes / (1 + np.outer(spectrum.eigenvalues, amplitudes))
    weights = spectrum.basis @ (gains * (spectrum.basis.T @ components))
    # A few runs that happen to agree must not pass for proof that nothing varies.
    amplitude = max(float(amplitudes.max()), 1.0)
    return Emulator(
        axes=axes,
        steps=steps,
        origin=origin,
        length_scales=length_scales,
        runs=runs,
        sites=offsets / length_scales,
        failed_sites=all_offsets[~succeeded] / length_scales,
        sample_variances=sample_variances,
        level=level * units,
        coefficients=np.ascontiguousarray(((weights * scatter) @ directions * units).T),
        amplitude=amplitude,
        explained=spectrum.basis * amplitude / np.sqrt(1 + amplitude * spectrum.eigenvalues),
    )
