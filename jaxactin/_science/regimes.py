"""Time scales of the model, and the conditions under which each method holds.

Each function takes a `Model` and a concentration, or the `EndRates` of many ends and an array.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxactin._errors import InputError
from jaxactin._model import Model
from jaxactin._science import leaving
from jaxactin._science.ends import EndRates, Floats, barbed_end

LEAP_BIAS = 2e-4
"""The largest relative error in growth rate that a leap may make: a fifth of what is validated."""

LEAP_INFLUENCE = 6e-3
"""The most by which cleaved tips may change the growth rate of a leap.

The leap corrects the mean for them, but not the SD of length, which moves by 0.7 times as much.
"""

LEAP_MISPLACED = 2.5e-3
"""The most that off/J, the protomers which come and go at the tip, may be of the tip's length."""

LEAP_FALSE_FRONTS = 1e-3
"""The most fronts of release that a leap may start wrongly, for each that starts unaided."""

_LEAST_GROWTH_OVER_CLEAVAGE = 1.5
"""Slower growth than this lets a cleavage front stay close to the tip."""
_SETTLING_E_FOLDS = 3
"""Exact steps before a record last until all but exp(-3) of the leapt protomers are cleaved."""

FRONTS_MAX_RHO = 1e-3
FRONTS_MIN_GROWTH = 10.0
"""The least J over omega_c."""
FRONTS_MAX_DETACHMENT = 0.3
"""The most omega_off_atp over k_on C."""


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Accept a `Model` too. Formulas may divide by zero where their conditions do not hold."""

    @functools.wraps(function)
    def for_any(rates: Model | EndRates, concentration: ArrayLike, *others: Any) -> Any:
        rates = barbed_end(rates) if isinstance(rates, Model) else rates
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            result = function(rates, np.asarray(concentration, float), *others)
        return result[()] if isinstance(result, np.ndarray) else result

    return for_any


def _attachment(rates: EndRates, concentration: Floats) -> tuple[Floats, Floats]:
    """Return the attachment rate, and the paper's J, which is that less the off-rate of ATP."""
    on = rates.k_on * concentration
    return on, on - rates.omega_off_atp


def survival_time(rate: ArrayLike, rho: ArrayLike, e_folds: float) -> Any:
    """Return the age that a share exp(-e_folds) of buried protomers reach without reacting."""
    rate, rho = np.asarray(rate, float), np.asarray(rho, float)
    # Newton's method on x + (1 - rho) / rho * (x - 1 + exp(-x)) = e_folds, with x = rho rate age.
    x = np.sqrt(2 * rho * e_folds) + rho * e_folds
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for _ in range(5):
            decayed = np.expm1(-x)
            excess = rho * x + (1 - rho) * (x + decayed) - rho * e_folds
            x = np.where(rho > 1e-12, x - excess / (rho - (1 - rho) * decayed), x)
        return np.where(rate * rho > 0, x / (rate * rho), np.inf)[()]


def _cap_walk_time(rates: EndRates, concentration: Floats) -> Floats:
    """A lone cap's length is a random walk. This is its relaxation or escape time."""
    gap = np.sqrt(rates.k_on * concentration) - np.sqrt(rates.omega_off_atp + rates.omega_c)
    return 1 / gap**2


@_elementwise
def cap_settling_time(rates: EndRates, concentration: Floats, e_folds: float = 9) -> Floats:
    """Return when the ATP observables have settled, or infinity if the cap grows without end."""
    on, net = _attachment(rates, concentration)
    settled = survival_time(rates.omega_c, rates.rho_c, e_folds)
    if_short = np.minimum(settled, (e_folds + 1) * _cap_walk_time(rates, concentration))
    return np.where(on == 0, 1.0, np.where(net < rates.omega_c, if_short, settled))


