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


def bunches(rates: Rates, on: Array) -> Bunches:
    off = rates.off[0]
    net = on - off
    return Bunches(-jnp.log1p(-off / on), on / net**2, off / net**2)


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
    occupant = attach_atp(rates, birth + bunches.delay, below, cleave_draw, release_draw)
    return occupant._replace(birth=birth)
