"""Cutting the run of a closed pool into segments, by a rough forecast of how it is used up.

The forecast only places the segments and the births. The concentrations come from the filaments.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from jaxactin._errors import InputError
from jaxactin._model import Model, has_pointed_end, net_attachment
from jaxactin._protocol import ClosedPool
from jaxactin._run.output import Output
from jaxactin._science import regimes
from jaxactin._science.ends import Floats, barbed_end
from jaxactin._science.regimes import LeapRates

_MOST_SEGMENTS = 1_000_000
"""A pool that needs more nearly always has its ends in the wrong unit."""
_EARLY_STEP, _LATE_STEP, _EARLY_LIFETIMES = 0.04, 0.1, 6
"""In lifetimes of the pool. These steps follow it to about 0.05%, while it is used up and after."""
_RETURNED_IN_A_STEP = 0.01
"""The most of a pool's actin that may come back in one segment, while any is likely to be left."""
_ROUGHER = 2.5
"""Without `precise_pools`, the steps are so much longer."""
_FINEST_STEP, _CAP_ERROR = 0.01, 1e-3
"""The cap may be off by this share, as validation allows, unless that takes finer steps."""
_FIRST_STEP = 0.05
"""As a share of the usual one. The first step has none before it to extrapolate from."""
_LEAPT_LIFETIMES = np.linspace(0, 5, 51)
_LEAST_GROWTH_OVER_LOSS = 8
"""A leap that slows is expanded in the ratio of the off-rate to the growth rate."""
_MOST_MISSED_FRONTS = 1e-3
"""That ADP monomers would have started, for each front that starts unaided."""
_SHORTEST_LEAP = 1000
"""In protomers. A shorter one saves less time than its kernels take to load."""
_MOST_BINDER_TAKEN = 0.1
SCARCE_BINDER = (
    f"the ends could take up over {_MOST_BINDER_TAKEN:.0%} of the binder, which is simulated as if "
    "it were in excess: give more binder or fewer ends"
)


class PoolLeap(NamedTuple):
    """Fast growth uses up a pool exponentially, so that no filament needs to know of the others."""

    start: float
    stop: float
    on: float
    rates: LeapRates
    """These two are as they are at the start."""
    slowing: float


class Forecast(NamedTuple):
    """Each array is over the segments."""

    stop: Floats
    dilution: Floats
    foresight: Floats
    """The ratio of its duration to that of the one before, or 0 if the pool has jumped since."""
    atp: Floats
    adp: Floats
    nucleation: Floats
    """In µM per second of the undiluted sample."""
    leap: PoolLeap | None
    leap_segment: int
    """-1 without a leap."""
    is_binder_scarce: bool


def has_buffer(model: Model, pool: ClosedPool) -> bool:
    return bool(pool.phosphate or model.k_bind * pool.binder)


def _bound_over(model: Model, binder: float, share: float, step: float) -> tuple[float, float]:
    """Return the share of the barbed ends that is bound: its mean over a step, and at its end."""
    relaxation = model.k_bind * binder + model.omega_unbind + 1e-300
    settled, folds = model.k_bind * binder / relaxation, relaxation * step + 1e-100
    mean = settled + (share - settled) * -math.expm1(-folds) / folds
    return mean, settled + (share - settled) * math.exp(-folds)


def _latest_leap_stop(model: Model, pool: ClosedPool, output: Output) -> float:
    decay, net = model.k_on * pool.ends, net_attachment(model, pool.total_actin)
    nets = net * np.exp(-_LEAPT_LIFETIMES)
    levels = (nets + model.omega_off_atp) / model.k_on

    def holds_until(holds: np.ndarray) -> float:
        return float(_LEAPT_LIFETIMES[max(int(np.append(holds, False).argmin()) - 1, 0)]) / decay

    is_fast = nets >= _LEAST_GROWTH_OVER_LOSS * model.omega_off_atp
    stop = holds_until(is_fast & regimes.can_leap_between_records(model, levels))
    changes = [*(time for time, _ in pool.dilutions[:1]), float(output.times[-1])]
    stop = min(stop, *changes)
    if output.precise_tips:
        # Once records may no longer lie within the leap, exact steps must precede the next one.
        with_records = holds_until(regimes.can_leap(model, levels))
        later = [*output.times[output.times > with_records][:1], *changes]
        settling = float(regimes.tip_settling_time(barbed_end(model)))
        stop = min(stop, max(with_records, min(later) - settling))
    return stop


