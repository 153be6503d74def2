"""Each lane's random stream, which follows from the seed, the filament and the end alone."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

Words = NDArray[np.uint64]

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIXING = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))


def splitmix(state: Words, position: ArrayLike) -> Words:
    """Return output number `position` of SplitMix64, as `kernels.random.splitmix` does."""
    z = state + np.atleast_1d(position).astype(np.int64, copy=False).view(np.uint64) * _GOLDEN_GAMMA
    z += _GOLDEN_GAMMA
    for shift, factor in _MIXING:  # In place, since fresh memory would cost more than the sums.
        z ^= z >> shift
        z *= factor
    z ^= z >> 31
    return z


def seed_word(seed: int) -> int:
    """Return a seed as 64 bits. Only one that is longer is changed."""
    if seed < 2**64:
        return seed
    return int.from_bytes(hashlib.sha256(f"{seed:x}".encode()).digest()[:8])


def end_streams(seeds: Words, *, pointed: bool) -> Words:
    """Return the streams whose outputs, by the filament's index, are those of the lanes.

    The seeds are scrambled first, so that neighbouring ones give unrelated streams.
    """
    return splitmix(splitmix(seeds, 0), int(pointed))
