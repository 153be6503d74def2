"""What a protomer adds to the records, as differences that a running sum turns into counts.

A protomer is tallied once, when its fate is known: it leaves, or lies too deep to. Its clocks
arrive here as slots, so nothing depends on the number of records.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import Protomer

ATTACHED, LEFT, CLEAVED, RELEASED, ATTACHED_ADP = COUNTS = range(5)
"""Each count has a second one beside it. For LEFT that is those which left as ATP. The others
together hold the shape: twice the number of islands, plus one if the tip is ADP."""

BIRTHS, CLEAVAGES, RELEASES = 1, 2, 3
"""How many of a protomer's clocks the observables depend on. No other is tallied."""

BOUND, ISLAND, ADP_TIP = 2**30, 2, 1
"""What a binder, an island and an ADP tip each add to the shape."""


class Entry(NamedTuple):
    """Adds to a count, and to the one beside it, at every record from `slot` on."""

    counter: int
    slot: Array
    step: Array
    beside: Array


class Span(NamedTuple):
    """The records from `start` to `stop` - 1."""

    start: Array
    stop: Array


class Life(NamedTuple):
    """All in slots, none before `birth` and none after `leave`."""

    birth: Array
    cleave: Array
    release: Array
    below_cleave: Array
    below_release: Array
    leave: Array


def life(protomer: Protomer, below: Protomer, leave: Array) -> Life:
    birth = jnp.minimum(protomer.birth, leave)
    clocks = protomer.cleave, protomer.release, below.cleave, below.release
    cleave, release, below_cleave, below_release = (
        jnp.minimum(jnp.maximum(c, birth), leave) for c in clocks
    )
    return Life(birth, cleave, release, below_cleave, below_release, leave)


def _ones(condition: Array) -> Array:
    return condition.astype(jnp.int32)


def entries(life: Life, came_as_atp: Array, is_cleaved: Array) -> list[Entry]:
    """Phosphate counts as released when its protomer leaves, if not before."""
    none = jnp.zeros(life.birth.shape, jnp.int32)
    # An island starts at an ATP protomer on a cleaved one.
    island = ISLAND * _ones(life.below_cleave < life.cleave)
    cleaves = _ones(came_as_atp & is_cleaved)
    return [
        Entry(ATTACHED, life.birth, _ones(came_as_atp), none),
        Entry(CLEAVED, life.cleave, cleaves, -island),
        Entry(RELEASED, life.release, cleaves, none + ADP_TIP),
        Entry(CLEAVED, life.below_cleave, none, island),
        # Each protomer hides the state of the one below, so the sum leaves that of the tip.
        Entry(RELEASED, life.below_release, none, none - ADP_TIP),
    ]


def needed(listed: list[Entry], clocks: int) -> list[Entry]:
    """Return the entries that the observables need, if those depend on so many clocks."""
    if clocks == BIRTHS:  # Any monomer then counts as attached.
        kept = (entry for entry in listed if entry.counter not in (CLEAVED, RELEASED))
        return [
            e._replace(counter=LEFT if e.counter == LEFT else ATTACHED, beside=0 * e.step)
            for e in kept
        ]
    return [entry for entry in listed if entry.counter != RELEASED or clocks == RELEASES]


def stayer_entries(life: Life, came_as_atp: Array | None) -> list[Entry]:
    """`came_as_atp` is None where no ADP monomers attach."""
    always = jnp.ones(life.birth.shape, bool)
    if came_as_atp is None:
        return entries(life, always, always)
    return [*entries(life, came_as_atp, always), adp_entry(life, ~came_as_atp)]


def leaver_entries(
    life: Life, leaver: Protomer, time: Array, leaves: Array, with_adp: bool
) -> list[Entry]:
    """Return the entries of protomers that detach at `time`, wherever one `leaves`."""
    is_cleaved = leaver.cleave <= time
    listed = entries(life, leaves & (leaver.cleave >= 0), is_cleaved)
    listed.append(Entry(LEFT, life.leave, _ones(leaves), _ones(leaves & ~is_cleaved)))
    if with_adp:  # a protomer of the seed never attached
        listed.append(adp_entry(life, leaves & (leaver.cleave < 0) & (leaver.birth >= 0)))
    return listed


def adp_entry(life: Life, came_as_adp: Array) -> Entry:
    return Entry(
        ATTACHED_ADP, life.birth, _ones(came_as_adp), jnp.zeros(life.birth.shape, jnp.int32)
    )


def cleaved_span(life: Life) -> Span:
    """The tip's run of ATP ends at the highest protomer whose span holds the record."""
    return Span(life.cleave, life.leave)


def edges(life: Life) -> list[Span]:
    """Return when the protomer differs from the one below in being cleaved, and in release."""
    pairs = (life.cleave, life.below_cleave), (life.release, life.below_release)
    return [Span(jnp.minimum(*pair), jnp.maximum(*pair)) for pair in pairs]


OBSERVED = (
    "length",
    "cap_length",
    "tip_length",
    "n_islands",
    "n_cleaved",
    "n_adp_pi",
    "n_released",
    "tip_state",
    "bound",
)
N_OBSERVED = {BIRTHS: 1, CLEAVAGES: 5, RELEASES: 8}
"""So many of them follow from each number of clocks. A buffer adds the last to them all."""


def observables(counts: list[Array], beside: list[Array], top: Array) -> dict[str, Array]:
    """Return them from the running sums, and the length up to the highest cleaved protomer."""
    length = counts[ATTACHED] + counts[ATTACHED_ADP] - counts[LEFT]
    shape = ADP_TIP + beside[ATTACHED] + beside[CLEAVED] + beside[RELEASED]  # the seed is ADP
    return {
        "length": length,
        "cap_length": counts[ATTACHED] - counts[CLEAVED] - beside[LEFT],
        "tip_length": length - top,
        "n_islands": (shape & (BOUND - 1)) >> 1,
        "n_cleaved": counts[CLEAVED],
        "n_adp_pi": counts[CLEAVED] - counts[RELEASED],
        "n_released": counts[RELEASED],
        "tip_state": _ones(top == length) + (shape & ADP_TIP),
        "bound": _ones(shape >= BOUND),
    }
