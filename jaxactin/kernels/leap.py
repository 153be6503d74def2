"""Tau-leaping: while the tip stays ATP, only the protomers that stay need to be drawn."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import Protomer, Rates, attach_atp


class Bunches(NamedTuple):
    """Geometric bunches at Poisson times give length its exact mean and variance at any time."""

    cut: Array
    """Cutting this much off an exponential wait makes the bunches."""
    mean_wait: Array
    delay: Array
    """A site's last occupant arrives this long after the tip first counts it, on average."""
    loses_phosphate: Array
    """The share of protomers that are cleaved as the tip, and then release or leave as the tip."""


def bunches(rates: Rates, on: Array) -> Bunches:
    off = rates.off[0]
    net, cleavage, exits = on - off, rates.cleavage, rates.tip_release + rates.off[1]
    # A front that starts at or under the tip may catch up with it, and do so again.
    lead = net - cleavage.induced_share / cleavage.mean_wait
    cleaved_tip = on / (lead**2 * cleavage.inverse_rho * cleavage.mean_wait)
    loses_phosphate = cleaved_tip * exits / (net + exits)
    return Bunches(-jnp.log1p(-off / on), on / net**2, off / net**2, loses_phosphate)


def bunch_wait(bunches: Bunches, is_first: Array, draw: Array) -> Array:
    """From one birth to the next, in mean waits. The first site of a leap starts a bunch."""
    cut = jnp.where(is_first, 0, bunches.cut).astype(draw.dtype)
    return jnp.maximum(draw - cut, 0)


def next_protomer(
    rates: Rates,
    bunches: Bunches,
    below: Protomer,
    wait: Array,
    cleave_draw: Array,
    release_draw: Array,
) -> Protomer:
    birth = below.birth + wait.astype(jnp.float64) * bunches.mean_wait
    # The first to be cleaved stand for those that lose their phosphate at the tip.
    at_once = cleave_draw < bunches.loses_phosphate.astype(cleave_draw.dtype)
    release_draw = jnp.where(at_once, 0, release_draw)
    occupant = attach_atp(rates, birth + bunches.delay, below, cleave_draw, release_draw)
    return occupant._replace(birth=birth)
