"""The kernel in which filaments share a closed pool, and so settle its concentrations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import pool as pools
from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import Loop, Step, only_if
from jaxactin.kernels.pool import Pool, Uptake
from jaxactin.kernels.programs import lattice, steps
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack, Task, status
from jaxactin.kernels.slots import slot_of


class Ledger(NamedTuple):
    """The pool in the present segment."""

    on_atp: Array
    on_adp: Array
    start: Array
    length: Array
    free_adp: Array
    """These three as they were at the segment's start."""
    adp_uptake: Array
    """Since then."""


class Pilot(NamedTuple):
    stack: Stack
    """Nothing is tallied, so sites are simply overwritten. `base` is the lowest that is not."""
    cursor: Cursor
    ledger: Ledger
    on: Array
    """Flat over (segment, ATP or ADP): the attachment rates that each segment ran at."""
    growth: Array
    """Of all the filaments together, in each slot."""


def blank_pilot(shapes: Shapes) -> Pilot:
    stack, cursor, *_ = lattice.blank_batch(shapes)
    ledger = Ledger(*[jnp.zeros(())] * len(Ledger._fields))
    return Pilot(
        stack, cursor, ledger, jnp.zeros(2 * shapes.segments), jnp.zeros(shapes.slots, jnp.int64)
    )


def _begun(loop: Loop, shapes: Shapes, inputs: Inputs, pool: Pool, used: Pilot) -> Pilot:
    blank, adp = blank_pilot(shapes), pool.total_actin * pool.adp_fraction
    duration, on_atp, on_adp = (column[0] for column in inputs.segments)
    expected = Uptake((on_atp + on_adp) * duration, on_adp * duration)
    on_atp, on_adp = pools.attachment_rates(pool, blank.ledger.length, adp, duration, expected)
    return blank._replace(
        stack=lattice.bare_seeds(loop, shapes, used.stack.ring),
        cursor=lattice.first_cursor(shapes, inputs, jnp.int32(0)),
        ledger=blank.ledger._replace(on_atp=on_atp, on_adp=on_adp, free_adp=adp),
    )


def _next_ledger(
    pool: Pool, ledger: Ledger, length: Array, stop: Array, next_stop: Array
) -> Ledger:
    """The next segment is expected to go on as this one did."""
    duration, coming = stop - ledger.start, next_stop - stop
    scale = coming / jnp.maximum(duration, 1e-100)
    expected = Uptake((length - ledger.length) * scale, ledger.adp_uptake * scale)
    free_adp = pools.free_adp_after(pool, ledger.free_adp, duration, ledger.adp_uptake)
    on = pools.attachment_rates(pool, length, free_adp, coming, expected)
    return Ledger(*on, stop, length, free_adp, jnp.zeros(()))


def share_pool(
    loop: Loop, shapes: Shapes, pilot: Pilot, inputs: Inputs, task: Task, pool: Pool
) -> tuple[Pilot, Array]:
    """All lanes finish a segment before the next one's rates are set."""

    def note(step: Step) -> tuple[Array, Array, Array]:
        returns = (step.event == tip.DETACH) & (step.tip.cleave <= step.time)
        return (
            slot_of(inputs.grid, shapes.search, step.time).astype(jnp.uint32),
            tip.growth(step.event).astype(jnp.int64),
            (step.event == tip.ATTACH_ADP).astype(jnp.int32) - returns.astype(jnp.int32),
        )

    def walk(pilot: Pilot) -> Pilot:
        stack, cursor, ledger, on, growth = pilot
        segment = cursor.segment[0]
        active, stop = segment < task.end, inputs.segments.stop[segment]
        on_adp = ledger.on_adp if shapes.adp else jnp.zeros(())
        on = lax.dynamic_update_slice(on, jnp.stack([ledger.on_atp, on_adp]), [2 * segment])
        supply = tip.Supply(jnp.where(active, stop, -1), ledger.on_atp, on_adp)
        base = jnp.maximum(stack.base, stack.height + (loop.steps + 2 - shapes.ring))
        stack, cursor, _, (slots, changes, uptake) = steps.walk_on(
            loop, inputs, supply, stack._replace(base=base), cursor, note
        )
        growth = loop.add(growth, [(slots, changes)])
        if shapes.adp:
            uptake = jnp.sum(loop.total(lax.add, uptake)) / shapes.lanes
            ledger = ledger._replace(adp_uptake=ledger.adp_uptake + uptake)

        moves = active & (jnp.min(cursor.time) > stop)
        length = jnp.sum(stack.length, dtype=jnp.int64) / shapes.lanes
        following = _next_ledger(pool, ledger, length, stop, inputs.segments.stop[segment + 1])
        ledger = jax.tree.map(lambda new, old: jnp.where(moves, new, old), following, ledger)
        return Pilot(stack, lattice.moved_on(cursor, stop, moves), ledger, on, growth)

    def done(pilot: Pilot) -> Array:
        return pilot.cursor.segment[0] == task.end

    pilot = only_if(task.first >= 0, functools.partial(_begun, loop, shapes, inputs, pool), pilot)
    pilot = loop.until(done, walk, pilot, task.most, loop.steps)
    return pilot, status(done(pilot), pilot.stack.too_short, pilot.ledger.start)
