"""What a program may ask of its way of looping."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random, tip
from jaxactin.kernels.loops.ring import Ring
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import lookup

S = TypeVar("S")
T = TypeVar("T")
Writes = Sequence[tuple[Array, Array]]
"""Pairs of flat uint32 indices and values, all of one shape, that come from one `stage`."""


class Step(NamedTuple):
    """Exact events, over lanes or over (event, lane)."""

    time: Array
    event: Array
    length: Array
    tip: Protomer
    bound: Any = None
    """These three are as before the event. Only a buffer has the last."""


class Walker(NamedTuple):
    ring: Array
    time: Array
    height: Array
    """The tip is at the site below this one."""
    length: Array
    shortest: Array
    """The least length so far."""
    bound: Array | None


Flags = Callable[[Protomer, Array], tuple[Array, ...]]
"""Some booleans for each site of a block, from its clocks and its row."""


class Marks(NamedTuple):
    """A block's `Flags`, each as words over (word, lane), with `width` sites in the low bits."""

    sites: tuple[Array, ...]
    below: tuple[Array, ...]
    width: int

    def only(self, lanes: Array) -> "Marks":
        """Return the marks of the chosen lanes, and none in the others."""
        of_sites, below = (tuple(jnp.where(lanes, word, 0) for word in words) for words in self[:2])
        return Marks(of_sites, below, self.width)


class Log(NamedTuple):
    """A list that counts what it had no room for. Unused places hold zeros."""

    words: tuple[Array, ...]
    counts: Array
    """Per lane. If any is above the room per lane, entries have been lost."""


def rows(count: int, first: Array | int = 0) -> Array:
    return first + jnp.arange(count, dtype=jnp.int32)[:, None]


