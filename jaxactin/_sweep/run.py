"""A grid or a list of runs, from arguments to Dataset."""

import math
import os
import warnings
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import xarray as xr

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._io.files import PathLike, check_place
from jaxactin._io.progress import reporting
from jaxactin._io.storage import opened_store, up_to_date
from jaxactin._machine.devices import DeviceChoice, checked_batch_size
from jaxactin._machine.threads import completed_in_threads
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run.placement import Placement
from jaxactin._sweep import jobs, store
from jaxactin._sweep.chunks import Task
from jaxactin._sweep.cluster import Cluster
from jaxactin._sweep.study import CHUNK_FILAMENTS, Study

if TYPE_CHECKING:
    from distributed import Client


def _check_room(study: Study, path: Path | None) -> None:
    """First by what the study needs at the least, which is known without planning its points."""
    if path is None:
        remedy = "give output= to stream it to disk, or lower n_filaments"
        checks.fits_in_memory(study.least_bytes, "this sweep", remedy)
        checks.fits_in_memory(study.output_bytes, "this sweep", remedy)
        return
    if not path.exists() and hasattr(os, "statvfs"):
        disk, n_variables = os.statvfs(path.parent), len(study.variables)
        n_files = math.ceil(study.total_filaments / CHUNK_FILAMENTS) * (n_variables + 1)
        # However well they compress, counts that vary take a bit each, and a file takes a block.
        needed = max(study.least_bytes / 64 / n_variables, n_files * min(disk.f_frsize, 512))
        room = disk.f_bavail * disk.f_frsize
        if disk.f_blocks and (needed > room or (disk.f_files and n_files > disk.f_favail)):
            raise InputError(
                f"this sweep needs at least {needed / 1e9:,.2g} GB in {n_files:,} files, and "
                f"{path.parent} has room for {room / 1e9:,.2g} GB in {disk.f_favail:,}: "
                "choose another disk, or fewer points, times or filaments"
            )
    study.survey  # noqa: B018 - so that a bad point is refused before anything is written


def _locally(
    study: Study, tasks: list[Task], batch_size: int | None, placement: Placement
) -> Generator[tuple[Task, jobs.JobResult], None, None]:
    def run(task: Task, team: Sequence[jax.Device]) -> jobs.JobResult:
        job = study.job(task.points(study.points.shape), task.filaments)
        return jobs.run_job(job, batch_size, placement._replace(workers=team), len(tasks))

    # With fewer tasks than workers, several workers share the batches of one task.
    workers = placement.workers
    n_teams = max(min(len(workers), len(tasks)), 1)
    return completed_in_threads(run, tasks, [workers[i::n_teams] for i in range(n_teams)])


def sweep(
    model: Model,
    over: Mapping[str, Iterable[float]],
    *,
    paired: bool = False,
    concentration: float | Protocol | ClosedPool | None = None,
    times: float | Iterable[float] | None = None,
    n_filaments: int = 1024,
    seed: int = 0,
    method: str = "leap",
    observables: Sequence[str] | None = None,
    islands: bool = False,
    lattice_length: int | None = None,
    output: PathLike | None = None,
    client: "Client | None" = None,
    batch_size: int | None = None,
    threads: int | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate every point of a grid or a list. Arguments not listed are those of `simulate`.

    Args:
        model: The rates that are not swept.
        over: Values for any `Model` fields, "concentration", "phosphate", "binder" and
            "adp_fraction", or for one phase, as in "omega_off_adp@300". Each becomes a dimension.
        paired: Take the values as a list of points, such as draws from a prior, and not as the axes
            of a grid. Each name then becomes a coordinate on the one dimension `point`.
        concentration: If it is not swept. 1 µM by default.
        times: Without it, each point runs to its own steady state, at `end_time`.
        output: A Zarr store that results stream to. Calling again resumes it, and redoes
            whatever is damaged.
        client: A `dask.distributed.Client` whose workers are to do the simulating.

    Returns:
        The observables as floats over (swept dimensions, filament, time): lazy with `output`,
        otherwise in memory. `simulate` with a point's `point_seed` repeats that point.

    Raises:
        InputError: If any point is invalid, or `output` holds another study or is being written.

    Examples:
        >>> over = {"rho_c": [0.01, 1], "omega_c": [0.3, 0.1]}
        >>> sweep(Model(), over, paired=True, times=[20, 60], n_filaments=8).length.dims
        ('point', 'filament', 'time')
    """
    study = Study(
        model,
        over,
        paired=paired,
        concentration=concentration,
        times=times,
        n_filaments=n_filaments,
        seed=seed,
        method=method,
        observables=observables,
        islands=islands,
        lattice_length=lattice_length,
        progress=progress,
    )
    batch_size = checked_batch_size(batch_size)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, got {client!r}")
    if client is not None and threads is not None:
        warnings.warn(
            "threads is not used with a client, whose workers have their own", stacklevel=2
        )
    local = Placement.of(devices, threads) if client is None else Placement([])
    path = None if output is None else check_place(output)[0]
    _check_room(study, path)

    with ExitStack() as stack:
        results = (
            store.in_memory(study)
            if path is None
            else stack.enter_context(store.on_disk(path, study))
        )
        cluster = None if client is None else Cluster(client, devices)
        if cluster is not None and not results.attrs["complete"]:
            cluster.look()
        platforms = [d.platform for d in local.workers] if cluster is None else cluster.platforms
        tasks = results.unfinished(study.job_size(batch_size, platforms))
        done = study.total_filaments - sum(task.n_filaments for task in tasks)
        advance = stack.enter_context(reporting("filaments", study.total_filaments, progress, done))
        if cluster is None:
            finishing = _locally(study, tasks, batch_size, local)
        else:
            finishing = cluster.finishing(study, tasks, batch_size)
        for task, outcome in stack.enter_context(closing(finishing)):
            results.write(task, *outcome)
            advance(task.n_filaments)
        results.mark_complete()

    dataset = opened_store(results.location)
    return dataset.load().drop_encoding() if path is None else up_to_date(dataset, path)
