import multiprocessing
import resource

import psutil
import pytest

import jaxactin as ja
from jaxactin._machine import devices, limits

JOB = "slurm/job_7"
SECOND = {
    "own": f"0::/{JOB}/step_0",
    f"{JOB}/step_0/memory.max": "max",
    f"{JOB}/memory.max": 900_000_000,
    f"{JOB}/memory.current": 700_000_000,
    f"{JOB}/memory.stat": "anon 1\ninactive_file 100000000",
    f"{JOB}/step_0/cpu.max": "max 100000",
    f"{JOB}/cpu.max": "250000 100000",
}
FIRST = {
    "own": f"5:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n0::/",
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    f"memory/{JOB}/memory.limit_in_bytes": 900_000_000,
    f"memory/{JOB}/memory.usage_in_bytes": 700_000_000,
    f"memory/{JOB}/memory.stat": "total_inactive_file 100000000",
    "cpu,cpuacct/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/cpu.cfs_period_us": 100_000,
    f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": 250_000,
    f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": 100_000,
}


@pytest.mark.parametrize("files", [FIRST, SECOND], ids=["v1", "v2"])
def test_a_jobs_control_group_limits_memory_and_threads(tmp_path, monkeypatch, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "GROUPS", tmp_path)
    monkeypatch.setattr(limits, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert limits.available_memory() == 300_000_000
    assert len(devices.chosen_workers(None, None)) == 3
    with pytest.raises(ja.InputError, match="memory"):
        ja.simulate(ja.Model(), times=range(1000), n_filaments=4000)


def test_so_does_ulimit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        assert limits.available_memory() < 1.1e9
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def in_child(name):
    return (
        ja.simulate(ja.Model(), times=1)
        if name == "simulate"
        else ja.theory.steady_state(ja.Model())
    )


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", ["simulate", "theory"])
def test_a_forked_child_is_told_to_spawn(name):
    ja.theory.steady_state(ja.Model())
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match="spawn"),
    ):
        pool.apply_async(in_child, [name]).get(120)
