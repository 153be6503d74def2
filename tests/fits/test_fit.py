import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from benchmarks import calibration, peers, simulated
from fitting._presentation import distributions
from fitting._tables.steady import steady_state
from tests.conftest import EXAMPLES
from tests.tables import example, tidy


def assert_recovers(result, widest=1.3, **truth):
    """The truth lies within twice the interval's half-width, about four standard errors.

    `widest` bounds the ratio of the statistical interval's ends.
    """
    for name, value in truth.items():
        e, statistical = result.parameters[name], result.statistical[name]
        assert e.low**2 / e.estimate <= value <= e.high**2 / e.estimate, (name, e)
        assert e.low <= statistical.low < statistical.high <= e.high, (name, statistical)
        assert statistical.high / statistical.low < widest, (name, statistical)
    assert result.converged


def complaints(result):
    return [warning for warning in result.warnings if "does not describe" in warning]


@pytest.mark.parametrize(
    ("name", "limit", "widest"),
    [
        ("caps", 1, 1.15),
        ("islands", 1, 1.15),
        ("means", 1, 1.15),
        ("spreadsheet_de", 1, 1.15),
        ("islands_40_and_up", 40, 1.6),
    ],
)
def test_examples_give_back_their_true_rates(name, limit, widest):
    table = fitting.read_measurements(EXAMPLES / f"{name}.csv")
    result = fitting.fit(table, detection_limit=limit, systematics=False)
    assert result.rho_c.low < 1e-3 < result.rho_c.high < widest * result.rho_c.low
    assert result.omega_c.low < 0.3 < result.omega_c.high < widest * result.omega_c.low
    assert (result.identifiable, result.method) == (True, "steady-state theory")
    assert result.p_random < 1e-6
    assert 250 < result.minimum_growth_time < 500
    assert not complaints(result)


