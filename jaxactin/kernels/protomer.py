"""A protomer is three clocks, and its state is a comparison with the time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

LONG_AGO = -1.0
"""The clocks of the seed, and the cleavage and release of a monomer that attaches as ADP."""
NEVER = 1e100
MOST_UNROLLED_PHASES = 4


class Protomer(NamedTuple):
    birth: Array
    cleave: Array
    release: Array


class Reaction(NamedTuple):
    """Cleavage or release. A rate of zero has a huge finite reciprocal, to keep NaN out."""

    mean_wait: Array
    induced_share: Array
    """1 - rho."""
    unaided_wait: Array
    """The mean wait over rho."""

    def clock(self, start: Array, neighbour: Array, draw: Array) -> Array:
        """Return when a protomer reacts, given when it may `start` and when its `neighbour` does.

        `draw` is Exp(1). It is used up at rate rho omega until the neighbour has reacted, and at
        omega from then on.
        """
        draw = draw.astype(jnp.float64)
        unaided = start + draw * self.unaided_wait
        held_back = self.induced_share * jnp.maximum(neighbour - start, 0)
        return jnp.minimum(unaided, start + held_back + draw * self.mean_wait)


class PhasedReaction(NamedTuple):
    """A reaction whose rates change. Each array has a first axis over the phases."""

    start: Array
    stop: Array
    rate: Array
    reaction: Reaction

    def clock(self, start: Array, neighbour: Array, draw: Array) -> Array:
        """The draw is in integrated rate. What one phase leaves of it goes on to the next."""

        def pass_phase(number: Any, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            (time, left), reaction = so_far, Reaction(*(part[number] for part in self.reaction))
            begin, stop = jnp.maximum(start, self.start[number]), self.stop[number]
            lasting = jnp.maximum(stop - begin, 0)
            held_back = reaction.induced_share * jnp.clip(neighbour - begin, 0, lasting)
            time = jnp.where(left > 0, reaction.clock(begin, neighbour, left), time)
            return time, left - self.rate[number] * (lasting - held_back)

        first: Any = tuple(jnp.broadcast_arrays(start, draw.astype(jnp.float64)))
        return self.through_phases(pass_phase, first)[0]

    def through_phases(self, pass_phase: Callable[[Any, T], T], so_far: T) -> T:
        if len(self.start) > MOST_UNROLLED_PHASES:
            return lax.fori_loop(0, len(self.start), pass_phase, so_far)
        for number in range(len(self.start)):
            so_far = pass_phase(number, so_far)
        return so_far


class Rates(NamedTuple):
    """Each lane has its own."""

    off: tuple[Array, Array, Array]
    """Detachment rates of an ATP, ADP-Pi and ADP tip."""
    tip_release: Array
    cleavage: Reaction | PhasedReaction
    release: Reaction | PhasedReaction
    rebinding: Any = None
    """Only a buffer has this reaction. It and the release are then phased alike."""


def attach_atp(
    rates: Rates, time: Array, below: Protomer, cleave_draw: Array, release_draw: Array
) -> Protomer:
    """Its rates depend on the older neighbour alone, so both clocks can be drawn at once."""
    cleave = rates.cleavage.clock(time, below.cleave, cleave_draw)
    return Protomer(time, cleave, rates.release.clock(cleave, below.release, release_draw))
