"""The host's part of a function: its values and slopes at many points, in NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._function.differences import stencil
from jaxactin._io.progress import reporting
from jaxactin._model import highest_value
from jaxactin._protocol import ClosedPool
from jaxactin._run.dataset import dataset_of
from jaxactin._run.job import Filaments, Job, PlannedJob
from jaxactin._run.request import Request
from jaxactin._science.dilution import dilution_at
from jaxactin._science.ends import Floats
from jaxactin._science.observables import ALL_OBSERVABLES, QUANTITIES

_MOST_BYTES = 2**27
"""Of the filaments that are held at once."""


class Layout(NamedTuple):
    """How the arrays of one result lie in a row of numbers."""

    tree: Any
    shapes: list[tuple[int, ...]]

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def unpacked(self, row: Any) -> Any:
        stops = np.cumsum([int(np.prod(shape)) for shape in self.shapes]).tolist()
        parts = zip([0, *stops], stops, self.shapes, strict=False)
        return self.tree.unflatten([row[start:stop].reshape(shape) for start, stop, shape in parts])


def _flattened(result: Any) -> tuple[Layout, Floats]:
    """A statistic may return a Dataset, or arrays in a dictionary or a tuple."""
    leaves, tree = jax.tree.flatten(dict(result) if isinstance(result, xr.Dataset) else result)
    try:
        arrays = [np.asarray(leaf, float) for leaf in leaves]
        return Layout(tree, [a.shape for a in arrays]), np.concatenate([a.ravel() for a in arrays])
    except (TypeError, ValueError):
        raise InputError(f"statistic must return numbers, got a {type(result).__name__}") from None


class Evaluated(NamedTuple):
    rows: Floats
    """Over (point, row, number). The first row has the values, and each other one slope."""
    refusals: list[InputError]
    """One for each point that is NaN."""


@dataclass(frozen=True)
class Evaluator:
    request: Request
    names: Sequence[str]
    statistic: Callable[[xr.Dataset], Any] | None
    step: float

    @functools.cached_property
    def _mean_names(self) -> list[str]:
        names = [name for name in self.request.output.variables if name in ALL_OBSERVABLES]
        in_pool = isinstance(self.request.supply, ClosedPool)
        return sorted(names + ["concentration", "ends"] * in_pool)

    @functools.cached_property
    def layout(self) -> Layout:
        """JAX needs the shapes before any value is known, so a statistic is tried on one run."""
        if self.statistic is None:
            shapes: Any = [self.request.output.times.shape] * len(self._mean_names)
            return Layout(jax.tree.structure(dict.fromkeys(self._mean_names, 0)), shapes)
        # The model's own values of these need not be such that it can be simulated.
        possible = {"k_nucleation": 1e-8} if isinstance(self.request.supply, ClosedPool) else {}
        possible |= {"rho_c": 1e-4} if self.request.output.method == "fronts" else {}
        stand_ins = {n: np.array([v]) for n, v in possible.items() if n in self.names}
        try:
            planned = self.request.job([0], {}).planned(self.request.label)
        except InputError:
            planned = self.request.job([0], stand_ins).planned(self.request.label)
        filaments = planned.run(self.request.placement, self.request.batch_size)
        return _flattened(self.statistic(dataset_of(planned.job, filaments, 0, 0)))[0]

    def _means(self, job: Job, filaments: Filaments) -> Floats:
        shape, arrays = (len(job.seeds), job.n_filaments, -1), filaments.arrays
        names = [name for name in self._mean_names if name in ALL_OBSERVABLES]
        if "weight" in arrays:
            weights = arrays["weight"].reshape(shape)
            means = {"ends": weights.sum(axis=1)}
            shares = weights / np.maximum(means["ends"], 1e-300)[:, None]
            means |= {name: (arrays[name].reshape(shape) * shares).sum(axis=1) for name in names}
        else:
            starts = job.n_filaments * np.arange(len(job.seeds))
            means = {
                name: np.add.reduceat(arrays[name], starts, dtype=np.int64) / job.n_filaments
                for name in names
            }
        if isinstance(pool := job.supply, ClosedPool):
            seeds = job.values.get("ends", np.full(len(job.seeds), pool.ends))
            means.setdefault("ends", np.outer(seeds, 1 / dilution_at(pool, job.output.times)))
            means["concentration"] = filaments.free_monomers
        return np.hstack([means[name] for name in self._mean_names])

    def _numbers(self, job: Job, filaments: Filaments) -> Floats:
        """Return a row for each of the job's points."""
        if self.statistic is None:
            return self._means(job, filaments)
        rows = []
        for point, seed in enumerate(job.seeds.tolist()):
            layout, row = _flattened(self.statistic(dataset_of(job, filaments, point, seed)))
            if layout != self.layout:
                raise InputError(
                    f"statistic gave the shapes {layout.shapes} for one run and "
                    f"{self.layout.shapes} for another: make them the same for all"
                )
            rows.append(row)
        return np.array(rows)

    def _planned(
        self, points: Mapping[str, Floats], seeds: Any, stepped: Sequence[str]
    ) -> tuple[PlannedJob, Floats]:
        """Plan the points with all their steps, which end and leap when they themselves do."""
        request = self.request
        for name, values in points.items():
            highest = highest_value(name)
            for value in values[~((values >= 0) & (values <= min(highest, 1e300)))][:1]:
                checks.number(name, float(value), maximum=highest)
        job = request.job(seeds, points)
        if not stepped:
            return job.planned(request.label), np.zeros((len(seeds), 0, 1))
        rates = dataclasses.asdict(request.model)
        runs, weights = stencil(stepped, points, rates, request.supply, job.end_times, self.step)
        each = weights.shape[-1]
        guides = {name: np.repeat(values, each) for name, values in points.items()}
        flat = {name: values.ravel() for name, values in runs.items()}
        return request.job(np.repeat(seeds, each), flat, guides).planned(request.label), weights

    def _parts(
        self, points: Mapping[str, Floats], seeds: Any, stepped: Sequence[str], rows: Any
    ) -> Iterator[tuple[Any, tuple[PlannedJob, Floats] | InputError]]:
        """Plan the points in these rows together, but for those that cannot be simulated."""
        least = self.request.n_filaments * self.request.output.least_bytes_per_filament
        if rows.size == 1 or least * rows.size * (1 + 2 * len(stepped)) <= _MOST_BYTES:
            try:
                plan = self._planned({n: v[rows] for n, v in points.items()}, seeds[rows], stepped)
                work = plan[0].work
                if rows.size == 1 or work.bytes_per_filament * work.n_filaments <= 8 * _MOST_BYTES:
                    yield rows, plan
                    return
            except InputError as refusal:
                if rows.size == 1:
                    yield rows, refusal
                    return
        for half in np.array_split(rows, 2):
            yield from self._parts(points, seeds, stepped, half)

    def at(self, values: Floats, seeds: Any, stepped: Sequence[str]) -> Evaluated:
        """`values` are over (point, name), and the slopes are along the `stepped` names."""
        request, points = self.request, dict(zip(self.names, values.T, strict=True))
        numbers = np.full((len(seeds), 1 + len(stepped), self.layout.size), np.nan)
        refusals: list[InputError] = []
        with reporting("points", len(seeds), request.progress or False) as advance:
            for rows, plan in self._parts(points, seeds, stepped, np.arange(len(seeds))):
                if isinstance(plan, InputError):
                    refusals.append(plan)
                else:
                    planned, weights = plan
                    filaments = planned.run(request.placement, request.batch_size)
                    runs = self._numbers(planned.job, filaments)
                    runs = runs.reshape(rows.size, -1, runs.shape[-1])
                    # The weights add up to 0, and rounding would otherwise hide that.
                    numbers[rows] = np.hstack([runs[:, :1], weights @ (runs - runs[:, :1])])
                advance(rows.size)
        return Evaluated(numbers, refusals)


def units_of(name: str) -> str:
    return QUANTITIES["concentration" if name == "total_actin" else name].units