def test_caps_alone_give_only_the_product():
    result = fitting.fit(EXAMPLES / "caps_only.csv")
    assert not result.identifiable
    assert (result.rho_c.low, result.rho_c.high) == (0, 1)
    product = result.statistical["omega_c_sqrt_rho_c"]
    assert product.low < 0.3 * 1e-3**0.5 < product.high < 1.3 * product.low
    assert any("n_islands" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.extra
def test_a_fixed_rate_or_the_spread_settles_caps_alone():
    held = fitting.fit(EXAMPLES / "caps_only.csv", fixed={"omega_c": 0.3})
    assert held.omega_c.fixed
    assert_recovers(held, rho_c=1e-3)
    assert_recovers(fitting.fit(EXAMPLES / "caps_only.csv", use_spread=True), 8, rho_c=1e-3)


def test_other_rates_can_be_set():
    faster = fitting.fit(EXAMPLES / "caps.csv", ja.Model(k_on=21.8))
    assert_recovers(faster, rho_c=1e-3, omega_c=0.6)


@pytest.mark.slow
def test_young_filaments_are_simulated():
    result = fitting.fit(EXAMPLES / "young.csv")
    assert (result.method, result.minimum_growth_time) == ("simulation", None)
    assert result.statistical["rho_c"].low < 1.1e-4 < 1.3 * result.statistical["rho_c"].high < 2e-4
    # With a fifth less growth, a filament of nearly pure ATP would have these means too.
    assert result.p_random > 0.05
    assert_recovers(fitting.fit(EXAMPLES / "young.csv", systematics=False), rho_c=1e-4, omega_c=0.3)


@pytest.mark.slow
def test_each_filament_may_have_its_own_growth_time():
    times = np.linspace(20, 120, 60)
    run = ja.simulate(ja.Model(rho_c=1e-3), times=times, n_filaments=60)
    own = {name: np.diag(run[name].values) for name in ("cap_length", "n_islands")}
    result = fitting.fit(tidy({"concentration": 1, "growth_time": times, **own}))
    assert_recovers(result, 20, rho_c=1e-3, omega_c=0.3)


@pytest.mark.slow
@pytest.mark.extra
def test_near_the_critical_concentration():
    run = ja.simulate(ja.Model(rho_c=1e-2), concentration=0.16, n_filaments=400)
    result = fitting.fit(run.drop_vars("tip_length"))
    assert result.method == "simulation"
    assert_recovers(result, 4, rho_c=1e-2, omega_c=0.3)


@pytest.mark.parametrize("concentration", [0.01, 0.1])
def test_a_concentration_at_which_nothing_grows(concentration):
    table = example("caps.csv").assign(concentration=concentration)
    with pytest.raises(ja.InputError, match="row 1, column 'concentration': nothing grows"):
        fitting.fit(table)


def test_random_cleavage_gives_a_one_sided_interval():
    exact = ja.theory.steady_state(ja.Model(), 5)
    means = {name: [float(exact[name])] for name in ("cap_length", "n_islands")}
    errors = {"cap_length_sem": 2, "n_islands_sem": 1, "concentration": 5}
    result = fitting.fit(tidy(means | errors))
    assert 0.8 < result.rho_c.low < result.rho_c.high == 1
    assert result.p_random > 0.4
    assert "one-sided" in result.summary()


def test_gaps_and_any_combination_of_columns():
    run = ja.simulate(ja.Model(rho_c=1e-3, k_on=20), times=900, n_filaments=200)
    assert_recovers(fitting.fit(run.drop_vars("n_islands")), 3, rho_c=1e-3, omega_c=0.3)
    table = example("caps.csv").astype(float)
    table.loc[::2, "cap_length"] = table.loc[1::4, "n_islands"] = np.nan
    assert_recovers(fitting.fit(table), rho_c=1e-3, omega_c=0.3)
    islands = example("islands.csv")
    both = tidy(islands.merge(example("caps.csv")))
    assert_recovers(fitting.fit(both), rho_c=1e-3, omega_c=0.3)
    pooled = islands.drop(columns="filament")
    assert not fitting.fit(pooled).identifiable
    assert_recovers(fitting.fit(pooled, fixed={"omega_c": 0.3}), rho_c=1e-3)


def test_a_fit_that_does_not_describe_the_data_says_so():
    assert complaints(fitting.fit(EXAMPLES / "caps.csv", fixed={"rho_c": 1}))
    as_if_complete = fitting.fit(EXAMPLES / "islands_40_and_up.csv", systematics=False)
    assert "detection limit" in complaints(as_if_complete)[0]
    assert complaints(fitting.fit(example("means.csv").assign(concentration=[1, 2])))


def test_a_poor_fit_claims_no_cooperativity():
    assert "is rejected" in fitting.fit(EXAMPLES / "caps.csv").summary()
    poor = fitting.fit(EXAMPLES / "islands_40_and_up.csv", systematics=False)
    assert poor.p_random < 0.05
    assert "is rejected" not in poor.summary()
    for words in ("no verdict on the mechanism of cleavage", "(no verdict", "may lie outside"):
        assert words in poor.summary()
        assert words in poor._repr_html_()


def test_too_few_filaments():
    with pytest.raises(ja.InputError, match="too few"):
        fitting.fit(example("caps.csv")[:2])


@pytest.mark.slow
@pytest.mark.long
def test_intervals_cover():
    outcome = calibration.run_case(calibration.Case(1e-2, 20, True), repeats=60, seed=0)
    for bias, coverage in outcome.values():
        assert abs(bias) < 0.06
        assert coverage >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)


def test_a_result_survives_json_and_converts(tmp_path):
    result = fitting.fit(EXAMPLES / "caps.csv")
    result.save(tmp_path / "fit.json")
    assert fitting.load(tmp_path / "fit.json") == result
    assert json.loads(result.to_json())["rho_c"]["low"] == result.rho_c.low
    ja.save(result.to_xarray(), tmp_path / "fit.nc")
    assert ja.load(tmp_path / "fit.nc").rho_c.sel(bound="high") == result.rho_c.high
    assert min(result.region["rho_c"]) < result.rho_c.low
    assert result.plot().axes[-1].get_xlabel() == r"$\rho_\mathrm{c}$"


