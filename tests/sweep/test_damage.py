"""A damaged store is never taken for whole, and the same sweep mends exactly what is damaged."""

import errno
import json
import os
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxactin as ja
from jaxactin._io import lock
from jaxactin._sweep import jobs, study
from tests.conftest import ROOT

OVER = {"rho_c": [0.01, 1]}


def sweep(path, **settings):
    small = {"times": [20, 60], "n_filaments": 20, "islands": True, "method": "exact"}
    return ja.sweep(ja.Model(), OVER, output=path, **small | settings).load()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "s.zarr"
    return path, sweep(path)


@pytest.fixture
def copy(whole, tmp_path):
    def fresh():
        shutil.rmtree(tmp_path / "s.zarr", ignore_errors=True)
        return shutil.copytree(whole[0], tmp_path / "s.zarr")

    return fresh


@pytest.fixture
def redone(monkeypatch):
    labels, run_job = [], jobs.run_job
    monkeypatch.setattr(jobs, "run_job", lambda *a: labels.append(a[0].label) or run_job(*a))
    return labels


@pytest.mark.parametrize(
    "harm", [os.unlink, lambda path: path.write_bytes(b"")], ids=["gone", "empty"]
)
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("length/c/1/0/0", ["rho_c=1"]),
        ("island_length/c/0/0/0/0", ["rho_c=0.01"]),
        ("finished/c/1/0", ["rho_c=1"]),
        ("rho_c/c/0", []),
        ("leapt_fraction/c/0", []),
        ("n_islands/zarr.json", []),
        ("zarr.json", []),
    ],
)
def test_a_lost_file_is_reported_and_made_again(whole, copy, redone, harm, name, expected):
    harm((path := copy()) / name)
    with pytest.raises(ja.InputError, match=r"is damaged.*same sweep"):
        ja.load(path)
    with pytest.warns(UserWarning, match="is damaged"):
        sweep(path)
    assert redone == expected
    xr.testing.assert_identical(ja.load(path).load(), whole[1])
    xr.testing.assert_identical(xr.open_zarr(path).load(), whole[1])


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6))
@pytest.mark.long
def test_no_flipped_bit_reads_as_another_result(whole, copy, seed):
    rng, path = np.random.default_rng(seed), copy()
    file = rng.choice(sorted(own for own in path.rglob("*") if own.is_file()))
    content = bytearray(file.read_bytes())
    content[rng.integers(len(content))] ^= 1 << rng.integers(8)
    file.write_bytes(content)
    try:
        found = ja.load(path).load()
    except ja.InputError:
        with pytest.warns(UserWarning, match="is damaged"):
            found = sweep(path)
    xr.testing.assert_identical(found, whole[1])


def test_a_store_of_format_1_is_mended_and_names_both_writers(tmp_path, redone):
    shutil.unpack_archive(ROOT / "tests/data/format_1/sweep.zip", path := tmp_path / "s.zarr")
    before = ja.load(path).load()
    (path / "length/c/1/0/0").unlink()
    with pytest.raises(ja.InputError, match="first at rho_c=1"):
        ja.load(path)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sweep(path, times=[5, 30], n_filaments=3, islands=False, method="leap")
    after = ja.load(path).load()
    assert (redone, len(said)) == (["rho_c=1"], 2)
    assert after.isel(rho_c=0).equals(before.isel(rho_c=0))
    assert after.length.notnull().all()
    assert [own.split()[1] for own in after.written_by.split("; ")] == ["0.1.0", ja.__version__]


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_what_users_save_of_a_sweep_is_not_called_damaged(whole, tmp_path):
    for number, part in enumerate((xr.open_zarr(whole[0]), whole[1].isel(rho_c=[0]))):
        part.to_zarr(tmp_path / f"{number}.zarr")
        assert ja.load(tmp_path / f"{number}.zarr").length.equals(part.length)


def test_it_works_without_hard_links_or_flock(whole, tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("os.link", unsupported)
    monkeypatch.setattr("fcntl.flock", unsupported)
    path, note = tmp_path / "s.zarr", tmp_path / ".s.zarr.writer"
    with lock.exclusive(path), pytest.raises(ja.InputError, match="another run is writing"):
        sweep(path)
    note.write_text(json.dumps({"host": "node7", "pid": 1, "started": 0}))
    with pytest.raises(ja.InputError, match="process 1 on node7"):
        sweep(path)
    os.utime(note, (0, 0))
    xr.testing.assert_identical(sweep(path), whole[1])


def test_a_huge_study_is_refused_before_it_is_planned(tmp_path, monkeypatch):
    monkeypatch.setattr(study.Study, "survey", None)
    over = {"rho_c": np.linspace(0.1, 1, 1000), "omega_c": np.linspace(0.1, 1, 1000)}
    for output, remedy in ((None, "give output="), (tmp_path / "s.zarr", "another disk")):
        with pytest.raises(ja.InputError, match=remedy):
            ja.sweep(ja.Model(), over, times=range(10_000), n_filaments=10**6, output=output)


def test_planning_shows_its_progress(cli, tmp_path):
    values = np.linspace(0.1, 1, 32).tolist()
    (tmp_path / "study.toml").write_text(f"times = 5\n[sweep]\nrho_c = {values}\nrho_r = {values}")
    assert "1024/1024 points planned" in cli("sweep", tmp_path / "study.toml", "--dry-run")[2]
