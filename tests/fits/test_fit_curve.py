import json

import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from tests.fits.test_fit import assert_recovers, complaints

WASHOUT = ja.Protocol([(0, 1.5), (60, 0)])


@pytest.mark.slow
def test_one_trace_is_fitted_with_its_correlation(cli, tmp_path):
    times = np.arange(0, 200, 5)
    run = ja.simulate(ja.Model(omega_r=0.02), concentration=WASHOUT, times=60 + times, seed=7)
    trace = run.length.values[0] + np.random.default_rng(0).normal(0, 5, times.size)
    pd.DataFrame({"t": times, "L": trace * 2.7}).to_csv(tmp_path / "trace.csv")
    status, output, _ = cli(
        *["fit-curve", tmp_path / "trace.csv", "--observable", "length", "--free", "omega_r"],
        *["--columns", "time=t,length=L", "--units", "length=nm", "--json"],
        *["--protocol", "0:1.5,60:0", "--start-time", 60],
    )
    assert status == 0
    found = json.loads(output)["omega_r"]
    assert found["low"] ** 2 / found["estimate"] < 0.02 < found["high"] ** 2 / found["estimate"]
    # Forty independent points would give a few per cent. One filament's randomness gives far more.
    assert 1.25 < found["high"] / found["low"] < 2.5


@pytest.mark.slow
def test_a_curve_from_a_closed_pool():
    pool, times = ja.ClosedPool(6, 0.0112, n_pilot=256), np.linspace(1, 25, 13)
    run = ja.simulate(
        ja.Model(omega_c=0.5), concentration=pool, times=times, n_filaments=256, seed=3
    )
    cleaved = 0.0112 * run.n_cleaved.mean("filament") + np.random.default_rng(0).normal(0, 0.05, 13)
    table = pd.DataFrame({"time": times, "n_cleaved (µM)": cleaved, "error": 0.05})
    curve = fitting.read_curve(table, "n_cleaved")
    result = fitting.fit_curve(curve, free=["omega_c"], concentration=pool)
    assert_recovers(result, 1.4, omega_c=0.5)
    assert not complaints(result)
    assert complaints(
        fitting.fit_curve(curve, ja.Model(k_on=3), free="omega_c", concentration=pool)
    )
    with pytest.raises(ja.InputError, match="ClosedPool"):
        fitting.fit_curve(curve, free=["omega_c"], concentration=6)
    with pytest.raises(ja.InputError, match="did you mean 'omega_c'"):
        fitting.fit_curve(curve, free=["omegac"], concentration=pool)


def test_a_second_optimum_beyond_a_barrier_is_found():
    from fitting._solving.inference import infer
    from fitting._solving.intervals import Calibration
    from fitting._solving.optimize import Problem, minimize

    def two_valleys(x):
        well = (x[0] + 1) * (x[0] + 12) / 6
        values = [well, (x[0] + 12) / 3, 10 * (x[1] + x[0] / 2)]
        return np.array(values), np.array([[(2 * x[0] + 13) / 6, 0], [1 / 3, 0], [5, 10]])

    problem = Problem(two_valleys, np.array([-20.0, -20]), np.array([0.0, 20]), 1e-6)
    local = minimize(problem, np.zeros(2))
    assert local.x[0] > -3
    found = infer(problem, local, ["rho_c", "omega_c"], Calibration(np.inf, 1))
    assert np.log(found.parameters["rho_c"].estimate) == pytest.approx(-12, abs=0.01)
    assert "second, separate fit" in found.warnings[0]
