"""Stochastic actin filaments with cooperative ATP cleavage, thousands at a time."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxactin._errors import InputError
from jaxactin._machine import forks as _forks  # noqa: F401 - it has to see every fork
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._version import __version__

if TYPE_CHECKING:
    from jaxactin import plot, theory
    from jaxactin._function.interface import as_function
    from jaxactin._io.storage import load, save
    from jaxactin._run.simulate import simulate
    from jaxactin._science.microscope import microscope
    from jaxactin._science.signals import bulk, pyrene
    from jaxactin._self_test import check
    from jaxactin._sweep.run import sweep

__all__ = [
    "ClosedPool",
    "InputError",
    "Model",
    "Protocol",
    "__version__",
    "as_function",
    "bulk",
    "check",
    "load",
    "microscope",
    "plot",
    "pyrene",
    "save",
    "simulate",
    "sweep",
    "theory",
]

# JAX and xarray take seconds to import, which `jaxactin --help` should not wait for.
_HOMES = {
    "as_function": "_function.interface",
    "bulk": "_science.signals",
    "check": "_self_test",
    "simulate": "_run.simulate",
    "pyrene": "_science.signals",
    "microscope": "_science.microscope",
    "load": "_io.storage",
    "save": "_io.storage",
    "sweep": "_sweep.run",
}


def _imported_on_first_use(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _imported_on_first_use


def __dir__() -> list[str]:
    return __all__
