"""What the kernels are given, and what they hand from one call to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.loops.ring import Ring
from jaxactin.kernels.protomer import Rates
from jaxactin.kernels.slots import SINGLE, Grid
from jaxactin.kernels.tip import Supply


class Shapes(NamedTuple):
    """Everything that a compilation depends on."""

    lanes: int
    ring: int
    """Sites that a lane can hold: a power of two."""
    segments: int
    records: int
    """Both padded."""
    search: int
    adp: bool
    """Whether ADP monomers may attach."""
    edge_kinds: int
    """How many kinds of `tally.edges` are logged: 1 for islands, 2 for lattices."""
    edges: int
    """Room for them, per lane."""
    stride: int
    """Sites, events or gaps between a GPU's checks for the end. So many may be worked in vain."""
    readings: int
    """The same for the records at which `fronts` reads a block of gaps."""

    @property
    def slots(self) -> int:
        return self.records + 1

    @property
    def layout(self) -> Ring:
        """Births tell records apart, and ADP monomers from the seed. Nothing else needs them."""
        return Ring(self.ring, 2 if self.search == SINGLE and not self.adp else 3)


class Inputs(NamedTuple):
    key: Array
    rates: Rates
    grid: Grid
    segments: Supply
    """The run, cut wherever the attachment rates or the method change. Padded."""


class Task(NamedTuple):
    """The work of one call: up to segment `end`, or for about `most` sites, events or gaps."""

    end: Array
    most: Array
    buries: Array
    """Whether exact steps end by burying every site."""
    first: Array
    """The number of the first filament, if the state is to start afresh, or else -1."""
    is_last: Array
    """Whether to read out the results when done."""


class Stack(NamedTuple):
    """Each filament's newest protomers. Sites count from the present end of the seed.

    Sites below `base` are buried: tallied as staying, and free to be overwritten, but for the
    last. With none buried, site -1 is the end of the seed.
    """

    ring: Array
    height: Array
    base: Array
    length: Array
    too_short: Array
    """Shrinkage has reached a buried site, so that the lane's results are void."""


class Cursor(NamedTuple):
    """How far each lane has come."""

    filament: Array
    """The stream from which those of the segments are drawn."""
    segment: Array
    time: Array
    position: Array
    """The walks or sites that have been drawn in this segment."""


def status(done: Array, too_short: Array, time: Array) -> Array:
    """What the host needs after each call, in one transfer."""
    return jnp.stack([done, jnp.any(too_short), jnp.mean(time)])
