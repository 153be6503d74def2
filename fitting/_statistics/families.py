"""Sources that are one and the same function, and so share their runs and their emulator.

The wells of a plate differ only in where their coordinates lie.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fitting._statistics.emulator import Emulator, deviations_near
from fitting._statistics.sources import Floats, Run, Simulation, Source


class Family(NamedTuple):
    members: Mapping[int, Simulation]
    """By the source's number. The family's runs are in the coordinates of the first."""

    @property
    def first(self) -> int:
        return next(iter(self.members))

    @property
    def effort(self) -> float:
        """How many times as many runs it takes as a single source, for its wider range."""
        return float(len(self.members) ** (1 / 3))

    @property
    def is_plate(self) -> bool:
        """Whether the wells are too many for the samples near one to stand for all."""
        return len(self.members) > 6

    def moved(self, points: Floats, origin: int, target: int) -> Floats:
        """Return the points at which one member gives what another gives at these."""
        source, other, moved = self.members[origin], self.members[target], points.copy()
        moved[..., other.axes] = points[..., source.axes] + (source.offsets - other.offsets)
        return moved

    def runs(self, by_source: Mapping[int, Sequence[Run]]) -> list[Run]:
        return [
            run._replace(x=self.moved(run.x, number, self.first))
            for number in self.members
            for run in by_source[number]
        ]

    def emulators(
        self, shared: Emulator, runs: Sequence[Run], x: Floats
    ) -> Iterator[tuple[int, Emulator]]:
        """Yield each member's view of the emulator of the family's runs."""
        first = self.members[self.first]
        for number, source in self.members.items():
            deviations = deviations_near(runs, first.axes, self.moved(x, number, self.first))
            centre = shared.centre + (first.offsets - source.offsets)
            yield (
                number,
                dataclasses.replace(shared, axes=source.axes, centre=centre, deviations=deviations),
            )


def families_of(sources: Sequence[Source]) -> list[Family]:
    by_kind: dict[object, dict[int, Simulation]] = {}
    for number, source in enumerate(sources):
        if isinstance(source, Simulation):
            by_kind.setdefault(number if source.kind is None else source.kind, {})[number] = source
    return list(map(Family, by_kind.values()))
