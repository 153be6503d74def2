"""The host's part of a function: its values and slopes at many points, in NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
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
from jaxactin._run import streams
from jaxactin._run.dataset import dataset_of
from jaxactin._run.engine import Advance, unreported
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
    failures: dict[int, Exception]
    """By the number of each point whose values or slopes are NaN, the first cause."""


class _Points(NamedTuple):
    """Some of the points of one evaluation."""

    numbers: Any
    """Their places in the result."""
    values: Mapping[str, Floats]
    seeds: Any

    def halves(self) -> list["_Points"]:
        parts = np.array_split(np.arange(self.numbers.size), 2)
        return [
            _Points(self.numbers[p], {n: v[p] for n, v in self.values.items()}, self.seeds[p])
            for p in parts
        ]


def _checked_values(name: str, values: Floats) -> Floats:
    highest, checked = highest_value(name), values.copy()
    for place in np.flatnonzero(~((values >= 0) & (values <= min(highest, 1e300)))):
        checked[place] = checks.number(name, float(values[place]), maximum=highest)
    return checked


def _slopes(weights: Floats, runs: Floats) -> Floats:
    """`weights` are over (point, slope, run), and `runs` over (point, run, number)."""
    with np.errstate(invalid="ignore"):
        changes = runs - runs[:, :1]  # The weights add up to 0, and rounding would hide that.
    # A run that is not finite spoils only the slopes that it has a weight in.
    is_finite = np.isfinite(changes)
    return np.where((weights != 0) @ ~is_finite, np.nan, weights @ np.where(is_finite, changes, 0))


@dataclass(frozen=True, eq=False)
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
        try:
            run = self._trial_run(self.request, {})
        except InputError:
            # The model's own values of the names are not used, so they may be impossible ones.
            request, stand_ins = self.request, {}
            if isinstance(request.supply, ClosedPool) and "k_nucleation" in self.names:
                stand_ins["k_nucleation"] = np.array([1e-8])
            if request.output.method == "fronts" and "rho_c" in self.names:
                stand_ins["rho_c"] = np.array([1e-4])
            output = dataclasses.replace(request.output, lattice_length=None)
            run = self._trial_run(request._replace(output=output), stand_ins)
        return self._statistic_of(run)[0]

    @staticmethod
    def _trial_run(request: Request, values: Mapping[str, Floats]) -> xr.Dataset:
        planned = request.job([0], values).planned(request.label)
        return dataset_of(planned.job, planned.run(request.placement, request.batch_size), 0, 0)

    def _statistic_of(self, run: xr.Dataset) -> tuple[Layout, Floats]:
        assert self.statistic is not None
        with jax.core.eval_context():  # Its JAX operations must not join the caller's trace.
            return _flattened(self.statistic(run))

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

    def _numbers(self, job: Job, filaments: Filaments) -> Evaluated:
        """Return a row for each of the job's runs, which is NaN where the statistic fails."""
        if self.statistic is None:
            return Evaluated(self._means(job, filaments), {})
        rows, failures = np.full((len(job.seeds), self.layout.size), np.nan), {}
        for number, seed in enumerate(job.seeds.tolist()):
            try:
                layout, row = self._statistic_of(dataset_of(job, filaments, number, seed))
                if layout != self.layout:
                    raise InputError(
                        f"statistic gave the shapes {layout.shapes} for one run and "
                        f"{self.layout.shapes} for another: make them the same for all"
                    )
                rows[number] = row
            except Exception as error:
                failures[number] = error
        return Evaluated(rows, failures)

    def _planned(self, points: _Points, stepped: Sequence[str]) -> tuple[PlannedJob, Floats]:
        """Plan the points with all their steps, which end and leap when they themselves do."""
        request, seeds = self.request, points.seeds
        values = {name: _checked_values(name, column) for name, column in points.values.items()}
        job = request.job(seeds, values)
        if not stepped:
            return job.planned(request.label), np.zeros((len(seeds), 0, 1))
        rates = dataclasses.asdict(request.model)
        runs, weights = stencil(stepped, values, rates, request.supply, job.end_times, self.step)
        each = weights.shape[-1]
        guides = {name: np.repeat(column, each) for name, column in values.items()}
        flat = {name: column.ravel() for name, column in runs.items()}
        return request.job(np.repeat(seeds, each), flat, guides).planned(request.label), weights

    def _as_one_job(self, points: _Points, stepped: Sequence[str]) -> Evaluated | None:
        """Return None if several points would take too much memory together."""
        request, n_points = self.request, points.numbers.size
        least = request.n_filaments * request.output.least_bytes_per_filament
        if n_points > 1 and least * n_points * (1 + 2 * len(stepped)) > _MOST_BYTES:
            return None
        planned, weights = self._planned(points, stepped)
        work = planned.work
        if n_points > 1 and work.bytes_per_filament * work.n_filaments > 8 * _MOST_BYTES:
            return None
        filaments = planned.run(request.placement, request.batch_size)
        runs, failures = self._numbers(planned.job, filaments)
        runs = runs.reshape(n_points, weights.shape[-1], self.layout.size)
        of_points: dict[int, Exception] = {}
        for run, failure in failures.items():
            of_points.setdefault(int(points.numbers[run // runs.shape[1]]), failure)
        return Evaluated(np.hstack([runs[:, :1], _slopes(weights, runs)]), of_points)

    def _without_refused_runs(
        self, point: _Points, stepped: Sequence[str], refusal: InputError
    ) -> Evaluated:
        """Return what can still be had of one point. Perhaps only a step from it was refused."""
        rows = np.full((1, 1 + len(stepped), self.layout.size), np.nan)
        if stepped:
            rows[:, :1], failures = self._evaluated(point, ())
            if failures:
                return Evaluated(rows, failures)
        if len(stepped) > 1:
            for row, name in enumerate(stepped, 1):
                rows[:, row] = self._evaluated(point, [name]).rows[:, 1]
        return Evaluated(rows, {int(point.numbers[0]): refusal})

    def _evaluated(
        self, points: _Points, stepped: Sequence[str], advance: Advance = unreported
    ) -> Evaluated:
        """Run the points together, and halve them until any that is refused stands alone."""
        try:
            found = self._as_one_job(points, stepped)
        except InputError as refusal:
            found = None
            if points.numbers.size == 1:
                found = self._without_refused_runs(points, stepped, refusal.with_traceback(None))
        if found is not None:
            advance(points.numbers.size)
            return found
        first, second = (self._evaluated(half, stepped, advance) for half in points.halves())
        return Evaluated(np.vstack([first.rows, second.rows]), first.failures | second.failures)

    def at(self, values: Any, seed_words: Any, stepped: Sequence[str]) -> Evaluated:
        """Return the values at some points, and the slopes along the `stepped` names.

        Args:
            values: Over any axes of points, and then the names.
            seed_words: Over the same axes, and then the two 32-bit halves of a point's seed.
            stepped: Some of the names.
        """
        seeds: Any = np.ascontiguousarray(seed_words).view(np.uint64).ravel() >> 1
        if not seeds.size:
            return Evaluated(np.zeros((0, 1 + len(stepped), self.layout.size)), {})
        if seed := self.request.seed:
            seeds = streams.splitmix(seeds ^ np.uint64(streams.seed_word(seed)), 0) >> 1
        columns = values.astype(float).reshape(seeds.size, len(self.names)).T
        points = _Points(np.arange(seeds.size), dict(zip(self.names, columns, strict=True)), seeds)
        with reporting("points", seeds.size, self.request.progress or False) as advance:
            return self._evaluated(points, stepped, advance)


def units_of(name: str) -> str:
    return QUANTITIES["concentration" if name == "total_actin" else name].units
