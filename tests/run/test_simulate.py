"""What `simulate` promises apart from its statistics."""

import dataclasses
import json
import os
import re

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxactin as ja
from jaxactin._machine import compiling
from jaxactin._run.plan import Plan
from tests.conftest import python

MODEL = ja.Model(rho_c=1e-2)
WASHOUT = ja.Protocol([(0, 1.5), (40, 0)])
UNLIKE = ["site", "island", "island_size", "tip_size"]
FIELDS = [field.name for field in dataclasses.fields(ja.Model)]


def simulate(model=MODEL, **settings):
    return ja.simulate(model, **{"times": [20, 60], "n_filaments": 200} | settings)


@pytest.mark.parametrize("method", ["leap", "exact", "fronts"])
@pytest.mark.slow
def test_history_depends_only_on_seed_and_index(method):
    settings = {"model": ja.Model(rho_c=1e-4), "times": [50, 400], "method": method}
    whole = simulate(**settings, n_filaments=300)
    one = simulate(**settings, n_filaments=1, batch_size=32)
    xr.testing.assert_equal(one, whole.isel(filament=[0]))
    xr.testing.assert_equal(simulate(**settings, n_filaments=300, batch_size=32, threads=3), whole)
    assert len(np.unique(whole.to_dataarray().values.transpose(1, 0, 2), axis=0)) == 300


def test_seeds_differ_beyond_32_bits():
    lengths = [simulate(seed=seed).length.values.tobytes() for seed in (5, 2**32 + 5, 2**70 + 5)]
    assert len(set(lengths)) == 3


def test_new_rates_do_not_recompile():
    simulate(ja.Model(rho_c=1))
    compiled = len(compiling._kernels)
    simulate(ja.Model(rho_c=0.7, omega_c=0.4, omega_r_tip=1), concentration=1.2, seed=9)
    assert len(compiling._kernels) == compiled


def test_jax_configuration_is_neither_needed_nor_changed():
    expected = simulate(threads=1)
    assert not jax.config.jax_enable_x64
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.enable_x64():
        xr.testing.assert_equal(simulate(threads=1), expected)


