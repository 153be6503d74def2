"""How far a closed pool has been diluted."""

import numpy as np

from jaxactin._protocol import ClosedPool
from jaxactin._science.ends import Floats


def dilution_at(pool: ClosedPool, times: Floats) -> Floats:
    """Return the product of all factors so far. A record at a dilution's time follows it."""
    moments, factors = np.reshape(pool.dilutions, (-1, 2)).T
    return np.cumprod(np.append(1.0, factors))[np.searchsorted(moments, times, side="right")]
