"""Looping on a CPU: one row at a time, in the first-level cache, skipping what is not needed.

A kernel is one native function here, which cannot hold XLA's scatter. Indexed access is therefore
a scalar loop.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin.kernels import random, tip
from jaxactin.kernels.loops.base import CLOCKS, STEPS, Log, Loop, Walk, Writes, ring_index, rows
from jaxactin.kernels.protomer import Protomer, Rates
from jaxactin.kernels.slots import lookup

T = TypeVar("T")

_SCALAR_WRITES_PER_TURN = 12
_SELECTED = 64


def _get(array: Array, start: Sequence[Any], sizes: Sequence[int]) -> Array:
    start = [jnp.asarray(i, jnp.uint32) for i in start]
    return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False)


def _put(array: Array, part: Array, start: Sequence[Any]) -> Array:
    start = [jnp.asarray(i, jnp.uint32) for i in start]
    return lax.dynamic_update_slice(array, part, start, allow_negative_indices=False)


def _item(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _set_item(array: Array, item: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)


def _repeat(count: Array | int, act: Callable[[Array, T], T], state: T) -> T:
    return lax.while_loop(
        lambda loop: loop[0] < count,
        lambda loop: (loop[0] + 1, act(*loop)),
        (np.uint32(0), state),
    )[1]


def _each(count: int, act: Callable[[Array, T], T], state: T, unroll: int) -> T:
    """A scalar loop. Its counter lives in memory, so a turn has to do several things."""
    unroll = math.gcd(count, 1 << (max(unroll, 1).bit_length() - 1))
    once = jax.jit(act)

    def turn(number: Array, state: T) -> T:
        # With a visible bound on the index, LLVM drops the clamp that XLA puts on every access.
        first = jnp.minimum(number, count // unroll - 1) * unroll
        for offset in range(unroll):
            state = once(first + offset, state)
        return state

    return _repeat(count // unroll, turn, state)


def _protomer(clocks: Array) -> Protomer:
    return Protomer(*(clocks[..., i, :] for i in range(CLOCKS)))


def _stacked(first: Array, count: int) -> Array:
    return _set_item(lax.empty((count + 1, *first.shape), first.dtype), first, np.uint32(0))


class CpuLoop(Loop):
    walks, block, leapt, gaps, readings = 1, 16, 16, 32, 1

    def __init__(self, zero: Array) -> None:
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
        # A loop of one turn or none, since a branch would copy the state.
        return _repeat(needed().astype(jnp.uint32), lambda _, state: act(state), state)

    def until(
        self, done: Callable[[T], Array], act: Callable[[T], T], state: T, most: Array, size: int
    ) -> T:
        return lax.while_loop(
            lambda loop: (loop[0] < most) & ~done(loop[1]),
            lambda loop: (loop[0] + size, act(loop[1])),
            (np.int64(0), state),
        )[1]

    def chain(
        self, step: Callable[[T, Any], T], first: T, inputs: Callable[[Array], Any], count: int
    ) -> T:
        def link(i: Array, state: tuple[T, T]) -> tuple[T, T]:
            row = jax.tree.map(lambda part: part[0], inputs(rows(1, i.astype(jnp.int32))))
            new = self.stage(lambda: step(state[0], row))
            return new, jax.tree.map(lambda log, part: _set_item(log, part, i + 1), state[1], new)

        return _repeat(count, link, (first, jax.tree.map(lambda a: _stacked(a, count), first)))[1]

    def draw_bits(self, stream: Array, position: Array, count: int) -> list[Array]:
        n_words = (count + 1) // 2
        first = position.astype(jnp.int64) * n_words
        words = self.stage(lambda: [random.splitmix(stream, first + i) for i in range(n_words)])
        # Kept apart from the 64-bit arithmetic, what follows runs on twice as many lanes at once.
        return self.stage(lambda: [half for word in words for half in random.halves(word)][:count])

    def _fetch(self, ring: Array, index: Array, lane: Array, into: Array, row: Any) -> Array:
        clocks = _get(ring, [_item(index, lane)], [CLOCKS])
        return _put(into, clocks.reshape(1, CLOCKS, 1), [row, 0, lane])

    def _store(self, ring: Array, index: Array, protomers: Protomer, i: Array) -> Array:
        clocks = lax.concatenate([_get(clock, [i], [1]) for clock in protomers], 0)
        return _put(ring, clocks, [_item(index, i)])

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
        lanes = height.size

        def step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            ring, tips, times, events, lengths, before, height, length = state
            draws = self.event_draws(stream, i)

            def end() -> Protomer:
                return _protomer(_item(tips, i))

            time = self.stage(lambda: tip.next_time(hazards, before, end(), draws))
            event = self.stage(lambda: tip.next_event(rates, hazards, time, end(), draws))
            changed = self.stage(lambda: tip.changed_protomer(rates, event, time, end(), draws))
            after, length = jnp.maximum(height + tip.growth(event), 0), length + tip.growth(event)
            # Writing above the tip is harmless, and cheaper than choosing whether to write.
            written = ring_index(ring, height - (event == tip.RELEASE).astype(jnp.int32))
            written, read = self.stage(lambda: (written, ring_index(ring, after - 1)))
            ring = _each(lanes, lambda n, ring: self._store(ring, written, changed, n), ring, 8)
            tips = _each(lanes, lambda n, tips: self._fetch(ring, read, n, tips, i + 1), tips, 8)
            logs = _set_item(times, time, i), _set_item(events, event, i)
            return ring, tips, *logs, _set_item(lengths, length, i + 1), time, after, length

        first = ring_index(ring, height - 1)
        tips = lax.empty((STEPS + 1, CLOCKS, lanes), ring.dtype)
        tips = _each(lanes, lambda n, tips: self._fetch(ring, first, n, tips, 0), tips, 1)
        blank = lax.empty((STEPS, lanes), time.dtype), lax.empty((STEPS, lanes), jnp.int32)
        start = ring, tips, *blank, _stacked(length, STEPS), time, height, length
        ring, tips, times, events, lengths, _, height, _ = _repeat(STEPS, step, start)
        return ring, height, Walk(times, events, lengths, _protomer(tips))

    def read_site(self, ring: Array, site: Array) -> Protomer:
        return Protomer(*(lookup(ring, ring_index(ring, site) + i) for i in range(CLOCKS)))

    def read_block(self, ring: Array, first: Array) -> Protomer:
        own, below = self.stage(lambda: (ring_index(ring, first), ring_index(ring, first - 1)))

        def read(lane: Array, block: Array) -> Array:
            clocks = _get(ring, [_item(own, lane)], [self.block * CLOCKS])
            block = _put(block, clocks.reshape(self.block, CLOCKS, 1), [1, 0, lane])
            return self._fetch(ring, below, lane, block, 0)

        blank = lax.empty((self.block + 1, CLOCKS, first.size), ring.dtype)
        return _protomer(_each(first.size, read, blank, 1))

    def write_sites(self, ring: Array, first: Array, protomers: Protomer) -> Array:
        index = ring_index(ring, rows(len(protomers.birth), first)).ravel()
        flat = jax.tree.map(jnp.ravel, protomers)
        return _each(index.size, lambda i, ring: self._store(ring, index, flat, i), ring, 8)

    def _update(self, table: Array, writes: Writes, combine: Callable[..., Array]) -> Array:
        flat = self.stage(lambda: [(i.astype(jnp.uint32).ravel(), v.ravel()) for i, v in writes])

        def write(i: Array, table: Array) -> Array:
            for indices, values in flat:
                index = _item(indices, i)
                table = _set_item(table, combine(_item(table, index), _item(values, i)), index)
            return table

        return _each(flat[0][0].size, write, table, _SCALAR_WRITES_PER_TURN // len(flat))

    def add(self, table: Array, writes: Writes) -> Array:
        return self._update(table, writes, lax.add)

    def raise_to(self, table: Array, writes: Writes) -> Array:
        return self._update(table, writes, lax.max)

    def _compact(self, wanted: Array) -> tuple[Array, Array]:
        """The flat indices of what is wanted, and their number."""
        flags = wanted.astype(jnp.uint32).ravel()

        def keep(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return _set_item(state[0], i, state[1]), state[1] + _item(flags, i)

        blank = jnp.zeros(flags.size + _SELECTED, jnp.uint32)
        return _each(flags.size, keep, (blank, np.uint32(0)), 16)

    def append(self, log: Log, wanted: Array, words: Sequence[Array]) -> Log:
        """The lanes share their room, and the first count is that of them all."""
        places, count = self._compact(wanted)
        flat = [part.ravel() for part in words]
        first, last = log.counts[0], log.words[0].size - 1

        def write(i: Array, logs: tuple[Array, ...]) -> tuple[Array, ...]:
            place, at = _item(places, i), jnp.minimum(first + i, last)
            pairs = zip(logs, flat, strict=True)
            return tuple(_set_item(old, _item(new, place), at) for old, new in pairs)

        counts = _set_item(log.counts, first + count, np.uint32(0))
        return Log(_repeat(count, write, log.words), counts)

    def total(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        def fold(i: Array, so_far: Array) -> Array:
            return combine(so_far, _item(values, i))

        return _repeat(len(values), fold, jnp.zeros_like(values[0]))

    def running(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        def fold(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            so_far = self.stage(lambda: combine(state[1], _item(state[0], i)))
            return _set_item(state[0], so_far, i), so_far

        return _repeat(len(values), fold, (values, jnp.zeros_like(values[0])))[0]

    def select(
        self, effort: Array, items: Any, act: Callable[[Array, Array, Any, T], T], state: T
    ) -> T:
        """Items of like effort go together, so that few wait for the slowest."""
        lanes, flat = effort.shape[-1], jax.tree.map(jnp.ravel, items)

        def serve(wanted: Array, state: T) -> T:
            places, count = self._compact(wanted)

            def serve_group(number: Array, state: T) -> T:
                chosen = _get(places, [number * _SELECTED], [_SELECTED])[None]
                group = self.stage(lambda: jax.tree.map(lambda part: lookup(part, chosen), flat))
                real = number * _SELECTED + jnp.arange(_SELECTED, dtype=jnp.uint32)[None] < count
                return act(real, (chosen % lanes).astype(jnp.int32), group, state)

            return _repeat((count + (_SELECTED - 1)) // _SELECTED, serve_group, state)

        if effort.dtype == jnp.bool_:
            return serve(effort, state)
        order = self.stage(lambda: (32 - lax.clz(effort)).astype(jnp.uint32))
        return _repeat(order.max(), lambda i, state: serve(order == i + 1, state), state)
