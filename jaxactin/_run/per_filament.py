"""The rates, concentration and birth time that `simulate` can give each filament."""

import warnings
from collections.abc import Mapping
from typing import Any

from jaxactin._arguments import columns
from jaxactin._errors import InputError
from jaxactin._model import highest_value
from jaxactin._protocol import ClosedPool, Protocol, Supply, checked_setting
from jaxactin._science.ends import Floats
from jaxactin._science.observables import QUANTITIES


def label(index: int) -> str:
    return f"per_filament, at index {index}: "


def warn_of_unused_level(supply: Supply) -> None:
    """A protocol that is there for its ADP monomers or its seed cannot do without a level."""
    if isinstance(supply, Protocol) and supply == Protocol(supply.steps):
        warnings.warn(
            f"per_filament gives each filament its concentration, so concentration="
            f"{supply.steps[0][1]:g} is not used: drop it",
            stacklevel=4,
        )


def checked_per_filament(per_filament: Any, supply: Supply, n_filaments: int) -> dict[str, Floats]:
    if per_filament is None:
        return {}
    per_filament = columns.by_name("per_filament", per_filament)
    if not isinstance(per_filament, Mapping):
        raise InputError(
            "per_filament must map names to a value for each filament, as in "
            f"{{'omega_r': [0.003, 0.006]}}, got a {type(per_filament).__name__}"
        )
    varied = {}
    for key, values in per_filament.items():
        name = checked_setting("name in per_filament", key, supply, ("concentration", "birth_time"))
        maximum = highest_value(name)
        unit = QUANTITIES[name].units
        varied[name] = columns.column(
            name, values, unit, maximum=maximum, most_values=n_filaments, where=label
        )
        if (size := varied[name].size) != n_filaments:
            if columns.may_be_cut(values, size, n_filaments):
                raise InputError(
                    f"per_filament has more values of {name} than n_filaments={n_filaments:,}: "
                    "give one for each filament"
                )
            raise InputError(
                f"per_filament has {size:,} values of {name}, for n_filaments={n_filaments:,}: "
                f"give one for each filament, or set n_filaments={size}"
            )
    if varied and isinstance(supply, ClosedPool):
        raise InputError(
            "per_filament needs independent filaments, and unlike ones that shared a ClosedPool "
            "would each depend on all the others: give a number or a Protocol as the concentration"
        )
    if "concentration" in varied and len({level for _, level in supply.steps}) > 1:  # type: ignore[union-attr]
        raise InputError(
            "per_filament can give the concentration only where that is constant: drop it, or drop "
            "the Protocol's later steps"
        )
    return varied
