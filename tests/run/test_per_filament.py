"""Filaments that each have their own rates, concentration or birth time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxactin as ja
from tests import random_cases

TIMES = [20, 200]
FILAMENT = st.fixed_dictionaries(
    {
        "rho_c": st.sampled_from([1e-4, 0.05, 1]),
        "omega_c": st.sampled_from([0.05, 2]),
        "k_on_pointed": st.sampled_from([0, 1.3]),
        "concentration": st.sampled_from([0, 0.2, 1, 8]),
        "birth_time": st.sampled_from([0, 10, 50, 300]),
    }
)


def simulate(filaments, **others):
    table = pd.DataFrame(filaments)
    return ja.simulate(
        ja.Model(), times=TIMES, n_filaments=len(table), per_filament=table, **others
    )


@settings(max_examples=15)
@given(first=FILAMENT, others=st.lists(FILAMENT, min_size=1, max_size=20))
@pytest.mark.slow
@pytest.mark.long
def test_a_history_depends_on_nothing_about_the_other_filaments(first, others):
    together = simulate([first, *others], batch_size=32)
    xr.testing.assert_equal(together.isel(filament=[0]), simulate([first], batch_size=32))


@pytest.mark.extra
def test_filaments_that_are_all_alike_repeat_the_plain_run():
    run = simulate([{"rho_c": 0.01, "concentration": 2}] * 200)
    plain = ja.simulate(ja.Model(rho_c=0.01), concentration=2, times=TIMES, n_filaments=200)
    for name in plain:
        np.testing.assert_array_equal(run[name], plain[name])
    assert run.rho_c.dims == run.concentration.dims == ("filament",)
    assert "rho_c" not in run.attrs


def test_a_filament_is_a_bare_seed_until_its_birth():
    run = simulate({"birth_time": [100.0] * 200})
    assert not run.drop_vars("tip_state").isel(time=0).to_dataarray().any()
    growth = 100 * ja.theory.growth_rate(ja.Model(), 1)
    assert abs(run.length[:, 1].mean() - growth) < 4 * np.sqrt(13 * 100 / 200) + 1


@pytest.mark.parametrize("method", ["leap", "fronts"])
@pytest.mark.slow
@pytest.mark.extra
def test_a_mixed_batch_agrees_with_the_c_program(gillespie, method):
    label, shares = random_cases.against_mixed_batch(gillespie, range(4), method, 256)
    assert np.max(shares) <= 1, label


def test_it_is_saved_and_drawn(tmp_path):
    run = simulate({"rho_c": np.geomspace(1e-4, 1, 30), "omega_c": np.linspace(0.1, 1, 30)})
    ja.save(run, tmp_path / "run.nc")
    xr.testing.assert_identical(ja.load(tmp_path / "run.nc"), run)
    axis = ja.plot.overview(run).axes[1]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("omega_c (1/s)", "cap_length (protomers)")
    np.testing.assert_array_equal(axis.collections[0].get_offsets()[:, 1], run.cap_length[:, -1])


@pytest.mark.parametrize(
    ("per_filament", "others", "message"),
    [
        ({"omega_r": [1, 2]}, {}, "2 values of omega_r, for n_filaments=3"),
        ({"omega": [1, 2, 3]}, {}, "did you mean 'omega_"),
        ({"rho_c": [1, 0.5, 2]}, {}, "index 2.*rho_c"),
        ({"omega_r": [1, np.nan, 2]}, {}, "index 1.*omega_r"),
        ({"birth_time": [-1, 0, 2]}, {}, "index 0.*birth_time"),
        ({"omega_r": [1, "2", 2]}, {}, "index 1.*omega_r"),
        ({"omega_r": 1}, {}, "omega_r"),
        ([1, 2, 3], {}, "must map names"),
        ({"rho_c": [0, 0, 1]}, {"method": "fronts"}, "index 2.*rho_c of at most"),
        ({"rho_c": [1, 0, 1]}, {"times": None}, "index 1.*no steady state"),
        ({"rho_c": [1, 1, 1]}, {"concentration": ja.ClosedPool(4, 0.01)}, "independent"),
        ({"concentration": [1] * 3}, {"concentration": ja.Protocol([(0, 1), (5, 0)])}, "constant"),
    ],
)
def test_bad_values_are_refused_with_their_index(per_filament, others, message):
    with pytest.raises(ja.InputError, match=message):
        ja.simulate(
            ja.Model(), per_filament=per_filament, **{"times": 9, "n_filaments": 3} | others
        )


@pytest.mark.extra
def test_filaments_that_finish_early_do_not_make_their_batch_start_again(monkeypatch):
    from jaxactin._run.engine import Runner

    restarts, lengthen = [], Runner._lengthen_ring
    monkeypatch.setattr(
        Runner, "_lengthen_ring", lambda *given: restarts.append(1) or lengthen(*given)
    )
    births = {"birth_time": np.linspace(0, 200, 32)}
    run = ja.simulate(ja.Model(), times=[100, 200, 300], n_filaments=32, per_filament=births)
    assert run.leapt_fraction > 0.5
    assert not restarts
