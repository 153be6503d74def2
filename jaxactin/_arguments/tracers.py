"""Refusing what JAX passes under `grad`, `jit` and `vmap`, and its random keys.

A tracer would lose its derivative on its way into plain numbers, and `grad` would then return 0.
"""

import sys
from typing import Any

from jaxactin._errors import InputError


def refuse_jax_objects(name: str, value: Any) -> None:
    jax = sys.modules.get("jax")  # Without it there are none, and it takes a second to import.
    if jax is None or not hasattr(value, "dtype") or not hasattr(jax, "core"):
        return
    if isinstance(value, jax.core.Tracer):
        raise InputError(
            f"{name} is traced by jax.grad, jit or vmap, which cannot see through this function. "
            "Use jaxactin.as_function, or for the exact steady state theory.steady_means. Many "
            "values also run at once in simulate with per_filament, or sweep with paired=True"
        )
    if isinstance(value, jax.Array):
        is_raw_key = name == "seed" and value.shape == (2,) and value.dtype == "uint32"
        if is_raw_key or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            raise InputError(
                f"{name} is a JAX random key: give a number, such as int(jax.random.bits(key)), "
                "or use jaxactin.as_function"
            )
