"""The counting behind `make gpu-check`, on programs whose faults are known."""

import math

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks import gpu_check, gpu_report, hlo

RING = jax.ShapeDtypeStruct((64, 128), jnp.float32)
COUNT = jax.ShapeDtypeStruct((), jnp.int32)


def site_by_site(count, ring):
    def add(i, ring):
        return ring.at[i % 64].set(jnp.sin(i * jnp.arange(128.0)))

    return lax.fori_loop(0, count, add, ring)


def swapping(count, ring):
    return lax.fori_loop(0, count, lambda _, two: (two[1], site_by_site(2, two[0])), (ring, -ring))


def failures(program, units_per_turn, seconds=1):
    text = jax.jit(program).lower(COUNT, RING).compile().as_text()
    return gpu_check.counted(hlo.Program(text), units_per_turn, {64 * 128}, seconds).failures(0.25)


@pytest.mark.parametrize(
    ("program", "units_per_turn", "seconds", "expected"),
    [
        (site_by_site, 4096, 1, []),
        (site_by_site, 1, 1, ["launches", "waits"]),
        (site_by_site, 4096, 16, ["compilation"]),
        (swapping, 4096, 1, ["copies"]),
    ],
)
def test_each_limit_can_fail(program, units_per_turn, seconds, expected):
    assert failures(program, units_per_turn, seconds) == expected


def test_one_count_over_its_limit_fails_the_check(capsys):
    case, counts = ("a100", "leap", "islands"), gpu_check.Counts(0.2, 4096, 0, 10)
    assert gpu_check.report([(case, counts)]) == 0
    assert gpu_check.report([(case, counts._replace(launches=0.26)), (case, counts)]) == 1
    assert "FAILS: launches" in capsys.readouterr().out


def test_an_untimed_check_still_judges_the_counts():
    case, late = ("a100", "leap", "islands"), gpu_check.Counts(0.2, 4096, 0, 16)
    assert gpu_check.report([(case, late)]) == 1
    assert gpu_check.report([(case, late)], most_seconds=math.inf) == 0
    assert gpu_check.report([(case, late._replace(copies=1))], most_seconds=math.inf) == 1


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"swapping_loops": 1}, "compare-and-swap"),
        ({"memory": 0.9}, "memory"),
        ({"memory": 7}, "memory"),
    ],
)
def test_a_slow_write_or_a_wrong_footprint_fails_the_check(fault, name):
    assert gpu_check.Counts(0.2, 4096, 0, 10, **fault).failures(0.25) == [name]


def test_a_report_that_is_cut_short_says_so(tmp_path):
    path = tmp_path / "report.md"
    assert gpu_report.main(["--device", "cpu:0", "--minutes", "0.001", "--output", str(path)]) == 1
    assert "stopped after" in path.read_text()
