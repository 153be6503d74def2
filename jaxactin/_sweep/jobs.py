"""A job: some filaments of some points of a sweep, with all that a worker needs to run them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._errors import InputError
from jaxactin._io.storage import version_attributes
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol, Supply
from jaxactin._run import engine, pool_runs
from jaxactin._run.decode import Arrays
from jaxactin._run.ensemble import Ensemble, Label
from jaxactin._run.output import Output
from jaxactin._run.pools import Pilot
from jaxactin._run.schedule import Indices
from jaxactin._science.dilution import dilution_at
from jaxactin._science.ends import Floats


class Job(NamedTuple):
    model: Model
    supply: Supply
    values: dict[str, Floats]
    seeds: Indices
    end_times: Floats
    """These three are over its points."""
    output: Output
    n_filaments: int
    filaments: range
    """Those that it runs, of the `n_filaments` that each point has."""
    with_weights: bool
    label: str

    def ensemble(self) -> Ensemble:
        assert isinstance(self.supply, Protocol)
        return Ensemble.of(
            self.model,
            self.supply,
            self.values,
            end=self.end_times,
            seeds=self.seeds,
            first_filament=self.filaments.start,
            sizes=len(self.filaments),
        )

    def pilots(self, size: int, label: Label = lambda place: "") -> list[Pilot]:
        assert isinstance(self.supply, ClosedPool)
        pilots = []
        for place, seed in enumerate(self.seeds.tolist()):
            rates = {name: column[place] for name, column in self.values.items()}
            try:
                model = dataclasses.replace(self.model, **rates)  # type: ignore[arg-type]
                pilots.append(Pilot.of(model, self.supply, seed, size, self.output))
            except InputError as error:
                raise InputError(f"{label(place)}{error}") from None
        return pilots


class JobResult(NamedTuple):
    arrays: Arrays
    """The filaments of one point after those of another."""
    author: str
    """The versions that made them."""


def writer() -> str:
    """Return the versions that the numbers of this process depend on."""
    return "jaxactin {jaxactin_version} with JAX {jax_version}".format(**version_attributes())


def _in_pools(
    job: Job, pool: ClosedPool, batch_size: int | None, workers: Sequence[jax.Device]
) -> Arrays:
    pilots = job.pilots(pool.n_pilot)
    run = pool_runs.run_pools(
        pilots, job.n_filaments, job.filaments, job.output, workers, batch_size
    )
    if job.with_weights and "weight" not in run.arrays:  # Other points of the sweep nucleate.
        weight = pool.ends / job.n_filaments / dilution_at(pool, job.output.times)
        run.arrays["weight"] = np.broadcast_to(weight, run.arrays["length"].shape)
    return run.arrays


def run_job(job: Job, batch_size: int | None, workers: Sequence[jax.Device]) -> JobResult:
    try:
        if isinstance(job.supply, ClosedPool):
            arrays = _in_pools(job, job.supply, batch_size, workers)
        else:
            arrays = engine.run_work(job.ensemble().work(job.output), workers, batch_size).arrays()
    except InputError as error:
        raise InputError(f"at {job.label}: {error}") from None
    arrays.pop("island_start", None)
    return JobResult(arrays, writer())
