"""What an experimenter cannot know of a table: births, seeds and the smallest spot kept."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from fitting._experiments import Data
from fitting._parameters.conditions import Stated
from fitting._reading.measurements import Measurements
from fitting._tables.means import TableMeans
from jaxactin._internal import PROTOMER_NM, checks

_LARGEST_DISCARDED_NM, _LARGEST_DISCARDED_RESOLUTIONS = 500, 3
"""Nobody discards a spot that is longer than both of these."""
_SMALLEST_ISLANDS = 5
"""The spacing of so many says how far below the smallest one the limit lies."""
_FILAMENTS_PER_GROWTH_TIME = 3
"""A table with fewer filaments for each growth time gives every filament's own age."""
_ORDINARY_GROWTH = 1.3
"""The default errors of k_on and of the active actin allow for growth off by this factor."""


def listed_islands(table: Measurements) -> np.ndarray:
    if "island_length" not in table.table or "island_length_sem" in table.table:
        return np.zeros(0)
    sizes = table.table.island_length.to_numpy()
    return np.sort(sizes[sizes > 0])


def apparent_limit(table: Measurements, resolution: float) -> int:
    """Return the length, in protomers, below which the table seems to list no island.

    Whether smaller ones were discarded or did not occur cannot be told. To leave them out of the
    simulated filaments too is right in either case.
    """
    smallest = listed_islands(table)[:_SMALLEST_ISLANDS]
    if not smallest.size:
        return 1
    spacing = np.ptp(smallest) / max(smallest.size - 1, 1)
    largest = max(_LARGEST_DISCARDED_NM, _LARGEST_DISCARDED_RESOLUTIONS * resolution) / PROTOMER_NM
    return max(round(min(smallest[0] - spacing, largest)), 1)


def _hidden_limit(table: Measurements, resolution: float) -> Stated:
    """No island is listed, but the limit cannot exceed any filament's mean island."""
    columns, highest = table.table, math.inf
    if {"cap_length", "n_islands"} <= set(columns):
        highest = (columns.cap_length / columns.n_islands)[columns.n_islands > 0].min()
    reach = np.nan_to_num(max(highest - 1, 1), nan=math.inf, posinf=math.inf)
    return Stated("detection_limit", 1, resolution / PROTOMER_NM, reach)


def _age_spread(data: Data, table: Measurements, means: TableMeans) -> Iterator[Stated]:
    columns = table.table
    if not any(np.isfinite(statistic.growth.times).any() for statistic in means.statistics):
        return
    if data.age_spread is not None:
        stated = checks.number("age_spread", data.age_spread, maximum=1)
        yield Stated("age_spread", stated, is_doubted=False)
        return
    n_filaments = sum(group.freedom + 1 for group in means.groups)
    has_own_ages = columns.growth_time.nunique() * _FILAMENTS_PER_GROWTH_TIME > n_filaments
    # Ages cannot differ by much more than the lengths do. An even spread over the whole growth
    # time gives the lengths a standard deviation of 58%.
    scatters = [
        math.sqrt(slope.length.value + 1) / (slope.length.mean + 1) for slope in means.slopes
    ]
    widest = min(8 * max(scatters, default=1), 1)
    yield Stated("age_spread", 0, widest, is_doubted=not has_own_ages, is_surveyed=True)
    if means.slopes and not has_own_ages:
        yield Stated("first_birth", 0)


def _seeds(data: Data, means: TableMeans) -> Iterator[Stated]:
    lengths = [statistic.value for statistic in means.statistics if statistic.name == "length"]
    if not lengths:
        return
    if data.seed_length is None:
        yield Stated("seed_length", 0, max(min(lengths), 1))
    else:
        stated = checks.number("seed_length", data.seed_length, "protomers")
        yield Stated("seed_length", stated, max(stated, 1), is_doubted=False)
    if means.slopes:
        scatter = math.sqrt(min(slope.length.value for slope in means.slopes) + 1)
        yield Stated("length_scatter", scatter / 2, scatter)
        yield Stated("speed_scatter", 0.03)


def conditions(
    data: Data, table: Measurements, means: TableMeans, resolution: float
) -> Iterator[Stated]:
    """Yield those that apply to this table."""
    yield from _age_spread(data, table, means)
    yield from _seeds(data, means)
    if resolution and data.detection_limit is None and not listed_islands(table).size:
        yield _hidden_limit(table, resolution)


def unexplained_growth(means: TableMeans, rates: Mapping[str, float]) -> float:
    """Return the factor between the lengths and what these rates would grow, or else 1.

    The factor is 1 unless ordinary errors of the growth rate, and the seeds or late births that
    the lengths' scatter allows, fail to explain the lengths. Filaments that are too long then had
    a larger k_on or seeds that were all alike, and one growth time cannot tell which.
    """
    factors = [1.0]
    for slope in means.slopes:
        length, scatter = slope.length, math.sqrt(slope.length.value)
        speed = rates["k_on"] * length.concentration - rates["omega_off_atp"]
        expected = max(speed * length.growth.mean, 1)
        nearest = np.clip(expected, length.mean - 3 * scatter, length.mean + 2 * scatter)
        factors.append(max(nearest, 1) / expected)
    farthest = max(factors, key=lambda factor: abs(math.log(factor)))
    return farthest if abs(math.log(farthest)) > math.log(_ORDINARY_GROWTH) else 1.0
