"""What an instrument makes of the simulated records: its clock, its drift, bleaching and gain.

These all act after the simulation, so they and their derivatives cost no further runs.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fitting._conditions import PYRENE_NAMES
from fitting._curves.binning import interpolation
from fitting._parameters.coordinates import Scope
from fitting._statistics.sources import Floats, Prediction
from jaxactin._internal import PROTOMER_NM


@dataclass(frozen=True)
class Instrument:
    """How one file's numbers follow from its sample's predictions."""

    grid: Floats
    """The times at which the signal is needed, on the file's own clock."""
    records: Floats
    """The times that are simulated, on that clock at its stated start."""
    stated_start: float
    factor: float
    """Simulated units per unit of the file."""
    n_levels: int = 1
    n_channels: int = 1
    is_centred: bool = False
    """These three lay out the predictions, as in a `Recording`."""
    corners: Sequence[int] = ()
    """The places of the records at which the signal turns sharply."""

    def kind(self, scope: Scope, span: slice) -> str:
        """Return what is equal for two files exactly if they have the same `signal`."""
        conditions = [p._replace(experiments=(), files=()) for p in scope.varied.values()]
        settings = [np.asarray(value).tolist() for value in dataclasses.astuple(self)]
        return repr((settings, scope.constants, conditions, span))

    @functools.cached_property
    def _polynomials(self) -> tuple[NDArray[np.int32], Floats]:
        """For each interval, the four records around it, and their weights by powers of the share.

        This is cubic Hermite interpolation, which is smooth in the clock. No difference reaches
        across a corner, where it would make the curve overshoot.
        """
        identity, stretches = np.eye(self.records.size), []
        for first, last in itertools.pairwise([0, *self.corners, self.records.size - 1]):
            rows = slice(first, last + 1)
            stretches.append(np.gradient(identity[rows], self.records[rows], axis=0))
        widths, change = np.diff(self.records)[:, None], np.diff(identity, axis=0)
        early = widths * np.concatenate([stretch[:-1] for stretch in stretches])
        late = widths * np.concatenate([stretch[1:] for stretch in stretches])
        powers = [identity[:-1], early, 3 * change - 2 * early - late, early + late - 2 * change]
        first_of_four = np.clip(np.arange(len(widths)) - 1, 0, self.records.size - 4)
        places = (first_of_four[:, None] + np.arange(4)).astype(np.int32)
        return places, np.stack([np.take_along_axis(power, places, 1) for power in powers])

    def _interpolators(self, times: Floats, gain: Floats) -> tuple[Any, Floats]:
        """Return the matrix from all points' records to these times, and its entries for the speed.

        Both include the `gain`, which is over (point, time) like the `times`.
        """
        n_points, n_records = len(times), self.records.size
        before, share = interpolation(self.records, times.ravel())
        places, polynomials = self._polynomials
        u, (constant, linear, square, cube) = share[:, None], polynomials.take(before, axis=1)
        offsets = np.repeat(n_records * np.arange(n_points, dtype=np.int32), times.shape[1])
        places, gain = (places.take(before, axis=0) + offsets[:, None]).ravel(), gain.reshape(-1, 1)
        weights = (constant + u * (linear + u * (square + u * cube))) * gain
        matrix = sparse.csr_array(
            (weights.ravel(), places, np.arange(0, places.size + 1, 4, dtype=np.int32)),
            shape=(times.size, n_points * n_records),
        )
        per_second = gain / np.diff(self.records)[before, None]
        return matrix, ((linear + u * (2 * square + 3 * u * cube)) * per_second).ravel()

    def _shape(
        self, settings: Mapping[str, Floats], own: Mapping[str, int], prediction: Prediction
    ) -> Prediction:
        """Return the signal over its size, for (point, record, level).

        Its slopes have room for those by the `own` conditions.
        """
        (n_points, _, n_slopes), precision = prediction.slopes.shape, prediction.slopes.dtype
        by_channel = n_points, self.n_channels, self.n_levels * self.records.size
        by_level, n_means = (n_points, self.n_levels, self.records.size), math.prod(by_channel[1:])
        brightness = np.ones((n_points, 1, self.n_channels))
        for channel, name in enumerate(PYRENE_NAMES[: self.n_channels]):
            brightness[..., channel] = settings.get(name, 1)
        means = prediction.values[:, :n_means].reshape(by_channel)
        slopes: Any = prediction.slopes[:, :n_means].reshape(
            *by_channel[:2], by_channel[2] * n_slopes
        )
        if self.n_channels > 1:
            slopes = brightness.astype(precision) @ slopes
        mean: Floats = (brightness @ means).reshape(by_level)
        slopes = slopes.reshape(*by_level, n_slopes)
        if self.is_centred:
            levels = slice(n_means + 1, n_means + 1 + self.n_levels)
            mean = mean + prediction.values[:, levels, None]
            slopes = slopes + prediction.slopes[:, levels, None]
        of_size = np.zeros((n_points, n_slopes + len(own)), precision)
        of_size[:, :n_slopes] = prediction.slopes[:, n_means]
        columns = np.einsum("plr,ps->plrs", mean.astype(precision), of_size)
        columns[..., :n_slopes] += slopes
        for channel, name in enumerate(PYRENE_NAMES):
            if name in own:
                columns[..., own[name]] = means[:, channel].reshape(by_level)
        return Prediction(mean.swapaxes(1, 2), columns.swapaxes(1, 2))

    def signal(self, scope: Scope, points: Floats, prediction: Prediction) -> Prediction:
        """Return what the file would show, before any free scale or offset.

        It is over (concentration, time of the grid), flattened. The `scope` holds the conditions,
        and the slopes gain a column for each of those that it varies.
        """
        settings = {name: np.reshape(v, (-1, 1)) for name, v in scope.values(points).items()}
        own = {name: prediction.slopes.shape[2] + i for i, name in enumerate(scope.axes)}
        (mean, slopes), elapsed = self._shape(settings, own, prediction), self.grid - self.grid[0]
        scale, size = (
            settings.get("scale", 1),
            np.exp(prediction.values[:, self.n_channels * mean[0].size, None]),
        )
        gain = scale / self.factor * np.exp(-settings.get("bleaching", 0) * elapsed)

        derivatives: dict[str, Floats] = {}
        if self.records is self.grid:
            mean, slopes = mean * (size * gain)[..., None], slopes * (size * gain)[..., None, None]
        else:
            delay = settings["start_time"] - self.stated_start - settings.get("stalls", 0) * elapsed
            shape = len(points), self.grid.size, self.n_levels
            matrix, of_speed = self._interpolators(
                np.broadcast_to(self.grid + delay, shape[:2]), size * gain
            )
            flat, n_columns = mean.reshape(-1, self.n_levels), slopes.shape[-1]
            mean, matrix.data = (matrix @ flat).reshape(shape), matrix.data.astype(slopes.dtype)
            slopes = (matrix @ slopes.reshape(len(flat), self.n_levels * n_columns)).reshape(
                *shape, n_columns
            )
            matrix.data = of_speed
            speed = (matrix @ flat).reshape(shape)
            derivatives |= {"start_time": speed, "stalls": -speed * elapsed[:, None]}
        derivatives["bleaching"] = -elapsed[:, None] * mean
        if "drift" in settings:
            derivatives["drift"] = (gain * elapsed / PROTOMER_NM)[..., None]
            mean += settings["drift"][..., None] * derivatives["drift"]
        derivatives["scale"] = mean / np.reshape(scale, (-1, 1, 1))
        for parameter in scope.varied.values():
            name, column = parameter.name, slopes[..., own[parameter.name]]
            column[...] = derivatives.get(name, column) * parameter.slope(settings[name])[..., None]
        values = mean.swapaxes(1, 2).reshape(len(points), -1)
        return Prediction(values, slopes.swapaxes(1, 2).reshape(*values.shape, slopes.shape[-1]))
