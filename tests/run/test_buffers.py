"""Rates by phase, phosphate and a binder: against the C programs, exact results and each other."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest
import xarray as xr

import jaxactin as ja
from jaxactin import _self_test
from tests import random_cases
from tests.run.test_accuracy import assert_mean

STICKY = ja.Model(omega_off_atp=0, omega_off_adp_pi=0, omega_off_adp=0, k_bind=10)
BUSY = ja.Model(omega_r=0.05, omega_r_tip=1, k_bind=10, omega_unbind=0.1, bound_off_factor=2)
WASH = ja.Protocol([(0, 1), (20, 0, {"phosphate": 2000, "binder": 0.01})])
TIMES = [20, 30, 40]


@pytest.mark.parametrize(
    ("seed", "observables"),
    [
        (6, None),
        pytest.param(0, None, marks=pytest.mark.extra),
        pytest.param(5, ["length"], marks=pytest.mark.extra),
    ],
)
@pytest.mark.slow
def test_random_buffers_at_records_and_between_them(buffers_program, seed, observables):
    label, shares = random_cases.against_buffers(buffers_program, seed, "leap", 1024, observables)
    assert np.max(shares) <= 1, label


@pytest.mark.slow
@pytest.mark.extra
@pytest.mark.parametrize("seed", [42, 44], ids=["both ends", "diluted"])
def test_random_pools_with_a_buffer(pool_program, seed):
    label, shares = random_cases.against_pool(pool_program, seed, 8)
    assert np.max(shares) <= 1, label


@pytest.mark.slow
@pytest.mark.extra
@pytest.mark.parametrize("name", ["phases", "buffers"])
def test_exact_results(name):
    (case,) = (case for case in _self_test.CASES if case.name == name)
    rows = list(_self_test.compare(case, jax.devices("cpu")[0]))
    assert rows
    assert [row for row in rows if not row["passed"]] == []


@pytest.mark.slow
@pytest.mark.parametrize("unbinding", [0, 0.05, 2])
def test_an_end_is_bound_as_a_two_state_chain_however_often_it_switches(unbinding):
    model = dataclasses.replace(BUSY, omega_unbind=unbinding, k_bind=10 + 100 * unbinding)
    run = ja.simulate(model, concentration=WASH, times=TIMES, n_filaments=4096)
    binding = 0.01 * model.k_bind
    for record, time in enumerate(TIMES):
        settled = -np.expm1(-(binding + unbinding) * (time - 20))
        assert_mean(run.bound[:, record], settled * binding / (binding + unbinding))


@pytest.mark.slow
def test_a_history_does_not_depend_on_the_other_filaments(tmp_path):
    few, many = (
        ja.simulate(BUSY, concentration=WASH, times=TIMES, n_filaments=n) for n in (5, 300)
    )
    xr.testing.assert_equal(few, many.isel(filament=slice(5)))
    assert (many.n_released == many.n_cleaved - many.n_adp_pi).all()
    ja.save(few, tmp_path / "run.nc")
    assert ja.Protocol(**json.loads(ja.load(tmp_path / "run.nc").protocol)) == WASH
    assert pickle.loads(pickle.dumps(WASH)) == WASH


@pytest.mark.slow
@pytest.mark.extra
def test_lattices_show_the_history_that_the_counts_do():
    run = ja.simulate(
        BUSY, concentration=WASH, times=TIMES, n_filaments=64, lattices=True, islands=True
    )
    for state, name in enumerate(["cap_length", "n_adp_pi"]):
        assert ((run.lattice == state).sum("site") == run[name]).all()
    assert (run.island_length.sum("island") == run.cap_length).all()
    assert ((run.lattice[:, 1] == 2) & (run.lattice[:, 2] == 1)).any()


@pytest.mark.slow
@pytest.mark.extra
def test_a_sweep_over_the_buffer_resumes_and_repeats_as_single_runs(cli, tmp_path):
    (tmp_path / "study.toml").write_text(
        "times = [20, 30, 40]\nn_filaments = 40\nconcentration = [[0, 1], [20, 0, {binder = 1}]]\n"
        "[model]\nk_bind = 10\n[sweep]\nbinder = [0, 0.01]\n'omega_off_adp_pi@20' = [0.2, 3]\n"
    )
    for _ in range(2):
        assert cli("sweep", tmp_path / "study.toml", "-o", tmp_path / "s.zarr")[0] == 0
    assert cli("plot", tmp_path / "s.zarr", "-o", tmp_path / "s.png")[0] == 0
    for binder in (0, 0.01):
        point = ja.load(tmp_path / "s.zarr").sel({"binder": binder, "omega_off_adp_pi@20": 3})
        wash = ja.Protocol([(0, 1), (20, 0, {"binder": binder, "omega_off_adp_pi": 3})])
        run = ja.simulate(
            ja.Model(k_bind=10),
            concentration=wash,
            times=TIMES,
            n_filaments=40,
            seed=int(point.point_seed),
        )
        assert (run.length.values == point.length.values).all()
        assert bool(point.bound.any()) == bool(binder)


@pytest.mark.slow
@pytest.mark.extra
def test_the_slope_by_a_cappers_concentration_is_exact():
    capped = ja.Protocol([(0, 1, {"binder": 0.01})])
    means = ja.as_function(
        STICKY,
        ["binder"],
        concentration=capped,
        times=200,
        n_filaments=4096,
        observables=["length"],
    )
    slope = jax.grad(lambda level: means({"binder": level}, jax.random.key(0))["length"][0])(0.01)
    # Each length is 11.6 / (10 binder) times an exponential variate, whose mean is good to 1/64.
    assert float(slope) == pytest.approx(-11.6 / 10 / 0.01**2, rel=5 / 64)


@pytest.mark.slow
def test_the_command_line_takes_a_table_for_each_phase(cli, tmp_path):
    options = ["--protocol", "0:1,20:0:phosphate=2000:binder=0.01", "--k-bind", 10, "--records", 3]
    assert (
        cli("simulate", *options, "--duration", 40, "--filaments", 8, "-o", tmp_path / "run.nc")[0]
        == 0
    )
    assert ja.Protocol(**json.loads(ja.load(tmp_path / "run.nc").protocol)) == WASH
    assert cli("plot", tmp_path / "run.nc", "-o", tmp_path / "run.png")[0] == 0


@pytest.mark.slow
def test_each_end_has_a_length_of_its_own():
    run = ja.simulate(ja.Model.both_ends(), concentration=2, times=[30, 60], n_filaments=256)
    assert (run.barbed_length + run.pointed_length == run.length).all()
    assert_mean(run.barbed_length.diff("time"), 30 * ja.theory.growth_rate(ja.Model(), 2))


def test_a_binder_that_the_ends_could_use_up_is_refused():
    pool = ja.ClosedPool(2, 0.004, n_pilot=32, binder=0.005)
    with pytest.raises(ja.InputError, match="more binder or fewer ends"):
        ja.simulate(STICKY, concentration=pool, times=20, n_filaments=32)
    with pytest.raises(ja.InputError, match=r"at binder=0\.005: .*more binder"):
        ja.sweep(STICKY, {"binder": [1, 0.005]}, concentration=pool, times=20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.Protocol([(0, 1, {"phospate": 1})]), "did you mean 'phosphate'"),
        (lambda: ja.Protocol([(0, 1, {"k_nucleation": 1})]), "k_nucleation"),
        (lambda: ja.Protocol([(0, 1, {"binder": -1})]), "binder"),
        (lambda: ja.Protocol([(0, 1, {"rho_c": 2})]), "rho_c"),
        (lambda: ja.Protocol([(0, 1, 5)]), "table"),
        (lambda: ja.Protocol([(0, 1)], changes={"binder@3": 1}), "phase that does not exist"),
        (lambda: ja.simulate(BUSY, concentration=WASH), "times must be given"),
        (lambda: ja.simulate(ja.Model(rho_r=0.5), concentration=WASH, times=40), "rho_r"),
        (
            lambda: ja.simulate(
                ja.Model(rho_c=1e-5),
                concentration=ja.Protocol([(0, 1, {"phosphate": 5})]),
                times=40,
                method="fronts",
            ),
            "one buffer throughout",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_its_cause(call, message):
    with pytest.raises(ja.InputError, match=message):
        call()
