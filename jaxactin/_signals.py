"""What instruments report of a filament."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._observables import PYRENE_WEIGHTS, attributes


def checked_weights(weights: Any) -> tuple[float, ...]:
    if isinstance(weights, str) or not hasattr(weights, "__len__") or len(weights) != 3:
        raise InputError(
            f"pyrene_weights must be three numbers, for ATP, ADP-Pi and ADP, got {weights!r}"
        )
    return tuple(_checks.number("pyrene_weights", weight) for weight in weights)


def pyrene_of(counts: Any, weights: Sequence[float]) -> Any:
    """`counts` maps the observables' names to arrays."""
    atp, adp_pi = counts["cap_length"], counts["n_adp_pi"]
    return weights[0] * atp + weights[1] * adp_pi + weights[2] * (counts["length"] - atp - adp_pi)


def pyrene(run: xr.Dataset, pyrene_weights: Sequence[float] = PYRENE_WEIGHTS) -> xr.DataArray:
    """Each filament's pyrene fluorescence, less that of its seed.

    Args:
        run: A run or a sweep, by any method but "fronts".
        pyrene_weights: The brightness of an ATP, ADP-Pi and ADP protomer. The default is that of
            Brooks and Carlsson (2008).
    """
    weights = checked_weights(pyrene_weights)
    if not isinstance(run, xr.Dataset) or not {"length", "cap_length", "n_adp_pi"} <= set(run):
        raise InputError(
            "pyrene needs length, cap_length and n_adp_pi: give a run by method 'leap' or 'exact'"
        )
    signal: xr.DataArray = pyrene_of(run, weights).rename("pyrene")
    signal.attrs = attributes("pyrene")
    return signal
