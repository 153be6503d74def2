"""The errors of a file's traces, and the weighted residuals that follow from them.

One trace's covariance has three parts: the filament's own randomness, which is simulated, the
instrument's independent noise, and whatever else makes the traces differ from one another.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fitting._curves.binning import Bins
from fitting._statistics.blocks import EstimatedPart
from fitting._statistics.sources import Floats
from fitting._statistics.variances import likeliest_sizes

_MEMORIES = (1 / 4, 1 / 24)
"""Of slow tracking noise, as shares of a curve's duration."""
_PATCH = 1 / 10
"""The time in which a filament passes one patch of a cooperative reaction, as such a share."""
_SAMPLED_TRACES = 48
"""So many traces show their differences well enough. More would only cost time."""


class Scatter(NamedTuple):
    """How far points lie from the line through their neighbours, which no smooth misfit adds to."""

    variance: float
    """Of the instrument, as a multiple of the stated errors' squares if there are any."""
    freedom: float


def local_scatter(parts: Iterable[tuple[Floats, Floats, Floats]]) -> Scatter:
    """Estimate the noise from how far each point lies from the line through its neighbours.

    Each part is a trace's times and residuals, and the variance that the filament itself gains per
    second.

    After Gasser, Sroka and Jennen-Steinmetz (1986).
    """
    squares, of_filament = [np.zeros(0)], [np.zeros(0)]
    for time, residuals, rate in parts:
        span = time[2:] - time[:-2]
        late = np.divide(time[1:-1] - time[:-2], span, out=np.full(span.size, 0.5), where=span > 0)
        miss = (1 - late) * residuals[:-2] + late * residuals[2:] - residuals[1:-1]
        size = (1 - late) ** 2 + late**2 + 1
        squares.append(miss**2 / size)
        of_filament.append(rate[1:-1] * late * (1 - late) * span / size)
    total, process = np.concatenate(squares), np.concatenate(of_filament)
    if not total.any():
        return Scatter(0.0, 0.0)
    error = total.mean() * math.sqrt(4 / total.size)
    variance = max(total.mean() - process.mean(), min(error, total.mean()) / 2)
    return Scatter(float(variance), float(2 * (variance / error) ** 2))


class Weighing(NamedTuple):
    """The traces of one concentration, reduced to a few independent residuals of unit variance."""

    weights: Floats
    """They apply to the signal at the times of the grid."""
    target: Floats
    estimated: list[EstimatedPart]
    offset_weights: Floats
    """Over (trace, bin). With these, a trace's misses add up to its best offset."""
    offset_variance: float
    """Of the mean of those offsets, if the signal were known."""


class _Whitened(NamedTuple):
    whitener: Floats
    """Over (trace, residual, bin). It also removes whatever a free offset would absorb."""
    basis: Floats
    """Orthonormal columns over all traces' residuals, which span what a smooth signal can do."""
    ones: Floats
    """What an offset does to the residuals, before it is removed."""
    roots: Floats


def _whitened(bins: Bins, covariance: Floats, has_offsets: bool) -> _Whitened:
    roots = np.asarray(np.linalg.cholesky(covariance))
    whitener = np.linalg.inv(roots)
    ones = whitener @ bins.filled[..., None]
    if has_offsets:
        unit = ones / np.linalg.norm(ones, axis=1, keepdims=True)
        whitener = whitener - unit @ (unit.transpose(0, 2, 1) @ whitener)
    steps = (whitener @ np.cumsum(bins.operator[..., ::-1], axis=-1)).reshape(bins.filled.size, -1)
    squares, directions = np.linalg.eigh(steps.T @ steps)
    count = min((squares > 1e-11 * squares[-1]).sum(), bins.filled.any(axis=0).sum() - has_offsets)
    basis = np.linalg.qr(steps @ directions[:, squares.size - count :])[0]
    return _Whitened(whitener, basis, ones, roots)


def _patchy(grid: Floats, response: Floats) -> Floats:
    """Return the covariance of traces whose rate varies from patch to patch along each filament.

    A cooperative reaction makes such patches. If the best fit is nearly random, its filaments have
    none, and without this shape the cooperative fits would be judged by too small an error.
    """
    lags = abs(grid[:, None] - grid) / max(np.ptp(grid), 1e-9)
    changes = np.diff(response, prepend=response[0])
    return np.asarray((np.outer(changes, changes) * np.exp(-lags / _PATCH)).cumsum(0).cumsum(1))


