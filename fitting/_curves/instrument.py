"""What an instrument makes of the simulated records: its clock, its drift, bleaching and gain.

These all act after the simulation, so they and their derivatives cost no further runs.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fitting._conditions import PYRENE_NAMES
from fitting._curves.binning import interpolation
from fitting._parameters.coordinates import Scope
from fitting._statistics.sources import Array, Prediction
from jaxactin._internal import PROTOMER_NM


@dataclass(frozen=True)
class Instrument:
    """How one file's numbers follow from its sample's predictions."""

    grid: Array
    """The times at which the signal is needed, on the file's own clock."""
    records: Array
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

    @functools.cached_property
    def _polynomials(self) -> tuple[NDArray[np.int64], Array]:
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
        places = first_of_four[:, None] + np.arange(4)
        return places, np.stack([np.take_along_axis(power, places, 1) for power in powers])

    def _at_times(self, columns: Array, times: Array) -> tuple[Array, Array]:
        """Interpolate columns over (point, record, level, column), and return the speed too."""
        n_points, n_records, *others = columns.shape
        before, share = interpolation(self.records, times.ravel())
        places, polynomials = self._polynomials
        u, (constant, linear, square, cube) = share[:, None], polynomials.take(before, axis=1)
        offsets = np.repeat(n_records * np.arange(n_points), times.shape[1])
        places = places.take(before, axis=0) + offsets[:, None]
        matrix = sparse.csr_array(
            (
                (constant + u * (linear + u * (square + u * cube))).ravel(),
                places.ravel(),
                np.arange(0, places.size + 1, 4),
            ),
            shape=(times.size, n_points * n_records),
        )
        values = matrix @ columns.reshape(n_points * n_records, -1)
        matrix.data = (linear + u * (2 * square + 3 * u * cube)).ravel()
        speed = matrix @ columns[..., 0].reshape(n_points * n_records, -1)
        speed /= np.diff(self.records)[before, None]
        return values.reshape(*times.shape, *others), speed.reshape(*times.shape, -1, 1)

    def signal(self, scope: Scope, points: Array, prediction: Prediction) -> Prediction:
        """Return what the file would show, before any free scale or offset.

        It is over (concentration, time of the grid), flattened. The `scope` holds the conditions,
        and the slopes gain a column for each of those that it varies.
        """
        settings = {n: np.reshape(v, (-1, 1, 1, 1)) for n, v in scope.values(points).items()}
        n_points, _, n_slopes = prediction.slopes.shape
        shape = n_points, self.n_channels, self.n_levels, self.records.size
        n_means, own = np.prod(shape[1:]), {n: 1 + n_slopes + i for i, n in enumerate(scope.axes)}
        means = prediction.values[:, :n_means].reshape(*shape, 1).swapaxes(2, 3)
        slopes = prediction.slopes[:, :n_means].reshape(*shape, n_slopes).swapaxes(2, 3)

        # The axes are (point, time, level, column): the mean, its slopes, then those by conditions.
        signal = np.zeros((n_points, self.records.size, self.n_levels, 1 + n_slopes + len(own)))
        for channel, name in enumerate(PYRENE_NAMES[: self.n_channels]):
            signal[..., :1] += settings.get(name, 1) * means[:, channel]
            signal[..., 1 : 1 + n_slopes] += settings.get(name, 1) * slopes[:, channel]
            if name in own:
                signal[..., own[name], None] = means[:, channel]
        if self.is_centred:
            levels = slice(n_means + 1, n_means + 1 + self.n_levels)
            signal[..., 0] += prediction.values[:, None, levels]
            signal[..., 1 : 1 + n_slopes] += prediction.slopes[:, None, levels]
        signal[..., 1 : 1 + n_slopes] += signal[..., :1] * prediction.slopes[:, None, None, n_means]
        signal *= np.exp(prediction.values[:, n_means, None, None, None])

        elapsed, derivatives = (self.grid - self.grid[0])[:, None, None], dict[str, Array]()
        if self.records is not self.grid:
            delay = settings["start_time"] - self.stated_start - settings.get("stalls", 0) * elapsed
            times = np.broadcast_to(self.grid + delay[..., 0, 0], (n_points, self.grid.size))
            signal, speed = self._at_times(signal, times)
            derivatives |= {"start_time": speed, "stalls": -speed * elapsed}
        if "bleaching" in settings:
            derivatives["bleaching"] = -elapsed * signal[..., :1]
        if "drift" in settings:
            derivatives["drift"] = elapsed / PROTOMER_NM
            signal[..., :1] += settings["drift"] * derivatives["drift"]
        scale = settings.get("scale", 1)
        derivatives["scale"] = signal[..., :1] / scale
        for name in derivatives.keys() & own.keys():
            signal[..., own[name], None] = derivatives[name]
        for parameter in scope.varied.values():
            signal[..., own[parameter.name], None] *= parameter.slope(settings[parameter.name])
        signal *= scale / self.factor * np.exp(-settings.get("bleaching", 0) * elapsed)
        flat = signal.swapaxes(1, 2).reshape(n_points, -1, signal.shape[-1])
        return Prediction(flat[..., 0], flat[..., 1:])
