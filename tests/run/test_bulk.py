"""Pointed ends, nucleation, finite seeds, dilution and load."""

import numpy as np
import pytest
from scipy import integrate

import jaxactin as ja
from tests import random_cases
from tests.reference import against_sample, used_tolerance

UNSEEDED = ja.ClosedPool(4, 0, n_pilot=128)
NUCLEATING = ja.Model.both_ends(k_nucleation=1e-6)


@pytest.mark.parametrize(
    "seed", [15, *(pytest.param(n, marks=pytest.mark.long) for n in (13, 14, 36))]
)
@pytest.mark.slow
def test_random_pools_agree_with_the_c_program(pool_program, seed):
    label, shares = random_cases.against_pool(pool_program, seed, 8)
    assert np.max(shares) <= 1, label


@pytest.mark.slow
@pytest.mark.extra
def test_nucleation_follows_the_rate_equations_from_the_lag_phase_on():
    """Without detachment they are exact."""
    no_loss = {"omega_off_atp": 0, "omega_off_adp_pi": 0, "omega_off_adp": 0}
    model = ja.Model(k_nucleation=1e-7, nucleation_order=3.5, **no_loss)
    times = np.linspace(10, 200, 20)
    cuvette = ja.bulk(ja.simulate(model, concentration=UNSEEDED, times=times, n_filaments=128))
    ends, free = integrate.solve_ivp(
        lambda _, y: [1e-7 * y[1] ** 3.5, -11.6 * y[0] * y[1]],
        (0, 200),
        [0, 4],
        t_eval=times,
        rtol=1e-9,
        atol=1e-14,
    ).y
    assert 4 - free[0] < 0.01 * (4 - free[-1])
    np.testing.assert_allclose(cuvette.ends, ends, rtol=5e-3)
    # At the first record about 15 filaments of 230 protomers have been born, which gives 1.7%.
    np.testing.assert_allclose(cuvette.length, 4 - free, rtol=0.07)
    np.testing.assert_allclose(cuvette.length[5:], 4 - free[5:], rtol=0.01)
    assert ja.pyrene(cuvette).attrs["units"] == cuvette.length.attrs["units"] == "µM"


@pytest.mark.slow
def test_a_pointed_end_is_a_barbed_end_with_other_rates_and_no_release_at_its_tip():
    settings = {"concentration": 3, "times": 200, "n_filaments": 2048, "method": "exact"}
    barbed = ja.simulate(ja.Model(omega_r_tip=2), seed=1, **settings)
    slow = {"k_on": 1.3, "omega_off_atp": 0.8, "omega_off_adp_pi": 0.02, "omega_off_adp": 0.25}
    pointed = ja.simulate(ja.Model(**slow), seed=2, **settings)
    both = ja.simulate(ja.Model.both_ends(omega_r_tip=2), **settings)
    of_ends = {"barbed_length": barbed.length, "pointed_length": pointed.length}
    for name in both:
        expected = of_ends.get(name)
        if expected is None:
            expected = barbed[name] + (0 if name.startswith("tip") else pointed[name])
        assert max(against_sample(both[name], expected)) <= 1, name


@pytest.mark.parametrize("seed_length", [0, 30])
@pytest.mark.slow
def test_an_end_stops_at_the_bottom_of_its_seed(seed_length):
    washout = ja.Protocol([(0, 1), (20, 0)], seed_length=seed_length)
    run = ja.simulate(ja.Model(omega_r=1), concentration=washout, times=[20, 400], n_filaments=200)
    assert (run.length[:, 1] == -seed_length).all()


@pytest.mark.slow
def test_below_the_critical_concentration_a_bare_seed_has_geometric_lengths():
    bare = ja.Protocol([(0, 0.06)], seed_length=0)
    run = ja.simulate(ja.Model.two_state(), concentration=bare, times=100, n_filaments=4096)
    ratio = 11.6 * 0.06 / 1.4
    mean, sd = ratio / (1 - ratio), np.sqrt(ratio) / (1 - ratio)
    assert max(used_tolerance(run.length, mean, sd, 6 + 1 / sd**2, np.inf)) <= 1


