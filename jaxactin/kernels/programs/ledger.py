"""Keeping the books of closed pools, each of which some neighbouring lanes share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels import pool as pools
from jaxactin.kernels import tip
from jaxactin.kernels.loops.base import Loop, Step
from jaxactin.kernels.pool import Pool, Uptake
from jaxactin.kernels.programs.state import Cursor, Inputs, Shapes, Stack
from jaxactin.kernels.slots import lookup

ATP, ADP, POLYMER = LOGGED = range(3)
"""The log has each segment's mean monomers, and the polymer at its start."""


class Sharing(NamedTuple):
    """How lanes share their pools. All but the first and the last two are over lanes."""

    pool: Pool
    k_on: Array
    k_on_adp: Array
    seeds: Array
    """The concentration of seeds that the lane stands for."""
    born_from: Array
    born_until: Array
    """The lane also stands for the filaments that are nucleated between these two times."""
    dilution: Array
    foresight: Array
    """These two are further columns of the table of segments.

    A segment's uptake is expected to be `foresight` times that of the one before.
    """


class Ledger(NamedTuple):
    """The pools in their present segments. The first five are over lanes, the rest over pools."""

    segment: Array
    on_atp: Array
    on_adp: Array
    weight: Array
    """The concentration of ends that the lane stands for."""
    adp_taken: Array
    """From the pool, since the segment began."""
    start: Array
    polymer: Array
    free_adp: Array
    """These three are as they were when the segment began."""
    nucleation: Array
    log: Array
    """Flat over (row of the table of segments, `LOGGED`)."""


def blank_ledger(shapes: Shapes) -> Ledger:
    counts, per_lane = jnp.zeros(shapes.lanes, jnp.int32), jnp.zeros(shapes.lanes)
    per_pool = jnp.zeros(shapes.lanes // shapes.pool_lanes)
    log = jnp.zeros(len(LOGGED) * shapes.segments)
    return Ledger(counts, per_lane, per_lane, per_lane, counts, *[per_pool] * 4, log)  # type: ignore[call-arg]


def opened(shapes: Shapes, sharing: Sharing) -> Ledger:
    """Return the ledger at time 0, which has yet to enter the first segment."""
    blank, free_adp = blank_ledger(shapes), sharing.pool.total_actin * sharing.pool.adp_fraction
    return blank._replace(segment=blank.segment - 1, weight=sharing.seeds, free_adp=free_adp)


def adp_taken(step: Step) -> Array:
    """A protomer that leaves after its cleavage rejoins the pool as an ADP monomer."""
    returns = (step.event == tip.DETACH) & (step.tip.cleave <= step.time)
    return (step.event == tip.ATTACH_ADP).astype(jnp.int32) - returns.astype(jnp.int32)


def caught_up(
    loop: Loop,
    shapes: Shapes,
    inputs: Inputs,
    sharing: Sharing,
    stack: Stack,
    cursor: Cursor,
    ledger: Ledger,
) -> Ledger:
    """Book the last segment and enter the next, in each pool whose lanes have all moved on."""

    def by_pool(values: Array) -> Array:
        return values.reshape(-1, shapes.pool_lanes)

    def by_lane(values: Array) -> Array:
        return jnp.repeat(values, shapes.pool_lanes)

    slowest = loop.stage(lambda: by_pool(cursor.segment).min(axis=1))
    moves = loop.stage(lambda: slowest > by_pool(ledger.segment)[:, 0])

    def enter(ledger: Ledger) -> Ledger:
        row = by_pool(inputs.first_row)[:, 0] + slowest
        start, stop, dilution, foresight = loop.stage(
            lambda: (
                jnp.where(slowest > 0, lookup(inputs.segments.stop, jnp.maximum(row - 1, 0)), 0),
                lookup(inputs.segments.stop, row),
                lookup(sharing.dilution, row),
                lookup(sharing.foresight, row),
            )
        )

        def grown_weights() -> Array:
            until = jnp.minimum(sharing.born_until, by_lane(start))
            overlap = jnp.maximum(until - jnp.maximum(sharing.born_from, by_lane(ledger.start)), 0)
            return ledger.weight + jnp.where(
                by_lane(moves), by_lane(ledger.nucleation) * overlap, 0
            )

        weight = loop.stage(grown_weights)
        polymer, adp_uptake = (
            loop.stage(lambda count=count: by_pool(weight * count).sum(axis=1))  # type: ignore[misc]
            for count in (stack.length, ledger.adp_taken)
        )

        def monomers() -> tuple[Array, Array, Array]:
            pool = sharing.pool
            free_adp = pools.free_adp_after(pool, ledger.free_adp, start - ledger.start, adp_uptake)
            expected = Uptake((polymer - ledger.polymer) * foresight, adp_uptake * foresight)
            atp, adp = pools.mean_monomers(pool, polymer, free_adp, stop - start, expected)
            return free_adp, atp / dilution, adp / dilution * shapes.adp

        free_adp, atp, adp = loop.stage(monomers)

        def log_entries() -> list[tuple[Array, Array]]:
            entries = {ATP: atp, ADP: adp, POLYMER: polymer}
            return [
                ((len(LOGGED) * row + place).astype(jnp.uint32), jnp.where(moves, value, 0))
                for place, value in entries.items()
            ]

        def entered() -> list[Array]:
            of_lanes = (
                by_lane(slowest),
                sharing.k_on * by_lane(atp),
                sharing.k_on_adp * by_lane(adp),
                weight,
                0 * ledger.adp_taken,
            )
            of_pools = start, polymer, free_adp, pools.nucleation_rate(sharing.pool, atp, dilution)
            changes = [by_lane(moves)] * len(of_lanes) + [moves] * len(of_pools)
            updates = zip(changes, (*of_lanes, *of_pools), ledger, strict=False)
            return [jnp.where(*update) for update in updates]

        return Ledger._make([*loop.stage(entered), loop.add(ledger.log, loop.stage(log_entries))])

    return loop.when(lambda: jnp.any(moves), enter, ledger)
