"""One exact event at the tip: attachment, detachment or release."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import LONG_AGO, Protomer, Rates, attach_atp

NOTHING, SWITCH, DETACH, RELEASE, ATTACH_ATP, ATTACH_ADP = range(6)
"""In a SWITCH, a binder takes the end or lets go of it."""


class Buffer(NamedTuple):
    """What phosphate and a binder do at an end."""

    saturation: Array
    """The phosphate over its K_d, which is the ratio of rebinding to release."""
    binding: Array
    unbinding: Array
    on_factor: Array
    off_factor: Array
    tip_release: Array
    """These three hold while the end is bound."""


class Segment(NamedTuple):
    """A part of a run, by the attachment rates that hold until its `stop`."""

    stop: Array
    on_atp: Array
    on_adp: Array
    off: Any = None
    tip_release: Any = None
    """These two replace those in `Rates`, if the phases differ in more than their concentration."""
    buffer: Any = None


def rates_in(rates: Rates, segment: Segment) -> Rates:
    if segment.off is None:
        return rates
    return rates._replace(off=segment.off, tip_release=segment.tip_release)


class Draws(NamedTuple):
    """Three Exp(1) variates, and a uniform one that picks the event."""

    wait: Array
    cleave: Array
    release: Array
    pick: Array


class Hazards(NamedTuple):
    """The rate of all events together at an ATP, ADP-Pi and ADP tip, and its reciprocal."""

    segment: Segment
    total: tuple[Array, ...]
    mean_wait: tuple[Array, ...]


def hazards(rates: Rates, segment: Segment) -> Hazards:
    """Add up the rates of attachment, detachment and tip release, for each state of the tip."""
    on = segment.on_atp + segment.on_adp
    off_atp, off_adp_pi, off_adp = rates.off
    total = on + off_atp, on + (off_adp_pi + rates.tip_release), on + off_adp
    return Hazards(segment, total, tuple(1 / jnp.maximum(rate, 1e-100) for rate in total))


def next_time(hazards: Hazards, time: Array, tip: Protomer, draw: Array) -> Array:
    """Return the time of the next event at the tip, from one Exp(1) draw.

    The event comes when the total rate, summed over time, reaches the draw. That rate changes
    twice, as the tip is cleaved and as it releases, so the draw is used up across as many of those
    as it takes.
    """
    total, mean_wait = hazards.total, hazards.mean_wait
    cleaved_at, released_at = jnp.maximum(time, tip.cleave), jnp.maximum(time, tip.release)
    wait = draw.astype(jnp.float64)
    after_atp = wait - total[0] * (cleaved_at - time)
    after_adp_pi = after_atp - total[1] * (released_at - cleaved_at)
    if_cleaved = jnp.where(
        after_adp_pi < 0,
        cleaved_at + after_atp * mean_wait[1],
        released_at + after_adp_pi * mean_wait[2],
    )
    return jnp.where(after_atp < 0, time + wait * mean_wait[0], if_cleaved)


def next_event(rates: Rates, hazards: Hazards, time: Array, tip: Protomer, draw: Array) -> Array:
    """Return what happens at `time`. Nothing does once the segment is over."""

    def by_state(atp: Array, adp_pi: Array, adp: Array) -> Array:
        return jnp.where(time < tip.cleave, atp, jnp.where(time < tip.release, adp_pi, adp))

    stop, on_atp, on_adp = hazards.segment[:3]
    pick = draw.astype(jnp.float64) * by_state(*hazards.total)
    event = jnp.where(pick < on_atp + on_adp + by_state(*rates.off), DETACH, RELEASE)
    event = jnp.where(pick < on_atp + on_adp, ATTACH_ADP, event)
    event = jnp.where(pick < on_atp, ATTACH_ATP, event)
    return jnp.where(time <= stop, event, NOTHING).astype(jnp.int32)


def above_floor(event: Array, length: Array, floor: Array) -> Array:
    """Call off a detachment from an end that has shrunk to its `floor`, the end of a finite seed.

    The tip there is ADP and has no other reaction, so letting the time pass is exact.
    """
    return jnp.where((event == DETACH) & (length <= floor), NOTHING, event)


def changed_protomer(
    rates: Rates, event: Array, time: Array, tip: Protomer, draws: Draws
) -> Protomer:
    """Return the protomer that attaches, or the tip after its release.

    Other events have no use for it.
    """
    new = attach_atp(rates, time, tip, draws.cleave, draws.release)

    def by_event(release: Array, adp: Array | float, atp: Array) -> Array:
        return jnp.where(event == RELEASE, release, jnp.where(event == ATTACH_ADP, adp, atp))

    return Protomer(
        by_event(tip.birth, time, time),
        by_event(tip.cleave, LONG_AGO, new.cleave),
        by_event(time, LONG_AGO, new.release),
    )


class End(Protocol):
    """The physics that a walk of exact events follows."""

    def given(self, bound: Array | None) -> "End": ...

    def next_time(self, time: Array, tip: Protomer, draw: Array) -> Array: ...

    def next_event(self, time: Array, tip: Protomer, draw: Array) -> Array: ...

    def changed_protomer(
        self, event: Array, time: Array, tip: Protomer, draws: Draws
    ) -> Protomer: ...


class FreeEnd(NamedTuple):
    """The `End` of the functions above, which nothing binds."""

    rates: Rates
    hazards: Hazards

    def given(self, bound: Array | None) -> "FreeEnd":
        return self

    def next_time(self, time: Array, tip: Protomer, draw: Array) -> Array:
        return next_time(self.hazards, time, tip, draw)

    def next_event(self, time: Array, tip: Protomer, draw: Array) -> Array:
        return next_event(self.rates, self.hazards, time, tip, draw)

    def changed_protomer(self, event: Array, time: Array, tip: Protomer, draws: Draws) -> Protomer:
        return changed_protomer(self.rates, event, time, tip, draws)


def bound_after(event: Array, bound: Array | None) -> Array | None:
    return None if bound is None else bound ^ (event == SWITCH)


def departure(
    rates: Rates,
    hazards: Hazards,
    time: Array,
    tip: Protomer,
    wait: Array,
    second_wait: Array,
    pick: Array,
) -> tuple[Array, Array]:
    """Return when a tip leaves if nothing attaches, and when it releases its phosphate."""
    first = next_time(hazards, time, tip, wait)
    releases = next_event(rates, hazards, first, tip, pick) == RELEASE
    as_adp = jnp.where(releases, second_wait * hazards.mean_wait[2], 0)
    return first + as_adp, jnp.where(releases, first, tip.release)


def growth(event: Array) -> Array:
    """Return the change in length."""
    return (event >= ATTACH_ATP).astype(jnp.int32) - (event == DETACH).astype(jnp.int32)
