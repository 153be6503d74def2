"""The rates of one filament end, as arrays, so that many different ends are handled at once.

Each end grows its own stretch from the seed, and the two never meet. So a pointed end is just
another end, with other rates.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxactin._model import POINTED_FIELDS, Model

Floats = NDArray[np.float64]


class EndRates(NamedTuple):
    """The fields mean what those of `Model` do, and all have the same shape."""

    k_on: Floats
    k_on_adp: Floats
    omega_off_atp: Floats
    omega_off_adp_pi: Floats
    omega_off_adp: Floats
    omega_c: Floats
    rho_c: Floats
    omega_r: Floats
    rho_r: Floats
    omega_r_tip: Floats

    def at(self, index: Any) -> "EndRates":
        """Index every field alike."""
        return EndRates(*(rate[index] for rate in self))

    @property
    def fastest_off(self) -> Floats:
        return np.maximum(np.maximum(self.omega_off_atp, self.omega_off_adp_pi), self.omega_off_adp)

    @property
    def slowest_off(self) -> Floats:
        return np.minimum(np.minimum(self.omega_off_atp, self.omega_off_adp_pi), self.omega_off_adp)


def barbed_end(rates: Model | Mapping[str, ArrayLike]) -> EndRates:
    """Return the barbed end of a model, or of a mapping from all its fields to arrays."""
    if isinstance(rates, Model):
        return EndRates(*(np.asarray(getattr(rates, name)) for name in EndRates._fields))
    return EndRates(*(np.asarray(rates[name], float) for name in EndRates._fields))


def pointed_end(rates: Mapping[str, ArrayLike]) -> EndRates:
    """The paper has no rule for a pointed tip. It is assumed to have no extra release."""
    barbed = barbed_end(rates)
    exchanged = {
        name.removesuffix("_pointed"): np.asarray(rates[name], float) for name in POINTED_FIELDS
    }
    return barbed._replace(**exchanged, omega_r_tip=0 * barbed.omega_r_tip)


def joined(ends: list[EndRates]) -> EndRates:
    return EndRates(*(np.hstack(rates) for rates in zip(*ends, strict=True)))
