"""What the kernels are given, and what they hand from one call to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxactin.kernels import tally
from jaxactin.kernels.loops.ring import Ring
from jaxactin.kernels.protomer import Rates
from jaxactin.kernels.slots import SINGLE, Grid, lookup
from jaxactin.kernels.tip import Segment


class Shapes(NamedTuple):
    """Everything that a compilation depends on."""

    lanes: int
    ring: int
    """Sites that a lane can hold: a power of two."""
    segments: int
    """Rows in the table of segments, rounded up so that kernels are reused."""
    records: int
    """The number of record times, rounded up likewise."""
    search: int
    clocks: int
    """How many of a protomer's are tallied: `tally.BIRTHS`, `CLEAVAGES` or `RELEASES`."""
    turnover: bool
    """Whether to tally the protomers that attach, are cleaved and leave between two records."""
    adp: bool
    """Whether ADP monomers may attach."""
    alike: bool
    """Whether all lanes are of one variant. Their rates are then scalars, which is faster."""
    floors: bool
    """Whether any seed is finite."""
    slows: bool
    """Whether leaps slow down, as they do in a closed pool."""
    pool_lanes: int
    """So many neighbouring lanes share a pool. With 0, all lanes are independent."""
    edge_kinds: int
    """How many kinds of `tally.edges` are logged: 1 for islands, 2 for lattices."""
    edges: int
    """Room for them, per lane."""
    stride: int
    """Sites, events or gaps between a GPU's checks for the end. So many may be worked in vain."""
    readings: int
    """The same for the records at which `fronts` reads a block of gaps."""
    phases: tuple[int, ...] = ()
    """How many each reaction has, if the phases differ in more than their concentration."""
    buffer: bool = False
    """Whether there is phosphate or a binder, so that the ends follow `kernels.buffer`."""

    @property
    def tallies_buffer(self) -> bool:
        return self.buffer and self.clocks == tally.RELEASES

    @property
    def of_clocks(self) -> "Shapes":
        """What is left to tally from the protomers' clocks. In a buffer that is only cleavage."""
        if not self.tallies_buffer:
            return self
        return self._replace(clocks=tally.CLEAVAGES, edge_kinds=min(self.edge_kinds, 1))

    @property
    def n_observed(self) -> int:
        return tally.N_OBSERVED[self.clocks] + self.tallies_buffer

    @property
    def slots(self) -> int:
        return self.records + 1

    @property
    def layout(self) -> Ring:
        """Births tell records apart, and ADP monomers from the seed. Nothing else needs them."""
        return Ring(self.ring, 2 if self.search == SINGLE and not self.adp else 3)


class Inputs(NamedTuple):
    """What a batch is to simulate. The first four are over lanes, as are rates that differ."""

    stream: Array
    """The random stream from which those of the lane's segments are drawn."""
    birth: Array
    floor: Array
    """The least length that the seed allows."""
    first_row: Array
    """Where the lane's segments begin in the table. Lanes that are alike share theirs."""
    rates: Rates
    grid: Grid
    segments: Segment
    """A table of runs, each cut wherever its attachment rates or its method change."""

    def segment(self, number: Array) -> Segment:
        return jax.tree.map(lambda column: lookup(column, self.first_row + number), self.segments)


class Stint(NamedTuple):
    """The work of one call: up to segment `end`, or for about `most` sites, events or gaps."""

    end: Array
    most: Array
    buries: Array
    """Whether exact steps end by burying every site."""
    begins: Array
    """Whether the state is to start afresh."""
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

    segment: Array
    time: Array
    position: Array
    """The walks or sites that have been drawn in this segment."""
    bound: Any = None
    marked: Any = None
    """In a buffer: whether a binder has the end, and how many records have the end's state."""


def first_cursor(shapes: Shapes, time: Array) -> Cursor:
    zeros = jnp.zeros(shapes.lanes, jnp.int32)
    return Cursor(zeros, time, zeros, *([zeros > 0, zeros] if shapes.buffer else []))


def status(done: Array, too_short: Array, time: Array) -> Array:
    """Gather what the host needs after each call, in one transfer."""
    return jnp.stack([done, jnp.any(too_short), jnp.mean(time)])
