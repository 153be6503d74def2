"""Inferring jaxactin's rates from measurements, with intervals that cover."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fitting._experiments import Data, Experiment
    from fitting._fit import fit, fit_curve, fit_experiments
    from fitting._minimize import minimize
    from fitting._planning.interface import plan
    from fitting._reading.curves import Curve, read_curve
    from fitting._reading.measurements import Measurements, read_measurements
    from fitting._result import Estimate, Fit, load

__all__ = [
    "Curve",
    "Data",
    "Estimate",
    "Experiment",
    "Fit",
    "Measurements",
    "fit",
    "fit_curve",
    "fit_experiments",
    "load",
    "minimize",
    "plan",
    "read_curve",
    "read_measurements",
]

# Imported on first use, since `jaxactin --help` loads this package for its commands.
_CONTENTS = {
    "_experiments": ("Data", "Experiment"),
    "_fit": ("fit", "fit_curve", "fit_experiments"),
    "_minimize": ("minimize",),
    "_planning.interface": ("plan",),
    "_reading.curves": ("Curve", "read_curve"),
    "_reading.measurements": ("Measurements", "read_measurements"),
    "_result": ("Estimate", "Fit", "load"),
}


def _imported_on_first_use(name: str) -> Any:
    for module, names in _CONTENTS.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _imported_on_first_use


def __dir__() -> list[str]:
    return __all__
