"""A protomer is three clocks, and its state is a comparison with the time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LONG_AGO = -1.0
"""The clocks of the seed, and the cleavage and release of a monomer that attaches as ADP."""


class Protomer(NamedTuple):
    birth: Array
    cleave: Array
    release: Array


class Reaction(NamedTuple):
    """Cleavage or release. A rate of zero has a huge finite reciprocal, to keep NaN out."""

    mean_wait: Array
    induced_share: Array
    """1 - rho."""
    unaided_wait: Array
    """The mean wait over rho."""

    def clock(self, start: Array, neighbour: Array, draw: Array) -> Array:
        """Return when a protomer reacts, given when it may `start` and when its `neighbour` does.

        `draw` is Exp(1). It is used up at rate rho omega until the neighbour has reacted, and at
        omega from then on.
        """
        draw = draw.astype(jnp.float64)
        unaided = start + draw * self.unaided_wait
        held_back = self.induced_share * jnp.maximum(neighbour - start, 0)
        return jnp.minimum(unaided, start + held_back + draw * self.mean_wait)


class Rates(NamedTuple):
    """Each lane has its own."""

    off: tuple[Array, Array, Array]
    """Detachment rates of an ATP, ADP-Pi and ADP tip."""
    tip_release: Array
    cleavage: Reaction
    release: Reaction


def attach_atp(
    rates: Rates, time: Array, below: Protomer, cleave_draw: Array, release_draw: Array
) -> Protomer:
    """Its rates depend on the older neighbour alone, so both clocks can be drawn at once."""
    cleave = rates.cleavage.clock(time, below.cleave, cleave_draw)
    return Protomer(time, cleave, rates.release.clock(cleave, below.release, release_draw))
