"""What surrounds the kernels on a GPU, with the card mocked."""

import collections
import dataclasses
import os
import pickle
import types

import jax
import pytest
import xarray as xr

import fitting
import jaxactin as ja
from jaxactin import _self_test
from jaxactin._machine import devices, limits
from jaxactin._run import engine, footprint, placement
from jaxactin._run.device_kernels import DeviceKernels
from jaxactin._run.workspace import Workspace
from jaxactin._sweep import store
from jaxactin._sweep.study import Study
from jaxactin.kernels.slots import SINGLE
from tests.conftest import EXAMPLES, ROOT, planned, python

WASHOUT = ja.Protocol([(0, 3), (2000, 0)])


@dataclasses.dataclass(frozen=True)
class Card:
    gigabytes: float
    platform, device_kind, id = "gpu", "Mock", 0
    client = types.SimpleNamespace(platform_version="mock")

    def memory_stats(self):
        return {"bytes_limit": self.gigabytes * 1e9}


def runner_on(card, count, times=6000):
    work = planned(WASHOUT, times, count)
    runner = engine.Runner(work, [card, card])
    footprint.check(work, runner.shapes, runner.devices)
    return runner.shapes.lanes, footprint.device_bytes(work, runner.shapes, "gpu")


def test_a_batch_is_held_to_the_cards_memory_and_not_to_the_hosts(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2e9)
    lanes, each = runner_on(Card(80), 10**6)
    assert 2e9 < 2 * lanes * each < 80e9
    lanes, each = runner_on(Card(1), 10**6)
    assert 2 * lanes * each < 1e9
    with pytest.raises(ja.InputError, match=r"one filament would take.*Card"):
        runner_on(Card(1e-4), 1)


def test_a_large_card_gets_the_widest_batch():
    work = planned(ja.Protocol([(0, 1)]), 2000, 10**6)
    assert engine.Runner(work, [Card(60), Card(60)]).shapes.lanes == 65536  # JAX takes 75% of 80.


@pytest.fixture
def card(monkeypatch):
    """A default device on which any attempt to run fails."""
    cpu, card = devices.host(), Card(60)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else card])
    monkeypatch.setattr(placement, "_spent_on_cpu", collections.Counter())
    placement._say_that_the_gpu_is_idle.cache_clear()
    return card


def test_work_stays_on_the_cpu_until_it_would_repay_a_cards_compilation(card):
    def platform(n_filaments, repeats=1, named=None):
        works = [planned(ja.Protocol([(0, 1)]), 2000, n_filaments)]
        where = placement.Placement.of(named, 1)
        return where.chosen(works, lambda _, team: [engine.Runner(*works, team)], repeats)[
            0
        ].platform

    with pytest.warns(UserWarning, match="stays on the CPU.*devices="):
        assert ja.simulate(ja.Model(), times=30, n_filaments=32).length.mean() > 200
    assert platform(10**6) == platform(1000, repeats=1000) == platform(32, named=[0]) == "gpu"
    in_a_loop = [platform(10_000) for _ in range(30)]
    assert in_a_loop == sorted(in_a_loop)
    assert 3 < in_a_loop.count("cpu") < 25


@pytest.mark.slow
def test_a_fit_would_compile_three_kernels_for_a_card(card):
    with pytest.warns(UserWarning, match="stays on the CPU"):
        assert fitting.fit(EXAMPLES / "washout.toml").converged
    assert 0 < len(placement._spent_on_cpu) <= 3


def test_a_clusters_workers_get_devices_by_name():
    names = pickle.loads(pickle.dumps(devices.names_of(jax.devices()[0])))
    assert devices.chosen_workers(names, 1) == jax.devices()[:1]


