"""The points of a sweep, as a grid or as a list, and the seed that each one gets."""

import collections
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments import checks, columns
from jaxactin._errors import InputError
from jaxactin._io.metadata import digest_of
from jaxactin._model import FIELDS, FIELDS_OF_FORMAT_1, FIELDS_OF_FORMAT_2, Model, highest_value
from jaxactin._protocol import Supply, checked_setting, describe
from jaxactin._science.ends import Floats
from jaxactin._science.observables import QUANTITIES

MOST_POINTS = 1_000_000

Indices = NDArray[np.int64]


def _column(name: str, values: Any, *, paired: bool) -> Floats:
    def where(index: int) -> str:
        if paired:
            return f"at point {index}: "
        value = values[index] if isinstance(values, list | tuple | np.ndarray) else None
        return f"at {name}={value:g}: " if isinstance(value, int | float) else ""

    maximum = highest_value(name)
    unit = QUANTITIES[name].units
    column = columns.column(
        name, values, unit, maximum=maximum, most_values=MOST_POINTS, where=where
    )
    if column.size > MOST_POINTS:
        raise InputError(f"over has more than {MOST_POINTS:,} points along {name}: split the study")
    if not column.size:
        raise InputError(f"the sweep over {name} needs at least one value")
    if not paired and np.unique(column).size < column.size:
        raise InputError(
            f"the sweep over {name} needs no repeats: drop them, or list points with paired=True"
        )
    return column


@dataclass(frozen=True)
class Points:
    """They are numbered in the order in which NumPy would flatten their `shape`."""

    columns: dict[str, Floats]
    """The axes of a grid, or the values of a list."""
    paired: bool

    @classmethod
    def of(cls, over: Mapping[str, Iterable[float]], paired: bool, supply: Supply) -> "Points":
        over = columns.by_name("over", over)
        if not isinstance(over, Mapping) or not len(over):
            raise InputError("over must map names to values, as in {'rho_c': [0.01, 0.1]}")
        paired = checks.flag("paired", paired)
        names = {checked_setting("sweep axis", key, supply, ["concentration"]): key for key in over}
        points = cls({n: _column(n, over[key], paired=paired) for n, key in names.items()}, paired)
        sizes = {name: column.size for name, column in points.columns.items()}
        if paired and len(set(sizes.values())) > 1:
            listed = ", ".join(f"{size:,} of {name}" for name, size in sizes.items())
            raise InputError(f"a paired sweep needs as many values of each name, got {listed}")
        if points.size > MOST_POINTS:
            remedy = (
                "split the study" if paired else "split the study, or list them with paired=True"
            )
            raise InputError(f"over has more than {MOST_POINTS:,} points: {remedy}")
        return points

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("point",) if self.paired else tuple(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(column.size for column in self.columns.values())[: len(self.dimensions)]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, numbers: Indices) -> dict[str, Floats]:
        places = (
            [numbers] * len(self.columns) if self.paired else np.unravel_index(numbers, self.shape)
        )
        return {
            name: column[i] for (name, column), i in zip(self.columns.items(), places, strict=True)
        }

    def label(self, number: int) -> str:
        values = self.values(np.array([number]))
        listed = ", ".join(f"{name}={value[0]:g}" for name, value in values.items())
        return f"point {number} ({listed})" if self.paired else listed

    def definition(self) -> list[list[Any]]:
        """Return what a store remembers of them. A list is too long for that, and gets a digest."""
        if self.paired:
            return [[n, {"size": c.size, "sha256": digest_of(c)}] for n, c in self.columns.items()]
        return [[name, column.tolist()] for name, column in self.columns.items()]


def stored_rates(model: Model) -> dict[str, float]:
    """Return the rates that a store remembers of its study.

    Later fields are left out at their defaults, so that stored sweeps keep their seeds.
    """
    rates = {name: getattr(model, name) for name in FIELDS}
    return {n: v for n, v in rates.items() if n in FIELDS_OF_FORMAT_1 or v != getattr(Model, n)}


def _identities(
    model: Model, supply: Supply, values: Mapping[str, Floats], seed: int
) -> Iterable[str]:
    """Yield the JSON of [seed, rates, supply] for each point, and of any later rates after them.

    It is put together from pieces of text, since a million calls of `json.dumps` take too long.
    """
    size = len(next(iter(values.values())))

    def pieces(name: str, form: str) -> list[str]:
        def piece(value: float) -> str:
            is_left_out = name not in FIELDS_OF_FORMAT_1 and value == getattr(Model, name)
            return "" if is_left_out else form % value

        if name in values:
            return list(map(piece, values[name].tolist()))
        return [piece(getattr(model, name))] * size

    listed = FIELDS_OF_FORMAT_2
    parts = [pieces(name, ", %r" if i else f"[{seed}, [%r") for i, name in enumerate(listed)]
    if "concentration" in values:
        form = "], " + json.dumps('{"steps": [[0.0, %r]]}')
        parts.append([form % level for level in values["concentration"].tolist()])
    else:
        parts.append(["], " + json.dumps(describe(supply))] * size)
    parts += [pieces(name, f', ["{name}", %r]') for name in FIELDS if name not in listed]
    for name in sorted(values.keys() - {*FIELDS, "concentration"}):
        parts.append([f', ["{name}", {value!r}]' for value in values[name].tolist()])
    return map("".join, zip(*parts, ["]"] * size, strict=True))


def point_seeds(points: Points, model: Model, supply: Supply, seed: int) -> Indices:
    """Derive each from the point's values and not its place, so a grid can change around it.

    A point that a list repeats gets another seed each time, which keeps its samples independent.
    """
    seeds, seen = np.empty(points.size, np.int64), collections.Counter[bytes]()
    for first in range(0, points.size, 2**14):
        numbers = np.arange(first, min(first + 2**14, points.size))
        digests = []
        for identity in _identities(model, supply, points.values(numbers), seed):
            digest = hashlib.sha256(identity.encode()).digest()[:8]
            if points.paired:
                repeats = seen.get(digest, 0)
                seen[digest] = repeats + 1
                if repeats:
                    digest = hashlib.sha256(f"{identity} {repeats}".encode()).digest()[:8]
            digests.append(digest)
        seeds[numbers] = np.frombuffer(b"".join(digests), ">u8") >> 1
    return seeds
