"""All that `fitting` takes from jaxactin beyond its public interface.

What needs JAX or xarray is imported on first use, since `jaxactin --help` loads this module.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxactin import _checks as checks
from jaxactin import _regimes as regimes
from jaxactin import _units as units
from jaxactin._cli import options
from jaxactin._io import files
from jaxactin._io.progress import reporting
from jaxactin._io.text import decode, printable, say
from jaxactin._io.toml import checked_table, read_toml, supply_from
from jaxactin._model import FIELDS, checked_model, net_attachment, off_rates, stated_rates
from jaxactin._observables import OBSERVABLES, PYRENE_WEIGHTS, QUANTITIES
from jaxactin._protocol import Supply, as_supply
from jaxactin._units import PROTOMER_NM, Unit, Units, plain

if TYPE_CHECKING:
    from jaxactin._io.storage import check_format, version_attributes
    from jaxactin._machine.devices import on_host
    from jaxactin._microscope import Optics, checked_optics, seen_counts, seen_islands
    from jaxactin._reshaped import filament_dimensions, is_own
    from jaxactin._run.series import BATCH, Order, Series
    from jaxactin._signals import checked_weights, pyrene_of
    from jaxactin._times import checked_times

_HOMES = {
    "_io.storage": ("check_format", "version_attributes"),
    "_machine.devices": ("on_host",),
    "_microscope": ("Optics", "checked_optics", "seen_counts", "seen_islands"),
    "_reshaped": ("filament_dimensions", "is_own"),
    "_run.series": ("BATCH", "Order", "Series"),
    "_signals": ("checked_weights", "pyrene_of"),
    "_times": ("checked_times",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxactin.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