def test_a_record_at_a_dilution_follows_it():
    pool = ja.ClosedPool(4, 0.01, n_pilot=128, dilutions=[(10, 20)])
    run = ja.simulate(ja.Model(), concentration=pool, times=[10 - 1e-9, 10], n_filaments=128)
    cuvette = ja.bulk(run)
    np.testing.assert_allclose(cuvette.ends, [0.01, 0.0005])
    np.testing.assert_allclose(cuvette.length + cuvette.concentration, [4, 0.2])
    assert cuvette.length[0] == pytest.approx(20 * cuvette.length[1])


def test_a_load_slows_only_the_barbed_ends_attachment():
    free, loaded = ja.Model.both_ends(), ja.Model.both_ends().under_load(2)
    factors = {name: rate / vars(free)[name] for name, rate in vars(loaded).items() if rate}
    changed = {name: factor for name, factor in factors.items() if factor != 1}
    assert changed == pytest.approx(dict.fromkeys(["k_on", "k_on_adp"], np.exp(-5.4 / 4.1)))


@pytest.mark.slow
def test_a_sweep_over_nucleation_repeats_its_runs():
    settings = {"concentration": UNSEEDED, "times": [20, 60], "n_filaments": 128}
    swept = ja.sweep(NUCLEATING, {"k_nucleation": [1e-6, 1e-5]}, **settings)
    run = ja.simulate(NUCLEATING, seed=int(swept.point_seed[0]), **settings)
    np.testing.assert_allclose(ja.bulk(swept).length[0], ja.bulk(run).length)
    assert ja.plot.overview(swept).axes[0].get_ylabel() == "mean length (µM)"
    with pytest.raises(ja.InputError, match="give bulk all of them"):
        ja.bulk(run.isel(filament=slice(5)))


@pytest.mark.slow
@pytest.mark.extra
def test_the_command_line_has_it_all(cli, tmp_path):
    pool = ["--concentration", 4, "--ends", 0, "--dilutions", "30:10", "--seed-length", 5]
    rates = ["--both-ends", "--k-nucleation", 1e-6, "--load", 1]
    status, output, errors = cli(
        "simulate", *pool, *rates, "--times", "20,60", "--filaments", 128, "-o", tmp_path / "a.nc"
    )
    assert (status, "in µM" in output) == (0, True), errors
    expected = ja.simulate(
        NUCLEATING.under_load(1),
        concentration=ja.ClosedPool(4, 0, seed_length=5, dilutions=[(30, 10)]),
        times=[20, 60],
        n_filaments=128,
    )
    assert ja.load(tmp_path / "a.nc").identical(expected)
    assert cli("plot", tmp_path / "a.nc")[0] == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ja.simulate(ja.Model(), concentration=UNSEEDED, times=9), "neither ends nor"),
        (lambda: ja.simulate(NUCLEATING, times=9), "only in a closed pool"),
        (lambda: ja.simulate(ja.Model.both_ends(), times=9, lattices=True), "barbed end alone"),
        (lambda: ja.simulate(ja.Model.both_ends(rho_c=0), times=9, method="fronts"), "pointed"),
        (lambda: ja.theory.steady_state(ja.Model.both_ends()), "pointed end"),
        (lambda: ja.theory.time_course(ja.Model(k_nucleation=1), times=9), "nucleates"),
        (lambda: ja.bulk(ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)), "ClosedPool"),
        (lambda: ja.ClosedPool(4, 0, dilutions=[(600, 0.05)]), "give 20 for twentyfold"),
        (lambda: ja.ClosedPool(4, 0, dilutions=[600, 20]), "pairs of"),
        (lambda: ja.Protocol([(0, 1)], seed_length=2.5), "whole number"),
        (lambda: ja.Model().under_load(-1), "force"),
    ],
)
def test_what_cannot_be_served_is_refused_by_cause(call, cause):
    with pytest.raises(ja.InputError, match=cause):
        call()