def _leap(model: Model, pool: ClosedPool, output: Output) -> PoolLeap | None:
    """Only barbed ends leap, and only in ATP monomers that nothing else draws on."""
    decay, net = model.k_on * pool.ends, net_attachment(model, pool.total_actin)
    is_simple = not (pool.adp_fraction or model.k_nucleation or has_pointed_end(model))
    is_simple = is_simple and not has_buffer(model, pool)
    if output.method != "leap" or not is_simple or not 0 < _SHORTEST_LEAP * decay < net:
        return None
    start = float(regimes.escape_time(model, pool.total_actin))
    if output.precise_tips:
        early = output.times[output.times < regimes.earliest_leapt_record(model, pool.total_actin)]
        start = max(start, float(early.max(initial=0)))
    stop = _latest_leap_stop(model, pool, output)
    first, last = (net * math.exp(-decay * time) for time in (start, stop))
    if first - last < _SHORTEST_LEAP * decay:
        return None
    # Cleaved tips change the off-rate in proportion to 1 / J, so they go by its mean over time.
    typical = decay * (stop - start) / (1 / last - 1 / first)
    at_typical = regimes.leap_rates(model, (typical + model.omega_off_atp) / model.k_on)
    on = first + model.omega_off_atp
    if pool.exchange_rate < math.inf:
        # Protomers of the seed and cleaved ones come back as ADP, which a leap never attaches.
        returned = model.omega_off_adp / on + at_typical.cleaved_leavers * (stop - start)
        cleaved = (first - last) / decay * min(model.omega_c * (stop - start) / 2, 1)
        if returned > _MOST_MISSED_FRONTS * min(model.rho_c, model.rho_r) * cleaved:
            return None
    released_at_tip = at_typical.released_at_tip * (typical / first) ** 2
    return PoolLeap(start, stop, on, at_typical._replace(released_at_tip=released_at_tip), decay)


def _rougher(output: Output) -> float:
    return 1 if output.precise_pools else _ROUGHER


def _longest_step(lifetimes: float, decay: float, omega_c: float, output: Output) -> float:
    """Return it in lifetimes of the pool."""
    factor = _rougher(output)
    if lifetimes >= _EARLY_LIFETIMES:
        return factor * _LATE_STEP
    if not output.precise_tips or not omega_c:
        return factor * _EARLY_STEP
    # A step of h lifetimes has its attachment rate off by h / 2 at either end. The cap averages
    # that over its own lifetime, which leaves it an error of h² ω_c / (12 decay).
    return min(max(math.sqrt(12 * _CAP_ERROR * decay / omega_c), _FINEST_STEP), _EARLY_STEP)


