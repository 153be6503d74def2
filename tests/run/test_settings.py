"""A setting goes where the user meant it, or is refused."""

import json
import shutil

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxactin as ja
from jaxactin._protocol import table_of, with_settings
from tests.conftest import ROOT

CAPPER = ja.Model(k_bind=10, omega_r=0.05)
SMALL = {"times": [20, 30, 40], "n_filaments": 40}
WASHOUT = ja.Protocol([(0, 1), (20, 0)])


def in_second_phase(name, value):
    return ja.Protocol([(0, 1, {name: 0}), (20, 1, {name: value})])


@pytest.mark.slow
def test_a_phase_with_no_binder_gets_none_however_the_binder_is_varied():
    given, meant = in_second_phase("binder", 0.001), in_second_phase("binder", 0.1)
    swept = ja.sweep(CAPPER, {"binder": [0.1]}, concentration=given, **SMALL)
    seed = int(swept.point_seed[0])
    run = ja.simulate(CAPPER, concentration=meant, seed=seed, **SMALL)
    own = {"binder": [0.1] * 40}
    each = ja.simulate(CAPPER, concentration=given, seed=seed, per_filament=own, **SMALL)
    np.testing.assert_array_equal(swept.length[0], run.length)
    np.testing.assert_array_equal(each.length, run.length)
    means = ja.as_function(CAPPER, ["binder"], concentration=given, **SMALL)
    assert means({"binder": 0.1}, jax.random.key(0))["bound"].tolist() == [0, 1, 1]


@given(
    name=st.sampled_from(["binder", "phosphate", "adp_fraction"]),
    written=st.lists(st.sampled_from([None, 0, 0.25]), min_size=1, max_size=4),
    usual_adp=st.sampled_from([0, 0.1]),
)
def test_a_varied_buffer_changes_just_the_phases_that_have_any(name, written, usual_adp):
    tables = [{} if value is None else {name: value} for value in written]
    protocol = ja.Protocol([(i, 1, table) for i, table in enumerate(tables)], usual_adp)

    def levels(protocol):
        usual = getattr(protocol, name, 0)
        return [table_of(protocol, start).get(name, usual) for start, _ in protocol.steps]

    before = levels(protocol)
    if set(written) == {None}:
        assert set(levels(with_settings(protocol, {name: 0.5}))) == {0.5}
    elif not any(before) or {0.1, 0.25} <= set(before):
        with pytest.raises(ja.InputError, match=f"name each.*{name}@"):
            with_settings(protocol, {name: 0.5})
    else:
        assert levels(with_settings(protocol, {name: 0.5})) == [0.5 * bool(x) for x in before]


def test_the_command_line_does_not_fill_a_phase_that_has_none(cli):
    protocol = ["--protocol", "0:1,20:0:phosphate=0", "--times", 30]
    status, _, errors = cli("simulate", *protocol, "--phosphate", 100)
    assert (status, "drop --phosphate" in errors) == (1, True)


def test_a_stored_sweep_that_filled_such_a_phase_is_not_taken_for_the_same_study(tmp_path):
    shutil.unpack_archive(ROOT / "tests/data/format_4/binder.zip", store := tmp_path / "s.zarr")
    assert ja.load(store).binder.values.tolist() == [0.01, 0.1]
    study = {"times": [30], "n_filaments": 3, "observables": ["length"], "output": store}
    protocol = in_second_phase("binder", 0.01)
    with pytest.raises(ja.InputError, match="phases kept at 0 differ"):
        ja.sweep(ja.Model(k_bind=3), {"binder": [0.01, 0.1]}, concentration=protocol, **study)


