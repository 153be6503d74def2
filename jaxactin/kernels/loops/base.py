"""What a program may ask of its way of looping."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels import random, tip
from jaxactin.kernels.protomer import Protomer, Rates

T = TypeVar("T")
Writes = Sequence[tuple[Array, Array]]
"""Pairs of flat indices and values, all of one shape."""

STEPS = 16
"""Exact events in a walk. A lane whose supply ends sits out the rest, so this shapes histories."""

CLOCKS = len(Protomer._fields)


class Walk(NamedTuple):
    """Consecutive exact events, over (event, lane). `length` and `tip` have a row for the start."""

    time: Array
    event: Array
    length: Array
    tip: Protomer


class Log(NamedTuple):
    """A list that counts what it had no room for. Unused places hold zeros."""

    words: tuple[Array, ...]
    counts: Array
    """Per lane. If any is above the room per lane, entries have been lost."""


def ring_index(ring: Array, site: Array) -> Array:
    """Where each lane's `site` begins in the flat ring, whose length is a power of two."""
    lanes = site.shape[-1]
    length = ring.size // (CLOCKS * lanes)
    index = (jnp.arange(lanes, dtype=jnp.int32) * length + (site & (length - 1))) * CLOCKS
    return index.astype(jnp.uint32)


def rows(count: int, first: Array | int = 0) -> Array:
    return first + jnp.arange(count, dtype=jnp.int32)[:, None]


class Loop(ABC):
    walks: int
    """Between two tallies."""
    block: int
    """Sites that are buried together: at least the events of those walks."""
    leapt: int
    """Sites that are drawn and tallied together when they bypass the ring."""
    gaps: int
    readings: int
    """Records at which a gap is read between two tallies."""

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
    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        """`first` and `count` successors, stacked. `inputs` maps a column of numbers to rows."""

    @abstractmethod
    def walk(
        self,
        rates: Rates,
        hazards: tip.Hazards,
        ring: Array,
        time: Array,
        height: Array,
        length: Array,
        stream: Array,
    ) -> tuple[Array, Array, Walk]:
        """`STEPS` exact events, with the new ring and height. The tip is at site `height` - 1."""

    @abstractmethod
    def read_site(self, ring: Array, site: Array) -> Protomer: ...

    @abstractmethod
    def read_block(self, ring: Array, first: Array) -> Protomer:
        """A block of sites from `first`, a multiple of its size, after a row for the site below."""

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
        """The sum or maximum of a block's rows."""

    @abstractmethod
    def running(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """The running sum or maximum of rows."""

    @abstractmethod
    def select(
        self, effort: Array, items: Any, act: Callable[[Array, Array, Any, T], T], state: T
    ) -> T:
        """Call `act(wanted, lane, items, state)` on the (row, lane) items that need any `effort`.

        It may get other items as well, for which `wanted` is false, and in any grouping.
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
