"""Looping on a GPU, where every launch and every wait for the host costs microseconds.

A block's random numbers are drawn at once, its short recurrence is unrolled into a few fusions, and
its results are scattered together. Nothing branches, and the end is checked for only now and then.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import (
    STEPS,
    Flags,
    Log,
    Loop,
    Marks,
    Pick,
    Step,
    Walker,
    Writes,
    rows,
    sliced,
)
from jaxactin.kernels.loops.ring import Ring
from jaxactin.kernels.protomer import Protomer, Rates
from jaxactin.kernels.slots import lookup

T = TypeVar("T")

_UNROLLED = 128
_REPEATS = 16


def _stack(parts: Sequence[T]) -> T:
    return jax.tree.map(lambda *row: jnp.stack(row), *lax.optimization_barrier(parts))


def _joined(writes: Writes) -> tuple[Array, Array]:
    indices, values = zip(*writes, strict=True)
    return jnp.stack(indices), jnp.stack(values)


class GpuLoop(Loop):
    walks, block, leapt, counted, gaps = 4, 64, 512, 512, 1024

    def __init__(self, ring: Ring, stride: int) -> None:
        super().__init__(ring)
        self.stride = stride

    def stage(self, compute: Callable[[], T]) -> T:
        return compute()  # a fusion can have many results here

    def when(self, needed: Callable[[], Array], act: Callable[[T], T], state: T) -> T:
        return act(state)

    def until(
        self, done: Callable[[T], Array], act: Callable[[T], T], state: T, most: Array, size: int
    ) -> T:
        turns = max(self.stride // size, 1)

        def without_waiting(loop: tuple[Array, T]) -> tuple[Array, T]:
            return loop[0] + turns * size, lax.fori_loop(0, turns, lambda _, s: act(s), loop[1])

        return lax.while_loop(
            lambda loop: (loop[0] < most) & ~done(loop[1]), without_waiting, (np.int64(0), state)
        )[1]

    def repeat(self, count: Array, most: int, act: Callable[[Array, T], T], state: T) -> T:
        if most <= _REPEATS:
            return lax.fori_loop(0, most, lambda i, s: act(i.astype(jnp.int32), s), state)

        def without_waiting(group: Array, state: T) -> T:
            first = group * _REPEATS
            return lax.fori_loop(
                0, _REPEATS, lambda i, s: act(first + i.astype(jnp.int32), s), state
            )

        return lax.fori_loop(0, -(-count // _REPEATS), without_waiting, state)

    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        block, once = lax.optimization_barrier(inputs(rows(count))), jax.jit(step)
        size = min(count, _UNROLLED)

        def unrolled(last: T, part: Any) -> tuple[T, T]:
            links = [last := once(last, sliced(part, i)) for i in range(size)]
            return last, _stack(links)

        if count == size:
            links = unrolled(first, block)[1]
        else:
            parts = jax.tree.map(lambda rows: rows.reshape(-1, size, rows.shape[-1]), block)
            links = lax.scan(unrolled, first, parts)[1]
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b.reshape(count, -1)]), first, links
        )

    def mark_block(self, flags: Flags, block: Protomer) -> Marks:
        words = [flag.astype(jnp.uint32) for flag in flags(block, rows(len(block.birth)))]
        return Marks(tuple(word[1:] for word in words), tuple(word[:-1] for word in words), 1)

    def _clock_indices(self, sites: Array) -> Array:
        clock = jnp.arange(self.ring.clocks, dtype=jnp.uint32)
        return self.ring.index(sites) + clock[:, None, None]

    def _read(self, ring: Array, sites: Array) -> Protomer:
        clocks = lax.optimization_barrier(lookup(ring, self._clock_indices(sites)))
        return self.ring.protomer(list(clocks))

    def walk(
        self,
        rates: Rates,
        hazards: tip.Hazards,
        walker: Walker,
        stream: Array,
        note: Callable[[Step], T],
    ) -> tuple[Walker, Array, T]:
        """The top sites are read once, and shifted by selects as the tip moves."""
        ring, time, height, length, shortest = walker
        draws = lax.optimization_barrier(self.event_draws(stream, rows(STEPS)))
        top = self._read(ring, height - 1 - rows(STEPS + 1))
        window = [sliced(top, depth) for depth in range(STEPS + 1)]

        @jax.jit
        def decide(time: Array, end: Protomer, draws: tip.Draws) -> tuple[Array, Array, Protomer]:
            time = tip.next_time(hazards, time, end, draws.wait)
            event = tip.next_event(rates, hazards, time, end, draws.pick)
            return time, event, tip.changed_protomer(rates, event, time, end, draws)

        @jax.jit
        def shifted(move: Array, above: Protomer, same: Protomer, below: Protomer) -> Protomer:
            def choose(above: Array, same: Array, below: Array) -> Array:
                return jnp.where(move > 0, above, jnp.where(move < 0, below, same))

            return jax.tree.map(choose, above, same, below)

        times, events, lengths, heights, tips = [], [], [length], [height], [window[0]]
        for i in range(STEPS):
            time, event, changed = decide(time, window[0], sliced(draws, i))
            move = jnp.maximum(tip.growth(event), -heights[-1])
            released = shifted((event == tip.RELEASE).astype(jnp.int32), changed, *[window[0]] * 2)
            # Each event leaves one site fewer that the walk can still reach.
            neighbours = zip([changed, *window], [released, *window[1:]], window[1:], strict=False)
            window = [shifted(move, *three) for three in neighbours]
            times.append(time)
            events.append(event)
            lengths.append(lengths[-1] + tip.growth(event))
            heights.append(heights[-1] + move)
            tips.append(window[0])
        heights, *columns = lax.optimization_barrier((heights, times, events, lengths, tips))
        times, events, lengths, tips = map(_stack, columns)
        ring = self._write_back(ring, heights, tips)
        return (
            Walker(ring, time, heights[-1], lengths[-1], jnp.minimum(shortest, lengths.min(0))),
            jnp.stack(self.ring.kept(tips), axis=1),
            note(Step(times, events, lengths[:-1], sliced(tips, slice(-1)))),
        )

    def _write_back(self, ring: Array, heights: list[Array], tips: Protomer) -> Array:
        """A site holds the tip of the last moment at which the filament ended there."""
        lowest, final = heights[-1] + 1, []
        for height in reversed(heights):
            final.append(height < lowest)
            lowest = jnp.minimum(lowest, height)
        index = jnp.where(
            jnp.stack(final[::-1]), self._clock_indices(jnp.stack(heights) - 1), ring.size
        )
        return ring.at[index].set(jnp.stack(self.ring.kept(tips)), mode="drop")

    def read_site(self, ring: Array, site: Array) -> Protomer:
        return sliced(self._read(ring, site[None]), 0)

    def read_block(self, ring: Array, first: Array) -> Protomer:
        return self._read(ring, rows(self.block + 1, first - 1))

    def write_sites(self, ring: Array, first: Array, protomers: Protomer) -> Array:
        index = self._clock_indices(rows(len(protomers.birth), first))
        return ring.at[index].set(jnp.stack(self.ring.kept(protomers)), mode="promise_in_bounds")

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
        before = rows(len(wanted))[None] < rows(len(wanted))[:, None]
        place = log.counts + lanes * jnp.sum(before & wanted[None], axis=1, dtype=jnp.int32)
        index = jnp.where(wanted, jnp.minimum(place + jnp.arange(lanes), size), size)
        pairs = zip(log.words, words, strict=True)
        return Log(
            tuple(old.at[index].set(new, mode="drop") for old, new in pairs),
            log.counts + lanes * jnp.sum(wanted, axis=0),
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
