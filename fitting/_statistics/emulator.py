"""A smooth stand-in for a noisy simulator: Gaussian-process regression on all its runs.

The runs' means are split into principal components, each measured in the SD that one sample has
along it. They share one kernel, but each has its own amplitude, so a component that holds only
Monte Carlo noise is dropped. With kernel matrix K, amplitude a and the runs' noise variances D, the
prediction at x is a k(x)' (a K + D)^-1 y, and its variance a k(x, x) - a² k(x)' (a K + D)^-1 k(x).

Predictions mostly depend on a few combinations of the coordinates. So distances are taken in a
metric that stretches and turns them, which each round improves a little by maximum likelihood.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from fitting._statistics.sources import Floats, Prediction, Run, Simulation

_USUAL_LENGTH = 2.5
"""Of the kernel. Its prior allows a factor of 1.5 or so, which settles it while runs are few."""
_RUNS_FOR_METRIC = 100
"""The cost of a likelihood grows as the cube of this."""
_AMPLITUDES = np.geomspace(1e-6, 1e12, 37)
"""The candidates for a component's variance."""
_LEAST_EVIDENCE = 6
"""A component is kept if it lowers the deviance by this. Selected noise gains a little too."""
_SAMPLES_FOR_NOISE, _NEIGHBOURS = 64, 6
"""A run's noise is estimated from so many samples, which so many of the nearest runs may give."""
_MOST_COMPONENTS = 24
"""Of one group of values. Smooth curves need fewer."""
_ENOUGH_DEVIATIONS, _FEWEST_DEVIATIONS = 768, 24
"""The first give a covariance to a few per cent. The second are gathered from however far away."""


def _closeness(one: Floats, other: Floats) -> Floats:
    return np.asarray(1 / np.sqrt(1 + cdist(one, other, "sqeuclidean")))


def _kernel(one: Floats, other: Floats) -> Floats:
    """Return an inverse multiquadric plus a linear trend, between rows in the kernel's lengths."""
    return _closeness(one, other) + 1 + one @ other.T


class _Spectrum(NamedTuple):
    """The eigenvectors of the kernel matrix, after each run is divided by its noise."""

    eigenvalues: Floats
    basis: Floats
    """Over (run, eigenvector), divided by each run's noise once more, ready to apply to data."""

    @classmethod
    def of(cls, sites: Floats, noise: Floats) -> "_Spectrum":
        weights = noise**-0.5
        eigenvalues, vectors = np.linalg.eigh(_kernel(sites, sites) * np.outer(weights, weights))
        return cls(np.maximum(eigenvalues, 0), weights[:, None] * vectors)

    def deviances(self, components: Floats) -> Floats:
        """Return minus twice the log likelihood, over (amplitude, component)."""
        variances = 1 + np.outer(_AMPLITUDES, self.eigenvalues)
        squares = (self.basis.T @ components) ** 2
        return np.log(variances).sum(axis=1, keepdims=True) + (1 / variances) @ squares

    def surprises(self, components: Floats, amplitudes: Floats) -> Floats:
        """Return each run's mean squared error, in standard errors, if that run is left out."""
        inverses = 1 / (1 + np.outer(self.eigenvalues, amplitudes))
        pulls = self.basis @ (inverses * (self.basis.T @ components))
        return np.asarray((pulls**2 / (self.basis**2 @ inverses)).mean(axis=1))

    def excess_scatter(self, components: Floats) -> Floats:
        """Return how many times its stated SD each component scatters, or 1 if that is under three.

        To follow noise that was not stated would take an amplitude that leaves every prediction in
        doubt.
        """
        variances, n_runs = 1 + np.outer(_AMPLITUDES, self.eigenvalues), len(components)
        squares = (1 / variances) @ (self.basis.T @ components) ** 2 / n_runs
        factors = np.maximum(squares, 1)
        deviances = np.log(variances).mean(axis=1)[:, None] + np.log(factors) + squares / factors
        excess = np.sqrt(np.take_along_axis(factors, deviances.argmin(axis=0)[None], 0)[0])
        return np.where(excess < 3, 1, excess)


class Metric(NamedTuple):
    """All its numbers are 0 for the usual length in every direction."""

    stretches: Floats
    shears: Floats

    @classmethod
    def usual(cls, n_axes: int) -> "Metric":
        return cls(np.zeros(n_axes), np.zeros((n_axes, n_axes)))

    @property
    def matrix(self) -> Floats:
        factors = np.exp(self.stretches)[:, None] / _USUAL_LENGTH
        return np.asarray(factors * (np.eye(factors.size) + 0.3 * self.shears))


