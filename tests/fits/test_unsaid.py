"""Tables that leave something unsaid, and the three mechanisms. The C program simulates them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fitting
import jaxactin as ja
from benchmarks import peers
from fitting._statistics.estimated_weights import correction
from fitting._tables.scatter import BirthPattern
from tests.conftest import EXAMPLES
from tests.tables import example, tidy

RATES = {"rho_c": 1e-3, "omega_c": 0.3}


def grown(gillespie, duration, n=80, ages=None, **rates):
    """Return filaments that grew at 1.5 µM for these shares of the duration."""
    run = peers.run(gillespie, f"1.5:{duration}", filaments=n, records=50, seed=3, **rates)[0]
    records = np.ceil(50 * (np.ones(n) if ages is None else ages)).astype(int) - 1
    rows = run.iloc[50 * np.arange(n) + records]
    return rows[["length", "cap_length", "tip_length", "n_islands"]].assign(
        concentration=1.5, growth_time=duration
    )


def assert_near_truth(result, widest, **truth):
    """The truth must lie within twice the interval's reach, which is four standard errors."""
    assert (result.poor_fit, result.converged) == (False, True)
    for name, value in truth.items():
        rate = result.parameters[name]
        assert rate.low**2 / rate.estimate < value < rate.high**2 / rate.estimate, name
        assert rate.high < widest * rate.low, name


def condition(result, name):
    return result.experiments[0]["data"][0]["systematics"][name]


@pytest.mark.slow
def test_late_births_are_not_taken_for_slow_growth(gillespie):
    ages = np.random.default_rng(0).uniform(0.2, 1, 80)
    table = grown(gillespie, 250, ages=ages, **RATES).drop(columns="tip_length")
    result = fitting.fit(tidy(table))
    assert_near_truth(result, 3, **RATES)
    assert condition(result, "age_spread").low > 0.5
    assert any(line.startswith("Births are spread over") for line in result.assumptions)
    assert max(result.p_random, result.p_vectorial) < 1e-3


@pytest.mark.slow
@pytest.mark.extra
def test_seeds_are_not_taken_for_fast_growth(gillespie):
    table = grown(gillespie, 250, **RATES).drop(columns="tip_length")
    table["length"] += np.random.default_rng(0).integers(500, 2500, 80)
    result = fitting.fit(tidy(table))
    assert_near_truth(result, 3, **RATES)
    assert condition(result, "seed_length").estimate > 300
    assert condition(result, "age_spread").high < 0.5


@pytest.mark.slow
@pytest.mark.extra
def test_long_filaments_may_have_grown_fast_or_have_seeds_that_are_all_alike(gillespie):
    table = grown(gillespie, 400, **RATES).drop(columns="tip_length")
    with_seeds = fitting.fit(tidy(table.assign(length=table["length"] + 5000)))
    assert with_seeds.k_on.low < 11.6 < with_seeds.k_on.high
    assert with_seeds.omega_c.low < 0.3 < with_seeds.omega_c.high
    faster = fitting.fit(tidy(grown(gillespie, 400, k_on=20, **RATES).drop(columns="tip_length")))
    assert faster.k_on.low < 20 < faster.k_on.high
    assert faster.omega_c.low < 0.3 < faster.omega_c.high
    stated = tidy(table.assign(length=table["length"] + 5000))
    assert_near_truth(fitting.fit(stated, seed_length=5000, age_spread=0), 1.3, **RATES)


def test_discarded_spots_need_not_be_mentioned():
    result = fitting.fit(EXAMPLES / "islands_40_and_up.csv")
    assert_near_truth(result, 3, **RATES)
    assert "Islands under 40 protomers count as unseen." in result.assumptions


@pytest.mark.slow
def test_a_tip_that_is_called_a_cap_gets_no_verdict(gillespie):
    table = grown(gillespie, 1000, **RATES).drop(columns=["length", "cap_length"])
    table["growth_time"] = "steady"
    assert_near_truth(fitting.fit(tidy(table)), 3, **RATES)
    mistaken = fitting.fit(tidy(table.rename(columns={"tip_length": "cap_length"})))
    assert mistaken.poor_fit
    assert "no verdict on the mechanism of cleavage" in mistaken.summary()
    assert any("name it tip_length" in warning for warning in mistaken.warnings)


