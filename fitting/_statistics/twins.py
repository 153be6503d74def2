"""Predicting many wells in one go, where they differ only in their coordinates and their data."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fitting._statistics.sources import Floats, Prediction, Predictor

if TYPE_CHECKING:
    from fitting._statistics.objective import Block

_MOST_POINTS = 256
"""Of all wells together. More would not stay in the processor's cache."""


class Twin(NamedTuple):
    """One source, or with no predictor the priors, and the numbers of its blocks."""

    predictor: Any
    numbers: list[int]


def twins_of(blocks: Sequence["Block"], predictors: Sequence[Predictor]) -> list[list[Twin]]:
    """Group the sources that share an emulator, and whose blocks make the same of it."""
    by_source: dict[int | None, list[int]] = {}
    for number, block in enumerate(blocks):
        by_source.setdefault(block.source, []).append(number)
    groups: dict[Hashable, list[Twin]] = {}
    for source, numbers in by_source.items():
        predictor = None if source is None else predictors[source]
        kinds, sites = [blocks[n].kind for n in numbers], getattr(predictor, "sites", None)
        key = source if sites is None or None in kinds else (id(sites), *kinds)
        groups.setdefault(key, []).append(Twin(predictor, numbers))
    return list(groups.values())


def _as_first(blocks: Sequence["Block"], twins: Sequence[Twin], points: Floats) -> Floats:
    """Return, one twin after another, the points at which the first gives what each does."""
    first, moved = twins[0], np.tile(points, (len(twins), 1, 1))
    for rows, twin in zip(moved[1:], twins[1:], strict=True):
        offsets = first.predictor.centre - twin.predictor.centre
        rows[:, first.predictor.axes] = points[:, twin.predictor.axes] + offsets
        for target, origin in zip(first.numbers, twin.numbers, strict=True):
            rows[:, blocks[target].own_axes] = points[:, blocks[origin].own_axes]
    return moved.reshape(-1, points.shape[1])


def signals(
    blocks: Sequence["Block"], twins: Sequence[Twin], points: Floats
) -> Iterator[tuple[int, Prediction]]:
    """Yield the number and the signal of each of the twins' blocks."""
    count = len(points)
    size = max(_MOST_POINTS // max(count, 1), 1)
    for some in (twins[start : start + size] for start in range(0, len(twins), size)):
        first, stacked = some[0], points if len(some) == 1 else _as_first(blocks, some, points)
        prediction = Prediction.without_slopes(stacked[:, :0])
        if first.predictor is not None:
            prediction = first.predictor.predict(stacked)
        for place, block in enumerate(blocks[number] for number in first.numbers):
            values, slopes = block.signal(stacked, prediction.part(block.span or slice(None)))
            for turn, twin in enumerate(some):
                rows = slice(turn * count, (turn + 1) * count)
                yield twin.numbers[place], Prediction(values[rows], slopes[rows])
