"""The simulator against gillespie.c's reference values and against exact results."""

import numpy as np
import pytest
from scipy import stats

import jaxactin as ja
from tests import random_cases
from tests.reference import CASES, against_reference, against_sample, used_tolerance


def assert_mean(sample, expected, slack=1e-3):
    sample = np.asarray(sample, float)
    error = sample.std(ddof=1) / np.sqrt(sample.size)
    assert abs(sample.mean() - expected) <= 4 * error + slack * abs(expected)


@pytest.mark.parametrize("method", ["leap", "exact"])
@pytest.mark.parametrize("case", CASES)
def test_reference_cases(case, method):
    _, shares = against_reference(case, method, 256 if case.startswith("very") else 2048)
    assert len(shares) == 6
    assert np.max(list(shares.values())) <= 1, shares


@pytest.mark.parametrize("case", ["strongly cooperative", "very strongly cooperative", "two-state"])
def test_fronts_on_reference_cases(case):
    run, shares = against_reference(case, "fronts", 8192)
    assert not {"n_adp_pi", "tip_state"} & set(run)
    assert np.max(list(shares.values())) <= 1, shares


@pytest.mark.parametrize("method", ["leap", "exact", "fronts"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.extra) for n in (2, 4))])
@pytest.mark.slow
def test_random_models_at_records_and_between_them(gillespie, seed, method):
    label, shares = random_cases.against_gillespie(gillespie, seed, method, 1024)
    assert np.max(shares) <= 1, label


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.extra)])
@pytest.mark.slow
def test_random_pools(pool_program, seed):
    label, shares = random_cases.against_pool(pool_program, seed, 16)
    assert np.max(shares) <= 1, label


@pytest.mark.parametrize(("method", "rho_c"), [("leap", 1e-2), ("exact", 1e-2), ("fronts", 1e-4)])
@pytest.mark.slow
def test_tip_and_island_distributions_match_theory(method, rho_c):
    model, scale = ja.Model(rho_c=rho_c), rho_c**-0.5
    run = ja.simulate(model, times=20 * scale, n_filaments=4096, method=method, islands=True)
    exact = ja.theory.steady_state(model)
    edges = (np.array([0.1, 0.2, 0.5, 1, 2, 4, 7, 10, 14]) * scale).astype(int)
    for low, high in zip([1, *edges[1:-1]], edges[1:], strict=True):
        in_bin = (run.island_length >= low) & (run.island_length < high)
        expected = exact.island_distribution.sel(island_size=slice(low, high - 1)).sum()
        assert_mean(in_bin.sum("island"), float(expected))
        found = run.island_distribution.sel(island_size=slice(low, high - 1)).sum()
        assert float(found) == pytest.approx(float(in_bin.sum()) / 4096)
    distance = abs((run.tip_distribution - exact.tip_distribution).cumsum("tip_size")).max()
    assert stats.kstwo.sf(float(distance), 4096) > 1e-4


@pytest.mark.parametrize("method", ["leap", "fronts"])
def test_records_follow_the_exact_time_course_and_form_one_history(method):
    model, times = ja.Model(rho_c=1e-4), [0, 1, 20, 150, 151, 155, 400, 900]
    run = ja.simulate(model, times=times, n_filaments=4096, method=method)
    exact = ja.theory.time_course(model, times=times)
    stepped = ja.simulate(model, times=times, n_filaments=2048, method="exact", seed=1)
    for name in ("cap_length", "tip_length", "n_islands"):
        for i in range(3, len(times)):
            assert_mean(run[name][:, i], float(exact[name][i]))
    for name in ("length", "cap_length", "n_cleaved"):
        for i in range(len(times) - 1):
            steps = (result[name].diff("time")[:, i] for result in (run, stepped))
            assert max(against_sample(*steps)) <= 1, (name, i)
    assert (run.n_cleaved.diff("time") >= 0).all()


@pytest.mark.parametrize("method", ["leap", "exact"])
def test_equal_off_rates_make_length_a_difference_of_poisson_counts(method):
    model = ja.Model.two_state(rho_c=1e-3)
    run = ja.simulate(model, times=[30, 200], n_filaments=8192, method=method)
    for i, time in enumerate([30, 200]):
        assert (
            max(used_tolerance(run.length[:, i], 10.2 * time, (13 * time) ** 0.5, 0, np.inf)) <= 1
        )


def test_random_cleavage_without_detachment():
    model = ja.Model.two_state(omega_off_atp=0, omega_off_cleaved=0)
    run = ja.simulate(model, times=60, n_filaments=8192)
    ratio = 11.6 / 0.3
    assert_mean(run.cap_length, ratio)
    assert_mean(run.tip_length >= 5, np.prod(ratio / (ratio + np.arange(1, 6))))


