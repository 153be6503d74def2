"""What the statistics know of where predictions come from: a formula, or a noisy simulator."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fitting._statistics.least_squares import Array


class Prediction(NamedTuple):
    """The values are NaN where the model has no prediction."""

    values: Array
    slopes: Array
    """Their derivatives, with a column for each coordinate that the source depends on."""


class PredictionError(NamedTuple):
    """The covariance of a prediction is the mean outer product of `deviations`, over `size`."""

    deviations: Array
    """Each row is how far one sample, such as one filament, lies from the mean."""
    size: float
    """The prediction is as precise as the mean of this many samples."""


class Predictor(Protocol):
    """A smooth function of the coordinates in `axes`."""

    @property
    def axes(self) -> list[int]: ...

    def predict(self, x: Array) -> Prediction: ...

    def error_near(self, x: Array) -> PredictionError: ...


class Formula(NamedTuple):
    """A source that is cheap to evaluate and has no noise, though it may have a bias."""

    axes: list[int]
    predict: Callable[[Array], Prediction]
    error_near: Callable[[Array], PredictionError]


class Simulation(NamedTuple):
    """A source that has to be simulated. The sizes are numbers of samples."""

    axes: list[int]
    smallest_run: int
    """The size of every run is a multiple of this."""
    least_precision: float
    most_precision: float
    """The predictions that matter are made as precise as a mean of between these two sizes."""


class RunRequest(NamedTuple):
    """One run that the statistics ask for."""

    source: int
    x: Array
    size: int
    number: int
    """It counts the source's runs, each of which must get random numbers of its own."""


class Run(NamedTuple):
    """The outcome of a `RunRequest`. Its means are NaN if it could not be simulated."""

    x: Array
    means: Array
    deviations: Array
    """Of some of its samples, as in `PredictionError`."""
    variances: Array
    """The mean squares of those."""
    size: int

    @classmethod
    def of(cls, job: RunRequest, means: Array, deviations: Array) -> "Run":
        return cls(job.x, means, deviations, np.mean(deviations**2, axis=0), job.size)

    @classmethod
    def failed(cls, job: RunRequest) -> "Run":
        return cls.of(job, np.array([np.nan]), np.zeros((1, 1)))


Source = Formula | Simulation
Simulator = Callable[[Sequence[RunRequest]], list[Run]]
"""It gets all the jobs of a round at once, so that it can put them in one batch."""
