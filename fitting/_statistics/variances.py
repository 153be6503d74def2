"""The sizes of the parts of a covariance, by maximum likelihood."""

from collections.abc import Sequence

import numpy as np

from fitting._statistics.sources import Floats

_STEPS = 15


def likeliest_sizes(values: Floats, known: Floats, shapes: Sequence[Floats]) -> Floats:
    """Return the multiples of the `shapes` that, added to `known`, suit the values best.

    The values are over (sample, value), and each covariance is over (sample, value, value). Each
    step multiplies a size by the ratio of the scatter along its shape to the scatter expected
    there. That keeps it positive, and is 1 at the maximum.
    """
    stacked = np.array(shapes)
    flat = stacked.reshape(len(stacked), -1)
    sizes = 0.3 * len(values) / (flat @ np.linalg.inv(known).ravel() + 1e-300)
    for _ in range(_STEPS):
        precision = np.linalg.inv(known + np.tensordot(sizes, stacked, 1))
        weighted = precision @ values[..., None]
        explained = flat @ (weighted * weighted.transpose(0, 2, 1)).ravel()
        sizes *= np.maximum(explained, 0) / (flat @ precision.ravel() + 1e-300)
    return np.asarray(sizes)
