"""What is asked of the statistics, what they hand from round to round, and what they answer."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fitting._statistics.blocks import Block
from fitting._statistics.emulator import Metric
from fitting._statistics.goodness import Misfit
from fitting._statistics.least_squares import VAGUE_PRECISION, covariances
from fitting._statistics.local import View
from fitting._statistics.objective import Objective, Points
from fitting._statistics.profiles import FAR, Profile
from fitting._statistics.sources import Floats, Predictor, Run, Simulator, Source, Space


class NoFitError(Exception):
    """The model has no predictions anywhere in the plausible range."""


class FitSoFar(NamedTuple):
    """The point around which each block judges its noise."""

    x: Floats
    predictors: Sequence[Predictor]


class Problem(NamedTuple):
    """All that is asked of the statistics."""

    space: Space
    sources: Sequence[Source]
    weigh: Callable[[FitSoFar | None], list[Block]]
    """Without a fit, the weights need only be good enough to rank the survey's runs."""
    simulate: Simulator
    seed: int
    on_round: Callable[[], None] = lambda: None


class Progress(NamedTuple):
    """What one round, or one search, hands to the next. None of it is a conclusion."""

    runs: Mapping[int, Sequence[Run]] = {}
    """By source, like the next two."""
    metrics: Mapping[int, Metric] = {}
    usual_sizes: Mapping[int, float] = {}
    blocks: Sequence[Block] = ()
    """The latest weights, by which the runs are ranked."""
    good_fits: Sequence[Floats] = ()
    """The search may look a little way beyond these."""
    starts: Floats | None = None
    """The first is the best fit so far."""


class Solution(NamedTuple):
    """The conclusions of one round, all from the same objective."""

    objective: Objective
    space: Space
    """With the exact coordinates held, and the others bounded to what has been simulated."""
    tolerance: float
    minima: Points
    """The distinct ones, best first."""
    misfits: list[Misfit | None]
    profiles: dict[int, Profile]
    """For each free coordinate."""
    excused: dict[int, Points]
    """For each rejected bound, the best fit there if the exact coordinates could slip."""
    convergence_problems: list[str]
    views: Sequence[View] = ()
    """Those in which the profiles were found."""
    unwidened: View | None = None
    """The objective and its minima before any errors were widened, if some were."""
    contrasts: Sequence[Profile] = ()
    """For each of the space's."""

    @property
    def best(self) -> Points:
        return self.minima.take(0)

    @property
    def x(self) -> Floats:
        return np.asarray(self.minima.x[0])

    def covariance(self, known: list[int]) -> Floats:
        """Return that of the coordinates to first order, if these were known as well.

        A prior can be nearly flat at its bound, as for a rate of 0. Its coordinate is then given
        the variance of an even spread over its range.
        """
        space, curvature = self.space, self.best.curvature[0].copy()
        is_held = np.isin(range(self.x.size), space.exact_axes)
        axes = [axis for axis in space.uncertain_axes if space.lower[axis] < space.upper[axis]]
        variances = np.diag(covariances(curvature, is_held, VAGUE_PRECISION))[axes]
        ranges = (space.upper - space.lower)[axes]
        curvature[axes, axes] += np.maximum(12 / ranges**2 - 1 / variances.clip(1e-300), 0)
        is_held[known] = True
        return covariances(curvature, is_held, VAGUE_PRECISION)

    def pool_within(self, space: Space) -> Points:
        """Return the best fit, and the profiles' good fits as they are within narrower bounds."""
        good = [profile.points.x[profile.distances < FAR] for profile in self.views[0].profiles]
        moved = self.objective.evaluate(
            np.clip(np.vstack([self.x, *good]), space.lower, space.upper)
        )
        return Points.joined([self.best, self.objective.cautious(moved)])
