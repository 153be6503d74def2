"""Cutting a run into segments, each either leapt or stepped exactly."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin import _regimes
from jaxactin._checks import InputError
from jaxactin._model import Model, net_attachment
from jaxactin._protocol import ClosedPool, Protocol

_LEAST_GROWTH_PER_RECORD = 8
_SHORTEST_LEAP = 128
_MOST_POOL_STEPS = 1_000_000


class Stretch(NamedTuple):
    """Lasts from the end of the stretch before it, or from time 0."""

    stop: float
    on_atp: float
    on_adp: float
    """The attachment rates."""
    leaps: bool = False


def _stretch(model: Model, stop: float, concentration: float, adp_fraction: float = 0) -> Stretch:
    adp = concentration * adp_fraction
    return Stretch(stop, model.k_on * (concentration - adp), model.k_on_adp * adp)


def phases(protocol: Protocol, end: float) -> Iterator[tuple[float, float, float]]:
    """Start, stop and concentration of each step that begins before `end`, or of the first."""
    steps = [step for step in protocol.steps if step[0] < end] or [protocol.steps[0]]
    stops = [start for start, _ in steps[1:]] + [end]
    for (start, concentration), stop in zip(steps, stops, strict=True):
        yield start, stop, concentration


def _warmed_up(
    model: Model, concentration: float, start: float, records: NDArray[np.float64], soonest: float
) -> float:
    """When exact steps may end, given that no record is approximated before `soonest`."""
    early = records[records < start + soonest]
    return max(start + _regimes.escape_time(model, concentration), float(early.max(initial=start)))


def lattice_schedule(
    model: Model, protocol: Protocol, times: NDArray[np.float64], *, leap: bool
) -> list[Stretch]:
    stretches = []
    for start, stop, concentration in phases(protocol, times[-1]):
        records = times[slice(*np.searchsorted(times, [start, stop], side="right"))]
        warm, stretch = stop, _stretch(model, stop, concentration, protocol.adp_fraction)
        # A leap has no ADP monomers, whose tips would leave at other rates.
        may_leap = leap and not protocol.adp_fraction and _regimes.can_leap(model, concentration)
        if may_leap and _regimes.can_leap_release(model, concentration):
            soonest = _regimes.earliest_leapt_record(model, concentration)
            warm = _warmed_up(model, concentration, start, records, soonest)
            growth = net_attachment(model, concentration) * (stop - warm)
            # A leapt filament never shrinks, which records only a few protomers apart would show.
            if growth < max(_SHORTEST_LEAP, _LEAST_GROWTH_PER_RECORD * int(np.sum(records > warm))):
                warm = stop
        stretches.append(stretch._replace(stop=warm))
        if warm < stop:
            stretches.append(stretch._replace(leaps=True))
    return stretches


def fronts_schedule(
    model: Model, concentration: float, times: NDArray[np.float64]
) -> list[Stretch]:
    """The exact steps that come before the front sampler takes over."""
    soonest = 1000 / net_attachment(model, concentration)
    warm = min(_warmed_up(model, concentration, 0, times, soonest), times[-1])
    return [_stretch(model, warm, concentration)]


def pool_schedule(model: Model, pool: ClosedPool, end: float) -> list[Stretch]:
    """Steps short enough to follow the pool to about 0.05%, at the rates of time 0."""
    has_adp = pool.exchange_rate < math.inf
    decay = max(model.k_on, model.k_on_adp * has_adp) * pool.ends
    if decay * end > 0.1 * _MOST_POOL_STEPS:
        raise InputError(
            f"times reach {end:g} s, but ends={pool.ends:g} µM use up the pool within "
            f"{1 / decay:.2g} s: shorten the run, and check that ends is in µM"
        )
    lifetime = 1 / decay if decay else math.inf
    exchange = 1 / pool.exchange_rate if pool.adp_fraction and pool.exchange_rate else math.inf

    def longest(now: float) -> float:
        scale = min(lifetime, exchange if now < 8 * exchange else math.inf)
        return (0.04 if now < 6 * lifetime else 0.1) * scale

    stops, step = [0.0], longest(0) / 20
    while stops[-1] < end:
        # Each step extrapolates from the one before, so it may be only twice as long.
        step = min(2 * step, longest(stops[-1]))
        stops.append(min(stops[-1] + step, end))
    first = _stretch(model, 0, pool.total_actin, pool.adp_fraction)
    return [Stretch(stop, first.on_atp, first.on_adp) for stop in stops[1:] or stops]
