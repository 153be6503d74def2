"""That XLA still compiles a CPU kernel as one native function, without which it is half as fast."""

import re

import pytest
from jax.experimental import serialize_executable

import jaxactin as ja
from jaxactin._machine import compiling
from jaxactin.kernels.loops import compiler


def native_functions(monkeypatch):
    """Compile the exact kernel afresh, and return the names of what XLA's runtime dispatches."""
    monkeypatch.setattr(compiling, "_kernels", {})
    ja.simulate(ja.Model(), times=1, n_filaments=1, method="exact", devices=["cpu:0"])
    (kernel,) = (future.result() for future in compiling._kernels.values())
    return set(re.findall(rb"[\w.-]+_kernel_module", serialize_executable.serialize(kernel)[0]))


@pytest.mark.slow
@pytest.mark.extra
def test_the_hint_makes_one_function_of_many(monkeypatch):
    monkeypatch.setenv("JAXACTIN_CACHE", "off")
    assert len(native_functions(monkeypatch)) == 1
    monkeypatch.setattr(compiler, "_hinted", lambda function: function)
    assert len(native_functions(monkeypatch)) > 10