def forecast(model: Model, pool: ClosedPool, output: Output) -> Forecast:
    """Integrate mass action in steps that are short enough for the real pool too."""
    end, leap = float(output.times[-1]), _leap(model, pool, output)
    k_on, k_on_adp = model.k_on + model.k_on_pointed, model.k_on_adp + model.k_on_adp_pointed
    off_atp = model.omega_off_atp + model.omega_off_atp_pointed
    off_adp = model.omega_off_adp + model.omega_off_adp_pointed
    binds = model.k_bind * pool.binder > 0
    fastest = max(k_on, k_on_adp if pool.exchange_rate < math.inf else 0)
    fastest *= max(binds * model.bound_on_factor, 1)
    exchange = pool.exchange_rate if pool.adp_fraction else 0
    factors = {time: factor for time, factor in pool.dilutions if time < end}
    breaks = sorted({*factors, end, *(() if leap is None else (leap.start, leap.stop))})

    fastest_off = max(off_atp, off_adp, model.omega_off_adp_pi + model.omega_off_adp_pi_pointed)
    fastest_off *= max(binds * model.bound_off_factor, 1)
    in_seeds = pool.seed_length if pool.seed_length < math.inf else 0
    stock = pool.total_actin + pool.ends * max(in_seeds, 1)

    jumped = bound = binder_taken = 0.0
    rows, leap_segment = list[tuple[float, ...]](), -1
    now, step, lifetimes, dilution, ends = 0.0, 0.0, 0.0, 1.0, pool.ends
    atp, adp = pool.total_actin * (1 - pool.adp_fraction), pool.total_actin * pool.adp_fraction
    while now < end or not rows or leap_segment == len(rows) - 1:
        if now in factors:
            factor = factors.pop(now)
            dilution, ends, atp, adp = dilution * factor, ends / factor, atp / factor, adp / factor
            step, lifetimes, jumped = 0.0, 0.0, now
        births = model.k_nucleation * atp**model.nucleation_order
        # Ends that are being born use up a pool on the time scale 1 / √(k_on births).
        decay = max(fastest * ends, math.sqrt(fastest * births), 1e-300)
        longest = _longest_step(lifetimes, decay, model.omega_c, output) / decay
        if exchange and now * exchange < 8:
            longest = min(longest, _EARLY_STEP / exchange)
        if dilution > 1 or in_seeds:
            # The ends may then give back most of the actin within one lifetime of the pool.
            returning = stock / (dilution * ends * fastest_off + 1e-300)
            longest = min(
                longest, _rougher(output) * _RETURNED_IN_A_STEP * max(returning, 2 * (now - jumped))
            )
        if binds:  # The ends change their speed while the binder takes them.
            relaxation = model.k_bind * pool.binder / dilution + model.omega_unbind
            longest = min(
                longest, _rougher(output) * _LATE_STEP * max(1 / relaxation, now - jumped)
            )
        # Each step extrapolates from the one before, so it may be only twice as long.
        before, step = step, min(2 * step, longest) if step else _FIRST_STEP * longest
        stop = min(now + step, breaks[min(bisect.bisect_right(breaks, now), len(breaks) - 1)])
        if is_leap := leap is not None and now == leap.start:
            stop, leap_segment = leap.stop, len(rows)  # type: ignore[union-attr]
        step = stop - now
        rows.append((stop, dilution, step / before if before else 0, atp, adp, dilution * births))

        on = k_on * atp + k_on_adp * adp
        staying = max(
            1 - (off_atp * k_on * atp + off_adp * k_on_adp * adp) / max(on * on, 1e-300), 0
        )
        if binds:
            mean, bound = _bound_over(model, pool.binder / dilution, bound, step)
            bound *= ends / (ends + births * step + 1e-300)  # New ends are free.
            staying *= 1 + mean * (model.bound_on_factor - 1) * model.k_on / (k_on + 1e-300)
            binder_taken = max(binder_taken, bound * ends * dilution / pool.binder)
        exchanged = -adp * math.expm1(-exchange * step)
        taken = (ends + births * step / 2) * step * staying
        atp = atp * math.exp(-k_on * taken) + exchanged
        adp = (adp - exchanged) * math.exp(-k_on_adp * taken)
        now, ends, lifetimes = stop, ends + births * step, lifetimes + fastest * ends * step
        step = 0.0 if is_leap else step
        if (
            len(rows) > _MOST_SEGMENTS
            or fastest * ends * (breaks[0] - now) > _LATE_STEP * _MOST_SEGMENTS
        ):
            raise InputError(
                f"times reach {end:g} s, but {ends:.3g} µM of ends use up the pool within "
                f"{1 / decay:.2g} s: shorten the run, and check "
                "the units of ends and k_nucleation"
            )
    return Forecast(*np.array(rows).T, leap, leap_segment, binder_taken > _MOST_BINDER_TAKEN)  # type: ignore[call-arg]


def is_binder_scarce(model: Model, pool: ClosedPool, end: float) -> bool:
    output = Output(np.array([end]), precise_tips=False, precise_pools=False)
    return bool(pool.binder) and forecast(model, pool, output).is_binder_scarce
