import errno
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import jaxactin as ja
from jaxactin._machine import compiling
from jaxactin._machine.sizes import size_class
from jaxactin._sweep import jobs

OVER = {"rho_c": [1e-3, 1e-2, 1], "concentration": [1, 1.5, 2, 2.5]}
SETTINGS = {"times": [50, 200], "n_filaments": 1024, "method": "exact", "seed": 3}
STUDY = "\n".join([f"{k} = {v!r}" for k, v in SETTINGS.items()] + ["[sweep]"])
STUDY += "".join(f"\n{name} = {values}" for name, values in OVER.items())
OTHER_VERSION = "import jaxactin; jaxactin.__version__ = '0.0.1'"
SMALL = {"times": [5, 30], "n_filaments": 100}


@pytest.fixture(scope="module")
def undisturbed():
    return ja.sweep(ja.Model(), OVER, **SETTINGS)


@pytest.fixture
def start(tmp_path):
    """Start `python -m ...` in the test's folder, and make sure that it ends with the test."""
    (tmp_path / "study.toml").write_text(STUDY)
    processes = []

    def start(*arguments):
        with (tmp_path / f"{len(processes)}.log").open("w") as log:
            command = [sys.executable, "-m", *arguments]
            processes.append(subprocess.Popen(command, cwd=tmp_path, stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def finished_tasks(store):
    return [path for path in store.glob("finished/c/*/*/*") if path.name.isdigit()]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_point_is_a_simulation_with_its_own_stream(undisturbed):
    assert undisturbed.length.dims == ("rho_c", "concentration", "filament", "time")
    assert len(np.unique(undisturbed.point_seed)) == 12
    point = undisturbed.sel(rho_c=1e-2, concentration=2)
    settings = SETTINGS | {"seed": int(point.point_seed)}
    alone = ja.simulate(ja.Model(rho_c=1e-2), concentration=2, **settings)
    for name in alone:
        np.testing.assert_array_equal(point[name], alone[name])
    first, second = undisturbed.length.values[:2, 0, :, 1]
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / 32


def test_changing_the_grid_leaves_other_points_alone(undisturbed):
    other = ja.sweep(ja.Model(rho_c=1), {"concentration": [0.5, 2]}, **SETTINGS)
    expected = undisturbed.cap_length.sel(rho_c=1, concentration=2)
    np.testing.assert_array_equal(other.cap_length.sel(concentration=2), expected)


def test_without_times_each_point_settles():
    result = ja.sweep(ja.Model.two_state(), {"rho_c": [1e-4, 1e-2]}, n_filaments=256)
    caps = result.cap_length.isel(time=0)
    assert (abs(caps.mean("filament") - [4176.04, 399.789]) < 4 * caps.std("filament") / 16).all()
    assert result.end_time[0] > 5 * result.end_time[1]


def test_a_hundred_points_compile_a_handful_of_times():
    compiled = len(compiling._kernels)
    over = {"omega_c": np.geomspace(0.1, 3, 10), "concentration": np.geomspace(0.05, 5, 10)}
    assert ja.sweep(ja.Model(rho_c=0.01), over, **SMALL).finished.all()
    assert len(compiling._kernels) - compiled <= 2
    assert len({size_class(depth, 256, 4) for depth in range(4000)}) == 3


@pytest.mark.slow
@pytest.mark.extra
def test_islands_and_split_points_stream_to_plain_zarr(tmp_path):
    settings = {"times": 10, "n_filaments": 4200, "islands": True}
    ja.sweep(ja.Model(), {"concentration": [0.5, 3]}, output=tmp_path / "s.zarr", **settings)
    opened = xr.open_zarr(tmp_path / "s.zarr")
    assert opened.island_length.chunks is not None
    assert (opened.island_length.sum("island") == opened.cap_length).all()
    assert len(np.unique(opened.length.values[1, 4096:4200] - opened.length.values[1, :104])) > 9


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_sweep_resumes(start, tmp_path, cli, undisturbed, monkeypatch, ending):
    store = tmp_path / "s.zarr"
    process = start("jaxactin", "sweep", "study.toml", "-o", "s.zarr", "--threads", "1")
    wait_until(lambda: finished_tasks(store))
    process.send_signal(signal.SIGSTOP)
    before = contents(store)
    status, _, errors = cli("sweep", tmp_path / "study.toml", "-o", store)
    assert (status, contents(store)) == (1, before)
    assert "another run is writing" in errors
    process.send_signal(ending)
    process.send_signal(signal.SIGCONT)
    assert process.wait() != 0
    assert "Traceback" not in (tmp_path / "0.log").read_text()

    with pytest.warns(UserWarning, match="unfinished"):
        partial = ja.load(store).load()
    done = int(partial.finished.all("filament").sum())
    assert partial.complete == 0
    assert 0 < done < 12
    assert ((partial.length == undisturbed.length) | partial.length.isnull()).all()

    redone, run_job = [], jobs.run_job
    monkeypatch.setattr(jobs, "run_job", lambda *a: redone.append(a) or run_job(*a))
    status, _, errors = cli("sweep", tmp_path / "study.toml", "-o", store)
    assert (status, len(redone)) == (0, 12 - done)
    assert "12288/12288 filaments done" in errors
    xr.testing.assert_identical(ja.load(store).load(), undisturbed)


@pytest.mark.parametrize("writes_until_full", [3, 60])
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, writes_until_full):
    over, write, writes = {"rho_c": np.linspace(0.1, 1, 8)}, LocalStore.set, []

    async def filling(self, key, value):
        writes.append(key)
        if len(writes) > writes_until_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(self, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "set", filling)
        with pytest.raises(OSError, match="No space"):
            ja.sweep(ja.Model(), over, output=tmp_path / "s.zarr", **SMALL)
    resumed = ja.sweep(ja.Model(), over, output=tmp_path / "s.zarr", **SMALL)
    xr.testing.assert_identical(resumed.load(), ja.sweep(ja.Model(), over, **SMALL))


def test_other_stores_are_refused_and_untouched(tmp_path):
    ja.sweep(ja.Model(), {"rho_c": [1]}, output=tmp_path / "s.zarr", **SMALL)
    before = contents(tmp_path / "s.zarr")
    with pytest.raises(ja.InputError, match=r"different study.*seed"):
        ja.sweep(ja.Model(), {"rho_c": [1]}, output=tmp_path / "s.zarr", seed=1, **SMALL)
    with pytest.raises(ja.InputError, match="not a sweep"):
        ja.sweep(ja.Model(), {"rho_c": [1]}, output=tmp_path / "s.zarr" / "length", **SMALL)
    after = contents(tmp_path / "s.zarr")
    assert {path: data for path, data in after.items() if path.suffix != ".lock"} == before


@pytest.mark.slow
@pytest.mark.long
def test_dask_outlives_a_killed_worker_and_uses_none_of_another_version(
    start, tmp_path, undisturbed
):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "scheduler.json"]
    start(
        "distributed.cli.dask_scheduler",
        *local,
        "--port",
        "0",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    worker = ["distributed.cli.dask_worker", *local, "--nthreads", "1", "--no-nanny"]
    doomed = start(*worker, "--dashboard-address", "127.0.0.1:0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from distributed import Client

        with Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=120) as client:
            address = client.scheduler.address
    run = start("jaxactin", "sweep", "study.toml", "-o", "s.zarr", "--scheduler", address)
    wait_until(lambda: finished_tasks(tmp_path / "s.zarr"))
    doomed.kill()
    wait_until(lambda: "no workers" in (tmp_path / "2.log").read_text())
    assert len(finished_tasks(tmp_path / "s.zarr")) < 12
    start(*worker, "--dashboard-address", "127.0.0.1:0", "--preload", OTHER_VERSION)
    assert run.wait(300) == 1
    assert "has jaxactin 0.0.1" in (tmp_path / "2.log").read_text()
    start(*worker, "--dashboard-address", "127.0.0.1:0")
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, 120)
        with pytest.warns(UserWarning, match="has jaxactin 0.0.1, and gets no tasks"):
            ja.sweep(ja.Model(), OVER, **SETTINGS, output=tmp_path / "s.zarr", client=client)
    xr.testing.assert_identical(ja.load(tmp_path / "s.zarr").load(), undisturbed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_dry_run_of_a_study_saved_on_windows(cli, tmp_path, encoding):
    (tmp_path / "study.toml").write_text(f"# in µM\n{STUDY}", encoding, newline="\r\n")
    status, output, _ = cli(
        "sweep", tmp_path / "study.toml", "--dry-run", "-o", tmp_path / "s.zarr"
    )
    assert status == 0
    assert "12 points of 1,024 filaments" in output
    assert "output size: 1.6 MB" in output
    assert not (tmp_path / "s.zarr").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n_filament = 3\n[sweep]\nrho_c = [1]", "did you mean 'n_filaments'"),
        ("[sweep]\nrho = [1]", "did you mean 'rho_"),
        ("[model]\nomegac = 1\n[sweep]\nrho_c = [1]", "did you mean 'omega_c'"),
        ("[sweep]\nrho_c = [1]\nseed = 2", "move it above"),
        ("[sweep]\nrho_c = [1, 2]", "rho_c=2"),
        ("[sweep]\nrho_c = [1, 0]", "no steady state"),
        ("[sweep]\nrho_c = [1, 1.0]", "no repeats"),
        ("[sweep]\nrho_c = 1", "list"),
        ("[sweep]\nrho_c = [1, [2]]", "rho_c"),
        ("progress = 'no'\n[sweep]\nrho_c = [1]", "progress"),
        ("concentration = 1\n[sweep]\nconcentration = [1]", "only once"),
        ("[sweep\n", "not valid TOML"),
    ],
)
def test_bad_studies_are_refused_before_any_work(cli, tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    status, _, errors = cli("sweep", tmp_path / "study.toml", "-o", tmp_path / "s.zarr")
    assert (status, errors.count("\n")) == (1, 1)
    assert message in errors
    assert not (tmp_path / "s.zarr").exists()
