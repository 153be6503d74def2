import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import jaxactin as ja
from jaxactin.theory import paper

# N_T, I, I_1, mean tip and p_0 at 1 µM, and the paper's formula over each.
TABLE = {
    1: ([34, 17.4857, 11.3693, 6.66015, 2.85714e-2], [1.25, 1.94, 3.75, 1.10, 0.52]),
    1e-2: ([399.789, 30.3052, 3.43676, 71.3341, 3.11915e-4], [1.07, 1.12, 1.24, 1.02, 0.47]),
    1e-4: ([4176.04, 33.5858, 0.411034, 719.299, 3.12210e-6], [1.02, 1.01, 1.04, 1.02, 0.47]),
    1e-6: ([41959.0, 33.9581, 0.0418922, 7199.06, 3.12213e-8], [1.02, 1.00, 1.02, 1.01, 0.47]),
}


@pytest.mark.parametrize("rho_c", TABLE)
def test_steady_state_table(rho_c):
    model, (exact, ratios) = ja.Model(rho_c=rho_c), TABLE[rho_c]
    s, f = ja.theory.steady_state(model, concentration=1.0), paper.asymptotic_means(model)
    found = [
        s.cap_length,
        s.n_islands,
        s.island_distribution[0],
        s.tip_length,
        s.tip_distribution[0],
    ]
    np.testing.assert_allclose(found, exact, rtol=5e-6)
    formulas = [f.cap_length, f.n_islands, f.n_single_islands, f.tip_length, f.cleaved_tip]
    np.testing.assert_allclose(np.divide(formulas, exact), ratios, atol=0.006)


@given(
    log_rho=st.floats(-5, 0),
    omega_c=st.floats(0.05, 30),
    concentration=st.floats(0.13, 5),
    limit=st.integers(1, 20),
)
@pytest.mark.filterwarnings("ignore:.*the tip is cleaved")
def test_flux_balances_and_means_match_the_distributions(log_rho, omega_c, concentration, limit):
    model, growth = ja.Model(rho_c=10**log_rho, omega_c=omega_c), 11.6 * concentration - 1.4
    steady = ja.theory.steady_state(model, concentration)
    assert float(steady.cleavage_flux) == pytest.approx(growth, rel=1e-8)
    assert float(steady.tip_distribution.sum()) == pytest.approx(1, rel=1e-10)
    islands, tips = steady.island_distribution[limit - 1 :], steady.tip_distribution[limit:]
    with jax.enable_x64(True):
        means = ja.theory.steady_means(model.rho_c, omega_c, growth, limit)
    expected = [islands @ islands.island_size, tips @ tips.tip_size, islands.sum()]
    np.testing.assert_allclose(np.array(means[:3]), expected, rtol=1e-7, atol=1e-15)


def test_gradients_match_finite_differences():
    def cap(rates):
        return ja.theory.steady_means(*rates, detection_limit=10).cap_length

    rates = np.array([1e-3, 0.3, 10.2])
    with jax.enable_x64(True):
        gradient = np.asarray(jax.jit(jax.grad(cap))(rates))
        steps = np.diag(1e-5 * rates)
        rise = np.asarray(jax.vmap(cap)(rates + steps) - jax.vmap(cap)(rates - steps))
        assert np.isnan(cap([0.0, 0.3, 10.2]))
    np.testing.assert_allclose(gradient, rise / (2e-5 * rates), rtol=1e-6)
    with pytest.raises(ja.InputError, match="enable_x64"):
        cap(rates)


def test_time_course_matches_the_papers_equations_integrated_directly():
    rho, omega, growth, size = 0.1, 0.3, 10.2, 150
    k = np.arange(size)

    def above(values):
        return np.append(np.cumsum(values[::-1])[::-1][2:], [0, 0])

    def slope(_, state):
        tips, islands = state.reshape(2, size)
        grown, loss = (
            growth * (np.append(0, tips[:-1]) - tips),
            omega * (1 + rho * (k - 1)) * (k > 0),
        )
        d_tips = grown - loss * tips + omega * (np.append(tips[1:], 0) + rho * above(tips))
        gain = omega * ((1 + rho) * np.append(islands[1:], 0) + 2 * rho * above(islands))
        return np.append(d_tips, (grown - loss * islands + gain) * (k > 0))

    times = [0, 0.5, 4, 25]
    direct = integrate.solve_ivp(
        slope, (0, 25), np.eye(2 * size)[0], t_eval=times, rtol=1e-10, atol=1e-12
    ).y.T
    course = ja.theory.time_course(ja.Model(rho_c=rho), times=times)
    np.testing.assert_allclose(course.tip_distribution[:, :size], direct[:, :size], atol=1e-8)
    np.testing.assert_allclose(course.island_distribution[:, :99], direct[:, 151:250], atol=1e-8)


