"""Running one job of a sweep, here or on a worker of a cluster."""

from typing import NamedTuple

from jaxactin._errors import InputError
from jaxactin._io.storage import version_attributes
from jaxactin._run.decode import Arrays
from jaxactin._run.job import Job
from jaxactin._run.placement import Placement


class JobResult(NamedTuple):
    arrays: Arrays
    """The filaments of one point after those of another."""
    author: str
    """The versions that made them."""


def writer() -> str:
    """Return the versions that the numbers of this process depend on."""
    return "jaxactin {jaxactin_version} with JAX {jax_version}".format(**version_attributes())


def run_job(job: Job, batch_size: int | None, placement: Placement, n_jobs: int) -> JobResult:
    """`n_jobs` is how many such jobs these devices will get."""
    try:
        filaments = job.planned().run(placement, batch_size, repeats=n_jobs)
    except InputError as error:
        raise InputError(f"at {job.label}: {error}") from None
    arrays = filaments.as_recorded(job.output.times)
    arrays.pop("island_start", None)
    return JobResult(arrays, writer())
