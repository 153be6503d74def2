"""Turning the kernels' counts and bit words into observables, islands and lattices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin.kernels.fronts import FrontRecords
from jaxactin.kernels.lattice import BLOCK
from jaxactin.kernels.records import Records

Arrays = dict[str, NDArray[Any]]
"""By variable name, each over (filament, time, ...)."""

Edges = tuple[NDArray[np.int64], NDArray[np.int64]]
"""Where islands start or end: the flat (filament, time) index of each edge, and its site."""

EMPTY = -1


def observables(records: Records, fronts: FrontRecords | None, keep: tuple[int, int]) -> Arrays:
    def table(array: Any) -> NDArray[np.int64]:
        return np.asarray(array)[: keep[1], : keep[0]].T.astype(np.int64)

    cleaved, released, islands, above_cleaved, above_released = map(table, records.counts)
    height = table(records.height)
    if fronts is not None:
        height = height + table(fronts.born)
        cleaved = cleaved + table(fronts.cleaved)
        islands = islands + table(fronts.islands)
        above_cleaved = np.maximum(above_cleaved, table(fronts.above_cleaved))
    return {
        "height": height,
        "length": height - table(records.seed_lost),
        "cap_length": height - cleaved,
        "tip_length": height - above_cleaved,
        "n_islands": islands,
        "n_adp_pi": cleaved - released,
        "n_cleaved": cleaved + table(records.cleaved_lost),
        "tip_state": (above_cleaved == height).astype(np.int8) + (above_released == height),
    }


def _by_filament(words: Any, keep: tuple[int, int], sites: int) -> NDArray[np.uint64]:
    part = np.asarray(words)[: keep[1], : sites // BLOCK + 1, : keep[0]]
    return np.ascontiguousarray(part.transpose(2, 0, 1))


def _bits(words: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return np.unpackbits(words.astype("<u8").view(np.uint8), axis=-1, bitorder="little")


def lattice_edges(records: Records, keep: tuple[int, int]) -> Edges:
    height = np.asarray(records.height)[: keep[1], : keep[0]].T.ravel()
    words = _by_filament(records.cleaved_words, keep, height.max()).reshape(height.size, -1)
    seed = np.ones_like(words[:, :1])
    below = np.concatenate([seed, words[:, :-1] >> np.uint64(BLOCK - 1)], axis=1)
    changes = words ^ ((words << np.uint64(1)) | below)
    rows, blocks = np.nonzero(changes)
    which, bits = np.nonzero(_bits(changes[rows, blocks][:, None]))
    rows, sites = rows[which], blocks[which] * BLOCK + bits
    return rows[sites < height[rows]], sites[sites < height[rows]]


def front_edges(fronts: FrontRecords, keep: tuple[int, int]) -> Edges:
    sites = np.asarray(fronts.edges)[: keep[1], :, : keep[0]].transpose(2, 0, 1)
    counts = np.asarray(fronts.n_edges)[: keep[1], : keep[0]].T.ravel()
    rows, places = np.nonzero(np.arange(sites.shape[2]) < counts[:, None])
    return rows, sites.reshape(counts.size, -1)[rows, places]


def island_lengths(edges: list[Edges], found: Arrays) -> NDArray[np.int64]:
    counts = found["n_islands"].ravel()
    open_ended = np.flatnonzero(found["tip_length"])
    closing = open_ended, found["height"].ravel()[open_ended]
    rows, sites = map(np.concatenate, zip(*edges, closing, strict=True))
    sites = sites[np.lexsort((sites, rows))]
    lengths = np.zeros((counts.size, max(counts.max(), 1)), np.int64)
    lengths[np.arange(lengths.shape[1]) < counts[:, None]] = sites[1::2] - sites[::2]
    return lengths.reshape(*found["n_islands"].shape, -1)


def stacks(records: Records, height: NDArray[np.int64]) -> NDArray[np.int8]:
    """The state of each site above what is left of the seed."""
    keep, tallest = (height.shape[0], height.shape[1]), int(height.max())
    cleaved = _bits(_by_filament(records.cleaved_words, keep, tallest))
    released = _bits(_by_filament(records.released_words, keep, tallest))
    states = (cleaved + released)[..., :tallest].view(np.int8)
    states[np.arange(tallest) >= height[..., None]] = EMPTY
    return states