def _differences(
    bins: Bins, known: Floats, signal: Floats, responses: Sequence[Floats], has_offsets: bool
) -> Floats:
    """Return the covariance by which the traces differ beyond what is `known`.

    It goes by their scatter around their own mean, so that no misfit of the model counts. It is
    made up of tracking noise with several memories, and of filaments that differ in their speed or
    in any rate whose `responses` are given, either as a whole or in patches.
    """
    whitener, basis, _, roots = _whitened(bins, known, has_offsets)
    freedom = bins.filled.sum() - has_offsets * len(known)
    if freedom <= basis.shape[1]:
        return 0 * known
    misses = (whitener @ (bins.means - bins.operator @ signal)[..., None]).ravel()
    scatter = (misses - basis @ (basis.T @ misses)) / math.sqrt(1 - basis.shape[1] / freedom)
    scatter = (roots @ scatter.reshape(len(known), -1, 1))[..., 0]

    both_filled = bins.filled[..., None] & bins.filled[:, None]
    times = bins.operator @ bins.grid / max(np.ptp(bins.grid), 1e-9)
    lags = abs(times[..., None] - times[:, None])
    shapes = [bins.diagonal(bins.noise), *(np.exp(-lags / m) * both_filled for m in _MEMORIES)]
    for response in (bins.operator @ column for column in (signal - signal[0], *responses)):
        shapes.append(response[..., None] * response[:, None])
    shapes += [
        bins.operator @ _patchy(bins.grid, response) @ bins.operator.transpose(0, 2, 1)
        for response in responses
    ]
    # An offset that may be anything is the same as one that is removed.
    of_offsets = has_offsets * 1e3 * (known.max() + np.max(scatter**2)) * both_filled
    some = slice(_SAMPLED_TRACES)
    sizes = likeliest_sizes(scatter[some], (known + of_offsets)[some], [s[some] for s in shapes])
    return np.tensordot(sizes, shapes, 1)


class AroundFit(NamedTuple):
    """The fit so far at one concentration, over the times of the grid and in the file's unit."""

    signal: Floats
    responses: Sequence[Floats]
    """Its slope by the logarithm of each free rate."""
    covariance: Floats
    """That which the randomness of its filaments gives one trace."""


def weigh(bins: Bins, white: Scatter, offset: float | None, fit: AroundFit | None) -> Weighing:
    """Weigh the traces of one concentration. Their `offset` is None if each has a free one."""
    has_offsets, n_traces = offset is None, len(bins.means)
    parts = [(bins.diagonal(white.variance * bins.noise), white.freedom)]
    covariance = parts[0][0] + bins.diagonal(np.where(bins.filled, 0.0, 1.0))
    if fit is not None:
        covariance = covariance + bins.operator @ fit.covariance @ bins.operator.transpose(0, 2, 1)
    if fit is not None and n_traces > 1:
        parts.append((_differences(bins, covariance, *fit[:2], has_offsets), n_traces - 1))
        covariance = covariance + parts[-1][0]

    whitener, basis, ones, roots = _whitened(bins, covariance, has_offsets)
    reduction = basis.reshape(*bins.filled.shape, -1).transpose(0, 2, 1) @ whitener
    measured = bins.means - (offset or 0) * bins.filled
    precisions = (ones**2).sum(axis=1)
    return Weighing(
        weights=(reduction @ bins.operator).sum(axis=0),
        target=(reduction @ measured[..., None]).sum(axis=0)[:, 0],
        estimated=[
            EstimatedPart((reduction @ part @ reduction.transpose(0, 2, 1)).sum(axis=0), freedom)
            for part, freedom in parts
        ],
        offset_weights=np.linalg.solve(roots.transpose(0, 2, 1), ones)[..., 0] / precisions,
        offset_variance=float(np.mean(1 / precisions) / n_traces),
    )


def misfit_correlations(grid: Floats, signal: Floats) -> Floats:
    """Return those of a smooth and of a rough misfit, between the times of the grid.

    Their clock runs half by time and half by the signal's change, since a model errs most where the
    most happens. The smooth one has about three independent stretches. The rough one wanders at
    every scale, as a lamp or a digitised curve does.
    """
    change = np.append(0, np.cumsum(abs(np.diff(signal))))
    progress = (grid - grid[0]) / max(np.ptp(grid), 1e-300) + change / max(change[-1], 1e-300)
    lags = 3 * abs(progress[:, None] - progress)
    return np.array([(1 + lags) * np.exp(-lags), np.exp(-3 * lags)])