def rows_at(table: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


def with_rows(table: Array, first: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, part, first, 0, allow_negative_indices=False)


def only_if(needed: Array, act: Callable[[T], T], state: T) -> T:
    """Act in a loop of one turn or none, since a branch would copy the state."""
    return lax.while_loop(
        lambda s: s[0] > 0, lambda s: (s[0] - 1, act(s[1])), (needed.astype(jnp.int32), state)
    )[1]


def sliced(block: T, which: Any) -> T:
    return jax.tree.map(lambda part: part[which], block)


class Pick(NamedTuple):
    """Some items of a block, by row and lane, or with no `lane` all of them."""

    row: Any
    lane: Array | None

    def _take(self, block: T, shift: int, whole: slice) -> T:
        if self.lane is None:
            return jax.tree.map(lambda part: jnp.moveaxis(part[whole], 0, -2), block)
        lane = self.lane

        def take(part: Array) -> Array:
            # A middle axis comes first, so that it unpacks.
            width, lanes = part[0].size, part.shape[-1]
            middle = jnp.arange(0, width, lanes, dtype=jnp.int32).reshape(*part.shape[1:-1], 1, 1)
            return lookup(part.ravel(), (self.row + shift) * width + lane + middle)

        return jax.tree.map(take, block)

    def of(self, block: T) -> T:
        return self._take(block, 0, slice(None))

    def lower(self, block: T) -> T:
        """This and `upper` are for a block with one row more, before the first item."""
        return self._take(block, 0, slice(-1))

    def upper(self, block: T) -> T:
        return self._take(block, 1, slice(1, None))


EVERY = Pick(None, None)


class Loop(ABC):
    steps: int
    """Exact events in a walk. A lane whose segment ends sits out the rest."""
    block: int
    """Sites that are buried together: a multiple of that."""
    headroom: int
    """A ring holds at least its length less this many of the newest sites."""
    leapt: int
    counted: int
    """Sites that bypass the ring together, when they are tallied in a table and in counters."""
    gaps: int

    def __init__(self, ring: Ring) -> None:
        self.ring = ring

    @abstractmethod
    def stage(self, compute: Callable[[], T]) -> T:
        """`compute()`, worked out once and not again for each of its uses."""

    def after(self, earlier: Array, value: Array) -> Array:
        """`value`, not known before `earlier`. Unless a ring's reads are bound to come before its
        writes, XLA copies it."""
        return value

    @abstractmethod
    def when(self, needed: Callable[[], Array], act: Callable[[T], T], state: T) -> T:
        """`act(state)`, which must change nothing unless it is `needed`, and so may be skipped."""

    @abstractmethod
    def until(
        self, done: Callable[[T], Array], act: Callable[[T], T], state: T, most: Array, size: int
    ) -> T:
        """Repeat `act`, which handles `size` sites, events or gaps, until done or about `most` are.

        It may be repeated a few times after that, and must then change no result.
        """

    @abstractmethod
    def unfold(
        self,
        count: Array,
        expected: int,
        step: Callable[[S], S],
        first: S,
        use: Callable[[S, T], T],
        state: T,
    ) -> T:
        """`use` each of `count` successors of `first`, and maybe more, alone or stacked.

        So many are `expected` that there is no use in checking for the end sooner.
        """

    @abstractmethod
    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        """`first` and `count` successors, stacked. `inputs` maps a column of numbers to rows."""

    @abstractmethod
    def mark_block(self, flags: Flags, block: Protomer) -> Marks:
        """Return the marks of the rows after the first."""

    def mark_chain(
        self,
        flags: Flags,
        step: Callable[[Protomer, Any], Protomer],
        first: Protomer,
        inputs: Callable[[Array], Any],
        count: int,
    ) -> tuple[Protomer, Marks]:
        """Return the last row of a `chain`, and its marks."""
        block = self.chain(step, first, inputs, count)
        return sliced(block, -1), self.mark_block(flags, block)

    @abstractmethod
    def walk(
        self,
        end: tip.End,
        floor: Array | None,
        walker: Walker,
        stream: Array,
        note: Callable[[Step], T],
    ) -> tuple[Walker, Array, T]:
        """`steps` exact events, the tips before and after each, and what `note` makes of them.

        The tips are over (event, clock, lane), with the clocks that the ring keeps. `floor` is each
        lane's least length, or None if all seeds are endless.
        """

    def read_site(self, ring: Array, site: Array) -> Protomer:
        index = self.ring.place(site)
        return self.ring.protomer([lookup(ring, index + i) for i in range(self.ring.clocks)])

    @abstractmethod
    def read_block(self, ring: Array, first: Array) -> Protomer:
        """Read the block of sites from `first`, after a row for the site below it.

        `first` is a multiple of the block's size.
        """

    @abstractmethod
    def write_sites(self, ring: Array, first: Array, protomers: Protomer) -> Array: ...

    @abstractmethod
    def add(self, table: Array, writes: Writes) -> Array: ...

    @abstractmethod
    def raise_to(self, table: Array, writes: Writes) -> Array: ...

    @abstractmethod
    def append(self, log: Log, wanted: Array, words: Sequence[Array]) -> Log: ...

    @abstractmethod
    def total(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Return the sum or maximum of a block's rows."""

    @abstractmethod
    def running(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Return the running sum or maximum of the rows of a piece."""

    @abstractmethod
    def by_pieces(self, used: Array, size: int, act: Callable[[Array, int, T], T], state: T) -> T:
        """Call `act(first, count, state)` on pieces that cover the first `used` of `size` rows."""

    @abstractmethod
    def select(
        self,
        effort: Callable[[], Array],
        act: Callable[[Array, Array, Pick, T], T],
        state: T,
        *,
        graded: bool,
    ) -> T:
        """Call `act(wanted, lane, pick, state)` on the (row, lane) items that need any `effort`.

        It may get other items as well, for which `wanted` is false, and in any grouping. If the
        effort is `graded`, items of like effort go together.
        """

    def draw_bits(self, stream: Array, position: Array, count: int) -> list[Array]:
        """`count` arrays of 32 random bits for each position in each lane's stream."""
        n_words = (count + 1) // 2
        first = position.astype(jnp.int64) * n_words
        return [
            half
            for i in range(n_words)
            for half in random.halves(random.splitmix(stream, first + i))
        ][:count]

    def exponentials(self, bits: Sequence[Array]) -> list[Array]:
        return self.stage(lambda: [random.exponential(part) for part in bits])

    def event_draws(self, stream: Array, position: Array) -> tip.Draws:
        *timed, pick = self.draw_bits(stream, position, 4)
        wait, cleave, release = self.exponentials(timed)
        return tip.Draws(wait, cleave, release, random.fine_uniform(pick))
