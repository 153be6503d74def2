"""Looping on a GPU, where every launch and every wait for the host costs microseconds.

A block's random numbers are drawn at once, its short recurrence is unrolled into a few fusions, and
its results are scattered together. Nothing branches, and the end is checked for only now and then.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import (
    Flags,
    Log,
    Loop,
    Marks,
    Pick,
    Step,
    Walker,
    Writes,
    rows,
    rows_at,
    sliced,
    with_rows,
)
from jaxactin.kernels.loops.ring import Ring
from jaxactin.kernels.protomer import Protomer
from jaxactin.kernels.slots import lookup

S = TypeVar("S")
T = TypeVar("T")

_PIECE = 16
"""Links whose results all come from one launch, which can have about ninety."""
_EVENTS = 8
"""The same for exact events. Twice as many would take three times as long to compile."""
_OPERATIONS_PER_TURN = 2000
"""Of an unrolled chain. The compiler's time grows as the square of this."""
MOST_STACKED = 16


def _as_table(lines: Sequence[Any]) -> Array:
    """Return the leaves over (line, leaf, ...), all as float64.

    The barrier keeps XLA from recomputing any of them.
    """
    leaves = jax.tree.leaves(lax.optimization_barrier(lines))
    table = jnp.stack([leaf.astype(jnp.float64) for leaf in leaves])
    return table.reshape(len(lines), -1, *table.shape[1:])


def _from_table(like: T, table: Array) -> T:
    """The leaves lie along the second axis."""
    leaves, tree = jax.tree.flatten(like)
    return jax.tree.unflatten(
        tree, [table[:, i].astype(leaf.dtype) for i, leaf in enumerate(leaves)]
    )


def _in_groups(block: T, *sizes: int) -> T:
    return jax.tree.map(lambda part: part.reshape(-1, *sizes, part.shape[-1]), block)


def _joined(writes: Writes) -> tuple[Array, Array]:
    indices, values = zip(*writes, strict=True)
    return jnp.stack(indices), jnp.stack(values)


def _set_where(wanted: Array, flat: Array, index: Array, values: Array) -> Array:
    """Write the wanted values, whose indices must all differ.

    Unless XLA is promised that, it makes each write a compare-and-swap loop. So the others are sent
    past the end, each to a place of its own.
    """
    beyond = flat.size + jnp.arange(index.size, dtype=index.dtype).reshape(index.shape)
    return flat.at[jnp.where(wanted, index, beyond)].set(values, mode="drop", unique_indices=True)


class _Moment(NamedTuple):
    """Between two events."""

    time: Array
    code: Array
    """Eight times the height, plus the event that led there."""
    tip: Protomer
    spare: Array | None
    """How many protomers the end may still lose in this walk, if any lane has a floor."""
    bound: Array | None


@jax.jit
def _decide(end: tip.End, last: _Moment, draws: tip.Draws) -> tuple[Array, Array, Protomer]:
    now = end.given(last.bound)
    time = now.next_time(last.time, last.tip, draws.wait)
    event = now.next_event(time, last.tip, draws.pick)
    if last.spare is not None:
        event = tip.above_floor(event, last.spare, jnp.int32(0))
    return time, event, now.changed_protomer(event, time, last.tip, draws)


@jax.jit
def _where(chosen: Array, one: Protomer, other: Protomer) -> Protomer:
    return Protomer(*(jnp.where(chosen, *pair) for pair in zip(one, other, strict=True)))


def _events(physics: tip.End, top: Protomer, last: _Moment, draws: tip.Draws) -> list[_Moment]:
    """The `top` sites have been read once. What an event has made of one is found by selects."""
    first, moments = last.code >> 3, list[_Moment]()
    for i in range(_EVENTS):
        time, event, changed = _decide(physics, last, sliced(draws, i))
        height, end = jnp.maximum((last.code >> 3) + tip.growth(event), 0), sliced(top, 0)
        for depth in range(1, i + 2):
            end = _where(first - height == depth, sliced(top, depth), end)
        for earlier in moments:
            end = _where(earlier.code >> 3 == height, earlier.tip, end)
        spare = None if last.spare is None else last.spare + tip.growth(event)
        end = _where(event >= tip.RELEASE, changed, end)
        last = _Moment(time, height * 8 + event, end, spare, tip.bound_after(event, last.bound))
        moments.append(last)
    return moments


