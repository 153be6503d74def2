"""A smooth stand-in for a noisy simulator, pieced together from local regressions on its runs.

One regression over all runs would not do. A scan spans nine decades of a rho, and the roughness of
its far end would make the regression unsure where the predictions are smooth and matter most.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from fitting._statistics.gaussian_process import USUAL_LENGTH_SCALE, GaussianProcess, regress
from fitting._statistics.least_squares import Array
from fitting._statistics.sources import Prediction, PredictionError, Run

_PATCH_RADIUS = 6.0
"""In steps, as are all distances here. Every run lies this close to some patch's centre."""
_PATCH_REACH = 9.0
"""A patch is fitted to the runs within this distance, so that it is sure up to its borders."""
_MOST_RUNS_PER_PATCH = 140
"""A regression's cost grows as the cube of this."""
_BLENDED = 10.0
"""A patch has a say where its squared distance exceeds the nearest one's by less than this.

That is within about a step of their border.
"""
_ENOUGH_DEVIATIONS = 1024
"""So many samples give a covariance whose inverse is good to a few per cent."""
_FEWEST_DEVIATIONS = 32
"""A run may give as few as one, so these are gathered from however far away."""
_NEARBY = 2.5
"""Runs that are farther away than this may scatter differently."""


@dataclass(frozen=True)
class Emulator:
    """Predictions over the coordinates in `axes`, which are all that the simulation depends on."""

    axes: list[int]
    steps: Array
    runs: list[Run]
    positions: Array
    """Where the runs lie, in steps."""
    failed_positions: Array
    """Where runs were impossible. There is no prediction where one of these is the nearest."""
    centres: Array
    length_scales: Array
    """For each patch: where their search starts, and once it is fitted, where that ended."""
    _patches: dict[int, GaussianProcess] = field(default_factory=dict)

    def position_of(self, x: Array) -> Array:
        return x[..., self.axes] / self.steps

    def nearest_patches(self, positions: Array) -> NDArray[np.int64]:
        return np.asarray(cdist(positions, self.centres).argmin(axis=1))

    def patch(self, number: int) -> GaussianProcess:
        """Return a patch's regression. It is fitted on first use, as many are never visited."""
        if number not in self._patches:
            centre = self.centres[number]
            distances = np.linalg.norm(self.positions - centre, axis=1)
            enough_for_slopes = 2 * len(self.axes) + 2
            count = max((distances < _PATCH_REACH).sum(), enough_for_slopes)
            members = np.argsort(distances, kind="stable")[: min(count, _MOST_RUNS_PER_PATCH)]
            self._patches[number] = regress(
                [self.runs[member] for member in members],
                self.positions[members],
                centre,
                self._deviations_near(centre, _ENOUGH_DEVIATIONS // 4),
                self.length_scales[number],
            )
            self.length_scales[number] = self._patches[number].length_scales
        return self._patches[number]

    def _is_impossible(self, position: Array) -> bool:
        if not self.failed_positions.size:
            return False
        to_failures = cdist(position[None], self.failed_positions)
        return bool(to_failures.min() < cdist(position[None], self.positions).min())

    def predict(self, x: Array) -> Prediction:
        position = self.position_of(x)
        squares = ((self.centres - position) ** 2).sum(axis=1)
        nearest = int(squares.argmin())
        closeness = 1 - (squares - squares[nearest]) / _BLENDED
        blended = np.flatnonzero(closeness > 0)
        if blended.size == 1:
            columns = self.patch(nearest).predict(position)
        else:
            parts = np.array([self.patch(number).predict(position) for number in blended.tolist()])
            closeness = closeness[blended]
            total = closeness @ closeness
            columns = np.tensordot(closeness**2 / total, parts, 1)
            # The weights change with the position too, which adds to the slopes.
            away = self.centres[blended] - self.centres[nearest]
            weight_slopes = 4 * closeness[:, None] * away / (_BLENDED * total)
            columns[:, 1:] += (parts[..., 0] - columns[:, 0]).T @ weight_slopes
        values = columns[:, 0] * np.nan if self._is_impossible(position) else columns[:, 0]
        return Prediction(values, columns[:, 1:] / self.steps)

    def _deviations_near(self, position: Array, enough: int) -> Array:
        distances = np.linalg.norm(self.positions - position, axis=1)
        chosen, count = [], 0
        for index in np.argsort(distances, kind="stable"):
            is_far = distances[index] > distances.min() + _NEARBY
            if count >= enough or (is_far and count >= _FEWEST_DEVIATIONS):
                break
            chosen.append(self.runs[index].deviations)
            count += len(chosen[-1])
        return np.vstack(chosen)

    def error_near(self, x: Array) -> PredictionError:
        position = self.position_of(x)
        patch = self.patch(int(self.nearest_patches(position[None])[0]))
        variance = max(float(patch.variances(position[None]).max()), 1 / self.total_size)
        deviations = self._deviations_near(position, _ENOUGH_DEVIATIONS)
        return PredictionError(deviations, max(1 / variance, 1))

    @functools.cached_property
    def total_size(self) -> int:
        return sum(run.size for run in self.runs)

    @property
    def n_jobs(self) -> int:
        return len(self.runs) + len(self.failed_positions)

    def nearest_run(self, x: Array) -> Run:
        return self.runs[int(cdist(self.position_of(x)[None], self.positions).argmin())]


def _centres(positions: Array, first: Array) -> Array:
    """Cover the positions with patches, from the first centre outward."""
    centres, distances = [first], np.linalg.norm(positions - first, axis=1)
    for index in np.argsort(distances, kind="stable"):
        if distances[index] > _PATCH_RADIUS:
            centres.append(positions[index])
            distances = np.minimum(distances, np.linalg.norm(positions - centres[-1], axis=1))
    return np.array(centres)


def emulate(
    runs: Sequence[Run], axes: list[int], steps: Array, best: Array, earlier: Emulator | None
) -> Emulator:
    """Lay an emulator over the runs, of which at least one must have succeeded.

    Args:
        runs: All that the simulator has given for this source.
        axes: The coordinates that they depend on.
        steps: For every coordinate, the distance over which predictions are close to linear.
        best: The best fit so far, which gets a patch of its own.
        earlier: The emulator of the round before, whose length scales start the search for these.
    """
    succeeded = np.array([np.isfinite(run.means).all() for run in runs])
    positions = np.array([run.x[axes] for run in runs]) / steps[axes]
    centres = _centres(positions[succeeded], best[axes] / steps[axes])
    length_scales = np.full(centres.shape, USUAL_LENGTH_SCALE)
    if earlier is not None:
        length_scales = earlier.length_scales[earlier.nearest_patches(centres)]
    return Emulator(
        axes=axes,
        steps=steps[axes],
        runs=[runs[index] for index in np.flatnonzero(succeeded).tolist()],
        positions=positions[succeeded],
        failed_positions=positions[~succeeded],
        centres=centres,
        length_scales=length_scales,
    )
