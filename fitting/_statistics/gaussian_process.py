"""Gaussian-process regression on the runs around one point.

The runs' means are split into principal components. These share one kernel, but each has its own
amplitude, so a component that holds only Monte Carlo noise is smoothed to a constant. With kernel
matrix K, amplitude a and the runs' noise variances D, the prediction at x is the standard
a k(x)' (a K + D)^-1 y, and its variance a k(x, x) - a² k(x)' (a K + D)^-1 k(x).

Distances are in steps. Each component is measured in the SD that one sample has along it.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fitting._statistics.least_squares import Array
from fitting._statistics.sources import Run

USUAL_LENGTH_SCALE = 8.0
"""For a rate that is a factor of 7."""
_LENGTH_SCALE_SPREAD = 0.6
"""The prior SD of a length scale's logarithm, which settles it while there are few runs."""
_LENGTH_SCALE_RANGE = 2.5, 40.0
"""A shorter one would follow the noise, and a longer one is a straight line within a patch."""
_AMPLITUDES = np.geomspace(1e-6, 1e9, 31)
"""The candidates for a component's variance."""
_CLEAR_SIGNAL = 20
"""The length scales are chosen for the components that vary by this many times their noise.

Principal components pick out whatever noise happens to be large, which would pass for roughness.
"""
_MOST_COMPONENTS = 24
"""Smooth curves need far fewer. The rest hold only noise."""
_PRIOR_SAMPLES = 8
"""A run's noise ratio is drawn toward 1 as if by so many samples."""
_LEAST_NOISE_RATIO = 0.25
"""A run's samples count as scattering at least this share as much as those at the centre."""


def _kernel(one: Array, other: Array) -> Array:
    """Return a squared exponential plus a linear trend, between rows in length scales."""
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
        prior = (np.log(candidate / USUAL_LENGTH_SCALE) / _LENGTH_SCALE_SPREAD) ** 2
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
class GaussianProcess:
    """Its positions are in steps, along the coordinates that the simulation depends on."""

    centre: Array
    length_scales: Array
    sites: Array
    """Where the runs lie, from the centre and in length scales."""
    noise_ratios: Array
    """The variance of each run's samples, over that at the centre."""
    spectrum: _Spectrum
    amplitudes: Array
    loadings: Array
    """What one unit of each component adds to the predictions, over (value, component)."""
    level: Array
    coefficients: Array
    """From the kernel at a point to the components there."""

    def _sites_of(self, positions: Array) -> Array:
        return (positions - self.centre) / self.length_scales

    def predict(self, position: Array) -> Array:
        """Return the values in the first column, and their slopes in the others."""
        site = self._sites_of(position)
        offsets = self.sites - site
        bumps = np.exp(-np.einsum("rd,rd->r", offsets, offsets) / 2)
        kernel = np.empty((bumps.size, site.size + 1))
        kernel[:, 0] = bumps + 1 + self.sites @ site
        kernel[:, 1:] = (bumps[:, None] * offsets + self.sites) / self.length_scales
        columns = self.loadings @ (self.coefficients @ kernel)
        columns[:, 0] += self.level
        return columns

    @functools.cached_property
    def _gains(self) -> Array:
        return self.amplitudes**2 / (1 + np.outer(self.spectrum.eigenvalues, self.amplitudes))

    def variances(self, positions: Array) -> Array:
        """Return how unsure the components are, over (position, component)."""
        sites = self._sites_of(positions)
        projected = _kernel(sites, self.sites) @ self.spectrum.basis
        prior = np.outer(2 + (sites**2).sum(axis=1), self.amplitudes)
        return np.maximum(prior - projected**2 @ self._gains, 0)

    def variances_of_change(self, one: Array, other: Array) -> Array:
        """Return how unsure each component's difference between two positions is."""
        sites, signs = self._sites_of(np.array([one, other])), np.array([1, -1])
        projected = signs @ _kernel(sites, self.sites) @ self.spectrum.basis
        prior = signs @ _kernel(sites, sites) @ signs * self.amplitudes
        return np.maximum(prior - projected**2 @ self._gains, 0)

    def covariance(self, positions: Array, component: int) -> Array:
        sites, amplitude = self._sites_of(positions), self.amplitudes[component]
        gains = amplitude / np.sqrt(1 + amplitude * self.spectrum.eigenvalues)
        explained = _kernel(sites, self.sites) @ (self.spectrum.basis * gains)
        return np.asarray(amplitude * _kernel(sites, sites) - explained @ explained.T)

    def noise_ratios_at(self, positions: Array) -> Array:
        return self.noise_ratios[cdist(self._sites_of(positions), self.sites).argmin(axis=1)]


def regress(
    runs: Sequence[Run], positions: Array, centre: Array, deviations: Array, length_scales: Array
) -> GaussianProcess:
    """Fit the runs, which lie at these positions.

    `deviations` are those of samples near the centre, and `length_scales` a first guess.
    """
    # Values are measured in the SD of one sample. The floor is for values that hardly scatter.
    variances = np.mean(deviations**2, axis=0)
    units = np.sqrt(variances + 0.05 * np.median(variances) + 1e-4 * variances.mean() + 1e-30)
    means = np.array([run.means for run in runs]) / units
    totals = np.array([run.variances for run in runs]) @ units**-2
    counts, ratios = (
        np.array([len(run.deviations) for run in runs]),
        totals / max(variances @ units**-2, 1e-6),
    )
    # A ratio from only a few samples is drawn toward 1.
    noise_ratios = np.maximum(
        (counts * ratios + _PRIOR_SAMPLES) / (counts + _PRIOR_SAMPLES), _LEAST_NOISE_RATIO
    )
    noise = noise_ratios / [run.size for run in runs]

    level = np.average(means, axis=0, weights=1 / noise)
    directions = _principal_directions((means - level) / np.sqrt(noise[:, None]))
    scatter = np.sqrt(np.mean((deviations @ (directions / units[:, None])) ** 2, axis=0) + 1e-3)
    components = (means - level) @ directions / scatter

    length_scales = _likelier_length_scales(positions - centre, noise, components, length_scales)
    sites = (positions - centre) / length_scales
    spectrum = _Spectrum.of(sites, noise)
    amplitudes = _AMPLITUDES[spectrum.deviances(components).argmin(axis=0)]
    # A few runs that happen to agree must not pass for proof that nothing varies.
    amplitudes[0] = max(amplitudes[0], 1.0)
    gains = amplitudes / (1 + np.outer(spectrum.eigenvalues, amplitudes))
    return GaussianProcess(
        centre=centre,
        length_scales=length_scales,
        sites=sites,
        noise_ratios=noise_ratios,
        spectrum=spectrum,
        amplitudes=amplitudes,
        loadings=units[:, None] * directions * scatter,
        level=level * units,
        coefficients=(spectrum.basis @ (gains * (spectrum.basis.T @ components))).T.copy(),
    )


def _principal_directions(rows: Array) -> Array:
    """Return them as columns, largest first. The Gram matrix is far cheaper than an SVD."""
    if len(rows) >= rows.shape[1]:
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :_MOST_COMPONENTS]
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :_MOST_COMPONENTS]
    return np.linalg.qr(rows.T @ vectors)[0]
