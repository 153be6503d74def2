"""What surrounds the kernels on a GPU, with the card mocked."""

import collections
import dataclasses
import os

import jax
import pytest
import xarray as xr

import jaxactin as ja
from jaxactin import _self_test
from jaxactin._machine import devices, limits
from jaxactin._run import engine, footprint
from jaxactin._run.batch import Batches
from jaxactin._run.calls import Calls
from jaxactin._sweep import store
from jaxactin._sweep.study import Study
from jaxactin.kernels.slots import SINGLE
from tests.conftest import ROOT, planned, python

WASHOUT = ja.Protocol([(0, 3), (2000, 0)])


@dataclasses.dataclass(frozen=True)
class Card:
    gigabytes: float
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.gigabytes * 1e9}


def runner_on(card, count, times=6000):
    work = planned(WASHOUT, times, count)
    runner = engine.Runner(work, [card, card])
    footprint.check(work, runner.shapes, runner.devices)
    return runner.shapes.lanes, footprint.device_bytes(work, runner.shapes, card)


def test_a_batch_is_held_to_the_cards_memory_and_not_to_the_hosts(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2e9)
    lanes, each = runner_on(Card(80), 10**6)
    assert 2e9 < 2 * lanes * each < 80e9
    lanes, each = runner_on(Card(1), 10**6)
    assert 2 * lanes * each < 1e9
    with pytest.raises(ja.InputError, match=r"one filament would take.*Card"):
        runner_on(Card(1e-4), 1)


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
    expected, create = ja.simulate(ja.Model(), **settings), Batches.__init__

    def rejecting(self, output, calls):
        if calls.shapes.lanes > most:
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        create(self, output, calls)

    monkeypatch.setattr(Batches, "__init__", rejecting)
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
    used, run = collections.defaultdict(set), Calls.run

    def noting(self, leg, *arguments, **options):
        shapes = self.shapes
        form = "one" if shapes.search == SINGLE else "uneven" if shapes.search else "even"
        used[leg.program.__name__].add("islands" if shapes.edge_kinds else form)
        return run(self, leg, *arguments, **options)

    monkeypatch.setattr(Calls, "run", noting)
    status, output, _ = cli("check", "--devices", "0")
    assert status == 0, output
    assert all(word in output for word in ("leap", "exact", "fronts", "filaments/s", "jaxlib"))
    assert used.pop("share_pools") == {"one", "even", "uneven"}  # A pilot keeps no islands.
    programs = ("step_exactly", "leap_past_ring", "leap_into_ring", "wash_out", "jump")
    assert used == {name: {"one", "even", "uneven", "islands"} for name in programs}


@pytest.mark.slow
def test_check_fails_on_a_device_that_is_slightly_off(cli, monkeypatch):
    def faulty(model, **settings):
        return ja.simulate(dataclasses.replace(model, k_on=1.005 * model.k_on), **settings)

    monkeypatch.setattr(_self_test, "simulate", faulty)
    monkeypatch.setattr(_self_test, "_CASES", _self_test._CASES[6:7])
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