@_elementwise
def settling_time(rates: EndRates, concentration: Floats, with_release: bool) -> Floats:
    """Return when the cap, and ADP-Pi if it has a steady state, are within about 0.1% of theirs."""
    released = survival_time(rates.omega_r, rates.rho_r, 7)
    settled: Floats = cap_settling_time(rates, concentration)
    return settled + np.where(with_release & (released < np.inf), released, 0)


def no_steady_state(rho_c: float, omega_c: float, concentration: float) -> str:
    return (
        f"there is no steady state at rho_c={rho_c:g}, omega_c={omega_c:g} and "
        f"concentration={concentration:g}: the cap grows without end. Give times"
    )


def steady_time(model: Model, concentration: float) -> float:
    """Return the `settling_time` of one model, and refuse one that has none."""
    if (time := float(settling_time(model, concentration, True))) == math.inf:
        raise InputError(no_steady_state(model.rho_c, model.omega_c, concentration))
    return time


def _cleaved_tip(rates: EndRates, concentration: Floats) -> Floats:
    """Return the chance of one, in growth that outruns a front."""
    on, net = _attachment(rates, concentration)
    return rates.rho_c * rates.omega_c / (net - rates.omega_c) * (on / net)


class LeapRates(NamedTuple):
    """What a leap needs beside its attachment rate."""

    off: Floats
    """The attachment rate times the chance that a new protomer ever leaves."""
    released_at_tip: Floats
    """The share of the protomers that stay, and release their phosphate as the tip."""
    cleaved_leavers: Floats
    """How many protomers per second are cleaved, and then leave."""


@_elementwise
def leap_rates(rates: EndRates, concentration: Floats) -> LeapRates:
    """These are exact for random reactions. Others are replaced by random ones that act alike.

    A front that starts at or under the tip may catch up with it, and do so again. It falls behind
    at the speed `lead`, so the tip is cleaved (J / lead)² times as often as it would be unaided.
    """
    on, net = _attachment(rates, concentration)
    lead = net - (1 - rates.rho_c) * rates.omega_c
    as_if_random = rates._replace(
        omega_c=rates.rho_c * rates.omega_c * (net / lead) ** 2,
        omega_r=rates.rho_r * rates.omega_r,
    )
    fate = leaving.fate_in_fast_growth(as_if_random, on)
    released_at_tip = fate.stays_released / (1 - fate.leaves)
    return LeapRates(on * fate.leaves, released_at_tip, on * np.maximum(fate.leaves_cleaved, 0))


@_elementwise
def can_leap_between_records(rates: EndRates, concentration: Floats) -> NDArray[np.bool_]:
    """Say whether a leap gets the growth right, and all that lies below the tip."""
    on, net = _attachment(rates, concentration)
    lead = net - (1 - rates.rho_c) * rates.omega_c
    cleaved_tip = rates.rho_c * rates.omega_c * on / (lead * (lead + rates.rho_c * rates.omega_c))
    tip_release = rates.omega_r_tip + rates.omega_r
    adp_share = tip_release / (net + tip_release)
    as_adp_pi = (1 - adp_share) * abs(rates.omega_off_adp_pi - rates.omega_off_atp)
    as_adp = adp_share * abs(rates.omega_off_adp - rates.omega_off_atp)
    influence = cleaved_tip * (as_adp_pi + as_adp) / net

    # Cooperative reactions make `leap_rates` an estimate, which is good to about these shares.
    cleavage_doubt = np.minimum((1 - rates.rho_c) * rates.omega_c / lead, 1)
    release_doubt = (1 - rates.rho_r) * rates.omega_r / (net + rates.omega_r)
    bias = cleavage_doubt * (influence + cleaved_tip * adp_share)
    bias += 4 * influence * (rates.omega_off_atp / on) ** 3  # `leap_rates` stops at this order.
    bias += release_doubt * cleaved_tip * rates.fastest_off / net
    doubtful_release = rates.omega_r_tip * (rates.omega_off_atp + rates.omega_c) / net
    false_fronts = cleaved_tip * doubtful_release / net * (1 - rates.rho_r)
    return (
        (net > _LEAST_GROWTH_OVER_CLEAVAGE * rates.omega_c)
        & (influence <= LEAP_INFLUENCE)
        & (bias <= LEAP_BIAS)
        & ((rates.omega_r == 0) | (false_fronts <= LEAP_FALSE_FRONTS * rates.rho_r))
    )


