"""What only other hardware and other systems show, imitated."""

import os

import pytest

from jaxactin._machine import devices
from tests.conftest import python


def test_windows_is_not_advised_to_install_a_cuda_build(monkeypatch):
    monkeypatch.setattr(devices, "_asked_for_cpu", lambda: False)
    monkeypatch.setattr(devices, "_has_nvidia_card", lambda: True)
    monkeypatch.setattr(devices.platform, "system", lambda: "Windows")
    with pytest.warns(UserWarning, match="run jaxactin in WSL 2"):
        devices._warn_of_an_unused_card.__wrapped__()


@pytest.mark.slow
def test_a_batch_for_a_second_device_does_not_pass_through_the_first():
    script = """if True:
        import jax
        from jaxactin._run.device_kernels import zeros_on
        with jax.transfer_guard_device_to_device("disallow_explicit"):
            print(zeros_on(jax.devices()[1], jax.ShapeDtypeStruct((9, 9), "int32")).device.id)
    """
    done = python(
        "-c", script, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    )
    assert done.stdout == "1\n", done.stderr
