"""The rates as parameters: where a free one is sought, and how sure a held one is."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fitting._parameters.parameter import Parameter
from jaxactin._internal import name_in


class Rate(NamedTuple):
    lowest: float
    highest: float
    """The range in which any actin, mutant or drug is likely to have it."""
    default_error: float = 0.0
    """Of its logarithm, if it is held. It is a judgement from the spread of published values."""


RATES = {
    "k_on": Rate(0.5, 100, 0.1),
    "k_on_adp": Rate(0.1, 50, 0.2),
    "omega_off_atp": Rate(0.05, 30, 0.3),
    "omega_off_adp_pi": Rate(0.02, 10, 0.3),
    "omega_off_adp": Rate(0.5, 40, 0.15),
    "omega_c": Rate(0.001, 10, 0.3),
    "omega_r": Rate(3e-4, 1, 0.6),
    "omega_r_tip": Rate(0.1, 30),
    "k_on_pointed": Rate(0.05, 20, 0.3),
    "k_on_adp_pointed": Rate(0.01, 5, 0.3),
    "omega_off_atp_pointed": Rate(0.03, 10, 0.3),
    "omega_off_adp_pi_pointed": Rate(0.002, 2, 0.3),
    "omega_off_adp_pointed": Rate(0.01, 10, 0.3),
    "k_nucleation": Rate(1e-15, 1e-3, 1.0),
    "nucleation_order": Rate(1.5, 6),
    # A range that reaches beyond 1 puts a fifth of the survey on the random reaction itself.
    "rho_c": Rate(1e-6, 30),
    "rho_r": Rate(1e-6, 30),
    "phosphate_kd": Rate(30, 1e5, 0.5),
    "k_bind": Rate(0.1, 300, 0.3),
    "omega_unbind": Rate(1e-4, 10, 0.5),
    "bound_on_factor": Rate(0.03, 10, 0.3),
    "bound_off_factor": Rate(0.03, 30, 0.3),
    "omega_r_tip_bound": Rate(0.1, 30, 0.5),
    "ends": Rate(1e-6, 0.1),
    "exchange_rate": Rate(1e-4, 1),
}
TIP_RELEASE_ERROR = 2.5
"""In 1/s. Published values of omega_r_tip run from 0 to 5.5."""
_SLIP = 0.1
"""By so much an exact rate is imagined to be off, to see whether a finding depends on it."""
_TINY_RHO = 1e-9
"""With a rho under this, a cap would take a day to settle."""
_SLOWER, _FASTER = 1e4, 100
"""A free rate is sought by these factors beyond its plausible range and its hint."""


def free_rate(name: str, hint: float, may_be_a_front: bool = False) -> Parameter:
    """A front must be far faster than a random reaction, to do the same work."""
    lowest, highest, _ = RATES[name_in(name)]
    if name.startswith("rho"):
        # Predictions go as the root of a rho. Its coordinate turns linear near 0, to get there.
        return Parameter(name, hint, 0, 1, unit=2, shift=_TINY_RHO, plausible=(lowest, highest))
    if may_be_a_front:
        highest = max(highest, 100)
    hint = hint if 0 < hint < math.inf else math.sqrt(lowest * highest)
    rate = Parameter(name, hint, 0, 0, plausible=(lowest, highest))
    if name == "nucleation_order":
        return rate._replace(low=min(hint, 1), high=max(hint, 10), is_linear=True)
    return rate._replace(
        low=min(lowest, hint) / _SLOWER,
        high=max(highest, hint) * _FASTER,
        unit=2 if name == "k_nucleation" else 1,  # The time that a pool takes goes as its root.
    )


def _with_absolute_error(rate: Parameter, value: float, error: float) -> Parameter:
    """Near 0 the coordinate turns linear, so that the rate can get there."""
    if rate.is_rho or rate.is_linear:
        return rate.held_within(error)
    can_vanish = not value or name_in(rate.name) == "omega_r_tip"
    low = 0 if can_vanish else value / 1000
    rate = rate._replace(start=value, low=low, high=math.inf, shift=error / 5)
    return rate.held_within(error)


def held_rate(
    name: str, value: float, errors: Mapping[str, float], *, are_exact: bool
) -> Parameter | None:
    """Return None for a rate that is 0 or a rho that is 1, since those are choices of model.

    Args:
        name: The rate's.
        value: At which it is held.
        errors: The standard errors that the user has given.
        are_exact: Whether the rates without one of those are taken as exact.
    """
    rate, given = free_rate(name, value)._replace(plausible=None), errors.get(name)
    is_exact = given == 0 or (given is None and are_exact)
    if given:
        return _with_absolute_error(rate, value, given)
    if name_in(name) == "omega_r_tip" and not (is_exact and value):
        rate = _with_absolute_error(rate, value, TIP_RELEASE_ERROR)
        # Its effect is far from linear, so it is surveyed like a free rate.
        plausible = None if is_exact else (rate.low, value + 2 * TIP_RELEASE_ERROR)
        return rate._replace(has_default_error=True, is_exact=is_exact, plausible=plausible)
    if not value or (rate.is_rho and value == 1):
        return None
    is_exact = is_exact or not RATES[name_in(name)].default_error
    error = _SLIP if is_exact else RATES[name_in(name)].default_error
    # A valley that only other held rates open up would be missed if all were surveyed as given.
    plausible = None if is_exact else (value * math.exp(-2 * error), value * math.exp(2 * error))
    rate = rate._replace(start=value, low=min(rate.low, value), shift=0, plausible=plausible)
    return rate.held_within(error, of_logarithm=True)._replace(
        has_default_error=True, is_exact=is_exact
    )
