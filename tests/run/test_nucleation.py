"""With nucleation, a plain mean over the filaments is the mean of those that exist."""

import shutil

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxactin as ja
from benchmarks import peers
from jaxactin._run import births
from jaxactin._sweep import study
from tests.conftest import ROOT

STORED = ROOT / "tests" / "data" / "format_4"
MODEL = ja.Model(k_nucleation=1e-6)
FEW_SEEDS = ja.ClosedPool(4, 2e-5, n_pilot=128, dilutions=[(40, 2)])
RUN = {"concentration": FEW_SEEDS, "times": [10, 30, 60], "n_filaments": 128}
STORED_SWEEP = {"over": {"k_nucleation": [0, 1e-10, 1e-6]}, "observables": ["length"], **RUN}


def assert_plain_mean_is_the_pools(result, name="length"):
    """Each filament stands for the same concentration, but for rounding to a whole filament."""
    cuvette, values = ja.bulk(result), result[name]
    one_filament = values.max("filament") / values.count("filament")
    assert (abs(values.mean("filament") - cuvette[name] / cuvette.ends) <= one_filament).all()


@pytest.mark.slow
@pytest.mark.parametrize("ends", [0, 2e-5, 0.01], ids=["no seeds", "few seeds", "mostly seeds"])
def test_plain_means_agree_with_the_c_program(pool_program, ends):
    pool, times = ja.ClosedPool(4, ends, n_pilot=512), [15, 30, 45, 60]
    run = ja.simulate(MODEL, concentration=pool, times=times, n_filaments=512)
    exact = peers.shared_pool(pool_program, MODEL, pool, 60, 4, seed=0, grain=1e-6)
    n_exact = exact.ends.to_numpy() / 1e-6
    for name in ("length", "cap_length", "n_islands", "n_adp_pi", "n_cleaved", "n_released"):
        values = run[name]
        error = values.std("filament") * np.sqrt(1 / values.count("filament") + 1 / n_exact)
        # Both pools are finite, so all their filaments also share an error in the concentration.
        allowed = 4 * error + 0.01 * exact[name].to_numpy()
        assert (abs(values.mean("filament") - exact[name].to_numpy()) < allowed).all(), name
        assert_plain_mean_is_the_pools(run, name)


@pytest.mark.slow
def test_the_unborn_are_missing_from_all_that_a_run_gives(tmp_path):
    unseeded = {"concentration": ja.ClosedPool(4, 0, n_pilot=128), "times": [0, 10, 60]}
    run = ja.simulate(MODEL, islands=True, lattices=True, n_filaments=128, **unseeded)
    seen = ja.microscope(run, 100, false_islands=1)
    for values in (run.length, run.tip_state, ja.pyrene(run), seen.cap_length, seen.n_islands):
        assert (values.isnull() == (run.birth_time > run.time)).all()
    for name, size, total in (
        ("tip", "tip_size", "tip_length"),
        ("island", "island_size", "cap_length"),
    ):
        mean = (run[f"{name}_distribution"] * run[size]).sum(size, skipna=False)
        np.testing.assert_allclose(mean, run[total].mean("filament"))
    assert ((run.lattice == 0).sum("site") == run.cap_length.fillna(0)).all()
    assert ja.bulk(run).length[0] == 0
    ja.save(run, tmp_path / "run.nc")
    xr.testing.assert_identical(ja.load(tmp_path / "run.nc"), run)
    assert ja.plot.overview(run, resolution=100).axes


@pytest.mark.slow
def test_sweeps_plots_and_functions_give_the_same_means(tmp_path):
    swept = ja.sweep(ja.Model(), output=tmp_path / "s.zarr", **STORED_SWEEP)
    assert_plain_mean_is_the_pools(ja.load(tmp_path / "s.zarr"))
    early = swept[["length"]].sel(time=[10])
    drawn = ja.plot.overview(early).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), early.length.mean("filament")[:, 0])
    settings = {"names": ["k_nucleation"], "observables": ["length"], **RUN}
    point = {"k_nucleation": 1e-6}, jax.random.key(0)
    plain = ja.as_function(MODEL, statistic=lambda run: run.length.mean("filament"), **settings)
    weighted = ja.as_function(MODEL, **settings)(*point)["length"]
    np.testing.assert_allclose(plain(*point), weighted, rtol=0.04)  # 45 are born by 10 s.


@given(size=st.integers(2, 5000), share=st.floats(0, 1))
def test_the_first_filaments_are_a_fair_sample_of_all_ages(size, share):
    ranks, count = births.shuffled_ranks(size), max(round(share * size), 1)
    assert sorted(ranks) == list(range(size))
    older_half = np.count_nonzero(ranks[:count] < size / 2)
    assert abs(older_half - count / 2) <= 4


def test_a_stored_run_of_version_0_4_gives_the_right_means():
    raw, run = xr.load_dataset(STORED / "nucleated.nc"), ja.load(STORED / "nucleated.nc")
    assert raw.length.mean("filament")[0] < 0.6 * run.length.mean("filament")[0]
    assert_plain_mean_is_the_pools(run)
    np.testing.assert_allclose(ja.bulk(run).ends, ja.bulk(raw).ends)
    np.testing.assert_allclose(ja.bulk(run).length, ja.bulk(raw).length, rtol=0.01)
    np.testing.assert_allclose(run.tip_distribution @ run.tip_size, run.tip_length.mean("filament"))
    with pytest.raises(ja.InputError, match="lost the weight"):
        ja.plot.overview(raw[["length"]])


def test_a_part_of_such_a_run_opens_with_a_warning(tmp_path):
    ja.save(xr.load_dataset(STORED / "nucleated.nc")[["length"]], tmp_path / "part.nc")
    with pytest.warns(UserWarning, match="load the whole run"):
        assert "length" in ja.load(tmp_path / "part.nc")


@pytest.mark.slow
def test_a_stored_sweep_of_version_0_4_gives_the_right_means_and_is_mended(tmp_path):
    shutil.unpack_archive(STORED / "nucleated.zip", store := tmp_path / "s.zarr")
    before = ja.load(store)
    assert_plain_mean_is_the_pools(before)
    raw = xr.open_dataset(store, engine="zarr").load()
    np.testing.assert_allclose(ja.bulk(before).length, ja.bulk(raw).length, rtol=0.01)
    shutil.rmtree(store / "length" / "c" / "2")
    with pytest.warns(UserWarning, match="damaged|written by"):
        after = ja.sweep(ja.Model(), output=store, **STORED_SWEEP)
    xr.testing.assert_equal(after.length[:2], before.length[:2])
    xr.testing.assert_equal(after.length[2], ja.sweep(ja.Model(), **STORED_SWEEP).length[2])


@pytest.mark.slow
def test_an_older_sweep_redoes_the_whole_of_a_point_that_it_had_begun(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "CHUNK_FILAMENTS", 64)
    with monkeypatch.context() as older:
        older.setattr("jaxactin._sweep.store.SWEEP_FORMAT_VERSION", 4)
        older.setattr(births, "shuffled_ranks", np.arange)
        ja.sweep(ja.Model(), output=tmp_path / "s.zarr", **STORED_SWEEP)
    (tmp_path / "s.zarr" / "finished" / "c" / "2" / "1").unlink()
    with pytest.warns(UserWarning, match="damaged"):
        resumed = ja.sweep(ja.Model(), output=tmp_path / "s.zarr", **STORED_SWEEP)
    xr.testing.assert_equal(resumed.length[2], ja.sweep(ja.Model(), **STORED_SWEEP).length[2])
