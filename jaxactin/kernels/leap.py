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


def spacing(bunches: Bunches, is_first: Array, draw: Array) -> Array:
    """The time from one birth to the next. The first site of a leap starts a bunch."""
    cut = jnp.where(is_first, 0, bunches.cut)
    return jnp.maximum(draw.astype(jnp.float64) - cut, 0) * bunches.mean_wait


def next_protomer(
    rates: Rates,
    bunches: Bunches,
    below: Protomer,
    spacing: Array,
    cleave_draw: Array,
    release_draw: Array,
) -> Protomer:
    birth = below.birth + spacing
    occupant = attach_atp(rates, birth + bunches.delay, below, cleave_draw, release_draw)
    return occupant._replace(birth=birth)