def test_an_uncertain_rate_widens_the_intervals_and_lengths_measure_it(gillespie):
    work = peers.Work(ja.Model(rho_c=1e-3, k_on=10), ja.Protocol([(0, 1)]), 800)
    observed = peers.gillespie(gillespie, work, 150, 0)[1]
    table = pd.DataFrame({name: observed[name][:, 0] for name in ("cap_length", "n_islands")})
    table = tidy(table, concentration=1, growth_time=800)
    fit = functools.partial(fitting.fit, systematics=False)
    held = fit(table)
    assert held.omega_c.low > 0.33
    # The cap depends on omega_c through J / omega_c, and J = k_on - 1.4.
    assert next(iter(held.sensitivities)) == "k_on"
    assert held.sensitivities["k_on"]["omega_c"] == pytest.approx(1.16 / 10.2, rel=0.05)
    doubted = fit(table, uncertain={"k_on": 1.2}).omega_c
    assert (doubted.high - doubted.low) / doubted.estimate == pytest.approx(3.92 * 1.2 / 10.2, 0.05)
    measured = fit(table.assign(length=observed["length"][:, 0]))
    assert_recovers(measured, 1.15, k_on=10, omega_c=0.3, rho_c=1e-3)
    assert complaints(fit(table.assign(length=observed["length"][:, 0]), fixed={"k_on": 11.6}))


@pytest.mark.slow
@pytest.mark.long
def test_blurred_islands_give_back_their_rates_and_distributions():
    result = fitting.fit(EXAMPLES / "blurred_250nm.csv", resolution=250, label_fraction=1)
    assert_recovers(result, 3, rho_c=1e-4, omega_c=0.3)
    (sample,) = result.distributions
    for name, expected in distributions.expected(sample).items():
        counts = np.array(sample["histograms"][name]["counts"])
        assert abs(np.cumsum(counts - expected)).max() < 2.5 * np.sqrt(counts.sum()), name


@pytest.mark.long
def test_islands_that_blur_into_one_are_not_taken_for_vectorial_cleavage(gillespie):
    """The means are also those of rho_c = 3e-6 and omega_c = 8."""
    table = simulated.blurred_islands(gillespie, peers.steady_growth(1e-2, 1, 300), 200, 0, 250)
    result = fitting.fit(table, growth_time="steady", resolution=250, label_fraction=1)
    assert_recovers(result, 30, rho_c=1e-2, omega_c=0.3)


@pytest.mark.long
def test_a_few_glimpses_of_atp_give_only_limits():
    run = ja.simulate(ja.Model(rho_c=0.2, omega_c=0.54), times=100, n_filaments=150, islands=True)
    seen = ja.microscope(run, 250).isel(time=0)
    table = pd.DataFrame({name: seen[name].values for name in ("cap_length", "n_islands")})
    assert 0 < table.n_islands.sum() < 15
    result = fitting.fit(tidy(table, concentration=1, resolution=250), label_fraction=1)
    assert result.undetermined == ["rho_c", "omega_c"]
    assert result.p_random > 0.05
    assert result.omega_c.low is None or result.omega_c.low < 0.54
    assert any("only as upper limits" in warning for warning in result.warnings)


@pytest.mark.parametrize(("rho_c", "concentration"), [(1e-8, 1), (1e-6, 10), (1e-2, 2)])
def test_exact_means_give_back_the_exact_rates(rho_c, concentration):
    exact = ja.theory.steady_state(ja.Model(rho_c=rho_c), concentration)
    table = {"concentration": [concentration]}
    for name in ("cap_length", "n_islands"):
        table |= {name: float(exact[name]), f"{name}_sem": 0.01 * float(exact[name])}
    result = fitting.fit(tidy(table))
    assert result.rho_c.estimate == pytest.approx(rho_c, rel=3e-4)
    assert result.omega_c.estimate == pytest.approx(0.3, rel=3e-4)


@pytest.mark.parametrize(("omega_c", "limit"), [(0.3, 1), (3.3, 1), (0.3, 5)])
def test_the_continuation_to_small_rho_matches_the_exact_solution(omega_c, limit):
    with jax.enable_x64(True):
        continued = steady_state(ja.Model(rho_c=1e-8, omega_c=omega_c), 1.0, limit)
        exact = np.array(ja.theory.steady_means(1e-8, omega_c, 10.2, limit))
    np.testing.assert_allclose(continued[[0, 1, 2, 4]], exact, rtol=4e-5)
