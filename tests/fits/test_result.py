"""What can be done with a fit: draws, predictions, figures, and knowing whether it converged."""

import pickle

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import random_fits
from fitting._statistics import least_squares, search
from tests.conftest import EXAMPLES, ROOT


@pytest.fixture(scope="module")
def fit():
    return fitting.fit(EXAMPLES / "caps.csv", uncertain={"omega_off_atp": 0.3})


def test_the_best_model_has_the_fitted_and_the_held_rates():
    result = fitting.fit(EXAMPLES / "caps.csv", ja.Model(k_on=10))
    rates = {name: result.parameters[name].estimate for name in ("rho_c", "omega_c")}
    assert result.best_model == ja.Model(k_on=10, **rates)


def test_draws_have_the_intervals_and_correlations_of_the_fit(fit, tmp_path):
    draws = fit.draws(20_000, seed=1)
    assert set(draws) == {"rho_c", "omega_c", *fit.held_rates}
    assert dict(draws.sizes) == {"draw": 20_000}
    for name in ("rho_c", "omega_c"):
        rate = fit.parameters[name]
        outside = np.mean((draws[name].values < rate.low) | (draws[name].values > rate.high))
        assert outside == pytest.approx(0.05, abs=0.01)
    correlation = np.corrcoef(np.log([draws.rho_c, draws.omega_c]))[0, 1]
    assert correlation == pytest.approx(fit.correlations["rho_c"]["omega_c"], abs=4 / np.sqrt(250))
    fit.save(tmp_path / "fit.json")
    assert fitting.load(tmp_path / "fit.json").draws(20_000, seed=1).identical(draws)
    assert not fit.draws(20_000, seed=2).equals(draws)


@pytest.mark.parametrize(
    ("name", "uncertain"), [("caps.csv", {"k_on": 8}), ("caps_only.csv", None), ("means.csv", None)]
)
def test_each_bounded_end_leaves_a_few_draws_outside(name, uncertain):
    result = fitting.fit(EXAMPLES / name, uncertain=uncertain)
    rates = {name: result.parameters[name] for name in ("rho_c", "omega_c")}
    shares = random_fits.tails(result, rates, None)
    assert shares
    assert all(0.01 < share < 0.05 for share in shares)


def test_draws_follow_a_ridge_that_the_data_leave_open():
    result = fitting.fit(EXAMPLES / "caps_only.csv", systematics=False)
    draws, product = result.draws(2000), result.omega_c_sqrt_rho_c
    assert np.ptp(np.log10(draws.rho_c.values[draws.rho_c > 0])) > 5
    on_ridge = (draws.omega_c * np.sqrt(draws.rho_c)).values[draws.omega_c < 1]
    assert np.mean((product.low < on_ridge) & (on_ridge < product.high)) > 0.9


@pytest.mark.slow
def test_a_prediction_has_the_band_that_the_theory_gives_for_the_draws(fit):
    predicted = fit.predict(concentration=2, times=[10, 700], n_draws=100, n_filaments=128)
    draws = fit.draws(100).to_dataframe().to_dict("records")
    caps = [float(ja.theory.steady_state(ja.Model(**rates), 2).cap_length) for rates in draws]
    best = float(ja.theory.steady_state(fit.best_model, 2).cap_length)
    # One filament's cap scatters by 12%, so the mean of 128 does by 1.1%.
    expected = [best, *np.quantile(caps, [0.025, 0.975])]
    np.testing.assert_allclose(predicted.cap_length.sel(time=700), expected, rtol=0.045)
    assert predicted.bound.values.tolist() == ["estimate", "low", "high"]


def test_the_figure_shows_the_profile_after_the_data(fit):
    figure = fit.plot()
    (profile,) = (axis for axis in figure.axes if "chi" in axis.get_ylabel())
    rho, rise = profile.lines[0].get_data()
    accepted = rho[rise < 3.84]
    np.testing.assert_allclose(accepted[[0, -1]], [fit.rho_c.low, fit.rho_c.high], rtol=3e-3)
    assert figure.axes[0].get_xlabel().startswith("Cap")
    assert not any("omega_c" in axis.get_xlabel() + axis.get_ylabel() for axis in figure.axes)


def test_a_search_that_is_cut_short_says_so(fit, monkeypatch):
    assert (fit.converged, fit.convergence_problems) == (True, [])
    monkeypatch.setattr(least_squares, "MOST_STEPS", 0)
    result = fitting.fit(EXAMPLES / "caps.csv")
    assert result.converged is False
    assert "still gaining" in result.convergence_problems[0]
    assert "is rejected" not in result.summary()
    with pytest.warns(UserWarning, match="did not converge"):
        result.draws()


@pytest.mark.slow
def test_simulations_that_are_cut_short_say_so(monkeypatch):
    monkeypatch.setattr(search, "MOST_ROUNDS", 1)
    result = fitting.fit(EXAMPLES / "young.csv")
    assert result.converged is False
    assert any("simulations ran out" in warning for warning in result.warnings)


def test_a_fit_of_an_earlier_release_says_what_it_lacks():
    stored = ROOT / "tests" / "data" / "format_1"
    for old in (
        fitting.load(stored / "fit.json"),
        pickle.loads((stored / "objects.pickle").read_bytes())["fit"],
    ):
        assert (old.converged, old.poor_fit, old.statistical) == (None, False, {})
        assert old.best_model.omega_c == old.omega_c.estimate
        with pytest.raises(ja.InputError, match="fit again"):
            old.draws()
