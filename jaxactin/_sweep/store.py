"""A sweep's Zarr store. A task's chunks are written first, and its `finished` mark last."""

import collections
import json
import math
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from jaxactin._errors import InputError
from jaxactin._io import damage, lock, metadata
from jaxactin._io.files import replace_with
from jaxactin._io.old_nucleation import is_old_format
from jaxactin._io.storage import check_format, ignoring_strangers
from jaxactin._run.dataset import run_attributes
from jaxactin._run.decode import Arrays
from jaxactin._science.observables import OF_EACH_END, QUANTITIES, attributes
from jaxactin._sweep import chunks
from jaxactin._sweep.chunks import Task
from jaxactin._sweep.jobs import writer
from jaxactin._sweep.study import Study
from jaxactin._version import SWEEP_FORMAT_VERSION

_ISLANDS_PER_CHUNK = 256
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory")
"""What a file manager leaves in any folder that it has shown."""
_IN_FULL: Any = {"write_empty_chunks": True}
"""Or else a chunk that is missing could not be told from one of zeros."""


def _coordinates(study: Study) -> dict[str, tuple[tuple[str, ...], Any]]:
    points, survey = study.points, study.survey
    axes = {"filament": np.arange(study.n_filaments)}
    axes |= {"point": np.arange(points.size)} if points.paired else {}
    axes |= {} if study.times is None else {"time": study.times}  # type: ignore[dict-item]
    planned = {
        "point_seed": survey.seeds,
        "leapt_fraction": survey.leapt,
        "end_time": survey.end_times,
    }
    return {
        **{n: (("point" if points.paired else n,), values) for n, values in points.columns.items()},
        **{name: ((name,), values) for name, values in axes.items()},
        **{n: (points.dimensions, values.reshape(points.shape)) for n, values in planned.items()},
    }


def _attributes(study: Study) -> dict[str, Any]:
    swept = study.points.columns
    attrs = {"kind": "sweep", "complete": 0, "study": json.dumps(study.definition())}
    attrs |= {name: rate for name, rate in asdict(study.model).items() if name not in swept}
    if study.points.paired:  # This has xarray open them as coordinates on `point`.
        attrs["coordinates"] = " ".join(swept)
    attrs |= run_attributes(study.output, study.seed, study.n_filaments)
    return attrs | {"format_version": SWEEP_FORMAT_VERSION, "written_by": writer()}


def blank(study: Study) -> dict[str, Any]:
    """Return a new store's contents. They are made in memory, as on disk Zarr needs hard links."""
    contents: dict[str, Any] = {}
    group, n_records = zarr.create_group(MemoryStore(contents)), study.output.times.size

    def add(name: str, dimensions: tuple[str, ...], **layout: Any) -> None:
        layout |= {"compressors": (ZstdCodec(), Crc32cCodec()), "config": _IN_FULL}
        group.create_array(
            name, dimension_names=dimensions, attributes={**attributes(name)}, **layout
        )

    for name, (over, values) in _coordinates(study).items():
        add(name, over, data=values)
    dimensions = (*study.points.dimensions, "filament", "time", "island")
    shape = (*study.points.shape, study.n_filaments, n_records, 1)
    chunks = (*study.chunk_shape, n_records, _ISLANDS_PER_CHUNK)
    # Floats, so that whatever has not been computed reads as NaN.
    unknown = {"dtype": "float64", "fill_value": np.nan}
    for name in study.variables:
        add(name, dimensions[:-1], shape=shape[:-1], chunks=chunks[:-1], **unknown)
    if study.output.islands:
        add("island_length", dimensions, shape=shape, chunks=chunks, **unknown)
    add("finished", dimensions[:-2], shape=shape[:-2], chunks=chunks[:-2], dtype="bool")
    return contents


class Store:
    """In memory, given what `blank` returns. Otherwise on disk."""

    def __init__(
        self, place: Path | dict[str, Any], attrs: dict[str, Any], finished: set[damage.Chunk]
    ) -> None:
        self.path, self.attrs, self.finished = (
            place if isinstance(place, Path) else None,
            attrs,
            finished,
        )
        self._contents: Any = place
        self.location: Any = place if isinstance(place, Path) else MemoryStore(place)
        self.group = zarr.open_group(self.location, mode="r+", use_consolidated=False)
        with ignoring_strangers():
            self.arrays: dict[str, Any] = dict(self.group.arrays())

    def _update(self, **attrs: Any) -> None:
        self.attrs |= attrs
        if self.path is None:
            arrays = {
                n: json.loads(self._contents[f"{n}/{metadata.ROOT}"].to_bytes())
                for n in self.arrays
            }
            self.group.attrs.update(metadata.root_for(self.attrs, arrays)["attributes"])
        else:
            metadata.write_root(self.path, self.attrs)

    def unfinished(self, job_size: int) -> list[Task]:
        """The chunks are the store's own, which may be those of an earlier format."""
        marks = self.arrays["finished"]
        return chunks.unfinished_tasks(marks.shape, marks.chunks, self.finished, job_size)

    def _note_writer(self, author: str) -> None:
        first = "jaxactin {jaxactin_version} with JAX {jax_version}".format(**self.attrs)
        if author not in (known := self.attrs.get("written_by", first).split("; ")):
            warnings.warn(
                f"the store was written by {known[-1]}, and now by {author}. The rest is as "
                "valid, but differs in its digits from what the one would have given",
                stacklevel=4,
            )
            self._update(written_by="; ".join([*known, author]))

    def write(self, task: Task, arrays: Arrays, author: str) -> None:
        self._note_writer(author)
        filaments, first_row = slice(task.filaments.start, task.filaments.stop), 0
        for points in task.regions:
            shape = *chunks.shape_of(points), len(task.filaments)
            rows = slice(first_row, first_row := first_row + math.prod(shape))
            parts = {
                n: values[rows].reshape(*shape, *values.shape[1:]) for n, values in arrays.items()
            }
            self._write_region((*points, filaments), parts)

    def _write_region(self, region: tuple[slice, ...], arrays: Arrays) -> None:
        for name, values in arrays.items():
            if name in ("n_released", *OF_EACH_END) and name not in self.arrays:
                continue  # The store is of an earlier format, which did not have it.
            array = self.arrays[name]
            if name == "island_length":
                values = np.where(values > 0, values, np.nan)
                if values.shape[-1] > array.shape[-1]:
                    array.resize((*array.shape[:-1], values.shape[-1]))
                    self._update()
            array[*region, ..., : values.shape[-1]] = values
        self.arrays["finished"][region] = True

    def mark_complete(self) -> None:
        root = self.path and metadata.read(self.path / metadata.ROOT)
        if not self.attrs["complete"] or not (root and metadata.arrays_in(root)):
            self._update(complete=1)


