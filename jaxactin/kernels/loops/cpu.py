"""Looping on a CPU: one row at a time, in the first-level cache, skipping what is not needed.

A kernel is one native function here, which cannot hold XLA's scatter. Indexed access is therefore
a scalar loop.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels import random, tip
from jaxactin.kernels.loops.base import (
    Flags,
    Log,
    Loop,
    Marks,
    Pick,
    Step,
    Walker,
    Writes,
    only_if,
    rows,
)
from jaxactin.kernels.loops.ring import HEADROOM, Ring
from jaxactin.kernels.loops.scalar import (
    blank_rows,
    counted_loop,
    each,
    get,
    item,
    put,
    row_of,
    set_item,
    set_row,
)
from jaxactin.kernels.protomer import Protomer

S = TypeVar("S")
T = TypeVar("T")

_SCALAR_WRITES_PER_TURN = 12
_SELECTED = 64
_GROUP = 16
"""Sites whose flags, of up to four kinds, are gathered in one word."""


class CpuLoop(Loop):
    steps, block, headroom, leapt, counted, gaps = 16, 16, HEADROOM, 16, 64, 32

    def __init__(self, ring: Ring, zero: Array) -> None:
        super().__init__(ring)
        self._zero = zero  # which the compiler does not know

    def stage(self, compute: Callable[[], T]) -> T:
        # XLA cannot fuse past a branch.
        results = []

        def taken() -> T:
            results.append(compute())
            return results[0]

        def never_taken() -> T:
            return jax.tree.map(lambda result: lax.full(result.shape, 0, result.dtype), results[0])

        return lax.switch(self._zero, [taken, never_taken])

    def after(self, earlier: Array, value: Array) -> Array:
        return value + ((earlier.ravel()[0] > 0).astype(jnp.int32) & self._zero)

    def when(self, needed: Callable[[], Array], act: Callable[[T], T], state: T) -> T:
        return only_if(needed(), act, state)

    def until(
        self, done: Callable[[T], Array], act: Callable[[T], T], state: T, most: Array, size: int
    ) -> T:
        return lax.while_loop(
            lambda loop: (loop[0] < most) & ~done(loop[1]),
            lambda loop: (loop[0] + size, act(loop[1])),
            (np.int64(0), state),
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
        def turn(_: Array, both: tuple[S, T]) -> tuple[S, T]:
            successor = step(both[0])
            return successor, use(successor, both[1])

        return lax.fori_loop(0, count, turn, (first, state))[1]

    def _link(self, step: Callable[[T, Any], T], last: T, inputs: Any, number: Array) -> T:
        row = jax.tree.map(lambda part: part[0], inputs(rows(1, number.astype(jnp.int32))))
        return step(last, row)

    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        def link(i: Array, state: tuple[T, T]) -> tuple[T, T]:
            new = self.stage(lambda: self._link(step, state[0], inputs, i))
            return new, set_row(state[1], new, i + 1)

        return counted_loop(count, link, (first, blank_rows(count + 1, first)))[1]

    def _mark(
        self, flags: Flags, first: Protomer, follow: Callable[..., Protomer], count: int
    ) -> tuple[Protomer, Marks]:
        def add_group(group: Array, state: tuple[Protomer, list[Array]]) -> Any:
            def add(i: Array, state: tuple[Protomer, Array]) -> tuple[Protomer, Array]:
                number, word = group * _GROUP + i, state[1]
                site, bit = follow(state[0], number), np.uint64(1) << i.astype(jnp.uint64)
                for kind, flag in enumerate(flags(site, number.astype(jnp.int32) + 1)):
                    word = jnp.where(flag, word | bit << _GROUP * kind, word)
                return site, word

            last, word = counted_loop(_GROUP, add, (state[0], 0 * state[1][0]))
            shift, mask = group.astype(jnp.uint64) * _GROUP, np.uint64(2**_GROUP - 1)
            return last, [w | (word >> _GROUP * k & mask) << shift for k, w in enumerate(state[1])]

        lowest = self.stage(
            lambda: [flag.astype(jnp.uint64) for flag in flags(first, jnp.int32(0))]
        )
        last, words = counted_loop(
            count // _GROUP, add_group, (first, [0 * word for word in lowest])
        )
        below = (word << 1 | bit for word, bit in zip(words, lowest, strict=True))
        used = np.uint64(2**count - 1)
        return last, Marks(
            tuple(w[None] for w in words), tuple(w[None] & used for w in below), count
        )

    def mark_block(self, flags: Flags, block: Protomer) -> Marks:
        first, count = row_of(block, np.uint32(0)), len(block.birth) - 1
        return self._mark(flags, first, lambda _, i: row_of(block, i + 1), count)[1]

    def mark_chain(
        self,
        flags: Flags,
        step: Callable[[Protomer, Any], Protomer],
        first: Protomer,
        inputs: Callable[[Array], Any],
        count: int,
    ) -> tuple[Protomer, Marks]:
        """No block is made, so that everything stays in the first-level cache."""
        return self._mark(flags, first, lambda last, i: self._link(step, last, inputs, i), count)

    def draw_bits(self, stream: Array, position: Array, count: int) -> list[Array]:
        n_words = (count + 1) // 2
        first = position.astype(jnp.int64) * n_words
        words = self.stage(lambda: [random.splitmix(stream, first + i) for i in range(n_words)])
        # Kept apart from the 64-bit arithmetic, what follows runs on twice as many lanes at once.
        return self.stage(lambda: [half for word in words for half in random.halves(word)][:count])

    def _fetch(self, ring: Array, index: Array, tips: Array, row: Array) -> Array:
        def fetch(lane: Array, tips: Array) -> Array:
            clocks = get(ring, [item(index, lane)], [self.ring.clocks])
            return put(tips, clocks.reshape(1, -1, 1), [row, 0, lane])

        return each(index.size, fetch, tips, 8)

    def _store(self, ring: Array, index: Array, protomers: Protomer, unroll: int) -> Array:
        def store(i: Array, ring: Array) -> Array:
            clocks = [get(clock, [i], [1]) for clock in self.ring.kept(protomers)]
            return put(ring, lax.concatenate(clocks, 0), [item(index, i)])

        return each(index.size, store, ring, unroll)

    def walk(
        self,
        end: tip.End,
        floor: Array | None,
        walker: Walker,
        stream: Array,
        note: Callable[[Step], T],
    ) -> tuple[Walker, Array, T]:
        def step(i: Array, state: tuple[Walker, Array, T]) -> tuple[Walker, Array, T]:
            (ring, before, height, length, shortest, bound), tips, notes = state
            draws, now = self.event_draws(stream, i), end.given(bound)

            def last() -> Protomer:
                return self.ring.protomer(list(item(tips, i)))

            time = self.stage(lambda: now.next_time(before, last(), draws.wait))

            def next_event() -> Array:
                event = now.next_event(time, last(), draws.pick)
                return event if floor is None else tip.above_floor(event, length, floor)

            event = self.stage(next_event)
            changed = self.stage(lambda: now.changed_protomer(event, time, last(), draws))
            noted = self.stage(lambda: note(Step(time, event, length, last(), bound)))
            after = self.stage(lambda: jnp.maximum(height + tip.growth(event), 0))
            # Writing above the tip is harmless, and cheaper than choosing whether to write.
            written = self.ring.place(height - (event == tip.RELEASE).astype(jnp.int32))
            ring = self._store(ring, written, changed, 8)
            row = self.after(jax.tree.leaves(noted)[0], i.astype(jnp.int32) + 1)
            tips = self._fetch(ring, self.ring.place(after - 1), tips, row)
            length = length + tip.growth(event)
            walker = Walker(
                ring,
                time,
                after,
                length,
                jnp.minimum(shortest, length),
                tip.bound_after(event, bound),
            )
            return walker, tips, set_row(notes, noted, i)

        first = self.stage(lambda: self.read_site(walker.ring, walker.height - 1))
        notes = blank_rows(
            self.steps, note(Step(walker.time, walker.height, walker.length, first, walker.bound))
        )
        walker = walker._replace(height=self.after(first.cleave, walker.height))
        tips = blank_rows(self.steps + 1, jnp.stack(self.ring.kept(first)))
        walker, tips, notes = counted_loop(self.steps, step, (walker, tips, notes))
        return walker, tips, notes

    def read_block(self, ring: Array, first: Array) -> Protomer:
        index, below = self.ring.place(first), self.stage(lambda: self.read_site(ring, first - 1))

        # One clock at a time, since more rows a power of two apart would not fit in the cache.
        def read(clock: int, below: Array) -> Array:
            def column(lane: Array, block: Array) -> Array:
                sites = get(ring, [item(index, lane)], [self.block * self.ring.clocks])
                return put(block, sites.reshape(self.block, -1)[:, clock, None], [1, lane])

            return each(first.size, column, blank_rows(self.block + 1, below), 1)

        return self.ring.protomer([read(*pair) for pair in enumerate(self.ring.kept(below))])

    def write_sites(self, ring: Array, first: Array, protomers: Protomer) -> Array:
        index = self.stage(lambda: self.ring.place(rows(len(protomers.birth), first))).ravel()
        return self._store(ring, index, jax.tree.map(jnp.ravel, protomers), 2)

    def _update(self, table: Array, writes: Writes, combine: Callable[..., Array]) -> Array:
        flat = [(i.ravel(), v.ravel()) for i, v in writes]

        def write(i: Array, table: Array) -> Array:
            for indices, values in flat:
                index = item(indices, i)
                table = set_item(table, combine(item(table, index), item(values, i)), index)
            return table

        return each(flat[0][0].size, write, table, _SCALAR_WRITES_PER_TURN // len(flat))

    def add(self, table: Array, writes: Writes) -> Array:
        return self._update(table, writes, lax.add)

    def raise_to(self, table: Array, writes: Writes) -> Array:
        return self._update(table, writes, lax.max)

    def _compact(self, wanted: Array) -> tuple[Array, Any]:
        """Return the flat indices of what is wanted, and their number."""
        flags = wanted.ravel()

        def keep(i: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            return set_item(state[0], i, state[1]), state[1] + item(flags, i).astype(jnp.uint32)

        blank = jnp.zeros(flags.size + _SELECTED, jnp.uint32)
        return each(flags.size, keep, (blank, np.uint32(0)), 4)

    def append(self, log: Log, wanted: Array, words: Sequence[Array]) -> Log:
        """The lanes share their room, and the first count is that of them all."""
        places, count = self._compact(wanted)
        flat = [part.ravel() for part in words]
        first, last = log.counts[0], log.words[0].size - 1

        def write(i: Array, logs: tuple[Array, ...]) -> tuple[Array, ...]:
            place, at = item(places, i), jnp.minimum(first + i, last)
            pairs = zip(logs, flat, strict=True)
            return tuple(set_item(old, item(new, place), at) for old, new in pairs)

        counts = set_item(log.counts, first + count, np.uint32(0))
        return Log(counted_loop(count, write, log.words), counts)

    def total(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        def fold(i: Array, so_far: Array) -> Array:
            return combine(so_far, item(values, i))

        if len(values) == 1:
            return values[0]
        return counted_loop(len(values), fold, jnp.zeros_like(values[0]))

    def running(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        return values  # a piece is one row

    def by_pieces(self, used: Array, size: int, act: Callable[[Array, int, T], T], state: T) -> T:
        return counted_loop(
            used.astype(jnp.uint32), lambda i, s: act(i.astype(jnp.int32), 1, s), state
        )

    def select(
        self,
        effort: Callable[[], Array],
        act: Callable[[Array, Array, Pick, T], T],
        state: T,
        *,
        graded: bool,
    ) -> T:
        def serve(wanted: Array, state: T) -> T:
            (places, count), lanes = self._compact(wanted), wanted.shape[-1]

            def serve_group(number: Array, state: T) -> T:
                def group() -> tuple[Array, ...]:
                    first = number * _SELECTED
                    chosen = get(places, [first], [_SELECTED])[None]
                    real = first + jnp.arange(_SELECTED, dtype=jnp.uint32)[None] < count
                    row, lane = (part.astype(jnp.int32) for part in jnp.divmod(chosen, lanes))
                    return real, row, lane

                real, row, lane = self.stage(group)
                return act(real, lane, Pick(row, lane), state)

            return counted_loop((count + (_SELECTED - 1)) // _SELECTED, serve_group, state)

        if not graded:
            wanted = effort()
            return serve(
                wanted if wanted.dtype == bool else self.stage(lambda: effort() > 0), state
            )
        # By powers of four, so that few wait long for the slowest of their group.
        order = self.stage(lambda: (33 - lax.clz(effort())).astype(jnp.uint32) >> 1)
        most = self.total(lax.max, order).max()
        return counted_loop(most, lambda i, s: serve(self.stage(lambda: order == i + 1), s), state)
