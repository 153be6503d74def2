"""The chance that a new protomer ever leaves, which is exact for random cleavage and release.

There a protomer's fate depends on nothing below it. Let f(s) be the mean of exp(-s τ) over the time
τ for which a new protomer stays, with those that never leave counted as 0. The chance of leaving
is f(0), and an end that attaches at the rate `on` grows at on (1 - f(0)).

A tip is covered at the rate `on`, and is uncovered again a time τ later if its cover leaves.
Meanwhile it ages, from ATP to ADP-Pi at ω_c and on to ADP at ω_r. Averaging that two-step decay
over τ gives the weights with which it comes back in each state:

    ATP → ATP          f(s + ω_c)
    ATP → ADP-Pi       (f(s + ω_r) - f(s + ω_c)) ω_c / (ω_c - ω_r)
    ADP-Pi → ADP-Pi    f(s + ω_r)
    anything → ADP     the rest of f(s)

A first-step analysis of the tip's three states then gives f(s) in terms of f(s + ω_c), f(s + ω_r)
and itself.
"""

from typing import NamedTuple

import numpy as np

from jaxactin._science.ends import EndRates, Floats

_LEAST_DIFFERENCE = 1e-4
"""Equal ω_c and ω_r would divide by zero, so they are kept this share apart."""
_AT_ONCE = 1536
"""So many ends keep their arrays within the processor's cache."""
_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE = 100, 1e-10


class Fate(NamedTuple):
    """What becomes of a protomer that has just attached."""

    leaves: Floats
    """f(s)."""
    leaves_cleaved: Floats
    """The part of it that leaves as ADP-Pi or ADP."""
    stays_released: Floats
    """At s = 0, the chance that it releases its phosphate by `omega_r_tip`, and stays."""


def _first_step(
    rates: EndRates, on: Floats, s: Floats, unshifted: Floats, cleaving: Floats, releasing: Floats
) -> Fate:
    """Return f(s) anew, from guesses of f(s), f(s + ω_c) and f(s + ω_r)."""
    tip_release = rates.omega_r + rates.omega_r_tip
    to_adp_pi = on * (releasing - cleaving) * rates.omega_c / (rates.omega_c - rates.omega_r)
    to_adp = on * (unshifted - cleaving) - to_adp_pi

    # Each is the rate of leaving a state of the tip for good. A return to it is no departure.
    from_adp = s + on * (1 - unshifted) + rates.omega_off_adp + 1e-300
    from_adp_pi = s + on * (1 - releasing) + rates.omega_off_adp_pi + tip_release + 1e-300
    from_atp = s + on * (1 - cleaving) + rates.omega_off_atp + rates.omega_c + 1e-300

    adp_leaves = rates.omega_off_adp / from_adp
    becomes_adp = tip_release + on * (unshifted - releasing)
    adp_pi_leaves = (rates.omega_off_adp_pi + becomes_adp * adp_leaves) / from_adp_pi
    is_adp_pi_tip = (rates.omega_c + to_adp_pi) / from_atp
    leaves_cleaved = is_adp_pi_tip * adp_pi_leaves + to_adp / from_atp * adp_leaves
    return Fate(
        rates.omega_off_atp / from_atp + leaves_cleaved,
        leaves_cleaved,
        is_adp_pi_tip * rates.omega_r_tip / from_adp_pi * (1 - adp_leaves),
    )


def _if_never_cleaved(rates: EndRates, on: Floats, s: Floats) -> Floats:
    """Return f(s) of a plain random walk, which is the smaller root of a quadratic."""
    total = s + on + rates.omega_off_atp + 1e-300
    root = np.sqrt(np.maximum(total**2 - 4 * on * rates.omega_off_atp, 0))
    return 2 * rates.omega_off_atp / (total + root)


def _distinct(rates: EndRates) -> EndRates:
    least = _LEAST_DIFFERENCE * rates.omega_c + 1e-100
    is_close = abs(rates.omega_c - rates.omega_r) < least
    return rates._replace(omega_r=np.where(is_close, rates.omega_c + least, rates.omega_r))


def _improved_thrice(rates: EndRates, on: Floats) -> Fate:
    # By rising i + j, so that each improvement needs a first part of the rows of the one before.
    i, j = np.array([(total - j, j) for total in range(4) for j in range(total + 1)]).T
    s = np.outer(i, rates.omega_c) + np.outer(j, rates.omega_r)
    transform = _if_never_cleaved(rates, on, s)
    for count in (6, 3, 1):
        with_cleavage = (np.arange(i.size) + i + j + 1)[:count]
        neighbours = transform[with_cleavage], transform[with_cleavage + 1]
        fate = _first_step(rates, on, s[:count], transform[:count], *neighbours)
        transform = fate.leaves
    return fate


def fate_in_fast_growth(rates: EndRates, on: Floats) -> Fate:
    """Improve on the plain random walk three times, at the s = i ω_c + j ω_r which that needs.

    That gives the growth rate to a few parts in 100,000 wherever leaps are used.
    """
    flat = EndRates(*(np.broadcast_to(rate, on.shape).reshape(-1) for rate in _distinct(rates)))
    parts = (slice(start, start + _AT_ONCE) for start in range(0, on.size, _AT_ONCE))
    fates = [_improved_thrice(flat.at(part), on.reshape(-1)[part]) for part in parts]
    return Fate(*(np.hstack(column).reshape(on.shape) for column in zip(*fates, strict=True)))


def stay_transform(rates: EndRates, on: Floats, s: Floats) -> Floats | None:
    """Return f for one end at any concentration, or None if the solution does not converge.

    `s` is a geometric grid, between whose points f is interpolated. Plain iteration would be slow
    near the critical concentration, and would amplify rounding errors, so this is Newton's method.
    Started at 0, it climbs to the smallest solution, which is the one that counts.
    """
    from scipy.interpolate import make_interp_spline  # Only the theory should wait for this.

    rates, identity = _distinct(rates), np.eye(s.size)
    spline = make_interp_spline(np.log(s), identity, k=5)
    shifts = [
        spline(np.log(np.minimum(s + rate, s[-1]))) for rate in (rates.omega_c, rates.omega_r)
    ]
    transform = np.zeros(s.size)
    for _ in range(_MOST_NEWTON_STEPS):
        # The imaginary part of a complex step is the slope, without any rounding error.
        nudged = transform[:, None] + 1e-30j * identity
        stepped = _first_step(rates, on, s[:, None], nudged, *(shift @ nudged for shift in shifts))
        residual, slopes = stepped.leaves.real[:, 0] - transform, stepped.leaves.imag / 1e-30
        change = np.linalg.solve(identity - slopes, residual)
        transform = transform + change
        if abs(change).max() < _NEWTON_TOLERANCE:
            return transform
    return None
