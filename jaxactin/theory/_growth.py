"""The exact growth rate under random cleavage and release, cleaved tips included."""

import itertools
from collections.abc import Sized
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._model import Model, barbed_end_only
from jaxactin._science import leaving
from jaxactin._science.ends import barbed_end

_MOST_LEVELS = 100_000
_GRID = np.geomspace(1e-9, 1e4, 150)
"""The values of s, as multiples of the rate of events at the tip. The first stands for 0."""


@overload
def growth_rate(model: Model, concentration: float = 1.0) -> float: ...
@overload
def growth_rate(model: Model, concentration: ArrayLike) -> Any: ...
def growth_rate(model: Model, concentration: ArrayLike = 1.0) -> Any:
    """Return the exact long-run growth rate of a barbed end, for random cleavage and release.

    Unlike the paper's J, it allows for cleaved tips, which leave at other rates than ATP. Below the
    critical concentration it is negative, as the filament shrinks into an endless seed.

    Args:
        model: Its `rho_c` and `rho_r` must be 1.
        concentration: Of ATP monomers, in µM. It may be an array.

    Returns:
        The growth rate in protomers per second, or an array of the same shape.

    Raises:
        InputError: If a reaction is cooperative, for which no exact result is known.

    Examples:
        >>> from jaxactin import Model
        >>> round(growth_rate(Model(), concentration=0.5), 3)
        4.488
    """
    model = barbed_end_only(model)
    for name, rate in (("rho_c", model.omega_c), ("rho_r", model.omega_c * model.omega_r)):
        if rate and getattr(model, name) != 1:
            raise InputError(
                f"the exact growth rate is known only for random reactions, got {name}="
                f"{getattr(model, name):g}: set it to 1, or use simulate"
            )
    levels = converted("concentration", concentration, "µM")
    if not np.iterable(levels) or isinstance(levels, str):
        return _at(model, levels)
    if not isinstance(levels, Sized):
        levels = list(itertools.islice(levels, _MOST_LEVELS + 1))
    if len(levels[: _MOST_LEVELS + 1] if isinstance(levels, range) else levels) > _MOST_LEVELS:
        raise InputError(f"concentration has over {_MOST_LEVELS:,} values: give fewer")
    rates = np.array([growth_rate(model, level) for level in levels], float)
    if isinstance(concentration, xr.DataArray):
        return xr.DataArray(rates, concentration.coords, concentration.dims, "growth_rate")
    return rates


def _at(model: Model, level: Any) -> float:
    concentration = checks.number("concentration", level, "µM")
    if (on := model.k_on * concentration) == 0:
        return -model.omega_off_adp
    rates = barbed_end(model)
    s = (on + rates.fastest_off) * _GRID
    if (transform := leaving.stay_transform(rates, np.asarray(on), s)) is None:
        raise InputError(
            f"the growth rate does not converge at concentration={concentration:g}: use simulate"
        )
    # The protomers that stay add on (1 - f(0)). The seed loses `omega_off_adp` while it is
    # uncovered, which is for the share s / (s + on (1 - f(s))) of the time, as s goes to 0.
    staying = on * (1 - transform[0])
    return float(staying - model.omega_off_adp * s[0] / (s[0] + staying))
