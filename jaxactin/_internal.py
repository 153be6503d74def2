"""All that `fitting` takes from jaxactin beyond its public interface.

What needs JAX or xarray is imported on first use, since `jaxactin --help` loads this module.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxactin._arguments import checks, units
from jaxactin._arguments.units import PROTOMER_NM, Unit, Units, plain
from jaxactin._cli import options
from jaxactin._io import files
from jaxactin._io.progress import reporting
from jaxactin._io.text import decode, printable, say
from jaxactin._io.toml import checked_table, rates_from, read_toml, supply_from
from jaxactin._model import (
    FIELDS,
    checked_model,
    highest_value,
    net_attachment,
    off_rates,
    stated_rates,
)
from jaxactin._protocol import (
    Supply,
    as_supply,
    check_phase,
    describe,
    most_in_buffer,
    table_of,
    with_settings,
)
from jaxactin._science.effects import check_effects
from jaxactin._science.observables import ALL_OBSERVABLES, OBSERVABLES, PYRENE_WEIGHTS, QUANTITIES
from jaxactin._settings import (
    IN_THE_BUFFER,
    PHASE_RATES,
    checked_key,
    is_rate,
    key_in_phase,
    name_in,
    start_in,
)
from jaxactin._version import FIT_FORMAT_VERSION

if TYPE_CHECKING:
    from jaxactin._arguments.times import checked_times
    from jaxactin._io.reshaped import (
        LOST_WEIGHTS,
        can_be_swept,
        filament_dimensions,
        is_bulk,
        is_joined,
        is_own,
        nucleates,
        study_of,
    )
    from jaxactin._io.storage import check_format, version_attributes
    from jaxactin._machine.devices import DeviceChoice, on_host
    from jaxactin._run.output import Output
    from jaxactin._run.pool_schedule import SCARCE_BINDER, is_binder_scarce
    from jaxactin._run.series import BATCH, Order, Series
    from jaxactin._science import regimes
    from jaxactin._science.dilution import dilution_at
    from jaxactin._science.microscope import (
        Optics,
        checked_optics,
        optics_of,
        seen_counts,
        seen_islands,
    )
    from jaxactin._science.signals import checked_weights, pyrene_of

_HOMES = {
    "_io.storage": ("check_format", "version_attributes"),
    "_machine.devices": ("DeviceChoice", "on_host"),
    "_science.microscope": ("Optics", "checked_optics", "optics_of", "seen_counts", "seen_islands"),
    "_io.reshaped": (
        "LOST_WEIGHTS",
        "can_be_swept",
        "filament_dimensions",
        "is_bulk",
        "is_joined",
        "is_own",
        "nucleates",
        "study_of",
    ),
    "_run.pool_schedule": ("SCARCE_BINDER", "is_binder_scarce"),
    "_run.output": ("Output",),
    "_science.dilution": ("dilution_at",),
    "_run.series": ("BATCH", "Order", "Series"),
    "_science.signals": ("checked_weights", "pyrene_of"),
    "_arguments.times": ("checked_times",),
}


def _imported_on_first_use(name: str) -> Any:
    if name == "regimes":
        return importlib.import_module("jaxactin._science.regimes")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxactin.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _imported_on_first_use
