"""A run in the memory of earlier runs gives what it gives in fresh memory."""

from unittest import mock

import numpy as np
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

import jaxactin as ja
from jaxactin._run import spares

MODEL = ja.Model(omega_c=5, rho_c=1e-3)
SUPPLIES = {
    "washout": ja.Protocol([(0, 3), (20, 0)]),
    "late": ja.Protocol([(0, 0), (20, 3)]),
    "slow": 0.3,
}


def simulate(supply, records):
    times = np.linspace(0, 45, records)
    settings = {"n_filaments": 20, "lattice_length": 1800, "method": "exact"}
    return ja.simulate(MODEL, concentration=SUPPLIES[supply], times=times, **settings)


@example([("washout", 91), ("slow", 10), ("late", 91)])
@given(st.lists(st.tuples(st.sampled_from(list(SUPPLIES)), st.sampled_from([10, 40, 91]))))
def test_no_run_depends_on_those_before_it(runs):
    for run in runs:
        with mock.patch.object(spares, "_spares", []):
            fresh = simulate(*run)
        xr.testing.assert_equal(simulate(*run), fresh)
