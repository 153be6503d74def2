import os
import platform

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxactin._machine import kernel_cache
from tests.conftest import python


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Fetch and run a small kernel, and say whether it had to be compiled."""
    monkeypatch.setenv("JAXACTIN_CACHE", str(tmp_path))

    def fetch(factor=2):
        compiled = []

        def compile_it():
            compiled.append(jax.jit(lambda x: factor * x).lower(np.float32(0)).compile())
            return compiled[0]

        kernel = kernel_cache.kept(f"times {factor}", jax.devices()[0], compile_it)
        assert kernel(np.float32(3)) == 3 * factor
        return bool(compiled)

    return fetch


def test_a_kernel_is_compiled_once(kept, capfd):
    assert [kept(2), kept(3), kept(2), kept(3)] == [True, True, False, False]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("setting", ["off", "0", "{}/file/below", "/proc/nowhere"])
def test_it_works_when_switched_off_or_unwritable(kept, tmp_path, monkeypatch, setting):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXACTIN_CACHE", setting.format(tmp_path))
    assert [kept(), kept()] == [True, True]
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + b"\xff" * 4 + b[103:]]
)
def test_a_damaged_kernel_is_replaced(kept, tmp_path, damage):
    kept()
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert [kept(), kept()] == [True, False]


@pytest.mark.parametrize("pattern", ["*.kernel", "kernels-*"])
def test_nothing_that_others_could_have_written_is_loaded(kept, tmp_path, pattern):
    kept()
    next(tmp_path.rglob(pattern)).chmod(0o777)
    assert kept()


def test_another_processor_compiles_its_own(kept, monkeypatch):
    kept()
    monkeypatch.setattr(kernel_cache, "_processor", lambda: "no AVX")
    monkeypatch.setattr(kernel_cache, "_environment", kernel_cache._environment.__wrapped__)
    assert kept()


def test_a_kernel_that_was_compiled_without_optimizations_is_not_reused(kept):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert kept()
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert [kept(), kept()] == [True, False]


def test_a_kernel_from_the_cache_of_jax_is_not_stored_without_its_code(kept, tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    usual = {name: jax.config.values[name] for name in settings}

    def apply(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        assert [kept(), kept()] == [True, False]
        next(tmp_path.rglob("*.kernel")).unlink()
        assert [kept(), kept()] == [True, True]
    finally:
        apply(usual)
    assert [kept(), kept()] == [True, False]


def test_loading_leaves_the_processs_stderr_alone(kept, monkeypatch):
    kept()
    with monkeypatch.context() as patch:
        patch.delattr(os, "dup2")
        assert not kept()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The flags are those of x86.")
def test_a_kernel_with_tuning_flags_loads_quietly_and_unedited(kept, monkeypatch, capfd):
    serialize = kernel_cache.serialize_executable.serialize
    load, codes = kernel_cache.serialize_executable.deserialize_and_load, []

    def as_with_avx512(kernel):
        code, *trees = serialize(kernel)
        codes.append(code.replace(b"-avx512vp2intersect", b"+prefer-no-gather-x"))
        return codes[0], *trees

    def loading(code, *others):
        codes.append(code)
        return load(code, *others)

    monkeypatch.setattr(kernel_cache.serialize_executable, "serialize", as_with_avx512)
    monkeypatch.setattr(kernel_cache.serialize_executable, "deserialize_and_load", loading)
    assert [kept(), kept()] == [True, False]
    assert codes[0] == codes[1]
    assert b"+prefer-no-" in codes[1]
    assert capfd.readouterr().err == ""


def test_a_list_of_processors_needs_no_blank_line(tmp_path, monkeypatch):
    (tmp_path / "cpuinfo").write_text("model\t: 7\nbogomips\t: 1")
    monkeypatch.setattr(kernel_cache, "_PROCESSOR_FILE", tmp_path / "cpuinfo")
    assert kernel_cache._processor() == str(["model\t: 7\n"])


def test_without_owners_only_the_users_own_profile_is_trusted(kept, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("HOME", str(tmp_path / "elsewhere"))
    assert [kept(), kept()] == [True, True]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert [kept(), kept()] == [True, False]


def test_the_least_recently_used_make_room(kept, tmp_path, monkeypatch):
    kept(2), kept(3)
    for path in tmp_path.rglob("*.kernel"):
        os.utime(path, (0, 0))
    monkeypatch.setattr(kernel_cache, "MOST_BYTES", 2.5 * path.stat().st_size)
    assert [kept(2), kept(4), kept(2), kept(3)] == [False, True, False, True]
    assert len(list(tmp_path.rglob("*.kernel"))) == 2


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_hears_no_false_alarm():
    script = """if True:
        import sys, jax, jaxactin as ja
        from jaxactin._machine import compiling
        if sys.argv[1] == "second":
            compiling.lowered = None
        settings = dict(jax.config.values)
        print(ja.simulate(ja.Model(), times=[20, 60], n_filaments=200).length.values.tolist())
        assert jax.config.values == settings
    """
    first, second = (python("-c", script, which) for which in ("first", "second"))
    assert (second.returncode, second.stderr, second.stdout) == (0, "", first.stdout)
