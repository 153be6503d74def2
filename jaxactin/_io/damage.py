"""Finding what is missing or damaged in a sweep's store."""

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr

from jaxactin._io import metadata
from jaxactin._io.metadata import Document
from jaxactin._io.progress import reporting

Chunk = tuple[int, ...]
"""A chunk's place along each dimension of the points, and then along `filament`."""

_QUIET_BELOW = 2000


@dataclass
class Damage:
    finished: set[Chunk] = field(default_factory=set)
    """And intact."""
    chunks: list[Chunk] = field(default_factory=list)
    coordinates: list[str] = field(default_factory=list)
    metadata: list[str] = field(default_factory=list)
    """These three are the damage."""
    is_checked: bool = False
    """Whether the chunks could be."""
    chunk_shape: list[int] = field(default_factory=list)

    def describe(self, root: Document | None) -> str:
        parts = [f"the file {name}" for name in self.metadata]
        parts += [f"the values of {name}" for name in self.coordinates]
        if self.chunks and root is not None:
            first = _first_point(root, self.chunks[0], self.chunk_shape)
            parts.append(f"{len(self.chunks):,} chunks of results, the first at {first}")
        return "; ".join(parts)


def _first_point(root: Document, chunk: Chunk, chunk_shape: list[int]) -> str:
    over = json.loads(root["attributes"]["study"])["over"]
    places = [place * size for place, size in zip(chunk, chunk_shape, strict=True)]
    if isinstance(over[0][1], dict):
        return f"point {places[0]}"
    return ", ".join(
        f"{name}={values[i]:g}" for (name, values), i in zip(over, places, strict=False)
    )


def chunk_path(store: Path, name: str, index: Chunk) -> Path:
    return store.joinpath(name, "c", *map(str, index))


def _chunk_shape(document: Document) -> list[int]:
    return list(document["chunk_grid"]["configuration"]["chunk_shape"])


def _is_whole(path: Path, document: Document) -> bool:
    try:
        content = path.read_bytes()
        if document["codecs"][-1]["name"] == "crc32c":
            expected = int.from_bytes(content[-4:], "little")
            return len(content) > 4 and google_crc32c.value(content[:-4]) == expected
        # Format 1 has no checksums, so only what cannot be right is found.
        values = np.frombuffer(numcodecs.Zstd().decode(content), document["data_type"])
    except (OSError, RuntimeError, ValueError, MemoryError):
        return False
    known = values[~np.isnan(values)]
    is_counted = values.size == math.prod(_chunk_shape(document)) and known.size > 0
    return bool(is_counted and (known == np.round(known)).all() and abs(known * 1.0).max() < 2**40)


def _holds(store: Path, name: str, test: Callable[[Any], Any]) -> bool:
    try:
        return bool(test(zarr.open_array(store / name, mode="r")))
    except Exception:  # each codec has errors of its own
        return False


def _damaged_coordinates(store: Path, arrays: dict[str, Document], study: Document) -> list[str]:
    expected = dict(study["over"]) | {"filament": range(study["n_filaments"])}
    expected |= {"time": study["times"]} if study["times"] else {}
    expected |= {"point": range(metadata.points_shape(study)[0])}

    def is_as_expected(values: Any, array: Any) -> bool:
        if isinstance(values, dict):
            return bool(metadata.digest_of(array[...]) == values["sha256"])
        return np.array_equal(array[...], values)

    tests: dict[str, Callable[[Any], Any]] = {
        name: functools.partial(is_as_expected, values) for name, values in expected.items()
    }
    last = study["times"] and study["times"][-1]
    tests["end_time"] = lambda a: np.all(a[...] > 0 if last is None else a[...] == last)
    tests["point_seed"] = lambda array: np.all(array[...] > 0)
    is_written_in_full = (store / metadata.COPY).exists()
    tests["leapt_fraction"] = lambda array: (
        np.all(abs(array[...] - 0.5) <= 0.5)
        and (array.nchunks_initialized == array.nchunks or not is_written_in_full)
    )
    return [
        name for name, test in tests.items() if name in arrays and not _holds(store, name, test)
    ]


