"""No result is lost, and no file is harmed, by a write that goes wrong."""

import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxactin as ja
from jaxactin._io.files import check_distinct
from tests.conftest import EXAMPLES, python

SMALL = xr.Dataset({"length": ("filament", np.arange(1000, 1100))})
SAVE = "import os, resource, signal, sys, numpy, xarray, jaxactin as ja; {}\n" + (
    "data = xarray.Dataset({{'length': ('filament', numpy.random.default_rng(0).random(9999))}})\n"
    "try: ja.save(data, sys.argv[1], overwrite=True)\n"
    "except OSError as error: print(error)"
)


def test_a_write_that_fails_part_way_is_an_error_and_not_a_crash(tmp_path):
    ja.save(SMALL, path := tmp_path / "run.nc")
    done = python(
        "-c", SAVE.format("resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2)"), path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "run.nc could not be written (File too large)" in done.stdout
    assert (ja.load(path).equals(SMALL), list(tmp_path.iterdir())) == (True, [path])


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_save_that_is_killed_leaves_nothing_behind_for_long(tmp_path, ending):
    path = tmp_path / "run.nc"
    done = python("-c", SAVE.format(f"os.fsync = lambda _: os.kill(os.getpid(), {ending:d})"), path)
    assert done.returncode == -ending
    if ending == signal.SIGKILL:
        ja.save(SMALL, path)
    assert list(tmp_path.iterdir()) == [path]
    assert "length" in ja.load(path)


def test_a_flipped_bit_in_a_saved_run_is_found(tmp_path):
    ja.save(SMALL, path := tmp_path / "run.nc")
    content = bytearray(path.read_bytes())
    content[content.index(SMALL.length.values.tobytes()) + 16] ^= 1
    path.write_bytes(content)
    with pytest.raises(ja.InputError, match="damaged"):
        ja.load(path)


def test_permissions_and_links_are_kept(tmp_path):
    (path := tmp_path / "run.nc").touch(0o600)
    (link := tmp_path / "link.nc").symlink_to(path)
    ja.save(SMALL, link, overwrite=True)
    assert (stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == (0o600, True)
    assert ja.load(path).equals(SMALL)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (os.mkfifo, "pipe or a device"),
        (lambda path: path.symlink_to("nowhere/else"), "which does not exist"),
        (lambda path: path.symlink_to(path), "symbolic links"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(cli, tmp_path, monkeypatch, make, message):
    make(path := tmp_path / "out.png")
    (study := tmp_path / "study.toml").write_text("times = 1\n[sweep]\nrho_c = [1]")
    monkeypatch.setattr("jaxactin._run.engine.run_work", None)
    for command in (["simulate", "--force"], ["sweep", study], ["fit", "none.csv", "--force"]):
        status, _, errors = cli(*command, "-o", path)
        assert (status, message in errors) == (1, True), errors
    assert not stat.S_ISREG(path.lstat().st_mode)


def test_no_output_replaces_an_input_or_another_output(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("caps.csv", "washout.csv", "washout.toml"):
        shutil.copy(EXAMPLES / name, name)
    os.link("caps.csv", "same.csv")
    for arguments in (
        ["caps.csv", "-o", "./caps.csv"],
        ["caps.csv", "-o", "same.csv"],
        ["caps.csv", "-o", "fit.png", "--plot", "fit.png"],
        ["washout.toml", "-o", "washout.csv"],
    ):
        status, _, errors = cli("fit", *arguments, "--force")
        assert (status, "would replace" in errors) == (1, True)
    assert (tmp_path / "caps.csv").read_bytes() == (EXAMPLES / "caps.csv").read_bytes()


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "--times", "20,60", "--filaments", "200"],
        ["fit", EXAMPLES / "caps.csv"],
        ["sweep", "study.toml"],
    ],
    ids=lambda arguments: arguments[0],
)
@pytest.mark.slow
def test_a_result_is_saved_though_nobody_reads_the_output(tmp_path, arguments):
    (tmp_path / "study.toml").write_text(
        "times = [20, 60]\nn_filaments = 200\n[sweep]\nrho_c = [1]"
    )
    name = "result.json" if arguments[0] == "fit" else "result"
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxactin", *arguments, "-o", name]
    done = subprocess.run(command, stdout=writer, stderr=writer, cwd=tmp_path, check=False)
    os.close(writer)
    assert (done.returncode, (tmp_path / name).exists()) == (0, True)


@pytest.mark.parametrize("name", ["a::b", "zip::c.zip", "file:", "s[1]*?#%20"])
def test_a_name_that_looks_like_a_url_or_a_pattern_is_a_plain_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    store = f"./{name}"
    swept = ja.sweep(ja.Model(), {"k_on": [5, 9]}, times=5, n_filaments=4, output=store).load()
    assert ja.load(store).identical(swept)
    Path(store).rename("sweep")
    ja.save(swept, store)
    assert ja.load(store).length.equals(swept.length)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {name, "sweep"}


def test_a_sweep_fills_an_empty_folder_where_nothing_can_be_renamed_onto_one(tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).is_dir():
            raise PermissionError(target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    (store := tmp_path / "sweep.zarr").mkdir()
    assert ja.sweep(ja.Model(), {"k_on": [5]}, times=5, n_filaments=4, output=store).finished.all()


def test_files_are_told_apart_on_a_drive_without_inode_numbers(tmp_path, monkeypatch):
    real_stat = Path.stat

    def without_inode(path, **options):
        mode, _, *others = real_stat(path, **options)
        return os.stat_result((mode, 0, *others))

    (source := tmp_path / "caps.csv").touch()
    monkeypatch.setattr(Path, "stat", without_inode)
    check_distinct([source], [tmp_path / "fit.json"])
    with pytest.raises(ja.InputError, match="would replace the input"):
        check_distinct([source], [tmp_path / "." / "caps.csv"])
