"""Predicting many wells in one go, where they differ only in their coordinates and their data."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting._statistics.blocks import Block
from fitting._statistics.sources import Floats, Prediction, Predictor

_MOST_POINTS = 256
"""Of all wells together. More would not stay in the processor's cache."""


class Twin(NamedTuple):
    """One source, or with no predictor the priors, and the numbers of its blocks."""

    predictor: Any
    numbers: list[int]


def twins_of(blocks: Sequence[Block], predictors: Sequence[Predictor]) -> list[list[Twin]]:
    """Group the sources whose blocks make the same of their predictions."""
    by_source: dict[int | None, list[int]] = {}
    for number, block in enumerate(blocks):
        by_source.setdefault(block.source, []).append(number)
    groups: dict[Hashable, list[Twin]] = {}
    for source, numbers in by_source.items():
        predictor = None if source is None else predictors[source]
        kinds = [blocks[number].kind for number in numbers]
        key = source if predictor is None or None in kinds else (len(predictor.axes), *kinds)
        groups.setdefault(key, []).append(Twin(predictor, numbers))
    return list(groups.values())


def _as_first(blocks: Sequence[Block], twins: Sequence[Twin], points: Floats) -> Floats:
    """Return, one twin after another, the points at which the first gives what each does."""
    first, moved = twins[0], np.tile(points, (len(twins), 1, 1))
    for rows, twin in zip(moved[1:], twins[1:], strict=True):
        offsets = first.predictor.centre - twin.predictor.centre
        rows[:, first.predictor.axes] = points[:, twin.predictor.axes] + offsets
        for target, origin in zip(first.numbers, twin.numbers, strict=True):
            rows[:, blocks[target].own_axes] = points[:, blocks[origin].own_axes]
    return moved.reshape(-1, points.shape[1])


def _predicted(twins: Sequence[Twin], points: Floats, stacked: Floats) -> Prediction:
    first = twins[0].predictor
    if first is None:
        return Prediction.without_slopes(stacked[:, :0])
    if all(twin.predictor.sites is first.sites for twin in twins[1:]):  # They are one family.
        return first.predict(stacked)  # type: ignore[no-any-return]
    parts = (twin.predictor.predict(points) for twin in twins)
    return Prediction(*map(np.concatenate, zip(*parts, strict=True)))


def signals(
    blocks: Sequence[Block], twins: Sequence[Twin], points: Floats
) -> Iterator[tuple[int, Prediction]]:
    """Yield the number and the signal of each of the twins' blocks."""
    count = len(points)
    size = max(_MOST_POINTS // max(count, 1), 1)
    for some in (twins[start : start + size] for start in range(0, len(twins), size)):
        first, stacked = some[0], points if len(some) == 1 else _as_first(blocks, some, points)
        prediction = _predicted(some, points, stacked)
        for place, block in enumerate(blocks[number] for number in first.numbers):
            values, slopes = block.signal(stacked, prediction.part(block.span or slice(None)))
            for turn, twin in enumerate(some):
                rows = slice(turn * count, (turn + 1) * count)
                yield twin.numbers[place], Prediction(values[rows], slopes[rows])
