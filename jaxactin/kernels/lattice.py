"""The state of a batch: rings of clocks, in which a protomer's state is a comparison with time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

BLOCK = 64
"""Sites that are written, buried and read together: the bits of one word."""

SEED_CLOCK = -1.0


class Reaction(NamedTuple):
    """Cleavage or release. A rate of zero has a huge finite reciprocal, to keep NaN out."""

    mean_wait: Array
    rho: Array
    inverse_rho: Array

    def clock(self, start: Array, neighbour: Array, draw: Array) -> Array:
        """When a protomer that may react from `start` does, given when its neighbour does."""
        hazard = draw.astype(jnp.float64) * self.mean_wait
        induced = hazard + (1 - self.rho) * jnp.maximum(neighbour - start, 0)
        return start + jnp.minimum(hazard * self.inverse_rho, induced)


class Rates(NamedTuple):
    off: Array
    """Detachment rates of an ATP, ADP-Pi and ADP tip."""
    tip_release: Array
    cleavage: Reaction
    release: Reaction


class Segment(NamedTuple):
    """A stretch of time at one attachment rate, holding the records `first` to `end` - 1."""

    number: Array
    start: Array
    stop: Array
    on: Array
    leaps: Array
    first: Array
    end: Array


class Lattice(NamedTuple):
    """Sites `base` to `height` - 1 of each filament, with site i in row i % length.

    Sites count from the present end of the seed. Those below `base` are buried: they have been
    counted toward every record still to come, and their clocks are gone.
    """

    cleave: Array
    release: Array
    height: Array
    base: Array
    buried_cleave: Array
    """The cleavage clock of site `base` - 1."""
    seed_lost: Array
    cleaved_lost: Array
    too_short: Array
    """Shrinkage has reached a buried site, so that the lane's results are void."""


def bare_seeds(length: int, lanes: int) -> Lattice:
    clocks = jnp.full((length, lanes), SEED_CLOCK, jnp.float64)
    zeros = jnp.zeros(lanes, jnp.int32)
    return Lattice(clocks, clocks, zeros, zeros, clocks[0], zeros, zeros, zeros > 0)


def flat_index(ring: Array, site: Array) -> Array:
    """Where each lane's `site` lies in the flattened ring, whose length is a power of two."""
    length, lanes = ring.shape
    return (site & (length - 1)) * lanes + jnp.arange(lanes, dtype=jnp.int32).reshape(
        (1,) * (site.ndim - 1) + (lanes,)
    )


def read_sites(ring: Array, site: Array) -> Array:
    index = flat_index(ring, site)
    return ring.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def tip_clocks(lattice: Lattice) -> tuple[Array, Array]:
    bare, tip = lattice.height == 0, lattice.height - 1
    return (
        jnp.where(bare, SEED_CLOCK, read_sites(lattice.cleave, tip)),
        jnp.where(bare, SEED_CLOCK, read_sites(lattice.release, tip)),
    )
