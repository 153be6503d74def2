"""The sizes that a run starts with."""

import numpy as np

import jaxactin as ja
from tests.conftest import planned


def test_a_longer_washout_never_gets_a_shorter_ring():
    washout = ja.Protocol([(0, 5), (300, 0)])
    rings = [planned(washout, end, 1).plans[0].ring_length for end in np.arange(301, 2000, 10)]
    assert rings == sorted(rings)
    assert set(rings) == {256, 1024, 4096, 8192, 16384}
