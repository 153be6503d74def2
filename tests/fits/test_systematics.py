"""Flawed experiments from the C programs, and the ways to state, doubt or free a condition."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import false_alarms, peers, simulated
from benchmarks.simulated import Flaws
from fitting import _pipeline
from fitting._curves import timing
from fitting._curves.instrument import Instrument
from fitting._parameters.coordinates import Scope
from fitting._statistics.sources import Prediction
from fitting._tables.simulation import TableSample, UnsettledError
from tests.conftest import EXAMPLES
from tests.fits.test_fit import assert_recovers
from tests.tables import example, tidy

RANDOM = false_alarms.RANDOM
CAPS = EXAMPLES / "caps.csv"


def relative_error(estimate):
    return (estimate.high - estimate.low) / estimate.estimate / 3.92


def test_the_active_actin_enters_by_default_and_can_be_declared_known():
    result, exact = fitting.fit(CAPS, exact_rates=True), fitting.fit(CAPS, systematics=False)
    # omega_c goes as the growth rate, 11.6 C - 1.4, so 10% in C is 11.4% in omega_c.
    expected = np.hypot(1.16 / 10.2, relative_error(exact.omega_c))
    assert relative_error(result.omega_c) == pytest.approx(expected, rel=0.02)
    assert vars(result.statistical["omega_c"]) == pytest.approx(vars(exact.omega_c), rel=2e-3)
    budget = result.budget["omega_c"]
    assert budget["concentration"] == pytest.approx((1.16 / 10.2 / expected) ** 2, abs=0.01)
    assert sum(budget.values()) == pytest.approx(1)
    assert exact.budget["omega_c"] == {"statistical": 1}
    for words in ("statistical:", "omega_c: active actin", "how fast this batch grows"):
        assert words in " ".join(result.summary(verbose=True).split())

    known = fitting.fit(CAPS, uncertain={"concentration": 0, "k_on": 0, "omega_off_atp": 0})
    assert vars(known.omega_c) == pytest.approx(vars(exact.omega_c), rel=1e-4)
    better_known = fitting.Experiment([fitting.Data(CAPS)], uncertain={"concentration": 0.03})
    narrower = fitting.fit_experiments(
        [better_known], free=["rho_c", "omega_c"], exact_rates=True
    ).omega_c
    expected = np.hypot(0.03 * 11.6 / 10.2, relative_error(exact.omega_c))
    assert relative_error(narrower) == pytest.approx(expected, rel=0.02)


def test_held_rates_enter_with_their_default_errors(cli):
    result, exact = fitting.fit(CAPS), fitting.fit(CAPS, systematics=False)
    # The growth rate is k_on C - omega_off_atp, with errors of 10%, 10% and 30%.
    expected = np.linalg.norm(
        [1.16 / 10.2, 1.16 / 10.2, 0.42 / 10.2, relative_error(exact.omega_c)]
    )
    assert relative_error(result.omega_c) == pytest.approx(expected, rel=0.02)
    assert (result.model["k_on"], result.held_rates["k_on"]["error"]) == (11.6, 0.1)
    assert result.sensitivities["k_on"]["omega_c"] == pytest.approx(1.16 / 10.2, rel=0.05)
    as_exact = json.loads(cli("fit", CAPS, "--exact-rates", "--json")[1])
    assert as_exact["held_rates"]["k_on"]["error"] == 0
    assert as_exact["omega_c"]["high"] < result.omega_c.high


def test_a_free_concentration_is_given_in_micromolar():
    table = example("caps.csv").assign(concentration=2)
    experiment = fitting.Experiment([fitting.Data(table)], free=["concentration"])
    found = fitting.fit_experiments([experiment], free=["rho_c"], exact_rates=True).experiments[0][
        "concentration"
    ]
    assert 0.9 < found.low < 1 < found.high < 1.1


def test_the_command_line_and_the_file_switch_them_off(cli, tmp_path):
    expected = fitting.fit(CAPS, systematics=False).omega_c.high
    assert (
        json.loads(cli("fit", CAPS, "--no-systematics", "--json")[1])["omega_c"]["high"] == expected
    )
    shutil.copy(CAPS, tmp_path)
    lines = ["systematics = false", 'free = ["rho_c", "omega_c"]', "[[experiment]]"]
    (tmp_path / "e.toml").write_text(
        "\n".join([*lines, "[[experiment.data]]", 'file = "caps.csv"'])
    )
    assert fitting.fit(tmp_path / "e.toml").omega_c.high == pytest.approx(expected, rel=1e-3)


def test_a_run_of_jaxactins_own_has_none():
    run = ja.simulate(ja.Model(rho_c=1e-2), times=300, n_filaments=128)
    result = fitting.fit(run)
    assert result.statistical["omega_c"] == result.omega_c
    assert fitting.fit(run, systematics=True).budget["omega_c"]["concentration"] > 0.3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pixel_size = 178", "pixel_size = 178\nbleaching = 1e-4", "does not apply"),
        ("pixel_size = 178", "pixel_size = 178\nuncertain = { drfit = 1 }", "did you mean 'drift'"),
        ("pixel_size = 178", "pixel_size = 178\nuncertain = { drift = -1 }", "error of drift"),
        ("= 178", '= 178\nfree = ["drift"]\nuncertain = { drift = 1 }', "both free and uncertain"),
        ("[300, 0]]", "[300, 2]]\nresidual = 0.02", "needs a washout"),
        ("[[experiment]]", "[uncertain]\nthreshold = 0.1\n[[experiment]]", "applies to none"),
        ("[[experiment]]", "systematics = 'no'\n[[experiment]]", "systematics"),
    ],
)
def test_a_condition_that_makes_no_sense_is_refused(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr(_pipeline, "solve", None)
    shutil.copy(EXAMPLES / "washout.csv", tmp_path)
    (tmp_path / "e.toml").write_text((EXAMPLES / "washout.toml").read_text().replace(old, new))
    with pytest.raises(ja.InputError, match=message):
        fitting.fit(tmp_path / "e.toml")


@pytest.mark.slow
def test_actin_left_by_a_washout_can_be_stated_or_fitted(gillespie):
    traces = simulated.washouts(gillespie, RANDOM, 24, 0, flaws=Flaws(residual=0.02))
    stated = simulated.as_washout(traces, 300, residual=0.02)
    result = fitting.fit_experiments([stated], RANDOM, free=["omega_off_adp"], systematics=False)
    assert_recovers(result, 1.1, omega_off_adp=5.4)
    freed = simulated.as_washout(traces, 300, free=["residual"])
    result = fitting.fit_experiments([freed], RANDOM, free=[], systematics=False)
    found = result.experiments[0]["residual"]
    assert 2 * found.low - found.estimate < 0.02 < 2 * found.high - found.estimate < 0.025


@pytest.mark.slow
@pytest.mark.extra
def test_a_drift_can_be_stated_or_fitted_and_a_gross_one_is_a_misfit(gillespie):
    traces = simulated.washouts(gillespie, RANDOM, 24, 0, flaws=Flaws(drift=-4))
    experiment = simulated.as_washout(traces, 300)

    def fit(systematics, **conditions):
        data = dataclasses.replace(experiment.data[0], **conditions)
        described = dataclasses.replace(experiment, data=[data])
        return fitting.fit_experiments(
            [described], RANDOM, free=["omega_r"], systematics=systematics, exact_rates=True
        )

    assert_recovers(fit(False, drift=-4), 1.15, omega_r=0.007)
    found = fit(False, free=["offset", "drift"]).experiments[0]["data"][0]["drift"]
    assert -5 < 2 * found.low - found.estimate < -4 < 2 * found.high - found.estimate < -3
    unaware = fit(True)
    assert unaware.poor_fit
    assert any("with drift as it is given" in warning for warning in unaware.warnings)


@pytest.mark.parametrize(
    "flaws",
    [
        pytest.param(Flaws(drift=0.5), marks=pytest.mark.long),
        pytest.param(Flaws(stall_rate=1 / 400), marks=pytest.mark.extra),
        pytest.param(Flaws(clock_delay=5, active_actin=0.85), marks=pytest.mark.long),
    ],
)
def test_flawed_washouts_are_not_called_cooperative_at_any_seed(gillespie, flaws):
    experiments = [
        simulated.as_washout(
            simulated.washouts(gillespie, RANDOM, 24, 0, grown_for=t, flaws=flaws), t
        )
        for t in (100, 400)
    ]
    for seed in (0, 1):
        result = fitting.fit_experiments(experiments, RANDOM, free=["rho_c", "omega_r"], seed=seed)
        assert result.p_random > 0.01
        assert (result.p_random > 0.05) == (result.rho_c.high == 1)
        assert_recovers(result, 1.3, omega_r=0.007)


def mean_cap(omega_c):
    """Random cleavage gives a cap of J / omega_c."""
    cap = (11.6 * 20 - 1.4) / omega_c
    return tidy({"concentration": [20], "cap_length": [cap], "cap_length_sem": [5]})


def test_cooperativity_that_a_slightly_wrong_held_rate_explains_is_warned_of(tmp_path):
    result = fitting.fit(mean_cap(0.27), fixed={"omega_c": 0.3}, systematics=False)
    assert result.p_random < 0.001
    # The two rates act alike, so they share the cap's extra 11% between them.
    shares = {"k_on": (0.3 / 0.27) ** 0.5 - 1, "omega_c": (0.27 / 0.3) ** 0.5 - 1}
    assert result.fragile_findings == {"rho_c": pytest.approx(shares, abs=0.005)}
    assert any("omega_c by -5%" in warning for warning in result.warnings)
    assert "is rejected" not in result.summary()
    result.save(tmp_path / "fit.json")
    assert fitting.load(tmp_path / "fit.json") == result

    doubted = fitting.fit(mean_cap(0.27), fixed={"omega_c": 0.3}, uncertain={"k_on": 1.2})
    assert doubted.p_random > 0.05


@pytest.mark.slow
def test_rates_that_cannot_be_simulated_are_left_out_of_the_search(monkeypatch):
    recipe, table = TableSample.recipe, mean_cap(0.27).assign(growth_time=12.0)

    def refusing(sample, values, size, seed):
        if values["rho_c"] < lowest:
            raise UnsettledError
        return recipe(sample, values, size, seed)

    monkeypatch.setattr(TableSample, "recipe", refusing)
    lowest = 0.01
    result = fitting.fit(table, fixed={"omega_c": 0.3}, systematics=False)
    assert 0.1 < result.rho_c.low < result.rho_c.high < 1
    lowest = 2
    with pytest.raises(ja.InputError, match="no steady state"):
        fitting.fit(table, fixed={"omega_c": 0.3}, systematics=False)


def test_each_experiments_own_finding_is_judged_apart():
    experiments = [
        fitting.Experiment([fitting.Data(mean_cap(omega_c))], free=["rho_c"], name=name)
        for name, omega_c in (("near", 0.27), ("far", 0.1))
    ]
    result = fitting.fit_experiments(experiments, free=[], systematics=False)
    assert list(result.fragile_findings) == ["rho_c of near"]
    assert "no firm verdict on random cleavage (rho_c = 1) in near" in result.summary()
    assert "in far is rejected" in result.summary()


@pytest.mark.slow
@pytest.mark.extra
def test_washouts_with_a_faster_adp_off_rate_than_is_held_are_warned_of(gillespie):
    truth = dataclasses.replace(RANDOM, omega_off_adp=1.1 * RANDOM.omega_off_adp)
    experiments = [
        simulated.as_washout(simulated.washouts(gillespie, truth, 24, 0, grown_for=t), t)
        for t in (100, 400)
    ]
    free = ["rho_c", "omega_r"]
    result = fitting.fit_experiments(experiments, RANDOM, free=free, exact_rates=True)
    assert result.p_random > 0.05 or result.fragile_findings["rho_c"]["omega_off_adp"] > 0
    doubted = fitting.fit_experiments(experiments, RANDOM, free=free)
    assert doubted.p_random > 0.01
    assert_recovers(doubted, 1.3, omega_r=0.007)


@pytest.mark.long
def test_other_pyrene_weights_and_bleaching_are_not_called_cooperative(pool_program):
    flaws = Flaws(pyrene_weights=(0.5, 0.65, 0.75), bleached=0.05, clock_delay=15)
    wells = [
        simulated.as_well(pool_program, RANDOM, ja.ClosedPool(4, 0.0012, 1024, share, 0), 0, flaws)
        for share in (0, 0.5)
    ]
    result = fitting.fit_experiments(wells, RANDOM, free=["rho_c", "omega_c", "omega_r"])
    assert result.p_random > 0.01
    assert_recovers(result, 2, omega_c=0.3, omega_r=0.007)
    assert not result.poor_fit


@pytest.mark.long
def test_false_islands_and_stated_sparse_labels_are_not_called_cooperative(gillespie):
    flaws = Flaws(false_islands=0.3, label_fraction=0.5)
    table = simulated.blurred_islands(gillespie, peers.steady_growth(1, 1, 100), 100, 0, 30, flaws)
    result = fitting.fit(table, growth_time="steady", resolution=30, label_fraction=0.5)
    assert result.p_random > 0.01
    assert result.omega_c.low < 0.3 < result.omega_c.high


def two_washouts(gillespie, rho_c, count):
    truth = ja.Model(rho_c=rho_c, omega_r=0.007, omega_r_tip=1.8)
    experiments = [
        simulated.as_washout(simulated.washouts(gillespie, truth, count, 0, grown_for=t), t)
        for t in (100, 400)
    ]
    return fitting.fit_experiments(experiments, {"omega_r_tip": 1.8}, free=["rho_c", "omega_r"])


@pytest.mark.long
def test_random_cleavage_is_not_rejected_where_slow_release_would_look_the_same(gillespie):
    """Nearly pure ATP shrinks at 1.4 /s, and ADP-Pi at 1.5 /s, so these traces cannot tell."""
    result = two_washouts(gillespie, 1e-5, 10)
    assert result.p_random > 0.01
    assert result.rho_c.low is None or result.rho_c.low < 1e-5


@pytest.mark.long
def test_a_right_clock_does_not_settle_at_the_washout(gillespie):
    """The corner lies two standard errors before the first frame that is kept."""
    result = two_washouts(gillespie, 1e-3, 100)
    assert result.rho_c.low < 1e-3 < result.rho_c.high
    assert result.experiments[1]["data"][0]["systematics"]["start_time"].high > 400


@pytest.mark.parametrize("washout", [0, 1.3, -2.4])
@pytest.mark.parametrize("delay", [-8, -10, -13])
def test_a_moving_clock_follows_a_sharp_corner_exactly(washout, delay):
    def length(time):
        return np.minimum(16 * (time - washout), -1.4 * (time - washout))

    grid = np.arange(10.0, 600, 5)
    records, corners = timing.onto_steps(timing.extended(grid, 20), [washout])
    instrument = Instrument(grid, records, stated_start=0, factor=1, corners=corners)
    shape_and_size = Prediction(
        np.append(length(records), 0)[None], np.zeros((1, records.size + 1, 0))
    )
    signal = instrument.signal(Scope({"start_time": delay}, {}), np.zeros((1, 0)), shape_and_size)
    np.testing.assert_allclose(signal.values[0], length(grid + delay), atol=1e-9)