def test_time_course_ends_in_steady_state_or_in_a_growing_cap():
    late = ja.theory.time_course(ja.Model(rho_c=1e-2), times=1e9)
    assert late.cap_length.item() == pytest.approx(399.789, rel=2e-6)
    vectorial = ja.theory.time_course(ja.Model(rho_c=0), times=[100, 110])
    assert vectorial.cap_length.diff("time").item() == pytest.approx(99)
    assert vectorial.cleavage_flux[1].item() == pytest.approx(0.3)


@pytest.mark.filterwarnings("ignore:.*the tip is cleaved")
def test_vectorial_tip_below_threshold():
    model = ja.Model(rho_c=0)
    steady = ja.theory.steady_state(model, 0.13)
    formula = paper.vectorial_tip_distribution(model, 0.13, steady.tip_size)
    np.testing.assert_allclose(steady.tip_distribution, formula, atol=1e-14)


@pytest.mark.parametrize("rho_c", [1e-8, 1e-5, 1e-3, 0.5, 1])
@pytest.mark.parametrize("concentration", [1, 100])
def test_closed_forms_are_finite_and_approach_the_exact_solution(rho_c, concentration):
    model = ja.Model(rho_c=rho_c)
    sizes = np.unique(np.geomspace(1, 1e8, 200).round())
    for formula in (paper.airy_tip_distribution, paper.island_distribution):
        values = formula(model, concentration, sizes)
        assert np.all(np.isfinite(values) & (values >= 0))
    if rho_c <= 1e-3 and concentration == 1:
        exact = ja.theory.steady_state(model).tip_distribution
        for formula in (paper.airy_tip_distribution, paper.fast_growth_tip_distribution):
            assert np.abs(formula(model, 1, exact.tip_size) - exact).sum() < 0.03


def test_airy_and_scaling_function_equal_the_printed_formulas_where_those_do_not_underflow():
    a, b, k = 2 * (0.5 - 34) / 34.5, 1 / 34.5, np.arange(30)
    origin = b ** (-2 / 3) * a**2 / 4
    reach = (
        np.exp(-a * k / 2) * special.airy(origin + b ** (1 / 3) * k)[0] / special.airy(origin)[0]
    )
    found = paper.airy_tip_distribution(ja.Model(rho_c=0.5), 1, k[:-1])
    np.testing.assert_allclose(found, -np.diff(reach), rtol=1e-9)
    x = np.array([0, 1, 3, 20, 42, 43, 50])
    printed = 2**-1.5 * special.pbdv(-3, x / np.sqrt(2))[0] * np.exp(x**2 / 8)
    np.testing.assert_allclose(paper.island_scaling_function(x), printed, rtol=1e-7)


def test_thresholds_and_relaxation_time():
    assert paper.critical_concentration(ja.Model()) == pytest.approx(0.1207, abs=1e-4)
    assert paper.cleavage_threshold(ja.Model()) == pytest.approx(0.1466, abs=1e-4)
    assert paper.relaxation_time(ja.Model(rho_c=1e-6)) == pytest.approx(3333.3, abs=0.1)


@pytest.mark.parametrize(
    ("rates", "concentration", "named"),
    [({"rho_c": 0}, 1, "rho_c=0"), ({"omega_c": 0}, 1, "omega_c=0"), ({}, 0.1, "concentration")],
)
def test_no_steady_state_is_an_error(rates, concentration, named):
    with pytest.raises(ja.InputError, match=named):
        ja.theory.steady_state(ja.Model(**rates), concentration)
