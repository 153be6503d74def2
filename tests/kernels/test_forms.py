"""The two ways of looping, which draw the same numbers and so must give the same histories."""

import numpy as np
import pytest
import xarray as xr

import jaxactin as ja
from jaxactin._run import series
from jaxactin._run.output import Output
from jaxactin._run.series import Order
from jaxactin.kernels.loops import compiler, gpu

RELEASING = ja.Model(rho_c=1e-2, omega_r=0.02, omega_r_tip=1)
CASES = {
    "phases": {
        "model": RELEASING,
        "concentration": ja.Protocol([(0, 1.5), (300, 0), (450, 0.1), (600, 2)]),
        "times": np.linspace(0, 700, 15),
        "lattices": True,
        "lattice_length": 1800,
    },
    "one record": {"model": RELEASING, "times": 300, "lattices": True, "lattice_length": 1800},
    "fronts": {
        "model": ja.Model(rho_c=1e-4),
        "times": np.linspace(0, 3000, 40),
        "method": "fronts",
        "islands": True,
    },
    "pool": {
        "model": RELEASING,
        "concentration": ja.ClosedPool(4, 0.01, n_pilot=32, adp_fraction=0.1, exchange_rate=0.05),
        "times": [10, 30],
    },
    "endless seeds beside nuclei": {
        "model": ja.Model.both_ends(k_nucleation=1e-4),
        "concentration": ja.ClosedPool(1, 0.001, n_pilot=32),
        "times": [10, 30],
    },
}
MARKS = {
    "phases": pytest.mark.long,
    "fronts": pytest.mark.extra,
    "pool": pytest.mark.long,
    "endless seeds beside nuclei": pytest.mark.long,
}


@pytest.mark.parametrize("case", [pytest.param(n, marks=MARKS.get(n, ())) for n in CASES])
@pytest.mark.slow
def test_the_gpu_form_gives_the_histories_of_the_cpu_form(case, monkeypatch):
    expected = ja.simulate(**CASES[case], n_filaments=32)
    # At their full size, which the validation uses, these take a CPU minutes to compile.
    monkeypatch.setattr(gpu, "_PIECE", 4)
    monkeypatch.setattr(gpu, "_EVENTS", 4)
    monkeypatch.setattr(gpu, "MOST_STACKED", 2)
    monkeypatch.setattr(gpu, "_OPERATIONS_PER_TURN", 0)
    monkeypatch.setitem(compiler._CPU_OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setenv("JAXACTIN_KERNEL_FORM", "gpu")
    xr.testing.assert_allclose(ja.simulate(**CASES[case], n_filaments=32), expected, 1e-9)


@pytest.mark.slow
def test_the_shapes_that_a_fit_shares_on_a_gpu_change_no_history(monkeypatch):
    washout = ja.Protocol([(0, 1.5), (300, 0)])
    orders = [
        Order(
            RELEASING, washout, Output(np.arange(290.0, 400, 10), wanted=("length",)), 16, 0, dict
        ),
        Order(RELEASING, 1.0, Output(np.array([200.0]), islands=True), 16, 1, dict),
    ]
    expected, used = series.Series().run(orders), series.Series()
    monkeypatch.setattr(series, "kernel_form", lambda _: "gpu")  # The shapes, but not the loops.
    np.testing.assert_equal(used.run(orders), expected)
    (sizes,) = used._sizes.values()
    assert sizes.common.records == 128
