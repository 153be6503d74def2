"""A grid of runs, from arguments to Dataset."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.storage import MemoryStore

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._io.files import PathLike
from jaxactin._io.progress import reporting
from jaxactin._machine.devices import DeviceChoice, checked_batch_size, chosen_workers
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._sweep import store, workers
from jaxactin._sweep.study import Study


def sweep(
    model: Model,
    over: Mapping[str, Iterable[float]],
    *,
    concentration: float | Protocol | ClosedPool | None = None,
    times: float | Iterable[float] | None = None,
    n_filaments: int = 1024,
    seed: int = 0,
    method: str = "leap",
    islands: bool = False,
    lattice_length: int | None = None,
    output: PathLike | None = None,
    client: Any = None,
    batch_size: int | None = None,
    threads: int | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate every point of a grid. Arguments not listed here are those of `simulate`.

    Args:
        model: The rates that are not swept.
        over: Values for any `Model` fields and "concentration". Each becomes a dimension.
        concentration: If it is not swept. 1 µM by default.
        times: Without it, each point runs to its own steady state, at `end_time`.
        output: A Zarr store that results stream to. Calling again resumes it.
        client: A `dask.distributed.Client` whose workers are to do the simulating.

    Returns:
        The observables as floats over (swept dimensions, filament, time): lazy with `output`,
        otherwise in memory. `simulate` with a point's `point_seed` repeats that point.

    Raises:
        InputError: If any point is invalid, or `output` holds another study or is being written.
    """
    study = Study(
        model,
        over,
        concentration,
        times,
        seed,
        n_filaments=n_filaments,
        method=method,
        islands=islands,
        lattice_length=lattice_length,
    )
    batch_size = checked_batch_size(batch_size)
    if progress is not None:
        progress = _checks.flag("progress", progress)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, got {client!r}")
    local = chosen_workers(devices, threads) if client is None else []

    with ExitStack() as stack:
        if output is None:
            remedy = "give output= to stream it to disk, or lower n_filaments"
            _checks.fits_in_memory(study.output_bytes, "this sweep", remedy)
            store.create(memory := MemoryStore(), study)
            results = store.Store(memory)
        else:
            path = Path(output).expanduser().resolve()
            results = stack.enter_context(store.on_disk(path, study))
        platforms = [d.platform for d in local] or workers.platforms(client, devices)
        tasks = results.unfinished(study.task_size(batch_size, platforms))
        done = study.n_filaments - sum(len(task.filaments) for task in tasks)
        advance = stack.enter_context(reporting("filaments", study.n_filaments, progress, done))
        if client is None:
            finishing = workers.locally(study, tasks, batch_size, local)
        else:
            finishing = workers.on_cluster(study, tasks, batch_size, client, devices)
        for task, arrays in stack.enter_context(closing(finishing)):
            results.write(task, arrays)
            advance(len(task.filaments))
        results.mark_complete()

    dataset = xr.open_dataset(results.location, engine="zarr")
    return dataset if output is not None else dataset.load().drop_encoding()
