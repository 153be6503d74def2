"""Sweeps over a list of points, and many points in one chunk."""

import numpy as np
import pytest
import xarray as xr

import fitting
import jaxactin as ja
from jaxactin._sweep import jobs

RNG = np.random.default_rng(0)
DRAWS = {"rho_c": 10 ** RNG.uniform(-5, 0, 2000), "omega_c": RNG.uniform(0.05, 2, 2000)}
SETTINGS = {"paired": True, "times": 100, "n_filaments": 8}


@pytest.fixture(scope="module")
def whole():
    return ja.sweep(ja.Model(), DRAWS, **SETTINGS)


def test_each_point_is_repeated_by_its_seed(whole):
    assert whole.length.dims == ("point", "filament", "time")
    for number in (0, 777, 1999):
        point = whole.isel(point=number)
        model = ja.Model(**{name: values[number] for name, values in DRAWS.items()})
        assert float(point.rho_c) == model.rho_c
        alone = ja.simulate(model, times=100, n_filaments=8, seed=int(point.point_seed))
        for name in alone:
            np.testing.assert_array_equal(point[name], alone[name])


def test_a_repeated_point_is_an_independent_sample():
    twice = ja.sweep(ja.Model(), {"rho_c": [0.1, 0.1]}, **SETTINGS)
    once = ja.sweep(ja.Model(), {"rho_c": [0.1]}, times=100, n_filaments=8)
    assert twice.point_seed[0] == once.point_seed[0] != twice.point_seed[1]


@pytest.mark.slow
def test_an_interrupted_list_resumes_in_few_files(whole, tmp_path, monkeypatch):
    run_job, calls = jobs.run_job, []

    def failing_later(*arguments):
        calls.append(arguments)
        if len(calls) > 6:
            raise KeyboardInterrupt
        return run_job(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "run_job", failing_later)
        with pytest.raises(KeyboardInterrupt):
            ja.sweep(ja.Model(), DRAWS, output=tmp_path / "s.zarr", threads=1, **SETTINGS)
    with pytest.warns(UserWarning, match="unfinished"):
        assert 0 < ja.load(tmp_path / "s.zarr").finished.mean() < 1
    resumed = ja.sweep(ja.Model(), DRAWS, output=tmp_path / "s.zarr", **SETTINGS)
    xr.testing.assert_identical(resumed.load(), whole)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) < 400
    with pytest.raises(ja.InputError, match="different study"):
        ja.sweep(
            ja.Model(),
            DRAWS | {"rho_c": DRAWS["rho_c"][::-1]},
            output=tmp_path / "s.zarr",
            **SETTINGS,
        )


def test_a_study_file_can_be_paired_and_its_result_is_drawn(cli, tmp_path):
    text = "paired = true\ntimes = 100\nn_filaments = 8\n[sweep]\nrho_c = [0.01, 1, 1]\n"
    (tmp_path / "study.toml").write_text(text + "concentration = [1, 2, 3]")
    assert cli("sweep", tmp_path / "study.toml", "-o", tmp_path / "s.zarr")[0] == 0
    result = ja.load(tmp_path / "s.zarr")
    assert result.concentration.values.tolist() == [1, 2, 3]
    dots = ja.plot.overview(result).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], result.length.mean("filament")[:, 0])


def test_a_fit_does_not_pool_points_with_different_rates(whole):
    with pytest.raises(ja.InputError, match="several values of"):
        fitting.read_measurements(whole)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"rho_c": [1, 1], "omega_c": [1]}, "2 of rho_c, 1 of omega_c"),
        ({"rho_c": [1, 3]}, "at point 1.*rho_c"),
        ({"rho_c": np.ones(10**6 + 1)}, "1,000,000"),
    ],
)
def test_bad_lists_are_refused(over, message):
    with pytest.raises(ja.InputError, match=message):
        ja.sweep(ja.Model(), over, **SETTINGS)
