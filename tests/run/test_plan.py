"""The sizes that a run starts with."""

import numpy as np

import jaxactin as ja
from jaxactin._run.plan import make_plan


def test_a_longer_washout_never_gets_a_shorter_ring():
    settings = {"concentration": ja.Protocol([(0, 5), (300, 0)]), "n_filaments": 1, "seed": 0}
    settings |= {"method": "leap", "islands": False, "lattices": False, "lattice_length": None}
    ends = np.arange(301, 2000, 10)
    rings = [make_plan(ja.Model(), times=[end], **settings).ring_length for end in ends]
    assert rings == sorted(rings)
    assert set(rings) == {256, 1024, 4096, 8192, 16384}
