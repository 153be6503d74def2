"""The chunks of a sweep's store, and how the unfinished ones are gathered into tasks."""

import math
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from jaxactin._io.damage import Chunk
from jaxactin._sweep.points import Indices

Region = tuple[slice, ...]
"""A block of points."""


class Task(NamedTuple):
    """Whole chunks that are simulated together: the same filaments of each of some regions."""

    regions: list[Region]
    filaments: range

    @property
    def n_filaments(self) -> int:
        return len(self.filaments) * sum(math.prod(shape_of(region)) for region in self.regions)

    def points(self, shape: tuple[int, ...]) -> Indices:
        """Return the numbers of its points in a sweep of this shape, region by region."""
        return np.concatenate(
            [np.ravel_multi_index(np.mgrid[r], shape).ravel() for r in self.regions]
        )  # type: ignore[call-overload]


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _unfinished_chunks(
    shape: tuple[int, ...], chunk_shape: tuple[int, ...], finished: Container[Chunk]
) -> Iterator[Task]:
    for chunk in np.ndindex(
        *(-(-size // step) for size, step in zip(shape, chunk_shape, strict=True))
    ):
        if chunk not in finished:
            *region, filaments = (
                slice(place * step, min((place + 1) * step, size))
                for place, step, size in zip(chunk, chunk_shape, shape, strict=True)
            )
            yield Task([tuple(region)], range(filaments.start, filaments.stop))


def unfinished_tasks(
    shape: tuple[int, ...], chunk_shape: tuple[int, ...], finished: Container[Chunk], size: int
) -> list[Task]:
    """Join neighbouring chunks into tasks of up to `size` filaments. Shapes end in filaments."""
    tasks, last_size = list[Task](), 0
    for chunk in _unfinished_chunks(shape, chunk_shape, finished):
        last_size += chunk.n_filaments
        last = tasks[-1] if tasks and last_size <= size else None
        if last and last.filaments == chunk.filaments:
            last.regions.extend(chunk.regions)
        elif last and (last.regions, last.filaments.stop) == (chunk.regions, chunk.filaments.start):
            tasks[-1] = Task(last.regions, range(last.filaments.start, chunk.filaments.stop))
        else:
            tasks.append(chunk)
            last_size = chunk.n_filaments
    return tasks
