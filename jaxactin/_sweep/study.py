"""A sweep, validated as a whole, and the sizes of its chunks and jobs."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxactin._arguments import checks
from jaxactin._arguments.times import checked_times
from jaxactin._errors import InputError
from jaxactin._io.progress import reporting
from jaxactin._model import Model, checked_model
from jaxactin._protocol import ClosedPool, as_supply, describe, kept_at_zero
from jaxactin._run.footprint import WIDEST_GPU_BATCH
from jaxactin._run.job import Job
from jaxactin._run.output import checked_output
from jaxactin._run.plan import Work
from jaxactin._run.request import MOST_FILAMENTS
from jaxactin._science.effects import check_effects
from jaxactin._science.ends import Floats
from jaxactin._sweep.points import Indices, Points, point_seeds, stored_rates

_QUIET_BELOW = 1000
"""Fewer points are planned too quickly for a report of progress."""
_SURVEYED_AT_ONCE = 2**14
"""This bounds the memory that planning a million points takes."""
CHUNK_FILAMENTS = 4096
_CHUNK_BYTES = 2**26
"""A chunk holds no more than these two, so that reading one point stays cheap."""
_FEWEST_CHUNKS, _FEWEST_JOBS = 32, 16
"""Points are packed only as far as leaves so many, so that an interruption loses little."""
_CPU_JOB_FILAMENTS = 8192
"""So many sort into batches of like work, with little padding."""
_GPU_JOB_BYTES = 2**30


class Survey(NamedTuple):
    """What planning finds. The arrays are over the points, flattened."""

    seeds: Indices
    leapt: Floats
    end_times: Floats
    bytes_per_filament: float
    """The most."""


class Study:
    """Everything that decides a sweep's numbers."""

    def __init__(
        self,
        model: Model,
        over: Mapping[str, Iterable[float]],
        *,
        paired: bool = False,
        concentration: Any = None,
        times: Any = None,
        n_filaments: int = 1024,
        seed: int = 0,
        method: str = "leap",
        observables: Sequence[str] | None = None,
        islands: bool = False,
        lattice_length: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.model = checked_model(model)
        self.supply = as_supply(1.0 if concentration is None else concentration)
        self.points = Points.of(over, paired, self.supply)
        if "concentration" in self.points.columns and concentration is not None:
            raise InputError("concentration is both set and swept: give it only once")
        if times is None and isinstance(self.supply, ClosedPool):
            raise InputError("times must be given when the concentration changes during the run")
        self.times = None if times is None else checked_times(times)
        records = np.zeros(1) if self.times is None else self.times
        output = checked_output(records, method, islands, False, lattice_length, observables)
        self.output = output.completed(self.model, self.supply, self.points.columns)
        end = np.inf if self.times is None else self.times[-1]
        is_grid = not self.points.paired
        check_effects(self.model, self.supply, self.points.columns, end, are_axes=is_grid)
        self.n_filaments = checks.integer("n_filaments", n_filaments, maximum=MOST_FILAMENTS)
        self.seed = checks.integer("seed", seed, minimum=0)
        self.progress = None if progress is None else checks.flag("progress", progress)

    @property
    def nucleates(self) -> bool:
        return bool(np.any(self.points.columns.get("k_nucleation", self.model.k_nucleation)))

    @property
    def variables(self) -> list[str]:
        return [*self.output.variables, *(["weight"] if self.nucleates else [])]

    def _job(self, numbers: Indices, filaments: range, seeds: Indices, end_times: Floats) -> Job:
        label = self.points.label(int(numbers[0]))
        return Job(
            model=self.model,
            supply=self.supply,
            values=self.points.values(numbers),
            seeds=seeds,
            end_times=end_times,
            output=self.output if self.times is not None else self._to_latest(end_times),
            n_filaments=self.n_filaments,
            filaments=filaments,
            with_weights=self.nucleates,
            label=label if numbers.size == 1 else f"{label} or one of {numbers.size - 1:,} others",
        )

    def _to_latest(self, end_times: Floats) -> Any:
        return dataclasses.replace(self.output, times=np.array([end_times.max()]))

    def job(self, numbers: Indices, filaments: range) -> Job:
        return self._job(
            numbers, filaments, self.survey.seeds[numbers], self.survey.end_times[numbers]
        )

    def checked_work(self, numbers: Indices) -> tuple[Work, Floats]:
        """Plan one filament of each of the points, and return that with their end times."""

        def label(place: int) -> str:
            return f"at {self.points.label(int(numbers[place]))}: "

        end_times = np.full(numbers.size, self.output.times[-1])
        job = self._job(numbers, range(1), 0 * numbers, end_times)
        job = job.until_steady(label) if self.times is None else job
        planned = job.planned(label, pilot_size=2)
        planned.check_binder(label)
        return planned.work, job.end_times

    @functools.cached_property
    def survey(self) -> Survey:
        """Plan every point, and refuse any that is invalid."""
        size, most_bytes = self.points.size, 0.0
        leapt, end_times = np.empty((2, size))
        block = 64 if isinstance(self.supply, ClosedPool) else _SURVEYED_AT_ONCE
        show = self.progress if size >= _QUIET_BELOW else False
        with reporting("points planned", size, show) as advance:
            for first in range(0, size, block):
                numbers = np.arange(first, min(first + block, size))
                work, end_times[numbers] = self.checked_work(numbers)
                leapt[numbers] = work.leapt_fraction[:: work.n_filaments // numbers.size]
                most_bytes = max(most_bytes, work.bytes_per_filament)
                advance(numbers.size)
        seeds = point_seeds(self.points, self.model, self.supply, self.seed)
        return Survey(seeds, leapt, end_times, most_bytes)

    @property
    def total_filaments(self) -> int:
        return self.points.size * self.n_filaments

    @property
    def least_bytes(self) -> float:
        """This is known without planning any point."""
        return self.total_filaments * self.output.least_bytes_per_filament

    @property
    def output_bytes(self) -> float:
        return self.total_filaments * self.survey.bytes_per_filament

    @property
    def _work_per_point(self) -> int:
        """In filaments. A pool's pilot has to be simulated, however few of them are kept."""
        return max(self.n_filaments, getattr(self.supply, "n_pilot", 0))

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """Over the points' dimensions and `filament`. It is the same on every device."""
        fitting = max(int(_CHUNK_BYTES / self.survey.bytes_per_filament) // 128 * 128, 16)
        most = min(CHUNK_FILAMENTS, fitting)
        room = max(min(most // self._work_per_point, self.points.size // _FEWEST_CHUNKS), 1)
        shape: list[int] = []
        for size in reversed(self.points.shape):
            # Equal parts leave no chunk at the edge nearly empty.
            shape.insert(0, -(-size // -(-size // room)))
            room = max(room // size, 1)
        return *shape, min(self.n_filaments, most)

    def job_size(self, batch_size: int | None, platforms: Sequence[str]) -> int:
        """Return how many filaments workers on these platforms should simulate together.

        A job is never less than one chunk.
        """
        each, total = self.survey.bytes_per_filament, self.total_filaments
        if set(platforms) - {"cpu"}:
            # Each worker has a job under way and one waiting to be written.
            room = min(_GPU_JOB_BYTES, checks.spare_memory() / (4 * len(platforms)))
            fitting = 1 << (max(int(room / each), 1).bit_length() - 1)
            wanted = min(WIDEST_GPU_BATCH, fitting, max(total // len(platforms), self.n_filaments))
        else:
            share = total // max(_FEWEST_JOBS, 2 * len(platforms))
            wanted = min(_CPU_JOB_FILAMENTS, int(_CHUNK_BYTES / each), share)
        return max(wanted * self.n_filaments // self._work_per_point, batch_size or 0)

    def definition(self) -> dict[str, Any]:
        """Return a description that is equal for two studies exactly if their results are."""
        swept = self.points.columns
        return {
            "model": {k: v for k, v in stored_rates(self.model).items() if k not in swept},
            "over": self.points.definition(),
            "concentration": None if "concentration" in swept else describe(self.supply),
            # Stores up to format 4 lack this, and filled such phases with the swept values.
            "phases kept at 0": kept_at_zero(self.supply, swept) or None,
            "times": None if self.times is None else self.times.tolist(),
            "seed": self.seed,
            "n_filaments": self.n_filaments,
            "method": self.output.method,
            "islands": self.output.islands,
            "lattice_length": self.output.lattice_length,
            "observables": [*self.output.wanted] if self.output.is_chosen else None,
        }