def _likelier_metric(metric: Metric, offsets: Floats, noise: Floats, components: Floats) -> Metric:
    """Take a few steps toward the metric that is the most likely. The next round goes on."""
    n_axes = metric.stretches.size

    def unpacked(numbers: Floats) -> Metric:
        return Metric(numbers[:n_axes], numbers[n_axes:].reshape(n_axes, n_axes))

    def deviance(numbers: Floats) -> tuple[float, Floats]:
        matrix = unpacked(numbers).matrix
        sites = offsets @ matrix
        spectrum = _Spectrum.of(sites, noise)
        deviances, basis = spectrum.deviances(components), spectrum.basis
        amplitudes = _AMPLITUDES[deviances.argmin(axis=0)]
        gains = amplitudes / (1 + np.outer(spectrum.eigenvalues, amplitudes))
        coefficients = basis @ (gains * (basis.T @ components))
        by_kernel = basis * gains.sum(axis=1) @ basis.T - coefficients / amplitudes @ coefficients.T
        pulls = by_kernel * _closeness(sites, sites) ** 3
        by_matrix = (
            2 * offsets.T @ ((by_kernel + pulls) @ sites - pulls.sum(axis=1)[:, None] * sites)
        )
        by_shears = 0.3 * np.exp(numbers[:n_axes, None]) / _USUAL_LENGTH * by_matrix
        slopes = np.append((by_matrix * matrix).sum(axis=1), by_shears) + 12 * numbers
        return (
            deviances.min(axis=0).sum() + 6 * numbers @ numbers
        ) / noise.size, slopes / noise.size

    start, bounds = np.append(*metric), optimize.Bounds(-3, 2)
    found = optimize.minimize(
        deviance, start, jac=True, bounds=bounds, options={"maxiter": 3, "maxfun": 4}
    )
    return unpacked(found.x)


def _inputs(straightened: Callable[[Floats], Prediction] | None, coordinates: Floats) -> Floats:
    return coordinates if straightened is None else straightened(coordinates).values


@dataclass(frozen=True)
class Emulator:
    """Predictions over the coordinates in `axes`, which are all that the simulation depends on."""

    axes: list[int]
    centre: Floats
    metric: Metric
    sites: Floats
    failed_sites: Floats
    """Where runs were impossible. There is no prediction where one of these is the nearest."""
    spectrum: _Spectrum
    amplitudes: Floats
    coefficients: Floats
    """From the kernel at a point to the components there, over (run, component)."""
    loadings: Floats
    """What one unit of each component adds to the predictions, over (value, component)."""
    level: Floats
    deviations: Floats
    """Those of the samples near the centre."""
    surprises: Floats
    """For each run, the squared error with which the others predict it, over the expected one."""
    straightened: Callable[[Floats], Prediction] | None
    """The source's. The `centre` and the `sites` are in the coordinates that this gives."""

    def _sites_of(self, points: Floats) -> Floats:
        return (_inputs(self.straightened, points[:, self.axes]) - self.centre) @ self.metric.matrix

    @functools.cached_property
    def _moments(self) -> Floats:
        """Each run's coefficients, and their products with its site, side by side."""
        with_ones = np.column_stack([np.ones(len(self.sites)), self.sites])
        return (self.coefficients[..., None] * with_ones[:, None]).reshape(len(self.sites), -1)

    @functools.cached_property
    def _rounded_loadings(self) -> Any:
        return np.where(abs(self.loadings) < 1e-20, 0, self.loadings).astype(np.float32)

    def _components(self, sites: Floats) -> Prediction:
        closeness, shape = _closeness(sites, self.sites), (self.amplitudes.size, -1)
        trend = self._moments.sum(axis=0).reshape(shape)
        values = closeness @ self.coefficients + trend[:, 0] + sites @ trend[:, 1:].T
        pulls = (closeness * closeness * closeness @ self._moments).reshape(len(sites), *shape)
        slopes = pulls[..., 1:] - pulls[..., :1] * sites[:, None] + trend[:, 1:]
        if self.failed_sites.size:
            to_failures = _closeness(sites, self.failed_sites).max(axis=1)
            values[to_failures > closeness.max(axis=1)] = np.nan
        return Prediction(values, slopes @ self.metric.matrix.T)

    def predict(self, points: Floats) -> Prediction:
        if self.straightened is None:
            values, slopes = self._components(self._sites_of(points))
        else:
            inputs, of_inputs = self.straightened(points[:, self.axes])
            values, slopes = self._components((inputs - self.centre) @ self.metric.matrix)
            slopes = slopes @ of_inputs
        # Slopes only point the way, and are most of the work, so single precision serves.
        slopes = self._rounded_loadings @ slopes.astype(np.float32)
        return Prediction(self.level + values @ self.loadings.T, slopes)

    def variances(self, points: Floats) -> Floats:
        """Return how unsure the components are, over (point, component)."""
        sites, (eigenvalues, basis) = self._sites_of(points), self.spectrum
        gains = self.amplitudes**2 / (1 + np.outer(eigenvalues, self.amplitudes))
        prior = np.outer(2 + (sites**2).sum(axis=1), self.amplitudes)
        variances = np.maximum(prior - (_kernel(sites, self.sites) @ basis) ** 2 @ gains, 0)
        # One kernel serves all regions. Where the runs keep surprising it, it errs by more.
        nearness = _closeness(sites, self.sites) ** 16 + 1e-300
        surprise = nearness @ self.surprises / nearness.sum(axis=1)
        return np.asarray(variances * np.maximum(surprise, 1)[:, None])

    def covariance(self, points: Floats, component: int) -> Floats:
        sites, amplitude = self._sites_of(points), self.amplitudes[component]
        gains = amplitude / np.sqrt(1 + amplitude * self.spectrum.eigenvalues)
        explained = _kernel(sites, self.sites) @ (self.spectrum.basis * gains)
        return np.asarray(amplitude * _kernel(sites, sites) - explained @ explained.T)

    def error_at(self, x: Floats) -> Floats:
        return np.asarray(self.loadings * np.sqrt(self.variances(x[None])))