@pytest.mark.slow
def test_noise_is_no_misfit_and_rows_of_means_are_one():
    table = example("caps.csv")
    rng = np.random.default_rng(0)
    noisy = table.assign(cap_length=table.cap_length * rng.normal(1, 0.2, len(table)))
    assert_near_truth(fitting.fit(tidy(noisy)), 3, **RATES)
    means = table.groupby("concentration").cap_length.transform("mean")
    too_alike = table.assign(cap_length=means + (table.cap_length - means) / 5)
    assert "rows that are means" in " ".join(fitting.fit(tidy(too_alike)).warnings)


@pytest.mark.slow
def test_vectorial_cleavage_remains_and_the_figure_shows_each_mechanism(gillespie, tmp_path):
    table = grown(gillespie, 100, rho_c=0, omega_c=3).drop(columns="tip_length")
    result = fitting.fit(tidy(table), seed_length=0, age_spread=0)
    assert result.p_random < 1e-3 < 0.05 < result.p_vectorial
    assert result.rho_c.low == result.omega_c_sqrt_rho_c.low == 0
    assert result.identifiable
    assert_near_truth(result, 1.5, omega_c=3)
    assert result.summary().startswith("The data exclude random cleavage. Vectorial and coop")
    counts = pd.DataFrame(result.comparison).set_index("observable").loc["n_islands"]
    assert counts.fitted_vectorial_cleavage == pytest.approx(1, abs=0.02)
    assert counts.fitted_random_cleavage > 2
    result.save(tmp_path / "fit.json")
    legend = fitting.load(tmp_path / "fit.json").plot().axes[0].get_legend()
    assert {"random cleavage", "vectorial cleavage"} <= {t.get_text() for t in legend.get_texts()}


@pytest.mark.slow
@pytest.mark.extra
def test_a_count_that_is_one_in_every_filament_leaves_the_fit_stable(gillespie):
    table = grown(gillespie, 60, rho_c=0, omega_c=2).drop(columns="tip_length")
    assert (table.n_islands == 1).all()
    result = fitting.fit(tidy(table))
    assert_near_truth(result, 3, omega_c=2)  # Seeds could be part of what has been cleaved.
    assert result.p_random < 1e-3 < result.p_vectorial


def test_caps_in_micrometres_that_are_called_protomers_are_refused():
    table = example("caps.csv")
    with pytest.raises(ja.InputError, match="check the unit of cap_length"):
        fitting.fit(tidy(table.assign(cap_length=table.cap_length * 0.0027)))


def test_a_binder_that_never_binds_and_a_rate_that_never_acts_are_refused():
    data = [fitting.Data(EXAMPLES / "washout.csv", "length", pixel_size=178, frame_interval=5)]
    with_binder = fitting.Experiment(data, ja.Protocol([(0, 1.5, {"binder": 0.01})]))
    with pytest.raises(ja.InputError, match="binder never binds"):
        fitting.fit_experiments([with_binder], free=["k_on"])
    phases = [(0, 1.5, {"omega_r": 0.01}), (300, 0, {"omega_r": 0.02})]
    with pytest.raises(ja.InputError, match=r"omega_r is free, but .* no effect"):
        fitting.fit_experiments([fitting.Experiment(data, ja.Protocol(phases))], free=["omega_r"])


@given(st.lists(st.integers(1, 10_000), min_size=9, max_size=60, unique=True))
def test_four_births_have_the_first_moments_of_all(lengths):
    births = BirthPattern.of(pd.DataFrame({"length": lengths, "growth_time": 100.0}))
    for power in range(5):
        exact = np.mean(births.all_delays**power)
        assert births.weights @ births.delays**power == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("n_groups", "size"), [(8, 6), (3, 10), (1, 8)])
def test_intervals_cover_if_each_group_is_weighted_by_its_own_few_filaments(n_groups, size):
    rng, repeats = np.random.default_rng(1), 8000
    samples = rng.normal(size=(repeats, n_groups, size, 2))
    deviations = samples - samples.mean(axis=2, keepdims=True)
    weights = np.linalg.inv(deviations.swapaxes(2, 3) @ deviations / (size - 1) / size)
    covariance = np.linalg.inv(weights.sum(axis=1))
    estimates = covariance @ (weights @ samples.mean(axis=2)[..., None]).sum(axis=1)
    factor, freedom = correction(((2, size - 1.0),) * n_groups, 2)
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(factor * covariance[:, 0, 0])
    # The share has a standard error of 0.25%, and the factor's own draws add about as much.
    assert np.mean(abs(estimates[:, 0, 0]) < reach) == pytest.approx(0.95, abs=0.013)
