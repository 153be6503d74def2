"""Turning a table of differences into every observable at every record."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import tally
from jaxactin.kernels.loops.base import Loop, rows_at, with_rows
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import ABOVE_ANY_LOSS, Tallies, n_counts, n_levels

Observables = dict[str, Array]
"""Observables over (record, lane)."""


def split_spans(loop: Loop, shapes: Shapes, inputs: Inputs, table: Tallies) -> Tallies:
    """Halve the spans level by level, until level 1 holds them all, as single records."""
    if n_levels(shapes) == 1:
        return table

    def halve(turn: Array, tops: Array) -> Array:
        level = table.top_level - turn

        def pass_down(first: Array, count: int, tops: Array) -> Array:
            size = count * shapes.lanes
            longer = loop.stage(
                lambda: rows_at(tops, (level * shapes.slots + first) * shapes.lanes, size)
            )
            for offset in (0, 1 << (level - 2)):
                start = ((level - 1) * shapes.slots + first + offset) * shapes.lanes
                tops = with_rows(tops, start, jnp.maximum(rows_at(tops, start, size), longer))
            return tops

        return loop.by_pieces(inputs.grid.size, shapes.records, pass_down, tops)

    return table._replace(tops=lax.fori_loop(0, table.top_level - 1, halve, table.tops))


class Columns:
    """Reads a piece of flat tables, and keeps their running sums from one piece to the next."""

    def __init__(self, loop: Loop, shapes: Shapes, first: Array, count: int, carried: Any) -> None:
        self.loop, self.lanes, self.first, self.count = loop, shapes.lanes, first, count
        self.before, self.after = iter(carried), []  # type: ignore[var-annotated]

    def plain(self, flat: Array, width: int = 1, offset: int = 0) -> Array:
        size = width * self.lanes
        piece = rows_at(flat, (offset + self.first) * size, self.count * size)
        return piece.reshape(self.count, size)

    def running(
        self, combine: Callable[[Array, Array], Array], flat: Array, width: int = 1
    ) -> Array:
        before = next(self.before, jnp.zeros((), flat.dtype))
        so_far = self.loop.stage(
            lambda: combine(self.loop.running(combine, self.plain(flat, width)), before)
        )
        self.after.append(so_far[-1:])
        return so_far


def lattice_observables(shapes: Shapes, table: Tallies, columns: Columns) -> Observables:
    totals = jnp.split(columns.running(lax.add, table.sums, n_counts(shapes)), n_counts(shapes), 1)
    totals += [0 * totals[0]] * (len(tally.COUNTS) - len(totals))
    if shapes.clocks == tally.BIRTHS:
        return {"length": (totals[tally.ATTACHED] - totals[tally.LEFT]).astype(jnp.int32)}
    top = columns.running(lax.max, table.tops)
    if n_levels(shapes) > 1:
        top = jnp.maximum(top, columns.plain(table.tops, offset=shapes.slots))
    observed = tally.observables(
        [total.astype(jnp.int32) for total in totals],
        [((total + 2**31) >> 32).astype(jnp.int32) for total in totals],  # A count may be negative.
        (top - jnp.uint32(ABOVE_ANY_LOSS)).astype(jnp.int32),
    )
    return dict(list(observed.items())[: shapes.n_observed])


def read_out(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    observe: Callable[[Columns], Observables],
    into: Array,
) -> Array:
    """`into` is over (observable, record, lane), with the observables in the order found."""

    def read(first: Array, count: int, state: tuple[Any, Array]) -> tuple[Any, Array]:
        columns, into = Columns(loop, shapes, first, count, state[0]), state[1]
        for i, values in enumerate(observe(columns).values()):
            start = jnp.int32(i), first, jnp.int32(0)
            into = lax.dynamic_update_slice(into, values[None].astype(into.dtype), start)
        return columns.after, into

    carried, _ = jax.eval_shape(lambda: read(jnp.int32(0), 1, ([], into)))
    zeros = [jnp.zeros(part.shape, part.dtype) for part in carried]
    return loop.by_pieces(inputs.grid.size, shapes.records, read, (zeros, into))[1]