@pytest.mark.parametrize(
    ("names", "supply", "cause"),
    [
        (["k_on"], ja.Protocol([(0, 1, {"k_on": 5})]), "k_on of its own.*'k_on@0'"),
        (["k_on"], ja.Protocol([(0, 1, {"k_on": 5}), (40, 1)]), "k_on of its own"),
        (["k_on", "k_on@0", "k_on@20"], WASHOUT, "k_on of its own"),
        (["phosphate", "phosphate@20"], in_second_phase("phosphate", 9), "phosphate of its own"),
        (["k_on"], ja.Protocol([(0, 1, {"k_on": 5}), (20, 0)]), "no ATP monomers"),
        (["k_on@20"], WASHOUT, "no ATP monomers"),
        (["adp_fraction@20"], WASHOUT, "no monomers"),
        (["omega_r@50"], ja.Protocol([(0, 1), (50, 0)]), "after the last record"),
        (["binder"], WASHOUT, "k_bind is 0"),
        (["k_bind"], WASHOUT, "no binder"),
        (["k_bind@0", "k_bind@20"], WASHOUT, "no binder"),
        (["bound_on_factor"], WASHOUT, "no end is ever bound"),
        (["phosphate_kd"], WASHOUT, "no phosphate"),
        (["k_on_adp"], WASHOUT, "no ADP monomers"),
        (["omega_off_atp_pointed"], WASHOUT, "pointed end never grows"),
        (["nucleation_order"], ja.ClosedPool(4, 0.01), "k_nucleation is 0"),
        (["k_on_adp"], ja.ClosedPool(4, 0.01), "exchange_rate"),
        (["binder"], ja.ClosedPool(4, 0.01), "k_bind is 0"),
    ],
)
def test_a_varied_setting_that_can_do_nothing_is_refused(names, supply, cause):
    values, run = dict.fromkeys(names, (0.5, 1)), {"concentration": supply, "times": 40}
    for paired in (False, True):
        with pytest.raises(ja.InputError, match=cause):
            ja.sweep(ja.Model(), values, paired=paired, **run)
    if isinstance(supply, ja.Protocol):
        with pytest.raises(ja.InputError, match=cause):
            ja.simulate(ja.Model(), per_filament=values, n_filaments=2, **run)


def test_each_axis_of_a_grid_must_act_but_a_table_of_models_may_hold_unused_rates():
    over = {"k_on": [5, 9], "k_on_adp": [1, 2]}
    with pytest.raises(ja.InputError, match="k_on_adp has no effect"):
        ja.sweep(ja.Model(), over, times=5, n_filaments=4)
    assert ja.sweep(ja.Model(), over, paired=True, times=5, n_filaments=4).finished.all()


@pytest.mark.parametrize(
    "supply", [in_second_phase("binder", 0.1), ja.ClosedPool(4, 0.001, binder=0.1)]
)
def test_a_binder_that_never_binds_is_refused(supply):
    with pytest.raises(ja.InputError, match="k_bind is 0"):
        ja.simulate(ja.Model(), concentration=supply, **SMALL)


@pytest.mark.slow
def test_a_binder_needs_no_k_bind_in_the_model_if_that_is_varied():
    protocol = in_second_phase("binder", 0.1)
    swept = ja.sweep(ja.Model(), {"k_bind": [0, 10]}, concentration=protocol, **SMALL)
    assert swept.bound.isel(time=-1).mean("filament").values.tolist() == [0, 1]


@pytest.mark.parametrize("above", [np.nextafter(1, 2), np.nextafter(np.float32(1), np.float32(2))])
def test_a_share_that_rounding_has_put_above_1_is_1(above):
    assert ja.Model(rho_c=above, rho_r=1 - above) == ja.Model(rho_r=0)
    assert ja.Protocol([(0, 1, {"rho_r": above})], above) == ja.Protocol([(0, 1, {"rho_r": 1})], 1)
    swept = ja.sweep(ja.Model(), {"rho_c": np.array([0.5, above])}, times=5, n_filaments=4)
    assert json.loads(swept.study)["over"] == [["rho_c", [0.5, 1]]]
    means = ja.as_function(ja.Model(), ["rho_c"], times=5, n_filaments=4)
    at_1, beyond = (means({"rho_c": rho}, jax.random.key(0)) for rho in (1.0, above))
    assert beyond["cap_length"] == at_1["cap_length"]


def test_other_bounds_allow_for_rounding_too():
    falling = [0.3, 0.3 - 3 * 0.1]
    run = ja.simulate(ja.Model(), times=5, n_filaments=2, per_filament={"concentration": falling})
    assert run.concentration.values.tolist() == [0.3, 0]
    pool = ja.ClosedPool(4, 0.01, seed_length=0.1 * 3 * 10, dilutions=[(9, np.nextafter(1, 0))])
    assert pool == ja.ClosedPool(4, 0.01, seed_length=3, dilutions=[(9, 1)])
    with jax.enable_x64(True):
        beyond = ja.theory.steady_means(np.nextafter(1, 2), 0.3, 10.2)
    assert float(beyond.cap_length) == pytest.approx(34)


@pytest.mark.parametrize("rho", [1 + 1e-9, 1.0001, -1e-9, np.float32(1.00001)])
def test_a_share_that_is_truly_out_of_range_is_refused(rho):
    with pytest.raises(ja.InputError, match="from 0 to 1"):
        ja.Model(rho_c=rho)
    with pytest.raises(ja.InputError, match="from 0 to 1"):
        ja.sweep(ja.Model(), {"rho_c": [0.5, rho]})
