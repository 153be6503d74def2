"""Loading a kernel that was compiled for another device of the same kind."""

import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled


def _loader_onto(device: jax.Device) -> Callable[..., Compiled]:
    """Return a copy of JAX's loader that puts this device in the place of the stored one.

    JAX has no public way to do so. If a release changes what this leans on, it raises, and the
    kernel is compiled after all.
    """
    from jaxlib import xla_client

    options: Any = xla_client.CompileOptions()
    options.device_assignment = xla_client.DeviceAssignment.create(np.array([[device.id]]))

    class OntoDevice(serialize_executable._JaxPjrtUnpickler):
        def persistent_load(self, pid: Any) -> Any:
            if pid[0] == "exec":
                return device.client.deserialize_executable(pid[1], self.execution_devices, options)
            return device if pid[0] == "device" else super().persistent_load(pid)

    names = vars(serialize_executable) | {"_JaxPjrtUnpickler": OntoDevice}
    return types.FunctionType(serialize_executable.deserialize_and_load.__code__, names)


def loaded(serialized: tuple[bytes, Any, Any], origin: int, device: jax.Device) -> Compiled:
    """Load what `serialize_executable.serialize` gave for the device whose id is `origin`."""
    load = serialize_executable.deserialize_and_load
    kernel = (load if origin == device.id else _loader_onto(device))(
        *serialized, device.client, [device]
    )
    executable: Any = kernel.runtime_executable()
    if list(executable.local_devices()) != [device]:
        raise RuntimeError(f"The kernel was not loaded onto {device}.")
    return kernel
