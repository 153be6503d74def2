"""Tau-leaping: only the protomers that stay are drawn, and none of those that come and go.

An end that attaches at the rate `on`, and loses a share q of those protomers again, grows as if it
had the constant off-rate `on` q. Its length then has the mean (on - off) t and the variance
(on + off) t. Sites that arrive in geometric bunches at Poisson times have both. If a bunch goes on
with the chance p and bunches come at the rate r, the two are r t / (1 - p) and
r t (1 + p) / (1 - p)². So p = off / on, and r = (on - off)² / on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import Protomer, Rates

_MOST_LIFETIMES = 8.0
"""A leap in a pool is shorter than this. The bound keeps sites beyond its end finite."""


class Leap(NamedTuple):
    """One leap of each lane. The rates are those at its start."""

    start: Array
    stop: Array
    deep_until: Array
    """Sites that are born by this time will never be uncovered again."""
    on: Array
    off: Array
    released_at_tip: Array
    """The share of the sites that release their phosphate while they are the tip."""
    slowing: Array
    """In a closed pool, the growth rate falls exponentially at this rate."""


class Bunches(NamedTuple):
    cut: Array
    """-log(1 - p). Cutting this much off an exponential wait makes it 0 with the chance p."""
    mean_wait: Array
    """Between bunches: 1 / r."""
    delay: Array
    """A site's last occupant arrives this long after the tip first counts it, on average."""
    released_at_tip: Array
    """This and `cut` are in float32, like the draws."""


def bunches(leap: Leap) -> Bunches:
    net = leap.on - leap.off
    cut = -jnp.log1p(-leap.off / leap.on).astype(jnp.float32)
    released_at_tip = leap.released_at_tip.astype(jnp.float32)
    return Bunches(cut, leap.on / net**2, leap.off / net**2, released_at_tip)


def _exponential_of(x: Array) -> Array:
    """Return exp(x), within 3e-5 up to x = 5. XLA's own does not vectorize in float64."""
    y = x * (1 / 32)
    result = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24))))
    for _ in range(5):
        result = result * result
    return result


def slowed_bunches(leap: Leap, time_per_site: Array, time: Array) -> Bunches:
    """Return the bunches at a later `time` in a pool. `time_per_site` is that at the start."""
    slowdown = _exponential_of(jnp.minimum(leap.slowing * (time - leap.start), _MOST_LIFETIMES))
    time_per_site = time_per_site * slowdown
    # The cut is log(1 + x), to fourth order. Here x is under 1/8, so that is good to 1e-5.
    x = jnp.minimum(leap.off * time_per_site, 1)
    cut = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4))))
    mean_wait = time_per_site * (1 + x)
    # The growth slows further during the wait itself.
    mean_wait = mean_wait * (1 + leap.slowing * mean_wait)
    released_at_tip = (leap.released_at_tip * slowdown**2).astype(jnp.float32)
    return Bunches(cut.astype(jnp.float32), mean_wait, x * time_per_site, released_at_tip)


def bunch_wait(bunches: Bunches, draw: Array) -> Array:
    """Return the time from one birth to the next, in mean waits."""
    return jnp.maximum(draw - bunches.cut, 0)


def first_birth_from(leap: Leap, bunches: Bunches) -> Array:
    """A leap starts with a new bunch, for which it waits longer than the average site does."""
    return leap.start + bunches.delay


def next_protomer(
    rates: Rates, bunches: Bunches, below: Protomer, wait: Array, *clock_draws: Array
) -> Protomer:
    """The draws are for the cleavage and the release. A clock that has none is None."""
    birth = below.birth + wait.astype(jnp.float64) * bunches.mean_wait
    clocks: list[Any] = [None, None]
    if clock_draws:
        clocks[0] = rates.cleavage.clock(birth + bunches.delay, below.cleave, clock_draws[0])
    if clock_draws[1:]:
        # The first to be cleaved stand for those that release their phosphate as the tip.
        draw = jnp.where(clock_draws[0] < bunches.released_at_tip, 0, clock_draws[1])
        clocks[1] = rates.release.clock(clocks[0], below.release, draw)
    return Protomer(birth, *clocks)
