"""What the statistics know of where predictions come from: a formula, or a noisy simulator."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Space(NamedTuple):
    """The coordinates of a fit. Predictions change markedly over one unit of any of them."""

    start: Floats
    """The stated value of what is held, and a hint for what is free."""
    lower: Floats
    upper: Floats
    plausible: tuple[Floats, Floats]
    """The corners of the range that the search surveys before it refines anything."""
    free_axes: list[int]
    """Those without a prior."""
    tested_axes: list[int]
    """Those free ones whose two bounds are hypotheses to test."""
    exact_axes: list[int]
    """Those that stay at the start. Their priors serve only to ask what an error would do."""
    contrasts: Sequence[Floats] = ()
    """The weights of differences between free coordinates, each of which is tested against 0."""

    @property
    def uncertain_axes(self) -> list[int]:
        return sorted(set(range(self.start.size)) - {*self.free_axes, *self.exact_axes})

    @property
    def movable_axes(self) -> list[int]:
        return sorted({*self.free_axes, *self.uncertain_axes})

    def along(self, axes: list[int]) -> "Space":
        """Return the space of these axes alone."""
        start, lower, upper, *plausible = (v[axes] for v in (*self[:3], *self.plausible))
        kinds = self.free_axes, self.tested_axes, self.exact_axes
        free, tested, exact = ([i for i, axis in enumerate(axes) if axis in kind] for kind in kinds)
        return Space(start, lower, upper, (plausible[0], plausible[1]), free, tested, exact)

    def holding(self, axes: list[int], x: Floats) -> "Space":
        """Return the space in which these axes stay as they are in `x`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[axes] = upper[axes] = x[axes]
        return self._replace(lower=lower, upper=upper)


class Prediction(NamedTuple):
    """Values over (point, value), which are NaN where the model has none."""

    values: Floats
    slopes: Floats
    """Their derivatives, with a last axis for the coordinates that they depend on."""

    @classmethod
    def without_slopes(cls, values: Floats) -> "Prediction":
        return cls(values, np.zeros((*values.shape, 0)))

    def part(self, span: slice) -> "Prediction":
        return Prediction(self.values[:, span], self.slopes[:, span])


class Predictor(Protocol):
    """A smooth function of the coordinates in `axes`."""

    @property
    def axes(self) -> list[int]: ...

    def predict(self, points: Floats) -> Prediction: ...

    def error_at(self, x: Floats) -> Floats:
        """Return a root R of the covariance R R' of its own error."""


class Formula(NamedTuple):
    """A source that is cheap to evaluate and has no noise, though it may have a bias."""

    axes: list[int]
    predict: Callable[[Floats], Prediction]
    error_at: Callable[[Floats], Floats]
    implausibility: Callable[[Floats], Floats]


class Simulation(NamedTuple):
    """A source that has to be simulated. Sizes are numbers of samples, such as filaments."""

    axes: list[int]
    groups: Sequence[slice]
    """Its values, in runs of like ones, such as the records of one curve."""
    guides: Sequence[bool]
    """For each group, whether it matters enough to shape the emulator."""
    smallest_run: int
    """The size of every run is a multiple of this."""
    telling_run: int
    """A run of this size shows well how the samples scatter. Twice the smallest shows a little."""
    largest_run: int
    implausibility: Callable[[Floats], Floats]
    """It is 0 for points that are worth a run of the survey, and grows away from those."""
    kind: Hashable = None
    offsets: Any = 0.0
    """Sources of one kind are the same function of their coordinates plus these."""
    straightened: Callable[[Floats], Prediction] | None = None
    """From the coordinates in `axes` to others, in which the source is a simpler function.

    The result has their slopes too. Sources that share a `kind` cannot have this.
    """


class RunRequest(NamedTuple):
    source: int
    x: Floats
    size: int


class Run(NamedTuple):
    """The outcome of a `RunRequest`."""

    x: Floats
    size: int
    means: Floats | None
    """None if the point could not be simulated."""
    deviations: Floats
    """Each row is how far one sample lies from the mean. A small run may have none."""


Source = Formula | Simulation
Simulator = Callable[[Sequence[RunRequest]], list[Run]]
"""It gets all the requests of a round at once, so that it can put them in one batch."""
