"""A grid of runs, validated as a whole and cut into tasks."""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._io.progress import reporting
from jaxactin._model import FIELDS, Model, checked_model
from jaxactin._observables import QUANTITIES
from jaxactin._protocol import as_supply, describe
from jaxactin._run.dataset import leapt_fraction
from jaxactin._run.footprint import WIDEST_GPU_BATCH
from jaxactin._run.plan import Plan, make_plan
from jaxactin._times import checked_times

Point = tuple[int, ...]

_MOST_POINTS, _QUIET_BELOW = 1_000_000, 1000
_CHUNK_FILAMENTS = 4096
_CHUNK_BYTES = 2**26
_GPU_TASK_BYTES = 2**30


class Task(NamedTuple):
    point: Point
    filaments: range


class Survey(NamedTuple):
    """What planning finds, over the points."""

    seeds: NDArray[np.int64]
    leapt: NDArray[np.float64]
    end_times: NDArray[np.float64]
    bytes_per_filament: float
    """The most."""


def _axis(name: str, values: Any) -> list[float]:
    _checks.choice("sweep axis", name, (*FIELDS, "concentration"))
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"the sweep over {name} needs a list of values, got {values!r}")
    values = list(itertools.islice(values, _MOST_POINTS + 1))
    checked = [_checks.number(name, value, QUANTITIES[name].units) for value in values]
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"the sweep over {name} needs at least one value and no repeats")
    return checked


def _stated_rates(model: Model) -> dict[str, float]:
    """k_on_adp is left out at its default, so that sweeps of format 1 keep their seeds."""
    rates = {name: getattr(model, name) for name in FIELDS}
    return {k: v for k, v in rates.items() if (k, v) != ("k_on_adp", Model.k_on_adp)}


class Study:
    """Everything that decides a sweep's numbers. `settings` are keywords of `simulate`."""

    def __init__(
        self,
        model: Model,
        over: Mapping[str, Iterable[float]],
        concentration: Any,
        times: Any,
        seed: int,
        progress: bool | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(over, Mapping) or not over:
            raise InputError("over must map names to values, as in {'rho_c': [0.01, 0.1]}")
        if "concentration" in over and concentration is not None:
            raise InputError("concentration is both set and swept: give it only once")
        self.model = checked_model(model)
        self.axes = {name: _axis(name, values) for name, values in over.items()}
        self.shape = tuple(map(len, self.axes.values()))
        if math.prod(self.shape) > _MOST_POINTS:
            raise InputError(f"over has more than {_MOST_POINTS:,} points: split the study")
        self.supply = as_supply(1.0 if concentration is None else concentration)
        self.times = None if times is None else checked_times(times)
        self.seed = _checks.integer("seed", seed, minimum=0)
        self.settings = settings
        self.example = self.plan((0,) * len(self.shape))
        self.progress = progress

    @functools.cached_property
    def survey(self) -> Survey:
        """Plan every point. The ends of the axes come first, since faults are likeliest there."""
        for axis, size in enumerate(self.shape):
            self.plan(tuple(size - 1 if i == axis else 0 for i in range(len(self.shape))))
        seeds, (leapt, ends, sizes) = np.empty(self.shape, np.int64), np.empty((3, *self.shape))
        show = self.progress if seeds.size >= _QUIET_BELOW else False
        with reporting("points planned", seeds.size, show) as advance:
            for point in self.points():
                plan = self.plan(point)
                seeds[point], leapt[point] = plan.seed, leapt_fraction(plan)
                ends[point], sizes[point] = plan.times[-1], plan.bytes_per_filament
                advance(1)
        return Survey(seeds, leapt, ends, float(sizes.max()))

    @property
    def bytes_per_filament(self) -> float:
        return self.survey.bytes_per_filament

    @property
    def least_bytes(self) -> float:
        return self.n_filaments * self.example.bytes_per_filament

    def points(self) -> Iterator[Point]:
        return np.ndindex(self.shape)

    def values(self, point: Point) -> dict[str, float]:
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), point, strict=True)}

    def label(self, point: Point) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.values(point).items())

    def plan(self, point: Point) -> Plan:
        rates = self.values(point)
        supply = as_supply(rates.pop("concentration", self.supply))
        try:
            model = dataclasses.replace(self.model, **rates)
            # From the point's values rather than its place, so that the grid can change around it.
            identity = json.dumps(
                [self.seed, list(_stated_rates(model).values()), describe(supply)]
            )
            seed = int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) >> 1
            return make_plan(
                model,
                concentration=supply,
                times=self.times,
                seed=seed,
                lattices=False,
                **self.settings,
            )
        except InputError as error:
            raise InputError(f"at {self.label(point)}: {error}") from None

    @property
    def n_filaments(self) -> int:
        return math.prod(self.shape) * self.example.n_filaments

    @property
    def output_bytes(self) -> float:
        return self.n_filaments * self.bytes_per_filament

    @property
    def chunk_size(self) -> int:
        """Filaments that are stored together. The same on every device, so that any can resume."""
        fitting = max(int(_CHUNK_BYTES / self.bytes_per_filament) // 128 * 128, 16)
        return min(self.example.n_filaments, _CHUNK_FILAMENTS, fitting)

    def task_size(self, batch_size: int | None, platforms: Sequence[str]) -> int:
        """Filaments that are simulated together, by workers on these platforms."""
        wanted = batch_size or 0
        if set(platforms) - {"cpu"}:
            # Each worker has a task under way and one waiting to be written.
            room = min(_GPU_TASK_BYTES, _checks.spare_memory() / (4 * len(platforms)))
            fitting = max(int(room / self.bytes_per_filament), 1)
            wanted = max(wanted, min(WIDEST_GPU_BATCH, 1 << (fitting.bit_length() - 1)))
        return min(self.example.n_filaments, max(self.chunk_size, wanted))

    def definition(self) -> dict[str, Any]:
        """Equal for two studies exactly if their results are."""
        return {
            "model": {k: v for k, v in _stated_rates(self.model).items() if k not in self.axes},
            "over": [[name, values] for name, values in self.axes.items()],
            "concentration": None if "concentration" in self.axes else describe(self.supply),
            "times": None if self.times is None else self.times.tolist(),
            "seed": self.seed,
            **{name: getattr(self.example, name) for name in self.settings},
        }
