"""Time scales of the model, and the conditions under which each method holds."""

import math

from jaxactin._checks import InputError
from jaxactin._model import Model, net_attachment, off_rates

LEAP_BIAS = 2e-4
"""The largest relative error in growth rate that a leap may make by ignoring cleaved tips."""

LEAP_MISPLACED = 2.5e-3
"""The most that off/J, the protomers which come and go at the tip, may be of the tip's length."""

LEAP_FALSE_FRONTS = 1e-3
"""The most fronts of release that a leap may start wrongly, for each that starts unaided."""

FRONTS_MAX_RHO = 1e-3
FRONTS_MIN_GROWTH = 10.0
"""The least J over omega_c."""
FRONTS_MAX_DETACHMENT = 0.3
"""The most omega_off_atp over k_on C."""


def survival_time(rate: float, rho: float, e_folds: float) -> float:
    """The age that a share exp(-e_folds) of buried protomers reach without reacting."""
    if rate * rho == 0:
        return math.inf
    # Newton's method on x + (1 - rho) / rho * (x - 1 + exp(-x)) = e_folds, with x = rho rate age.
    x = math.sqrt(2 * rho * e_folds) + rho * e_folds
    for _ in range(20 if rho > 1e-12 else 0):
        excess = rho * x + (1 - rho) * (x + math.expm1(-x)) - rho * e_folds
        x -= excess / (rho - (1 - rho) * math.expm1(-x))
    return x / (rate * rho)


def _cap_walk_time(model: Model, concentration: float) -> float:
    """A lone cap's length is a random walk. This is its relaxation or escape time."""
    gap = math.sqrt(model.k_on * concentration) - math.sqrt(model.omega_off_atp + model.omega_c)
    return 1 / gap**2 if gap**2 else math.inf


def cap_settling_time(model: Model, concentration: float, e_folds: float = 9) -> float:
    """When the ATP observables have settled; infinite if the cap grows without end."""
    if model.k_on * concentration == 0:
        return 1.0
    settled = survival_time(model.omega_c, model.rho_c, e_folds)
    if net_attachment(model, concentration) < model.omega_c:
        return min(settled, (e_folds + 1) * _cap_walk_time(model, concentration))
    return settled


def steady_time(model: Model, concentration: float, *, with_release: bool = True) -> float:
    """When the cap, and ADP-Pi if it has a steady state, are within about 0.1% of theirs."""
    settled = cap_settling_time(model, concentration)
    if settled == math.inf:
        raise InputError(
            f"there is no steady state at rho_c={model.rho_c:g}, omega_c={model.omega_c:g} and "
            f"concentration={concentration:g}: the cap grows without end. Give times"
        )
    released = survival_time(model.omega_r, model.rho_r, 7)
    return settled + (released if with_release and released < math.inf else 0)


def _cleaved_tip(model: Model, concentration: float) -> float:
    """The chance of one, in growth that outruns a front."""
    on, net = model.k_on * concentration, net_attachment(model, concentration)
    return model.rho_c * model.omega_c / (net - model.omega_c) * (on / net)


def can_leap(model: Model, concentration: float) -> bool:
    net = net_attachment(model, concentration)
    if net <= 1.5 * model.omega_c:
        return False
    cleaved_tip = _cleaved_tip(model, concentration)
    at_stake = max(model.omega_off_atp, max(off_rates(model)) - model.omega_off_atp)
    inverse_tip = math.sqrt(2 / math.pi * model.rho_c * model.omega_c / (net - model.omega_c))
    misplaced = model.omega_off_atp / net * inverse_tip
    return cleaved_tip * at_stake <= LEAP_BIAS * net and misplaced <= LEAP_MISPLACED


def can_leap_release(model: Model, concentration: float) -> bool:
    """A leap books an ADP-Pi tip that leaves as one that releases, which must start no front."""
    net = net_attachment(model, concentration)
    cleaved_tip = _cleaved_tip(model, concentration)
    # Its estimate of tip release is good to about the share of attachments that are undone.
    doubtful = model.omega_r_tip * (model.omega_off_atp + model.omega_c) / net
    false_fronts = cleaved_tip * (model.omega_off_adp_pi + doubtful) / net * (1 - model.rho_r)
    return model.omega_r == 0 or false_fronts <= LEAP_FALSE_FRONTS * model.rho_r


def theory_bias(model: Model, concentration: float, cleaved_tip: float) -> float:
    """About how far, relatively, the master equations' means lie from the full model's."""
    off, net = (
        max(model.omega_off_atp, model.omega_off_adp_pi),
        net_attachment(model, concentration),
    )
    return cleaved_tip * off / net * (1 + model.omega_off_atp / net)


def escape_time(model: Model, concentration: float) -> float:
    """After this long, the tip has left behind whatever was cleaved when the phase began."""
    return 12 * _cap_walk_time(model, concentration)


def earliest_leapt_record(model: Model, concentration: float) -> float:
    """A leap misplaces about off/J protomers at the tip. By now that is 0.1% of the growth."""
    net = net_attachment(model, concentration)
    return (32 + 1000 * model.omega_off_atp / net) / net


def why_not_fronts(model: Model, concentration: float) -> str | None:
    on, net = model.k_on * concentration, net_attachment(model, concentration)
    if model.rho_c > FRONTS_MAX_RHO:
        return f"rho_c of at most {FRONTS_MAX_RHO:g}, got {model.rho_c:g}"
    slowest = FRONTS_MIN_GROWTH * model.omega_c
    if net < slowest or model.omega_off_atp > FRONTS_MAX_DETACHMENT * on:
        return (
            f"growth at least {FRONTS_MIN_GROWTH:g} times as fast as omega_c, and omega_off_atp "
            f"at most {FRONTS_MAX_DETACHMENT:.0%} of attachment; "
            f"concentration={concentration:g} is too low for that"
        )
    if not can_leap(model, concentration):
        return f"a tip that is almost never cleaved, unlike at concentration={concentration:g}"
    return None
