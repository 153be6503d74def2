"""A sweep's metadata, which Zarr gives no checksum: here it has one, and a second copy."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxactin._io.files import replace_with
from jaxactin._model import FIELDS, FIELDS_OF_FORMAT_2, FIELDS_OF_FORMAT_3
from jaxactin._science.observables import QUANTITIES

Document = dict[str, Any]

ROOT = "zarr.json"
COPY = "finished/root.json"
"""Within an array's folder, where Zarr takes no notice of it."""
_GUARDED = ("kind", "study", "complete", "method", "seed", "n_filaments", "lattice_length")
_VERSIONS = ("format_version", "jaxactin_version", "jax_version", "written_by")


def read(path: Path) -> Document | None:
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return document if isinstance(document, dict) else None


def digest_of(values: ArrayLike) -> str:
    return hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()


def points_shape(study: Document) -> list[int]:
    """Return the shape of a stored study's points. A list keeps a digest in place of its values."""
    columns = [values for _, values in study["over"]]
    return [columns[0]["size"]] if isinstance(columns[0], dict) else list(map(len, columns))


def arrays_in(root: Document) -> dict[str, Document]:
    """jaxactin's own. Users may add others."""
    gathered = (root.get("consolidated_metadata") or {}).get("metadata", {})
    return {name: document for name, document in gathered.items() if name in QUANTITIES}


def _checksum(root: Document) -> str:
    attributes = root["attributes"]
    of_formats = {2: FIELDS_OF_FORMAT_2, 3: (*FIELDS_OF_FORMAT_3, "coordinates")}
    of_model = of_formats.get(attributes["format_version"], (*FIELDS, "coordinates"))
    guarded = {name: attributes.get(name) for name in (*of_model, *_GUARDED, *_VERSIONS)}
    frame = [root["zarr_format"], root["node_type"], root["consolidated_metadata"]["kind"]]
    content = json.dumps([frame, guarded, arrays_in(root)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def is_intact(root: Document | None) -> bool:
    try:
        return (
            root is not None
            and root["consolidated_metadata"]["must_understand"] is False
            and root["attributes"]["checksum"] == _checksum(root)
        )
    except (KeyError, TypeError, AttributeError):
        return False


def trusted(store: Path) -> Document | None:
    """Return the root's metadata, from its copy if that alone is intact. Format 1 has no copy."""
    root, copy = read(store / ROOT), read(store / COPY)
    return copy if is_intact(copy) and not is_intact(root) else root


def root_for(attributes: Document, arrays: dict[str, Document]) -> Document:
    """Return the root with the arrays' metadata gathered in it, as xarray expects by default."""
    gathered = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": gathered}
    root_document: Document = {"attributes": dict(attributes), **root}
    if attributes["format_version"] > 1:
        root_document["attributes"]["checksum"] = _checksum(root_document)
    return root_document


def encoded(document: Document) -> bytes:
    return json.dumps(document, indent=1).encode()


def write_root(store: Path, attributes: Document) -> None:
    documents = {path.parent.name: read(path) for path in sorted(store.glob(f"*/{ROOT}"))}
    content = encoded(
        root_for(attributes, {name: document for name, document in documents.items() if document})
    )
    for name in (ROOT, COPY) if attributes["format_version"] > 1 else (ROOT,):
        replace_with(store / name, content)