def in_memory(study: Study) -> Store:
    return Store(blank(study), _attributes(study), set())


def _create(path: Path, study: Study) -> None:
    scratch = path.with_name(f".{path.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        for key, content in blank(study).items():
            (scratch / key).parent.mkdir(parents=True, exist_ok=True)
            replace_with(scratch / key, content.to_bytes())
        metadata.write_root(scratch, _attributes(study))
        if path.exists():  # an empty folder, whose permissions stay
            shutil.copymode(path, scratch)
            for litter in path.iterdir():
                litter.replace(scratch / litter.name)
            path.rmdir()  # Windows renames nothing onto a folder, even an empty one.
        scratch.replace(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _root_of_same_study(path: Path, study: Study) -> metadata.Document:
    try:
        root: Any = metadata.trusted(path)
        stored = json.loads(root["attributes"]["study"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} exists and is not a sweep, or has lost all record of its study: "
            "choose another output"
        ) from None
    check_format(root["attributes"], path)
    differing = [name for name, value in study.definition().items() if stored.get(name) != value]
    if differing:
        raise InputError(
            f"{path} holds a different study (its {' and '.join(differing)} differ): "
            "choose another output"
        )
    return dict(root)


def _repair(path: Path, root: metadata.Document, study: Study) -> damage.Damage:
    """Restore what is known, and remove damaged results, so that they count as unfinished."""
    findings, attrs = damage.inspect(path, root, study.progress), root["attributes"]
    said = findings.describe(root)
    if findings.metadata:
        for name, document in metadata.arrays_in(root).items():
            if f"{name}/{metadata.ROOT}" in findings.metadata:
                (path / name).mkdir(exist_ok=True)
                replace_with(path / name / metadata.ROOT, metadata.encoded(document))
        metadata.write_root(path, attrs)
        findings = damage.inspect(path, root, study.progress)
        said = "; ".join(filter(None, (said, findings.describe(root))))
    if said:
        warnings.warn(f"{path} is damaged; recomputing {said}", stacklevel=5)
    if findings.chunks:
        attrs["complete"] = 0
        metadata.write_root(path, attrs)
    for name in findings.coordinates:
        shutil.rmtree(path / name / "c", ignore_errors=True)
        with zarr.config.set({"array.write_empty_chunks": True}):
            zarr.open_array(path / name, mode="r+")[...] = _coordinates(study)[name][1]
    return findings


def _clear_unfinished(path: Path, finished: set[damage.Chunk], depth: int) -> None:
    """Writing part of a chunk would first read whatever a crash has left of it."""
    for torn in [*path.rglob("*.partial"), *path.rglob(".partial-*")]:
        torn.unlink()
    for marks in ("finished", *(folder.parent.name for folder in path.glob("*/c"))):
        document = metadata.read(path / marks / metadata.ROOT) or {}
        if marks in QUANTITIES and "filament" in document.get("dimension_names", [])[1:]:
            for place in (path / marks / "c").glob("/".join("*" * depth)):
                index = place.parts[-depth:]
                if all(map(str.isdecimal, index)) and tuple(map(int, index)) not in finished:
                    shutil.rmtree(place) if place.is_dir() else place.unlink()


def _of_whole_points(finished: set[damage.Chunk], chunks_per_point: int) -> set[damage.Chunk]:
    counts = collections.Counter(chunk[:-1] for chunk in finished)
    return {chunk for chunk in finished if counts[chunk[:-1]] == chunks_per_point}


@contextmanager
def on_disk(path: Path, study: Study) -> Iterator[Store]:
    """Open or create the store, and keep other runs out of it meanwhile."""
    with lock.exclusive(path):
        names = [entry.name for entry in path.iterdir()] if path.is_dir() else []
        if not path.is_file() and all(map(_LITTER.fullmatch, names)):
            _create(path, study)
        root = _root_of_same_study(path, study)
        findings = _repair(path, root, study)
        if not findings.is_checked:
            raise InputError(f"{path} is a copy with another layout: give the sweep's own store")
        finished = findings.finished
        if study.nucleates and is_old_format(root["attributes"]):
            # The rest of a point would be part of another sample than the one that was begun.
            finished = _of_whole_points(
                finished, math.ceil(study.n_filaments / findings.chunk_shape[-1])
            )
        _clear_unfinished(path, finished, len(study.points.shape) + 1)
        yield Store(path, root["attributes"], finished)