@pytest.mark.parametrize(
    ("rates", "concentration"),
    [({"omega_r_tip": 2, "omega_off_atp": 0}, 8), ({"omega_r_tip": 0}, 7)],
)
def test_leaps_count_the_phosphate_that_goes_at_the_tip(rates, concentration):
    model = ja.Model(omega_r=0, **rates)
    leap, exact = (
        ja.simulate(model, concentration=concentration, times=60, n_filaments=4096, **settings)
        for settings in ({"method": "leap"}, {"method": "exact", "seed": 1})
    )
    assert leap.leapt_fraction > 0.99
    assert max(against_sample(leap.n_released, exact.n_released)) <= 1


def test_no_leap_where_it_would_start_fronts_of_release():
    settings = {"times": 100, "n_filaments": 32}
    assert ja.simulate(ja.Model(rho_c=1e-2, rho_r=0.1), **settings).leapt_fraction > 0.9
    releasing_at_the_tip = ja.Model(rho_c=1e-2, rho_r=1e-6, omega_r_tip=2)
    assert ja.simulate(releasing_at_the_tip, **settings).leapt_fraction == 0


@pytest.mark.parametrize("rates", [{}, {"rho_c": 0.1}, {"omega_r_tip": 1.8}])
def test_leaps_past_cleaved_tips_agree_with_exact_steps(rates):
    leap, exact = (
        ja.simulate(ja.Model(**rates), times=300, n_filaments=8192, **settings)
        for settings in ({"method": "leap"}, {"method": "exact", "seed": 1})
    )
    assert leap.leapt_fraction > 0.75
    for name in leap:
        assert max(against_sample(leap[name], exact[name])) <= 1, name


@pytest.mark.parametrize(
    ("concentration", "omega_r_tip", "measured", "error"),
    [
        (1.5, 1.8, 16.013, 0.002),
        (1, 0, 10.238, 0.002),
        (0.5, 0, 4.489, 0.001),
        (0.3, 0, 2.252, 0.001),
    ],
)
def test_the_exact_growth_rate_is_that_of_the_c_program(
    concentration, omega_r_tip, measured, error
):
    growth = ja.theory.growth_rate(ja.Model(omega_r_tip=omega_r_tip), concentration)
    assert abs(growth - measured) < 4 * error


@pytest.mark.slow
@pytest.mark.extra
def test_leaps_between_phases_agree_with_exact_steps():
    model = ja.Model(rho_c=1e-3, omega_r=0.05, rho_r=0.1, omega_r_tip=1)
    protocol = ja.Protocol([(0, 2), (40, 0), (100, 1), (200, 5)])
    leap, exact = (
        ja.simulate(
            model, concentration=protocol, times=[40, 100, 150, 230], n_filaments=4096, **settings
        )
        for settings in ({"method": "leap"}, {"method": "exact", "seed": 1})
    )
    assert 0.5 < leap.leapt_fraction < 0.75
    assert (exact.leapt_fraction, exact.exact_fraction) == (0, 1)
    for name in set(leap) - {"tip_state"}:
        for i in range(4):
            assert max(against_sample(leap[name][:, i], exact[name][:, i])) <= 1, (name, i)


@pytest.mark.slow
@pytest.mark.long
def test_clock_neither_stalls_nor_drifts_on_a_long_fast_run():
    times = [20_000, 20_001, 20_010]
    run = ja.simulate(ja.Model.two_state(), concentration=30, times=times, n_filaments=16)
    assert_mean(run.length[:, 0], 346.6 * 20_000, slack=0)
    assert_mean(run.length[:, 2] - run.length[:, 1], 346.6 * 9)
    assert_mean(run.cap_length[:, 2], 346.6 / 0.3)


@pytest.mark.parametrize("method", ["leap", "exact"])
def test_clock_keeps_its_resolution_late_in_a_run(method):
    model = ja.Model.two_state(omega_off_atp=0, omega_off_cleaved=0)
    late = ja.Protocol([(0, 0), (50_000, 30)])
    run = ja.simulate(model, concentration=late, times=50_010, n_filaments=2048, method=method)
    assert max(used_tolerance(run.length, 3480, 3480**0.5, 0, np.inf)) <= 1


@pytest.mark.slow
def test_closed_pool_follows_mass_action():
    pool, times = ja.ClosedPool(6, 0.0112, n_pilot=512), np.array([0, 2, 10, 30, 80])
    run = ja.simulate(ja.Model.two_state(), concentration=pool, times=times, n_filaments=512)
    free = 1.4 / 11.6 + (6 - 1.4 / 11.6) * np.exp(-11.6 * 0.0112 * times)
    for i in range(5):
        assert_mean(run.length[:, i], (6 - free[i]) / 0.0112)
    np.testing.assert_allclose(run.concentration + 0.0112 * run.length.mean("filament"), 6, 1e-4)
