"""Experiments as a new user would describe them, with no starts and with unknown rates."""

import dataclasses

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import coverage, random_experiments, random_fits, simulated
from tests.conftest import EXAMPLES
from tests.fits.test_fit import assert_recovers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=() if kind in ("elongation", "caps") else pytest.mark.extra)
        for kind in random_experiments.KINDS
    ],
)
def test_each_kind_gives_back_its_rates(kind, gillespie, pool_program, buffers_program, tmp_path):
    for program in (gillespie, pool_program, buffers_program):
        (tmp_path / program.name).symlink_to(program)
    random_experiments.write(tmp_path / "data", tmp_path, kind, seed=0)
    outcome = random_fits.judge(tmp_path / "data")
    assert (outcome["poor"], outcome["converged"]) == (False, True)
    assert max(outcome["misses"].values()) < 2
    assert all(0.01 < share < 0.05 for share in outcome["tails"])
    for test in outcome["tests"]:
        assert test["rho"] != 1 or test["random"] > 0.001
        assert test["rho"] != 0 or test["vectorial"] > 0.001


@pytest.mark.extra
def test_noise_that_few_samples_show_does_not_narrow_an_interval(buffers_program, tmp_path):
    random_experiments.write(tmp_path / "data", buffers_program.parent, "capper", seed=23129)
    assert random_fits.judge(tmp_path / "data")["misses"]["k_bind"] < 2


@pytest.mark.extra
def test_tip_release_that_is_left_at_zero_is_not_taken_for_cooperativity():
    camera = {"pixel_size": 178, "frame_interval": 5, "start_time": 300, "free": ["offset"]}
    data = fitting.Data(EXAMPLES / "washout.csv", "length", **camera)
    experiment = fitting.Experiment([data], ja.Protocol([(0, 1.5), (300, 0)]))
    result = fitting.fit_experiments([experiment], free=["rho_c", "omega_r", "omega_off_adp"])
    assert result.p_random > 0.05
    assert not result.poor_fit
    tip_release = result.held_rates["omega_r_tip"]
    assert (tip_release["value"], tip_release["error"]) == (0, 2.5)
    assert 0 < tip_release["fitted"].estimate == result.best_model.omega_r_tip
    assert result.model["omega_r_tip"] == 0


@pytest.mark.extra
def test_a_fast_mutant_is_not_taken_for_a_slow_one(gillespie):
    mutant = dataclasses.replace(coverage.WASHED, omega_r=0.1)
    experiment = simulated.as_washout(simulated.washouts(gillespie, mutant, 12, 0), 300)
    result = fitting.fit_experiments([experiment], {"omega_r": 1e-4}, free=["omega_r"])
    assert 0.02 < result.omega_r.low < 0.1 < (result.omega_r.high or np.inf)


def pyrene_well(pool_program, pool, misfit=0.0):
    pyrene = simulated.well(pool_program, ja.Model(), pool, 0)[0]
    ripple = np.sin(2 * np.pi * pyrene["time (s)"] / 450) * np.ptp(pyrene["pyrene (a.u.)"])
    return pyrene.assign(**{"pyrene (a.u.)": pyrene["pyrene (a.u.)"] + misfit * ripple})


@pytest.mark.extra
def test_the_ends_need_no_first_guess_and_a_bad_one_does_no_harm(pool_program):
    data = fitting.Data(
        pyrene_well(pool_program, ja.ClosedPool(1.2, 4e-4, 256)), "pyrene", free=["scale", "offset"]
    )
    for guess in (0, 0.012):
        experiment = fitting.Experiment([data], ja.ClosedPool(1.2, guess), free=["ends"])
        found = fitting.fit_experiments([experiment], free=[]).experiments[0]["ends"]
        assert random_fits.reaches_missed(found, 4e-4) < 2
        assert found.high < 4 * found.low


@pytest.mark.extra
def test_a_smooth_misfit_of_a_per_cent_is_expected_of_a_bulk_curve(pool_program):
    pool = ja.ClosedPool(4, 0.001, 256)

    def fit(misfit, **options):
        table = pyrene_well(pool_program, pool, misfit)
        data = fitting.Data(table, "pyrene", free=["scale", "offset"], **options)
        return fitting.fit_experiments([fitting.Experiment([data], pool, free=["ends"])], free=[])

    result = fit(0.01)
    assert not result.poor_fit
    assert result.experiments[0]["systematics"]["concentration"].estimate == pytest.approx(4, 0.2)
    assert fit(0.01, discrepancy=0).poor_fit
    with pytest.warns(UserWarning, match="does not describe the data"):
        fit(0.1).draws(experiment="1")


@pytest.mark.extra
def test_the_spread_between_traces_tells_apart_fits_whose_means_are_alike(gillespie):
    """A front of cleavage with instant release gives nearly these means, but scatters far more."""
    truth = ja.Model(rho_c=2e-4, omega_r=0.007, omega_r_tip=1.8)
    experiments = [
        simulated.as_washout(simulated.washouts(gillespie, truth, 24, 0, grown_for=t), t)
        for t in (100, 400)
    ]

    def fit(use_spread):
        described = [
            dataclasses.replace(e, data=[dataclasses.replace(e.data[0], use_spread=use_spread)])
            for e in experiments
        ]
        free = ["rho_c", "omega_r"]
        return fitting.fit_experiments(described, truth, free=free, systematics=False)

    with_spread = fit(True)
    assert_recovers(with_spread, 10, rho_c=2e-4, omega_r=0.007)
    # Large runs put omega_r = 0.05 /s only 1.4 above the best chi-square, down a narrow valley.
    assert (fit(False).omega_r.high or np.inf) > 0.05 > 2 * with_spread.omega_r.high