@_elementwise
def can_leap(rates: EndRates, concentration: Floats) -> NDArray[np.bool_]:
    """Say whether cleaved tips are so rare, and tips so long, that a leap may hold records too."""
    net = _attachment(rates, concentration)[1]
    at_stake = np.maximum(rates.omega_off_atp, rates.fastest_off - rates.omega_off_atp)
    inverse_tip = np.sqrt(2 / np.pi * rates.rho_c * rates.omega_c / (net - rates.omega_c))
    return (
        (net > _LEAST_GROWTH_OVER_CLEAVAGE * rates.omega_c)
        & (_cleaved_tip(rates, concentration) * at_stake <= LEAP_BIAS * net)
        & (rates.omega_off_atp / net * inverse_tip <= LEAP_MISPLACED)
    )


def tip_settling_time(rates: EndRates) -> Floats:
    """Return for how long exact steps must follow a leap, to set the tip and the cap right."""
    return np.asarray(survival_time(rates.omega_c, rates.rho_c, _SETTLING_E_FOLDS))


@_elementwise
def theory_bias(rates: EndRates, concentration: Floats, cleaved_tip: float) -> Floats:
    """Return about how far, relatively, the master equations' means lie from the full model's."""
    net = _attachment(rates, concentration)[1]
    off = np.maximum(rates.omega_off_atp, rates.omega_off_adp_pi)
    return cleaved_tip * off / net * (1 + rates.omega_off_atp / net)


@_elementwise
def escape_time(rates: EndRates, concentration: Floats) -> Floats:
    """After this long, the tip has left behind whatever was cleaved when the phase began."""
    return 12 * _cap_walk_time(rates, concentration)


@_elementwise
def earliest_leapt_record(rates: EndRates, concentration: Floats) -> Floats:
    """A leap misplaces about off/J protomers at the tip. By then that is 0.1% of the growth."""
    net = _attachment(rates, concentration)[1]
    return (32 + 1000 * rates.omega_off_atp / net) / net


@_elementwise
def _conditions_of_fronts(rates: EndRates, concentration: Floats) -> list[NDArray[np.bool_]]:
    on, net = _attachment(rates, concentration)
    is_fast = net >= FRONTS_MIN_GROWTH * rates.omega_c
    return [
        rates.rho_c <= FRONTS_MAX_RHO,
        is_fast & (rates.omega_off_atp <= FRONTS_MAX_DETACHMENT * on),
        can_leap(rates, concentration),
    ]


def fronts_hold(rates: Model | EndRates, concentration: ArrayLike) -> NDArray[np.bool_]:
    return np.asarray(np.logical_and.reduce(_conditions_of_fronts(rates, concentration)))


def why_not_fronts(rates: Model | EndRates, concentration: float) -> str | None:
    """Return the first thing that the method "fronts" needs and one end lacks, if there is any."""
    needs = (
        f"rho_c of at most {FRONTS_MAX_RHO:g}, got {rates.rho_c:g}",
        f"growth at least {FRONTS_MIN_GROWTH:g} times as fast as omega_c, and omega_off_atp at "
        f"most {FRONTS_MAX_DETACHMENT:.0%} of attachment; concentration={concentration:g} is too "
        "low for that",
        f"a tip that is almost never cleaved, unlike at concentration={concentration:g}",
    )
    conditions = _conditions_of_fronts(rates, concentration)
    return next((need for need, holds in zip(needs, conditions, strict=True) if not holds), None)