@pytest.mark.slow
@pytest.mark.long
def test_several_devices_give_the_numbers_of_one():
    script = """if True:
        import jax, jaxactin as ja
        assert len(jax.devices()) == 2
        model, over = ja.Model(rho_c=0.01), {"rho_c": [0.01, 0.1, 1]}
        for run in (lambda **k: ja.simulate(model, **k), lambda **k: ja.sweep(model, over, **k)):
            small = {"times": 50, "n_filaments": 500, "method": "exact", "batch_size": 128}
            one = run(**small, devices=[0])
            assert one.equals(run(**small))
            assert one.equals(run(**small, devices=["cpu:1", 0]))
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    done = python("-c", script, env=os.environ | flags)
    assert done.returncode == 0, done.stderr


def test_a_record_shows_the_state_before_the_next_event():
    run = simulate(times=[0, 1e-9, 0.05], n_filaments=8192)
    assert not run.drop_vars("tip_state").isel(time=[0, 1]).to_dataarray().any()
    assert (run.tip_state[:, :2] == 2).all()
    quiet, chance = (run.cap_length[:, 2] == 0).mean(), np.exp(-11.6 * 0.05)
    assert chance - 0.022 < quiet < chance + 0.022 + 1.7 * 0.05 * (1 - chance)


@pytest.mark.extra
def test_rates_change_with_the_concentration():
    model = ja.Model.two_state(rho_c=1e-3, omega_off_atp=0, omega_off_cleaved=0)
    steps = ja.Protocol([(0, 0), (10, 2), (60, 0), (500, 9)])
    run = simulate(model, concentration=steps, times=[10, 60, 60.001, 500])
    assert not run.length[:, 0].any()
    assert (run.length[:, 1:] == run.length[:, 1]).all()
    assert abs(run.length[:, 1].mean() - 1160) < 4 * np.sqrt(1160 / 200)
    assert run.concentration.values.tolist() == [2, 0, 0, 9]


@pytest.mark.parametrize("method", ["leap", "exact"])
def test_all_rates_zero(method):
    run = simulate(ja.Model(**dict.fromkeys(FIELDS, 0)), times=[0, 1e6], method=method)
    assert run.time.values.tolist() == [0, 1e6]
    assert not run.drop_vars("tip_state").to_dataarray().any()


def test_without_times_it_runs_to_steady_state():
    run = ja.simulate(MODEL, n_filaments=512)
    assert run.sizes["time"] == 1
    assert abs(run.n_adp_pi.mean() - 3400) < 4 * run.n_adp_pi.std() / 512**0.5 + 4


rates = st.sampled_from([0, 0.01, 0.3, 5.0])
factors = st.sampled_from([0, 1e-4, 0.05, 1])


@given(
    model=st.builds(ja.Model, **{n: factors if "rho" in n else rates for n in FIELDS[1:10]}),
    concentrations=st.tuples(*[st.sampled_from([0, 0.1, 1, 3])] * 2),
    times=st.sampled_from([2, 4, 10, 91]).map(lambda count: np.linspace(0, 45, count)),
    method=st.sampled_from(["leap", "exact"]),
)
@pytest.mark.extra
def test_observables_are_those_of_the_lattices(model, concentrations, times, method):
    protocol = ja.Protocol(zip([0, 20], concentrations, strict=True))
    settings = {"n_filaments": 20, "lattices": True, "islands": True, "lattice_length": 1800}
    run = simulate(model, concentration=protocol, times=sorted(times), method=method, **settings)
    assert run.time.values.tolist() == sorted(times)
    found, first_site = {name: run[name].values for name in run}, int(run.site[0])
    for index in np.ndindex(run.length.shape):
        row = found["lattice"][index]
        text = (row[row >= 0] + ord("0")).astype(np.uint8).tobytes().decode()
        islands = [len(island) for island in text.replace("1", " ").replace("2", " ").split()]
        expected = {
            "length": len(text) + first_site,
            "cap_length": text.count("0"),
            "tip_length": len(text) - len(text.rstrip("0")),
            "n_islands": len(islands),
            "n_adp_pi": text.count("1"),
            "tip_state": int(text[-1:] or 2),
        }
        assert {name: found[name][index] for name in expected} == expected
        assert np.trim_zeros(found["island_length"][index]).tolist() == islands
        starts = [island.start() + first_site for island in re.finditer("0+", text)]
        assert found["island_start"][index][: len(starts)].tolist() == starts


@pytest.mark.slow
@pytest.mark.extra
def test_buried_sites_are_counted_like_those_in_the_ring():
    settings = {
        "times": np.linspace(0, 120, 13),
        "islands": True,
        "lattices": True,
        "n_filaments": 20,
    }
    for method in ("leap", "exact"):
        short = simulate(**settings, method=method)
        xr.testing.assert_equal(short, simulate(**settings, method=method, lattice_length=1800))


@pytest.mark.slow
@pytest.mark.long
def test_a_single_record_is_the_last_of_several():
    """Counters serve the one, and a table the others."""
    model, protocol = ja.Model(rho_c=1e-2, omega_r=0.1), ja.Protocol([(0, 1.5), (100, 0)])
    settings = {"concentration": protocol, "lattices": True, "islands": True, "n_filaments": 20}
    one, two = (
        simulate(model, times=times, **settings, lattice_length=1800).isel(time=-1)
        for times in (200, [100, 200])
    )
    assert 0 < one.leapt_fraction == two.leapt_fraction
    xr.testing.assert_equal(one.drop_dims(UNLIKE), two.drop_dims(UNLIKE))
    xr.testing.assert_equal(*xr.align(one.lattice, two.lattice, join="outer", fill_value=-1))


@pytest.mark.slow
@pytest.mark.extra
def test_fronts_islands_add_up():
    model, times = ja.Model(rho_c=1e-4), [0, 5, 200, 210, 1500]
    run = simulate(model, times=times, method="fronts", islands=True)
    assert (run.island_length.sum("island") == run.cap_length).all()
    assert ((run.island_length > 0).sum("island") == run.n_islands).all()


@pytest.mark.extra
def test_a_lattice_that_proves_short_is_enlarged_without_bias(monkeypatch):
    settings = {"model": ja.Model(omega_r=1), "concentration": WASHOUT, "times": [40, 150]}
    expected = simulate(**settings)
    assert expected.length.diff("time").mean() < -400
    monkeypatch.setattr(Plan, "ring_length", 256)
    xr.testing.assert_equal(simulate(**settings), expected)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "cap reached"),
        ({"model": ja.Model(omega_r=1), "concentration": WASHOUT, "times": [40, 150]}, "shrank"),
    ],
)
def test_a_fixed_lattice_that_is_too_short_is_an_error(settings, cause):
    with pytest.raises(ja.InputError, match=f"lattice_length=90 is too short.*{cause}"):
        simulate(**settings, lattice_length=90)


def test_netcdf_round_trip_holds_enough_to_repeat_the_run(tmp_path):
    run = simulate(concentration=WASHOUT, seed=2**80)
    ja.save(run, tmp_path / "run.nc")
    opened = xr.load_dataset(tmp_path / "run.nc")
    xr.testing.assert_identical(opened, run)
    assert all({"units", "long_name"} <= set(v.attrs) for v in opened.variables.values())
    again = ja.simulate(
        ja.Model(**{name: opened.attrs[name] for name in FIELDS}),
        concentration=ja.Protocol(**json.loads(opened.protocol)),
        times=opened.time,
        n_filaments=opened.n_filaments,
        seed=int(opened.seed),
        method=opened.method,
    )
    xr.testing.assert_identical(again, run)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    run, path = simulate(), tmp_path / "run.nc"
    ja.save(run, path)
    with pytest.raises(ja.InputError, match="exists"):
        ja.save(run, path)
    with pytest.raises(TypeError):
        ja.save(run.assign_attrs(unstorable={}), path, overwrite=True)
    xr.testing.assert_identical(ja.load(path), run)
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_refused(tmp_path):
    ja.save(simulate().assign_attrs(format_version=3), tmp_path / "run.nc")
    with pytest.raises(ja.InputError, match="upgrade"):
        ja.load(tmp_path / "run.nc")


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "1", None, True])
def test_bad_rates_are_named(name, value):
    with pytest.raises(ja.InputError, match=name):
        ja.Model(**{name: value})


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"times": [2, 1]}, "times must increase"),
        ({"times": [1, 1]}, "times must increase"),
        ({"times": [-1, 1]}, "times"),
        ({"times": [np.nan]}, "times"),
        ({"times": []}, "times"),
        ({"times": "300"}, "times"),
        ({"times": [1, [2, 3]]}, "times"),
        ({"times": range(10**13)}, "times.*memory"),
        ({"times": 1e300}, "Shorten times"),
        ({"times": None, "concentration": WASHOUT}, "times must be given"),
        ({"times": None, "model": ja.Model(rho_c=0)}, "no steady state.*rho_c=0"),
        ({"concentration": -1}, "concentration"),
        ({"n_filaments": 0}, "n_filaments"),
        ({"n_filaments": 10**9, "times": range(1000)}, "n_filaments.*memory"),
        ({"seed": -1}, "seed"),
        ({"method": "laep"}, "did you mean 'leap'"),
        ({"method": "fronts"}, "rho_c.*method='leap'"),
        ({"method": "fronts", "model": ja.Model(rho_c=0), "concentration": 0.2}, "method='leap'"),
        ({"method": "fronts", "model": ja.Model(rho_c=0), "concentration": WASHOUT}, "constant"),
        ({"devices": ["gpu:77"]}, "devices"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_named(settings, named):
    with pytest.raises(ja.InputError, match=named):
        simulate(**settings)


@pytest.mark.parametrize("steps", [[], [(1, 1)], [(0, 1), (0, 2)], [(0, -1)], [0, 1], 3])
def test_bad_protocols(steps):
    with pytest.raises(ja.InputError, match=r"steps|concentration"):
        ja.Protocol(steps)
