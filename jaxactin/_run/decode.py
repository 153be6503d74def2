"""Turning the kernels' logs of edges into islands and lattices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin.kernels.loops.base import Log
from jaxactin.kernels.programs.table import LANE_BITS

Arrays = dict[str, NDArray[Any]]
"""By variable name, each over (filament, time, ...)."""

EMPTY = -1
ADP = 2


class Edges(NamedTuple):
    """At the records `start` to `stop` - 1, a site differs from the one below it."""

    lane: NDArray[np.int64]
    site: NDArray[np.int64]
    kind: NDArray[np.int64]
    """0 in being cleaved, 1 in having released."""
    start: NDArray[np.int64]
    stop: NDArray[np.int64]


def edges(logs: Sequence[Log], lanes: int, records: int) -> Edges:
    where, when = np.hstack([[part[: log.counts.max()] for part in log.words] for log in logs])
    lane = (where & (2**LANE_BITS - 1)) >> 1
    kept = (when != 0) & (lane < lanes)
    where, when, lane = where[kept], when[kept], lane[kept]
    if records == 1:  # a bit for each of 32 sites
        bits = np.unpackbits(when.astype("<u4").view(np.uint8), bitorder="little")
        word, bit = np.divmod(np.flatnonzero(bits), 32)
        where, when, lane = where[word] + (bit << LANE_BITS), np.ones_like(word), lane[word]
    return Edges(lane, where >> LANE_BITS, where & 1, when >> 32, when & (2**32 - 1))


def islands(edges: Edges, observed: Arrays) -> Arrays:
    lane, site, _, start, stop = (part[edges.kind == 0] for part in edges)
    counts, length = observed["n_islands"].ravel(), observed["length"].ravel().astype(np.int64)
    lowest = min(site.min(initial=0), length.min())
    stride = max(site.max(initial=0), length.max()) - lowest + 1
    # One key per edge and record, which sorts by filament, record and site.
    spans = stop - start
    first_row = lane * observed["length"].shape[1] + start - (np.cumsum(spans) - spans)
    keys = np.repeat(first_row * stride + (site - lowest), spans) + np.arange(spans.sum()) * stride
    open_ended = np.flatnonzero(observed["tip_length"])
    keys = np.sort(np.append(keys, open_ended * stride + (length[open_ended] - lowest)))
    is_island = np.arange(max(counts.max(), 1)) < counts[:, None]
    padded = np.zeros((2, *is_island.shape), np.int64)
    padded[0][is_island], padded[1][is_island] = keys[1::2] - keys[::2], keys[::2] % stride + lowest
    lengths, starts = padded.reshape(2, *observed["n_islands"].shape, -1)
    return {"island_length": lengths, "island_start": starts}


def stacks(
    edges: Edges, length: NDArray[np.int64], seed_end: NDArray[Any], in_buffer: bool
) -> NDArray[np.int8]:
    """Return the state of each site above the part of the seed that was never lost.

    In a buffer, what is logged of kind 1 is that a site's own phosphate comes or goes.
    """
    height = length - seed_end[:, None]
    (lanes, records), tallest = length.shape, int(height.max())
    changes = np.zeros((lanes, records + 1, tallest + 1), np.int8)
    # Sites that came and went above all that is recorded go into a spare column.
    site, bit = (
        np.minimum(edges.site - seed_end[edges.lane], tallest),
        (1 << edges.kind).astype(np.int8),
    )
    np.add.at(changes, (edges.lane, edges.start, site), bit)
    np.add.at(changes, (edges.lane, edges.stop, site), -bit)
    logged = np.cumsum(changes[:, :-1, :-1], 1, np.int8)
    unlike_seed = np.bitwise_xor.accumulate(logged, axis=2)
    if in_buffer:
        unlike_seed = (unlike_seed & 1) | (logged & 2)
    states = ADP - np.bitwise_count(unlike_seed).view(np.int8)
    states[np.arange(states.shape[2]) >= height[..., None]] = EMPTY
    return states
