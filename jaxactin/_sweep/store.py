"""A sweep's Zarr store. A task's chunks are written first, and its `finished` mark last."""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr

from jaxactin._checks import InputError
from jaxactin._io.storage import check_format
from jaxactin._observables import attributes
from jaxactin._run.dataset import leapt_fraction, run_attributes, storable_seed
from jaxactin._run.decode import Arrays
from jaxactin._sweep.study import Study, Task

_ISLANDS_PER_CHUNK = 256


def _consolidate(location: Any) -> None:
    """Gather the metadata in one file, as xarray expects by default."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(location)


def create(location: Any, study: Study) -> None:
    plan, axes, definition = study.example, tuple(study.axes), study.definition()
    attrs = {"kind": "sweep", "complete": 0, "study": json.dumps(definition)}
    attrs |= {name: rate for name, rate in asdict(study.model).items() if name not in axes}
    attrs |= run_attributes(plan)
    attrs["seed"] = storable_seed(study.seed)
    group = zarr.create_group(location, attributes=attrs)

    def add(name: str, dimensions: tuple[str, ...], **layout: Any) -> Any:
        return group.create_array(
            name, dimension_names=dimensions, attributes={**attributes(name)}, **layout
        )

    coordinates: dict[str, Any] = study.axes | {"filament": np.arange(plan.n_filaments)}
    if study.times is not None:
        coordinates["time"] = study.times
    for name, values in coordinates.items():
        add(name, (name,), data=np.asarray(values))
    seeds, leapt = np.empty(study.shape, np.int64), np.empty(study.shape)
    for point in study.points():
        own = study.plan(point)
        seeds[point], leapt[point] = own.seed, leapt_fraction(own)
    add("point_seed", axes, data=seeds)
    add("leapt_fraction", axes, data=leapt)
    add("end_time", axes, data=study.end_times)

    dimensions = (*axes, "filament", "time", "island")
    shape = (*study.shape, plan.n_filaments, plan.times.size, 1)
    chunks = (*(1,) * len(axes), study.chunk_size, plan.times.size, _ISLANDS_PER_CHUNK)
    # Floats, so that whatever has not been computed reads as NaN.
    unknown = {"dtype": "float64", "fill_value": np.nan}
    for name in plan.variables:
        add(name, dimensions[:-1], shape=shape[:-1], chunks=chunks[:-1], **unknown)
    if plan.islands:
        add("island_length", dimensions, shape=shape, chunks=chunks, **unknown)
    add("finished", dimensions[:-2], shape=shape[:-2], chunks=chunks[:-2], dtype="bool")
    _consolidate(location)


class Store:
    def __init__(self, location: Any) -> None:
        self.location = location
        self.group = zarr.open_group(location, mode="r+", use_consolidated=False)
        self.arrays: dict[str, Any] = dict(self.group.arrays())

    def unfinished(self, task_size: int) -> list[Task]:
        """Neighbouring chunks make one task, up to `task_size` filaments."""
        finished, tasks = self.arrays["finished"], list[Task]()
        size, total = finished.chunks[-1], finished.shape[-1]
        for *point, part in np.argwhere(~finished[..., ::size]).tolist():
            start, stop = part * size, min((part + 1) * size, total)
            follows = tasks and (tasks[-1].point, tasks[-1].filaments.stop) == (tuple(point), start)
            if follows and stop - tasks[-1].filaments.start <= task_size:
                start = tasks.pop().filaments.start
            tasks.append(Task(tuple(point), range(start, stop)))
        return tasks

    def write(self, task: Task, arrays: Arrays) -> None:
        region = (*task.point, slice(task.filaments.start, task.filaments.stop))
        for name, values in arrays.items():
            if name == "n_released" and name not in self.arrays:
                continue  # a store of format 1, where it is n_cleaved - n_adp_pi
            array = self.arrays[name]
            if name == "island_length":
                values = np.where(values > 0, values, np.nan)
                if values.shape[-1] > array.shape[-1]:
                    array.resize((*array.shape[:-1], values.shape[-1]))
                _consolidate(self.location)
            array[*region, ..., : values.shape[-1]] = values
        self.arrays["finished"][region] = True

    def mark_complete(self) -> None:
        # Rewriting the attributes drops the gathered metadata, so a crash can fall between the two.
        gathered = zarr.open_group(self.location, mode="r").metadata.consolidated_metadata
        if not self.group.attrs["complete"] or gathered is None:
            self.group.attrs["complete"] = 1
            _consolidate(self.location)


def check_same_study(path: Path, study: Study) -> None:
    try:
        attrs = json.loads((path / "zarr.json").read_text())["attributes"]
        stored = json.loads(attrs["study"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} exists and is not a sweep: choose another output") from None
    check_format(attrs.get("format_version"), path)
    now = run_attributes(study.example)
    differing = [name for name, value in study.definition().items() if stored.get(name) != value]
    if differing:
        raise InputError(
            f"{path} holds a different study (its {' and '.join(differing)} differ): "
            "choose another output"
        )
    changed = [name for name in ("jaxactin_version", "jax_version") if attrs[name] != now[name]]
    if changed and not attrs["complete"]:
        warnings.warn(
            f"{path} was begun with {changed[0]} {attrs[changed[0]]}. The rest will be as valid, "
            "but may differ in its digits from an undisturbed run's",
            stacklevel=2,
        )


@contextmanager
def on_disk(path: Path, study: Study) -> Iterator[Store]:
    """Open or create the store, and keep other runs out of it meanwhile."""
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist: create it first")
    try:
        # The system releases this lock when its process dies, however it dies.
        lock = filelock.FileLock(path.with_name(f".{path.name}.lock")).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {path}: wait for it, or choose another output"
        ) from None
    with lock:
        if path.is_file() or (path.is_dir() and any(path.iterdir())):
            check_same_study(path, study)
            for torn in path.rglob("*.partial"):
                torn.unlink()
        else:
            scratch = path.with_name(f".{path.name}.partial")
            shutil.rmtree(scratch, ignore_errors=True)
            try:
                create(scratch, study)
                scratch.replace(path)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        yield Store(path)
