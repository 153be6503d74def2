"""Event-by-event stepping. Only the tip has events: the interior is all clocks."""

import jax.numpy as jnp
from jax import Array, lax

from jaxactin.kernels import random
from jaxactin.kernels.compiler import computed_once, scatter
from jaxactin.kernels.lattice import (
    BLOCK,
    Lattice,
    Rates,
    Segment,
    flat_index,
    read_sites,
    tip_clocks,
)
from jaxactin.kernels.records import Records, Times, bury

STEPS = 32
"""Events between two checks for room, and so the most that a filament grows between them."""

HEADROOM = STEPS + 2 * BLOCK
"""A ring holds at least its length less this many of the newest sites."""

_NOTHING, _ATTACH, _RELEASE, _DETACH_ATP, _DETACH_CLEAVED = range(5)
_Loop = tuple[Lattice, Records, Array, Array]


def _next_event(
    rates: Rates, segment: Segment, time: Array, tip: tuple[Array, Array], wait: Array, pick: Array
) -> tuple[Array, Array]:
    on, off = segment.on, rates.off
    total = on + off + jnp.array([0.0, 1.0, 0.0]) * rates.tip_release
    mean_wait = 1 / jnp.maximum(total, 1e-100)

    # The tip's total rate steps twice, at its two clocks. Inverting the summed hazard crosses both.
    cleaved_at, released_at = jnp.maximum(time, tip[0]), jnp.maximum(time, tip[1])
    wait = wait.astype(jnp.float64)
    after_atp = wait - total[0] * (cleaved_at - time)
    after_adp_pi = after_atp - total[1] * (released_at - cleaved_at)

    def by_state(atp: Array, adp_pi: Array, adp: Array) -> Array:
        return jnp.where(after_atp < 0, atp, jnp.where(after_adp_pi < 0, adp_pi, adp))

    time = by_state(
        time + wait * mean_wait[0],
        cleaved_at + after_atp * mean_wait[1],
        released_at + after_adp_pi * mean_wait[2],
    )
    detach = jnp.where(after_atp < 0, _DETACH_ATP, _DETACH_CLEAVED)
    event = jnp.where(pick < by_state(*((on + off) * mean_wait)), detach, _RELEASE)
    event = jnp.where(pick < by_state(*(on * mean_wait)), _ATTACH, event)
    return time, jnp.where(time <= segment.stop, event, _NOTHING).astype(jnp.int32)


def _step(
    streams: Array, rates: Rates, segment: Segment, step: Array, lattice: Lattice, time: Array
) -> tuple[Lattice, Array]:
    *timed, pick_bits = (word[0] for word in random.draw_words(streams, step, 1, 4))
    wait, cleave_draw, release_draw = computed_once(step, lambda: [*map(random.exponential, timed)])
    pick = (pick_bits.astype(jnp.float64) + 0.5) * 2.0**-32
    cleave, release = computed_once(segment.number, lambda: tip_clocks(lattice))
    time, event = computed_once(
        segment.number, lambda: _next_event(rates, segment, time, (cleave, release), wait, pick)
    )
    releases, detaches = event == _RELEASE, event >= _DETACH_ATP

    def rewritten_site() -> tuple[Array, Array, Array]:
        # Writing above the tip is harmless, and cheaper than choosing whether to write.
        new_cleave = rates.cleavage.clock(time, cleave, cleave_draw)
        new_release = rates.release.clock(new_cleave, release, release_draw)
        return (
            flat_index(lattice.cleave, lattice.height - releases.astype(jnp.int32)),
            jnp.where(releases, cleave, new_cleave),
            jnp.where(releases, jnp.minimum(time, release), new_release),
        )

    index, *clocks = computed_once(segment.number, rewritten_site)
    rings = scatter((lattice.cleave, lattice.release), index, clocks)
    leaves_stack = detaches & (lattice.height > 0)
    height = lattice.height + (event == _ATTACH).astype(jnp.int32) - leaves_stack.astype(jnp.int32)
    lost_cleaved = leaves_stack & (event == _DETACH_CLEAVED)
    return lattice._replace(
        cleave=rings[0],
        release=rings[1],
        height=height,
        seed_lost=lattice.seed_lost + (detaches & ~leaves_stack).astype(jnp.int32),
        cleaved_lost=lattice.cleaved_lost + lost_cleaved.astype(jnp.int32),
        too_short=lattice.too_short | ((height <= lattice.base) & (lattice.base > 0)),
    ), time


def step_through(
    streams: Array,
    rates: Rates,
    segment: Segment,
    times: Times,
    lattice: Lattice,
    records: Records,
) -> tuple[Lattice, Records]:
    """Run every lane to the end of a segment, unless the segment is a leap."""
    length, lanes = lattice.cleave.shape

    def crowded(state: tuple[Lattice, Records]) -> Array:
        return jnp.any(state[0].height - state[0].base >= length - STEPS)

    def make_room(state: tuple[Lattice, Records]) -> tuple[Lattice, Records]:
        lattice, records = state
        sites = lattice.base[None] + jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
        clocks = read_sites(lattice.cleave, sites), read_sites(lattice.release, sites)
        # Lanes that will need room soon go along, so that they do not each cost a pass.
        chosen = lattice.height - lattice.base >= length - STEPS - BLOCK
        return bury(lattice, records, times, segment.first, clocks, chosen)

    def unfinished(state: _Loop) -> Array:
        return ~segment.leaps & jnp.any(state[2] < segment.stop) & ~jnp.any(state[0].too_short)

    def run_steps(state: _Loop) -> _Loop:
        lattice, records, time, number = state
        lattice, records = lax.while_loop(crowded, make_room, (lattice, records))
        lattice, time = lax.fori_loop(
            number * STEPS,
            (number + 1) * STEPS,
            lambda step, state: _step(streams, rates, segment, step, *state),
            (lattice, time),
        )
        return lattice, records, time, number + 1

    start = (lattice, records, jnp.full(lanes, segment.start), jnp.int64(0))
    return lax.while_loop(unfinished, run_steps, start)[:2]
