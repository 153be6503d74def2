import json

import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from tests.fits.test_exports import EXPORTS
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
        *["--columns", "time=t,length=L", "--units", "time=s,length=nm", "--json"],
        *["--protocol", "0:1.5,60:0", "--start-time", 60, "--exact-rates"],
    )
    assert status == 0
    found = json.loads(output)["omega_r"]
    assert found["low"] ** 2 / found["estimate"] < 0.02 < found["high"] ** 2 / found["estimate"]
    # Forty independent points would give a few per cent. One filament's randomness gives far more.
    assert found["high"] / found["low"] > 1.25
    # That loses only a few dozen protomers, so the lower end lies on a plateau and is loose.
    assert found["high"] < 2 * 0.02


@pytest.mark.slow
@pytest.mark.extra
def test_a_curve_from_a_closed_pool():
    pool, times = ja.ClosedPool(6, 0.0112, n_pilot=256), np.linspace(1, 25, 13)
    run = ja.simulate(
        ja.Model(omega_c=0.5), concentration=pool, times=times, n_filaments=256, seed=3
    )
    cleaved = 0.0112 * run.n_cleaved.mean("filament") + np.random.default_rng(0).normal(0, 0.05, 13)
    table = pd.DataFrame({"time (s)": times, "n_cleaved (µM)": cleaved, "error": 0.05})
    curve = fitting.read_curve(table, "n_cleaved")
    result = fitting.fit_curve(curve, free=["omega_c"], concentration=pool)
    assert_recovers(result, 1.4, omega_c=0.5)
    assert not complaints(result)
    wrong = fitting.fit_curve(
        curve, ja.Model(k_on=3), free="omega_c", concentration=pool, systematics=False
    )
    assert complaints(wrong)
    assert wrong.p_goodness < 1e-10 < 1000 < wrong.chi_square  # as it was before any widening
    with pytest.raises(ja.InputError, match="ClosedPool"):
        fitting.fit_curve(curve, free=["omega_c"], concentration=6)
    with pytest.raises(ja.InputError, match="did you mean 'omega_c'"):
        fitting.fit_curve(curve, free=["omegac"], concentration=pool)


@pytest.mark.parametrize("name", ["two_conditions.csv", "seed_offset.csv"])
@pytest.mark.slow
def test_growth_gives_k_on_from_several_traces_or_above_a_seed(cli, name):
    options = (
        ["--free", "k_on,offset", "--concentration", 1] if "seed" in name else ["--free", "k_on"]
    )
    status, output, _ = cli(
        "fit-curve", EXPORTS / name, "--observable", "length", "--json", *options
    )
    found = json.loads(output)
    assert (status, found["warnings"]) == (0, [])
    # Errors of 10% in the actin and in the stalls allow 11.6 exp(1.96 × 0.14) = 15.3.
    assert 9 < found["k_on"]["low"] < 11.6 < found["k_on"]["high"] < 16
    assert 10.5 < found["statistical"]["k_on"]["low"] < found["statistical"]["k_on"]["high"] < 13
    assert "seed" not in name or found["offset"]["low"] < 3 < found["offset"]["high"]


@pytest.mark.slow
def test_each_traces_seed_is_allowed_for_by_default():
    curve = fitting.read_curve(EXPORTS / "seed_offset.csv", "length")
    result = fitting.fit_curve(curve, free="k_on", concentration=1, systematics=False)
    assert not complaints(result)
    assert result.offset.low < 3 < result.offset.high
    assert 10.5 < result.k_on.low < result.k_on.high < 13
    seedless = fitting.Experiment([fitting.Data(curve, offset=0)], 1)
    result = fitting.fit_experiments([seedless], free="k_on", systematics=False)
    assert "offset" in complaints(result)[0]


@pytest.mark.slow
@pytest.mark.long
def test_a_few_small_error_bars_decide_nothing():
    pool, times = ja.ClosedPool(6, 0.0112, n_pilot=128), np.linspace(2, 26, 13)
    run = ja.simulate(ja.Model(), concentration=pool, times=times, n_filaments=128)
    rng, errors = np.random.default_rng(0), np.where(np.arange(13) == 1, 0.002, 0.3)
    cleaved = 0.0112 * run.n_cleaved.mean("filament").values + rng.normal(0, 0.3, 13)
    cleaved[1] = 0.0112 * run.n_cleaved[:, 1].mean() + 0.3
    table = pd.DataFrame({"time (s)": times, "n_cleaved (µM)": cleaved, "error": errors})
    result = fitting.fit_curve(
        fitting.read_curve(table, "n_cleaved"),
        free="omega_c",
        concentration=pool,
        systematics=False,
    )
    assert_recovers(result, 2, omega_c=0.3)
    assert any("count as that large" in line for line in result.description)


@pytest.mark.slow
@pytest.mark.extra
def test_a_dead_time_and_the_ends_can_be_fitted():
    pool, times = ja.ClosedPool(6, 0.0112, n_pilot=128), np.linspace(1, 30, 30)
    run = ja.simulate(ja.Model(), concentration=pool, times=times + 3, n_filaments=128)
    polymer = run.length.mean("filament") * 0.0112 / 6 + np.random.default_rng(0).normal(
        0, 0.005, 30
    )
    curve = fitting.read_curve(
        pd.DataFrame({"time (s)": times, "length (fraction)": polymer}), "length"
    )
    result = fitting.fit_curve(
        curve, free=["ends", "start_time"], concentration=ja.ClosedPool(6, 0.02)
    )
    assert_recovers(result, 1.3, ends=0.0112, start_time=3)


def test_what_a_curve_cannot_mean_is_refused():
    arbitrary = fitting.read_curve(EXPORTS / "pyrene_au.csv", "length", columns=["time", "length"])
    with pytest.raises(ja.InputError, match=r"arbitrary units.*scale"):
        fitting.fit_curve(arbitrary, free="k_on", concentration=1)
    with pytest.raises(ja.InputError, match="2 µM, which contradicts"):
        fitting.fit_curve(
            fitting.read_curve(EXPORTS / "two_conditions.csv", "length"),
            free="k_on",
            concentration=1,
        )