class GpuLoop(Loop):
    steps, block, headroom, gaps = 128, 256, 544, 1024

    def __init__(self, ring: Ring, stride: int) -> None:
        super().__init__(ring)
        self.stride, self.leapt, self.counted = stride, min(stride, 2048), min(stride, 2048)

    def stage(self, compute: Callable[[], T]) -> T:
        return compute()  # a fusion can have many results here

    def when(self, needed: Callable[[], Array], act: Callable[[T], T], state: T) -> T:
        return act(state)

    def until(
        self, done: Callable[[T], Array], act: Callable[[T], T], state: T, most: Array, size: int
    ) -> T:
        turns = max(self.stride // size, 1)

        def without_waiting(loop: tuple[Any, T]) -> tuple[Any, T]:
            return loop[0] + turns * size, lax.fori_loop(0, turns, lambda _, s: act(s), loop[1])

        return lax.while_loop(
            lambda loop: (loop[0] < most) & ~done(loop[1]), without_waiting, (np.int64(0), state)
        )[1]

    def unfold(
        self,
        count: Array,
        expected: int,
        step: Callable[[S], S],
        first: S,
        use: Callable[[S, T], T],
        state: T,
    ) -> T:
        size, once = min(expected, MOST_STACKED), jax.jit(step)

        def group(number: Array, loop: tuple[Array, S, T]) -> tuple[Array, S, T]:
            (done, last, state), successors = loop, []
            for _ in range(size):
                successors.append(last := lax.optimization_barrier(once(last)))
            return done + size, last, use(jax.tree.map(lambda *p: jnp.stack(p), *successors), state)

        return lax.while_loop(
            lambda loop: loop[0] < count,
            lambda loop: lax.fori_loop(0, expected // size, group, loop),
            (jnp.int32(0), first, state),
        )[2]

    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        """Make two passes: one for the start of each piece, and one for all pieces at once."""
        block, once = lax.optimization_barrier(inputs(rows(count))), jax.jit(step)
        operations = len(once.trace(first, sliced(block, 0)).jaxpr.eqns)
        per_turn = next(
            n
            for n in (128, 64, 32, _PIECE)
            if n == _PIECE or n * operations <= _OPERATIONS_PER_TURN
        )

        def skim(last: T, part: Any) -> tuple[T, Array]:
            starts = []
            for i in range(per_turn):
                starts += [last] if i % _PIECE == 0 else []
                last = once(last, sliced(part, i))
            return last, _as_table(starts)

        last, starts = lax.scan(skim, first, _in_groups(block, per_turn))
        links, pieces = (
            [_from_table(first, starts.reshape(-1, *starts.shape[2:]))],
            _in_groups(block, _PIECE),
        )
        for i in range(_PIECE - 1):
            links.append(once(links[-1], sliced(pieces, (slice(None), i))))
        table = jnp.moveaxis(_as_table(links), 2, 0)
        table = jnp.concatenate([table.reshape(count, *table.shape[2:]), _as_table([last])])
        return _from_table(first, lax.optimization_barrier(table))

    def mark_block(self, flags: Flags, block: Protomer) -> Marks:
        words = [flag.astype(jnp.uint32) for flag in flags(block, rows(len(block.birth)))]
        return Marks(tuple(word[1:] for word in words), tuple(word[:-1] for word in words), 1)

    def _clock_indices(self, sites: Array) -> Array:
        clock = jnp.arange(self.ring.clocks, dtype=jnp.uint32)
        return self.ring.place(sites) + clock[:, None, None]

    def _read(self, ring: Array, sites: Array) -> Protomer:
        clocks = lax.optimization_barrier(lookup(ring, self._clock_indices(sites)))
        return self.ring.protomer(list(clocks))

    def walk(
        self,
        end: tip.End,
        floor: Array | None,
        walker: Walker,
        stream: Array,
        note: Callable[[Step], T],
    ) -> tuple[Walker, Array, T]:
        ring, time, height, length, shortest, bound = walker
        draws = lax.optimization_barrier(self.event_draws(stream, rows(self.steps)))
        # No walk loses more than its steps, and the distance to an endless seed would overflow.
        spare = None if floor is None else length - jnp.maximum(floor, length - self.steps)
        like = _Moment(time, height * 8, self.read_site(ring, height - 1), spare, bound)

        def walk_piece(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # The table has the height too, but to read it from there would take a launch.
            (ring, table, height), first = state, number * _EVENTS
            last = sliced(_from_table(like, rows_at(table, first, 1)), 0)
            drawn = jax.tree.map(lambda part: rows_at(part, first, _EVENTS), draws)
            top = self._read(ring, height - 1 - rows(_EVENTS + 1))
            moments = _events(end, top, last, drawn)
            moments, height = lax.optimization_barrier((moments, moments[-1].code >> 3))
            table = with_rows(table, first + 1, _as_table(moments))
            written = _from_table(like, rows_at(table, first + 1, _EVENTS))
            return self._write_back(ring, written), table, height

        blank = jnp.repeat(_as_table([like]), self.steps + 1, 0)
        ring, table, _ = lax.fori_loop(0, self.steps // _EVENTS, walk_piece, (ring, blank, height))
        after, before = _from_table(like, table[1:]), _from_table(like, table[:-1])
        event, tips = after.code & 7, _from_table(like, table).tip
        lengths = length + lax.cumsum(tip.growth(event))
        shortest = jnp.minimum(shortest, lengths.min(0))
        step = Step(after.time, event, lengths - tip.growth(event), before.tip, before.bound)
        walker = Walker(
            ring,
            after.time[-1],
            after.code[-1] >> 3,
            lengths[-1],
            shortest,
            sliced(after.bound, -1),
        )
        return walker, jnp.stack(self.ring.kept(tips), axis=1), note(step)

    def _write_back(self, ring: Array, moments: _Moment) -> Array:
        """A site holds the tip of the last moment at which the filament ended there."""
        height, number = moments.code >> 3, rows(_EVENTS)
        returns = jnp.zeros(height.shape, bool)
        for i in range(1, _EVENTS):
            returns |= (number < i) & (moments.code[i] >> 3 <= height)
        clocks = jnp.stack(self.ring.kept(moments.tip))
        return _set_where(~returns, ring, self._clock_indices(height - 1), clocks)

    def read_block(self, ring: Array, first: Array) -> Protomer:
        return self._read(ring, rows(self.block + 1, first - 1))

    def write_sites(self, ring: Array, first: Array, protomers: Protomer) -> Array:
        index = self._clock_indices(rows(len(protomers.birth), first))
        clocks = jnp.stack(self.ring.kept(protomers))
        return ring.at[index].set(clocks, mode="promise_in_bounds", unique_indices=True)

    def add(self, table: Array, writes: Writes) -> Array:
        index, values = _joined(writes)
        # Zeros are dropped, which spares the atomic additions that would contend the most.
        return table.at[jnp.where(values == 0, table.size, index)].add(values, mode="drop")

    def raise_to(self, table: Array, writes: Writes) -> Array:
        index, values = _joined(writes)
        return table.at[jnp.where(values == 0, table.size, index)].max(values, mode="drop")

    def append(self, log: Log, wanted: Array, words: Sequence[Array]) -> Log:
        """Each lane has its own share of the room. Its count is scaled as if it had it all."""
        lanes, size = log.counts.size, log.words[0].size
        wanted, words = wanted.reshape(-1, lanes), [part.reshape(-1, lanes) for part in words]
        so_far = lax.cumsum(wanted.astype(jnp.int32))
        place = log.counts + lanes * (so_far - 1) + jnp.arange(lanes)
        pairs = zip(log.words, words, strict=True)
        return Log(
            tuple(_set_where(wanted & (place < size), old, place, new) for old, new in pairs),
            log.counts + lanes * so_far[-1],
        )

    def total(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        return lax.reduce(values, np.zeros((), values.dtype), combine, [0])

    def running(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        return lax.cumsum(values) if combine is lax.add else lax.cummax(values)

    def by_pieces(self, used: Array, size: int, act: Callable[[Array, int, T], T], state: T) -> T:
        return act(jnp.int32(0), size, state)

    def select(
        self,
        effort: Callable[[], Array],
        act: Callable[[Array, Array, Pick, T], T],
        state: T,
        *,
        graded: bool,
    ) -> T:
        wanted = effort() > 0
        lane = jnp.arange(wanted.shape[-1], dtype=jnp.int32)
        return act(wanted, lane, Pick(rows(len(wanted)), None), state)