def deviations_near(runs: Sequence[Run], axes: list[int], x: Floats) -> Floats:
    """Gather samples from the nearest runs. Those a unit farther away may scatter differently."""
    telling = [run for run in runs if len(run.deviations)]
    distances = np.linalg.norm(np.array([run.x for run in telling])[:, axes] - x[axes], axis=1)
    chosen, count = [], 0
    for index in np.argsort(distances, kind="stable"):
        is_far = distances[index] > distances.min() + 1
        if count >= (_FEWEST_DEVIATIONS if is_far else _ENOUGH_DEVIATIONS):
            break
        chosen.append(telling[index].deviations)
        count += len(chosen[-1])
    return np.vstack(chosen)


def _noise_ratios(runs: Sequence[Run], sites: Floats, variances: Floats) -> Floats:
    """Return how much each run's samples scatter, over these variances.

    A small run is judged with its neighbours. By itself it would seem the more precise, the fewer
    rare events it happened to have, and the regression would then miss those events.
    """
    counts = np.array([len(run.deviations) for run in runs])
    totals = np.array([(run.deviations**2).sum(axis=0) for run in runs]) @ (1 / variances)
    by_distance = np.argsort(cdist(sites, sites, "sqeuclidean"), axis=1)[:, :_NEIGHBOURS]
    is_needed = np.cumsum(counts[by_distance], axis=1) - counts[by_distance] < _SAMPLES_FOR_NOISE
    totals, counts = ((values[by_distance] * is_needed).sum(axis=1) for values in (totals, counts))
    ratios = (totals / variances.size + 8) / (counts + 8)
    return np.asarray(np.maximum(ratios, 0.1))


def _principal_directions(rows: Floats) -> Floats:
    """Return them as columns, largest first. The Gram matrix is far cheaper than an SVD."""
    if len(rows) >= rows.shape[1]:
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :_MOST_COMPONENTS]
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :_MOST_COMPONENTS]
    return np.linalg.qr(rows.T @ vectors)[0]


