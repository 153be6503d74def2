"""Tallying phosphate and the binder in a buffer. Cleavage is tallied as it is without one.

Each release and each rebinding goes into the count of released phosphate when it is drawn. The
state of the end is marked on the records that lie between one event and the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import buffer, random, tally, tip
from jaxactin.kernels.loops.base import Log, Loop, Pick, Step, Writes, rows
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.programs.table import Tallies, log_span, sum_writes
from jaxactin.kernels.protomer import LONG_AGO, Protomer
from jaxactin.kernels.slots import lookup, slot_of
from jaxactin.kernels.tally import Entry, Span

_BURIED_STREAM = -1
"""A lane's streams from 0 upward are those of its segments."""
_JUST_AFTER = 1 + 2.0**-26
"""A record at the very end of a segment belongs to it, whichever way it has been rounded."""


def _slot(shapes: Shapes, inputs: Inputs, time: Array) -> Array:
    """In a buffer, all lanes have the same record times."""
    return slot_of(inputs.grid._replace(first=inputs.grid.times[0]), shapes.search, time)


def _released(shapes: Shapes, lane: Array, slot: Array, step: Array) -> Writes:
    return sum_writes(shapes, lane, [Entry(tally.RELEASED, slot, step, 0 * step)])


def _log_switch(loop: Loop, inputs: Inputs, log: Log, lane: Array, site: Array, slot: Array) -> Log:
    """For a lattice, note that a site gains or loses its phosphate for all later records."""
    return log_span(loop, log, lane, site, 1, Span(slot, 0 * slot + inputs.grid.size))


class Notes(NamedTuple):
    """What is noted of each event."""

    slot: Array
    released: Array
    """1 for a phosphate that leaves the filament, and -1 for one that binds."""
    until: Array
    shape: Array
    """What the end's state before the event adds to the shape, at the records `until` this."""
    switched_site: Array | None
    switched_slot: Array | None
    """These two are for a lattice."""


def notes_of(shapes: Shapes, inputs: Inputs, stop: Array, step: Step) -> Notes:
    time, event, length, end, bound = step
    is_adp, changes, leaves = buffer.is_adp(end.release), event == tip.RELEASE, event == tip.DETACH
    takes_phosphate = leaves & ~is_adp & (end.cleave <= time)
    released = jnp.where(changes, jnp.where(is_adp, -1, 1), takes_phosphate).astype(jnp.int32)
    slot = _slot(shapes, inputs, buffer.changed_at(time, end))
    until = _slot(shapes, inputs, jnp.where(time > stop, stop * _JUST_AFTER, time))
    shape = (tally.BOUND * bound - tally.ADP_TIP * ~is_adp).astype(jnp.int32)
    if shapes.edge_kinds < 2:
        return Notes(slot, released, until, shape, None, None)
    switches = changes | (leaves & ~is_adp) | (event == tip.ATTACH_ATP)
    site = jnp.where(event == tip.ATTACH_ATP, length, length - 1)
    return Notes(slot, released, until, shape, site, jnp.where(switches, slot, inputs.grid.size))


def tally_walk(
    loop: Loop, shapes: Shapes, inputs: Inputs, table: Tallies, notes: Notes, marked: Array
) -> tuple[Tallies, Array]:
    """So many records have been `marked` with the end's state. Also return how many now are."""
    lane, until = jnp.arange(shapes.lanes, dtype=jnp.int32), jnp.maximum(notes.until, marked)

    def marks() -> Writes:
        steps = jnp.pad(notes.shape, [(0, 1), (0, 0)]) - jnp.pad(notes.shape, [(1, 0), (0, 0)])
        slots = jnp.concatenate([marked[None], until])
        return sum_writes(shapes, lane, [Entry(tally.RELEASED, slots, 0 * steps, steps)])

    sums = loop.add(table.sums, loop.stage(lambda: _released(shapes, lane, *notes[:2])))
    sums = loop.when(
        lambda: jnp.any(until[-1] > marked), lambda sums: loop.add(sums, loop.stage(marks)), sums
    )
    edges = table.edges
    if notes.switched_site is not None and notes.switched_slot is not None:
        edges = _log_switch(loop, inputs, edges, lane, notes.switched_site, notes.switched_slot)
    return table._replace(sums=sums, edges=edges), until[-1]


def tally_buried(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    table: Tallies,
    block: Protomer,
    present: Array,
    length_below: Array,
) -> Tallies:
    """Follow the phosphate of sites that will never leave, up to the last record.

    The arguments are those of `table.tally_stayers`.
    """
    n_records, streams = inputs.grid.size, random.splitmix(inputs.stream, _BURIED_STREAM)

    def is_due(release: Array) -> Array:
        return _slot(shapes, inputs, buffer.next_change(release)) < n_records

    def follow(wanted: Array, lane: Array, pick: Pick, table: Tallies) -> Tallies:
        def of_lanes(values: Array) -> Array:
            return values if shapes.alike else values.at[..., lane].get(mode="promise_in_bounds")

        def chosen() -> tuple[Any, ...]:
            site = lookup(length_below, lane) + pick.row
            release = jnp.where(wanted, pick.upper(block.release), LONG_AGO)
            reactions = jax.tree.map(of_lanes, (inputs.rates.release, inputs.rates.rebinding))
            return site, random.splitmix(lookup(streams, lane), site), release, reactions

        site, stream, first, reactions = loop.stage(chosen)
        rates = inputs.rates._replace(release=reactions[0], rebinding=reactions[1])

        def cycle(state: tuple[Array, Array, Tallies]) -> tuple[Array, Array, Tallies]:
            number, release, table = state
            draws = loop.exponentials(loop.draw_bits(stream, number, 2))
            rebinding, later = loop.stage(lambda: buffer.next_cycle(rates, release, *draws))

            def slots() -> list[Array]:
                lost = jnp.where(buffer.is_adp(release), n_records, _slot(shapes, inputs, release))
                return [lost, _slot(shapes, inputs, rebinding)]

            lost, bound = loop.stage(slots)

            def writes() -> Writes:
                changes = (
                    (slot, jnp.where(slot < n_records, step, 0))
                    for slot, step in ((lost, 1), (bound, -1))
                )
                return [write for change in changes for write in _released(shapes, lane, *change)]

            edges = table.edges
            for slot in (lost, bound) if shapes.edge_kinds == 2 else ():
                edges = _log_switch(loop, inputs, edges, lane, site, slot)
            sums = loop.add(table.sums, loop.stage(writes))
            return number + 1, later, table._replace(sums=sums, edges=edges)

        start = jnp.int32(0), first, table
        return lax.while_loop(lambda state: jnp.any(is_due(state[1])), cycle, start)[2]

    def effort() -> Array:
        return loop.stage(lambda: (rows(loop.block, 1) < present) & is_due(block.release[1:]))

    return loop.select(effort, follow, table, graded=False)