def _has_all_islands(store: Path, chunk: Chunk, chunk_shape: list[int]) -> bool:
    """How many chunks its islands take varies, so they are counted."""
    region = tuple(
        slice(i * size, (i + 1) * size) for i, size in zip(chunk, chunk_shape, strict=True)
    )

    def adds_up(lengths: Any) -> Any:
        caps = zarr.open_array(store / "cap_length", mode="r")[region]
        return np.array_equal(np.nansum(lengths[region], axis=-1), caps)

    return _holds(store, "island_length", adds_up)


def _differs(document: Document | None, gathered: Document, name: str) -> bool:
    if document is not None and name == "island_length":  # which grows as a sweep goes on
        shape = document.get("shape")
        if isinstance(shape, list) and shape[-1:] >= gathered["shape"][-1:]:
            document = document | {"shape": [*shape[:-1], gathered["shape"][-1]]}
    return document != gathered


def _is_as_written(arrays: dict[str, Document], study: Document) -> bool:
    """A part of a sweep that xarray has saved keeps the attributes, but not the layout."""
    shape = [*metadata.points_shape(study), study["n_filaments"]]
    name = (study.get("observables") or ["length"])[0]
    if not {"finished", name} <= arrays.keys() or arrays["finished"]["shape"] != shape:
        return False
    chunks = _chunk_shape(arrays["finished"])
    records = len(study["times"] or [0])
    codecs = [codec["name"] for codec in arrays[name]["codecs"]][:2]
    # Chunks of several points are the sweep's own only if they have its checksums.
    is_own = math.prod(chunks[:-1]) == 1 or arrays[name]["codecs"][-1]["name"] == "crc32c"
    is_plain = is_own and arrays["finished"]["data_type"] == "bool" and codecs == ["bytes", "zstd"]
    return (
        is_plain
        and _chunk_shape(arrays[name]) == [*chunks, records]
        and arrays[name]["shape"] == [*shape, records]
    )


def _arrays_of(store: Path, root: Document, findings: Damage) -> dict[str, Document]:
    arrays = metadata.arrays_in(root)
    if (store / metadata.COPY).exists() and not metadata.is_intact(
        metadata.read(store / metadata.ROOT)
    ):
        findings.metadata.append(metadata.ROOT)
    documents = {path.parent.name: metadata.read(path) for path in store.glob(f"*/{metadata.ROOT}")}
    findings.metadata += [
        f"{n}/{metadata.ROOT}" for n, d in arrays.items() if _differs(documents.get(n), d, n)
    ]
    return arrays or {name: document for name, document in documents.items() if document}


def inspect(store: Path, root: Document, progress: bool | None = None) -> Damage:
    """`root` is the store's trusted metadata."""
    findings, study = Damage(), json.loads(root["attributes"]["study"])
    arrays = _arrays_of(store, root, findings)
    if findings.metadata or not _is_as_written(arrays, study):
        return findings
    findings.is_checked = True
    findings.coordinates = _damaged_coordinates(store, arrays, study)
    marks = arrays["finished"]
    findings.chunk_shape = _chunk_shape(marks)
    shape = tuple(
        -(-whole // part) for whole, part in zip(marks["shape"], findings.chunk_shape, strict=True)
    )
    results = {
        n: document for n, document in arrays.items() if len(document["shape"]) == len(shape) + 1
    }
    show = progress if math.prod(shape) >= _QUIET_BELOW else False
    with reporting("chunks checked", math.prod(shape), show) as advance:
        for chunk in np.ndindex(shape):
            advance(1)
            if not (mark := chunk_path(store, "finished", chunk)).exists():
                if root["attributes"]["complete"]:
                    findings.chunks.append(chunk)
            elif (
                _is_whole(mark, marks)
                and all(
                    _is_whole(chunk_path(store, n, (*chunk, 0)), document)
                    for n, document in results.items()
                )
                and (
                    "island_length" not in arrays
                    or _has_all_islands(store, chunk, findings.chunk_shape)
                )
            ):
                findings.finished.add(chunk)
            else:
                findings.chunks.append(chunk)
    return findings
