"""Profiles of what belongs to a few sources out of many, such as the ends in one well of a plate.

Those sources' blocks stay as they are. All others are taken to second order around the best fit,
which they pin down closely, and the coordinates that only they have are solved for. A profile then
costs the same however many sources there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._statistics.blocks import Block
from fitting._statistics.least_squares import VAGUE_PRECISION, covariances
from fitting._statistics.objective import Doubting, Objective, Points
from fitting._statistics.profiles import Profile, profiles_of
from fitting._statistics.sources import Floats, Prediction, Space

_FEWEST_OTHERS = 6
"""With fewer other sources than this, a profile follows all of them exactly."""
WORTHWHILE_GAIN = 0.3
"""A station whose chi-square is lower than the best fit's by this much is followed up."""


class Embedding(NamedTuple):
    """From some coordinates to all, with the others where they then fit best."""

    axes: list[int]
    centre: Floats
    following: Floats
    """How far each coordinate moves with one unit of each of these."""

    def __call__(self, points: Floats) -> Floats:
        whole = self.centre + (points - self.centre[self.axes]) @ self.following.T
        whole[..., self.axes] = points
        return np.asarray(whole)


class _LocalDoubt(NamedTuple):
    doubt: Doubting
    embedding: Embedding

    def at(self, points: Floats) -> Floats:
        return self.doubt.at(self.embedding(points))

    def only(self, sources: Sequence[int]) -> "_LocalDoubt":
        return self._replace(doubt=self.doubt.only(sources))


@dataclass(frozen=True)
class _LocalObjective(Objective):
    embedding: Embedding = field(kw_only=True)

    def whole(self, points: Floats) -> Floats:
        return self.embedding(points)

    def _by_block(self, points: Floats) -> Iterator[tuple[slice, NDArray[np.int64], Prediction]]:
        for rows, axes, part in super()._by_block(self.embedding(points)):
            yield rows, np.searchsorted(self.embedding.axes, axes), part


class View(NamedTuple):
    """Some profiles, in the coordinates in which they were found."""

    objective: Objective
    space: Space
    minima: Points
    profiles: list[Profile]
    sources: Sequence[int] | None = None
    embedding: Embedding | None = None
    """These two are None for the whole objective."""

    def whole(self, points: Floats) -> Floats:
        return points if self.embedding is None else self.embedding(points)

    def holds_at(self, x: Floats) -> bool:
        """Say whether the profiles still serve, now that other sources have moved the fit to x."""
        move = (x if self.embedding is None else x[self.embedding.axes]) - self.minima.x[0]
        return all(
            profile.points.chi_square.min() > self.minima.chi_square[0] - WORTHWHILE_GAIN
            and abs(move @ profile.weights) < profile.width / 16  # a quarter of a standard error
            for profile in self.profiles
        )


def _rest(
    objective: Objective, kept: list[Block], best: Points, axes: list[int], precision: Floats
) -> Block:
    """Return one block for all but the `kept` ones, given the precision of the axes under all."""
    own = Objective(kept, objective.predictors).evaluate(best.x)
    squares, directions = np.linalg.eigh(precision - own.curvature[0][np.ix_(axes, axes)])
    roots, centre = np.sqrt(np.maximum(squares, VAGUE_PRECISION)), best.x[0, axes]
    pull = (best.gradient - own.gradient)[0, axes] @ directions

    def moves(points: Floats, _: Prediction) -> Prediction:
        slopes = np.broadcast_to(np.eye(len(axes)), (len(points), len(axes), len(axes)))
        return Prediction(points[:, axes] - centre, slopes)

    return Block("the rest", moves, roots[:, None] * directions.T, -pull / roots, own_axes=axes)


def _local_view(
    objective: Objective, space: Space, best: Points, sources: Sequence[int], covariance: Floats
) -> View:
    kept = [block for block in objective.blocks if block.source in sources]
    axes = sorted({axis for block in kept for axis in objective.axes_of(block)})
    # A coordinate that is held has no variance, and any precision will do for it.
    is_held = np.diag(covariance)[axes] == 0
    precision = np.linalg.inv(covariance[np.ix_(axes, axes)] + np.diag(is_held * 1.0))
    embedding = Embedding(axes, best.x[0], covariance[:, axes] @ precision)
    curvature = best.curvature[0][np.ix_(axes, axes)]
    precision = np.where(is_held[:, None] | is_held, curvature, precision)
    doubt = objective.doubt and _LocalDoubt(objective.doubt.only(sources), embedding)
    blocks = [*kept, _rest(objective, kept, best, axes, precision)]
    local = _LocalObjective(blocks, objective.predictors, doubt, embedding=embedding)
    minima = local.cautious(local.evaluate(best.x[:, axes]))
    return View(local, space.along(axes), minima, [], sources, embedding)


def _lifted(view: View, profile: Profile, weights: Floats, space: Space, best: Points) -> Profile:
    points = profile.points if view.embedding is None else profile.points.bare()
    chi_square = points.chi_square + (best.chi_square - view.minima.chi_square[0])
    x = np.clip(view.whole(points.x), space.lower, space.upper)
    return Profile(weights, points._replace(x=x, chi_square=chi_square), profile.distances)


def profiles_in_views(
    objective: Objective,
    space: Space,
    quantities: Sequence[Floats],
    pool: Points,
    tolerance: float,
    scans: Sequence[bool] | None = None,
    earlier: Sequence[View] = (),
) -> tuple[list[Profile], list[View]]:
    """Return each quantity's profile, and the views that they are from. The first is whole.

    The arguments are those of `profiles_of`. The points of a local profile are `bare`. Views that
    were found `earlier` on this objective are kept, unless their part of the fit has moved.
    """
    touched = [(b.source, objective.axes_of(b)) for b in objective.blocks if b.source is not None]
    groups: dict[tuple[int, ...] | None, list[int]] = {None: []}
    for number, weights in enumerate(quantities):
        sources = tuple(sorted({source for source, axes in touched if weights[axes].any()}))
        is_local = len(objective.predictors) - len(sources) >= _FEWEST_OTHERS
        groups.setdefault(sources if is_local else None, []).append(number)

    best, found, views = pool.take(0), dict[int, Profile](), []
    if len(groups) > 1:
        is_held = (best.x[0] <= space.lower) | (best.x[0] >= space.upper)
        covariance = covariances(best.curvature[0], is_held, VAGUE_PRECISION)
    kept = {view.sources: view for view in earlier if view.holds_at(best.x[0])}
    for group, numbers in groups.items():
        view = kept.get(group) or (
            View(objective, space, pool, [])
            if group is None
            else _local_view(objective, space, best, group, covariance)
        )
        if numbers and not view.profiles:
            axes = slice(None) if view.embedding is None else view.embedding.axes
            own = [quantities[number][axes] for number in numbers]
            closely = tolerance if group is None else min(tolerance, 1e-2)
            scanned = scans and [scans[number] for number in numbers]
            profiles = profiles_of(view.objective, view.space, own, view.minima, closely, scanned)
            view = view._replace(profiles=profiles)
        views.append(view)
        for number, profile in zip(numbers, view.profiles, strict=True):
            found[number] = _lifted(view, profile, quantities[number], space, best)
    return [found[number] for number in range(len(quantities))], views
