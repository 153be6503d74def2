"""How much traces differ from one another, as a bound on how much the model's filaments may.

Any flaw adds to the measured spread. So a fit that predicts clearly more is always ruled out, but
one that predicts less only if stalls are, and only as far as it is cooperative. The spread can then
tell one cooperative fit from another, and is never what rejects a random reaction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from fitting._curves.binning import Trace, binned
from fitting._curves.noise import AroundFit
from fitting._kinds import Link
from fitting._statistics.blocks import Block
from fitting._statistics.sources import Floats, Prediction

_FEWEST_TRACES = 8
_BINS = 8
"""A step between two such long bins is mostly the filament's own, and not tracking noise."""
_ALLOWED_DIFFERENCE = 0.14
"""Filaments may differ by this share in each free rate. That is half the variance of 20%."""


def step_contrasts(traces: Sequence[Trace], records: Floats) -> Floats:
    """Return the matrix that takes the records to the steps between neighbouring bins."""
    if len(traces) < _FEWEST_TRACES:
        return np.zeros((0, records.size))
    longest = max(traces, key=lambda trace: trace.time.size)
    return np.diff(binned([longest], records, _BINS).operator[0], axis=0)


@dataclass(frozen=True)
class Spread:
    """The variances of those steps that enough traces cover, in protomers squared."""

    rows: list[int]
    """Where their logarithms lie among the file's predictions."""
    contrasts: Floats
    records: Floats
    unit: float
    """What one protomer measures in the file."""
    variances: Floats
    errors: Floats
    """Of their logarithms."""

    @classmethod
    def of(
        cls,
        traces: Sequence[Trace],
        records: Floats,
        contrasts: Floats,
        unit: float,
        first_row: int,
    ) -> "Spread":
        changes = np.array(
            [contrasts @ np.interp(records, t.time, t.values) / unit for t in traces]
        )
        for step, contrast in enumerate(contrasts):
            first, last = records[abs(contrast) > 1e-9][[0, -1]] + [1e-6, -1e-6]
            changes[[t.time[0] > first or t.time[-1] < last for t in traces], step] = np.nan
        counts = np.isfinite(changes).sum(axis=0)
        steps = np.flatnonzero(counts >= _FEWEST_TRACES)
        table, half_freedom = pd.DataFrame(changes[:, steps]), (counts[steps] - 1) / 2
        variances = table.var().to_numpy() * half_freedom / np.exp(special.digamma(half_freedom))
        # Steps that go together must not count several times. Normal steps would have 1 for 1.3.
        repeats = (table.corr().fillna(1).to_numpy() ** 2).sum(axis=1)
        errors = np.sqrt(1.3 * repeats / half_freedom)
        return cls((first_row + steps).tolist(), contrasts[steps], records, unit, variances, errors)

    def _of_noise(self, noise: float) -> Floats:
        """Return what a point's variance, in the file's unit, adds to each step's."""
        return np.asarray(noise * (self.contrasts**2).sum(axis=1) / self.unit**2)

    def expecting(self, truth: Prediction, noise: float) -> "Spread":
        """Return the spread that traces with these predictions would have on average."""
        own = np.expm1(truth.values[0, self.rows])
        return replace(self, variances=own + self._of_noise(noise))

    def _excess(self, prediction: Prediction, added: Floats) -> Prediction:
        """Return the logarithm of the predicted variances, with these added, over the measured."""
        own = np.exp(prediction.values[:, self.rows])
        slopes = (own / (own + added))[..., None] * prediction.slopes[:, self.rows]
        return Prediction(np.log(own + added) - np.log1p(self.variances), slopes)

    def blocks(
        self, place: int, link: Link, fit: AroundFit, grid: Floats, noise: float, has_floor: bool
    ) -> list[Block]:
        """Return the ceiling, and any floor. `noise` is a point's variance, in the file's unit."""
        of_noise = self._of_noise(noise)
        responses = [self.contrasts @ np.interp(self.records, grid, row) for row in fit.responses]
        of_differences = sum((_ALLOWED_DIFFERENCE * row / self.unit) ** 2 for row in responses)

        def above(_: Floats, prediction: Prediction) -> Prediction:
            return self._excess(prediction, of_noise)

        def below(points: Floats, prediction: Prediction) -> Prediction:
            values = link.scope.values(points)
            # The slope of this weight is left out, so that it draws no search toward a rho of 1.
            weights = np.reshape(np.sqrt(values["rho_c"] * values["rho_r"]) - 1, (-1, 1))
            excess = self._excess(prediction, of_noise + of_differences)
            return Prediction(weights * excess.values, weights[..., None] * excess.slopes)

        # A ceiling alone would favour too little spread, unless it lay a standard error higher.
        weights, target = np.diag(1 / self.errors), np.full(self.errors.size, 1.0 - has_floor)
        ceiling = Block(place, above, weights, target, link.source, link.span, is_ceiling=True)
        return [ceiling, *[replace(ceiling, signal=below, counts_as_misfit=False)] * has_floor]