@pytest.mark.slow
def test_devices_of_one_kind_share_a_compilation():
    script = """if True:
        import jaxactin as ja, xarray as xr
        from jaxactin._machine import compiling
        lowered, traced = compiling.lowered, []
        compiling.lowered = lambda *arguments: traced.append(1) or lowered(*arguments)
        def run(devices):
            return ja.simulate(ja.Model(), times=9, n_filaments=256, devices=devices, batch_size=32)
        xr.testing.assert_equal(run([0, 1]), run([2]))
        print(len(traced), len(compiling._kernels))
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAXACTIN_CACHE": "off"}
    done = python("-c", script, env=os.environ | flags | {"JAX_PLATFORMS": "cpu"}, cwd=ROOT)
    assert done.stdout.split() == ["1", "3"], done.stderr


def test_a_batch_is_held_to_the_hosts_memory_for_its_results(monkeypatch):
    roomy, _ = runner_on(Card(800), 10**6, range(1, 2001))
    monkeypatch.setattr(limits, "available_memory", lambda: 1e9)
    lanes, _ = runner_on(Card(800), 10**6, range(1, 2001))
    assert lanes < roomy
    assert 2 * lanes * 2000 * 64 < 0.5e9


@pytest.mark.parametrize("error", [RuntimeError, ValueError])
@pytest.mark.parametrize("most", [32, 0])
def test_a_batch_that_the_device_rejects_is_halved(monkeypatch, most, error):
    settings = {"times": [20, 60], "n_filaments": 200, "method": "exact"}
    expected, create = ja.simulate(ja.Model(), **settings), Workspace.__init__

    def rejecting(self, output, calls):
        if calls.shapes.lanes > most:
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        create(self, output, calls)

    monkeypatch.setattr(Workspace, "__init__", rejecting)
    if most:
        xr.testing.assert_equal(ja.simulate(ja.Model(), **settings), expected)
    else:
        with pytest.raises(ja.InputError, match="no memory left for even one filament"):
            ja.simulate(ja.Model(), **settings)


def test_a_sweeps_tasks_suit_the_device_and_skip_what_is_done():
    study = Study(ja.Model(), {"rho_c": [0.1, 1]}, times=10, n_filaments=100_000)
    results = store.in_memory(study)
    results.finished.add((1, 2))
    assert study.job_size(None, ["cpu"] * 2) == 8192
    tasks = results.unfinished(study.job_size(None, ["gpu"] * 2))
    assert [(t.regions[0][0].start, t.filaments.start, t.filaments.stop) for t in tasks] == [
        (0, 0, 65536),
        (0, 65536, 100_000),
        (1, 0, 8192),
        (1, 12288, 77824),
        (1, 77824, 100_000),
    ]


def test_an_unused_card_is_pointed_out_once(tmp_path, monkeypatch, recwarn):
    (tool := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA A100'")
    tool.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(devices, "_asked_for_cpu", lambda: False)
    devices._warn_of_an_unused_card.cache_clear()
    devices.chosen_workers(["cpu:0"], None)
    assert not recwarn
    devices.chosen_workers(None, None), devices.chosen_workers(None, None)
    assert ["fallen back to the CPU" in str(w.message) for w in recwarn] == [True]


@pytest.mark.slow
def test_theory_and_fits_keep_off_the_default_device():
    script = """if True:
        import jax, fitting, jaxactin as ja
        from fitting._tables import steady as _steady
        from jaxactin.theory import _transient
        host, other = jax.devices()
        jax.config.update("jax_default_device", other)
        used = set()

        def watch(module, name):
            function = getattr(module, name)
            def watched(*arguments):
                result = function(*arguments)
                used.add((name, jax.tree.leaves(result)[0].device))
                return result
            setattr(module, name, watched)

        watch(_steady, "_solve"), watch(_transient, "advance")
        with jax.enable_x64(True):
            assert ja.theory.steady_means(0.01, 0.3, 10.2).cap_length.device == host
        ja.theory.time_course(ja.Model(), times=5)
        fitting.fit("examples/caps.csv")
        assert used == {("_solve", host), ("advance", host)}, used
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    done = python("-c", script, env=os.environ | flags, cwd=ROOT)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.long
def test_check_passes_here_and_runs_every_program_in_every_form_of_record(cli, monkeypatch):
    used, run = collections.defaultdict(set), DeviceKernels.run

    def noting(self, leg, *arguments, **options):
        shapes = self.shapes
        form = "one" if shapes.search == SINGLE else "uneven" if shapes.search else "even"
        used[leg.program.__name__].add("islands" if shapes.edge_kinds else form)
        return run(self, leg, *arguments, **options)

    monkeypatch.setattr(DeviceKernels, "run", noting)
    status, output, _ = cli("check", "--devices", "0")
    assert status == 0, output
    assert all(word in output for word in ("leap", "exact", "fronts", "filaments/s", "jaxlib"))
    assert used.pop("share_pools") == {"one", "even", "uneven"}  # A pilot keeps no islands.
    assert used.pop("leap_to_end") == {"one", "even"}
    programs = ("step_exactly", "leap_past_ring", "leap_into_ring", "wash_out", "jump")
    assert used == {name: {"one", "even", "uneven", "islands"} for name in programs}


@pytest.mark.slow
def test_check_fails_on_a_device_that_is_slightly_off(cli, monkeypatch):
    def faulty(model, **settings):
        return ja.simulate(dataclasses.replace(model, k_on=1.005 * model.k_on), **settings)

    monkeypatch.setattr(_self_test, "simulate", faulty)
    monkeypatch.setattr(_self_test, "CASES", _self_test.CASES[6:7])
    status, output, _ = cli("check")
    assert status == 1
    assert "MISMATCH" in output


def test_a_back_end_without_float64_is_refused_or_passed_over(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Metal:
        platform = "METAL"

    cpu = devices.host()
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else Metal()])
    monkeypatch.setattr(jax, "device_put", lambda value, _: value.astype("float32"))
    with pytest.warns(UserWarning, match="no float64.*the CPU is used"):
        assert set(devices.chosen_workers(None, None)) == {cpu}
    with pytest.raises(ja.InputError, match="no float64"):
        devices.chosen_workers([0], None)