def _basis(
    rows: Floats, noise: Floats, deviations: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """Return the matrices that take some values to their principal components, and back.

    The values are first whitened, since a component would otherwise hold mostly smooth noise, and
    hide the fine detail that the data can resolve. Too few samples would whiten only themselves,
    and then seem to scatter less than they do. A random walk's covariance stands in for theirs.
    """
    errors = np.sqrt(variances)
    covariance = linalg.toeplitz(0.9 ** np.arange(errors.size)) * np.outer(errors, errors)
    if len(deviations) >= 2 * errors.size:
        covariance = deviations.T @ deviations / len(deviations)
        np.fill_diagonal(covariance, variances)
    root = np.linalg.cholesky(covariance)
    whitened = linalg.solve_triangular(root, (rows / np.sqrt(noise[:, None])).T, lower=True).T
    directions = _principal_directions(whitened)
    to_components = linalg.solve_triangular(root.T, directions)
    scatter = np.sqrt(np.mean((deviations @ to_components) ** 2, axis=0) + 0.01)
    return to_components / scatter, root @ directions * scatter


def emulate(
    source: Simulation,
    runs: Sequence[Run],
    leeway: Floats,
    x: Floats,
    metric: Metric,
    *,
    is_plate: bool = False,
) -> Emulator:
    """Lay an emulator over the runs.

    Args:
        source: What they are runs of.
        runs: All of them, of which at least one must have succeeded.
        leeway: For each that succeeded, a variance that is added to its own. A run that is far from
            the data need not be followed closely, and would spoil the regression where it matters.
        x: The best fit so far.
        metric: From the emulator of the round before.
        is_plate: Whether the runs are of many wells, which the samples near `x` cannot stand for.
    """
    succeeded = [run for run in runs if run.means is not None]
    centre = _inputs(source.straightened, x[None, source.axes])[0]
    deviations = deviations_near(runs, source.axes, x)
    means = np.array([r.means for r in succeeded])
    variances = np.mean(deviations**2, axis=0)
    for group in source.groups:  # The floor is for values that hardly scatter.
        variances[group] += 0.1 * variances[group].mean() + 1e-12 * means[:, group].var() + 1e-30
    offsets = _inputs(source.straightened, np.array([run.x[source.axes] for run in runs])) - centre
    has_means = np.array([run.means is not None for run in runs])
    ratios = _noise_ratios(succeeded, offsets[has_means] @ metric.matrix, variances)
    noise = ratios / [run.size for run in succeeded] + leeway
    level = np.average(means, axis=0, weights=1 / noise)
    bases = [
        _basis(means[:, group] - level[group], noise, deviations[:, group], variances[group])
        for group in source.groups
    ]
    to_components, loadings = (linalg.block_diag(*parts) for parts in zip(*bases, strict=True))
    components = (means - level) @ to_components

    guides = np.repeat(source.guides, [basis[0].shape[1] for basis in bases])
    is_clear = guides & (np.mean(components**2 / noise[:, None], axis=0) > _LEAST_EVIDENCE)
    some = np.unique(np.linspace(0, noise.size - 1, _RUNS_FOR_METRIC).astype(int))
    metric = _likelier_metric(
        metric, offsets[has_means][some], noise[some], components[some][:, is_clear]
    )
    sites = offsets @ metric.matrix
    spectrum = _Spectrum.of(sites[has_means], noise)
    deviances = spectrum.deviances(components)
    # A component that takes the largest amplitude is following noise that the samples lack.
    is_suspect = is_plate | (deviances.argmin(axis=0) == _AMPLITUDES.size - 1)
    if is_suspect.any():
        excess = np.where(is_suspect, spectrum.excess_scatter(components), 1)
        components, loadings = components / excess, loadings * excess
        deviances = spectrum.deviances(components)
    amplitudes = _AMPLITUDES[deviances.argmin(axis=0)]
    is_kept = deviances[0] - deviances.min(axis=0) > _LEAST_EVIDENCE
    # A few runs that happen to agree must not pass for proof that nothing varies.
    is_kept[0], amplitudes[0] = True, max(amplitudes[0], 1.0)
    gains = amplitudes / (1 + np.outer(spectrum.eigenvalues, amplitudes))
    return Emulator(
        axes=source.axes,
        centre=centre,
        metric=metric,
        sites=sites[has_means],
        failed_sites=sites[~has_means],
        spectrum=spectrum,
        amplitudes=amplitudes[is_kept],
        coefficients=spectrum.basis @ (gains * (spectrum.basis.T @ components))[:, is_kept],
        loadings=loadings[:, is_kept],
        level=level,
        deviations=deviations,
        surprises=spectrum.surprises(components[:, is_kept], amplitudes[is_kept]),
        straightened=source.straightened,
    )
