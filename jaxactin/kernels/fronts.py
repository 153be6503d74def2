"""Jumping from one possible origin of a cleavage front to the next.

A site is a candidate if its spontaneous clock is short enough to matter. A gap is the sites up to
and including the next candidate. Sites are counted in float64, which holds integers up to 2**53.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels import random


class Growth(NamedTuple):
    """Each lane's steady growth from `start`."""

    start: Array
    on: Array
    off: Array
    front_wait: Array
    """Mean time for a front to pass one site."""
    spontaneous_wait: Array
    candidate_hazard: Array
    """A site is a candidate if its spontaneous clock is under this many mean waits."""


class Candidate(NamedTuple):
    length: Array
    """Of the filament, up to and including this site."""
    birth: Array
    cleave: Array


class Variates(NamedTuple):
    size: Array
    growing: Array
    travel: Array
    spontaneous: Array


class Extent(NamedTuple):
    """A gap's sites, and how long it takes them to grow, to be crossed and to cleave unaided."""

    size: Array
    growing: Array
    travel: Array
    spontaneous: Array


class Gap(NamedTuple):
    below: Candidate
    candidate: Candidate
    front_arrives: Array


class Reading(NamedTuple):
    """A gap's interior at one record."""

    born: Array
    cleaved: Array
    starts_island: Array
    ends_island: Array


def variates(growth: Growth, bits: list[Array]) -> Variates:
    chance = -jnp.expm1(-growth.candidate_hazard).astype(jnp.float32)
    return Variates(
        random.exponential(bits[0]),
        random.normal(bits[1]),
        random.normal(bits[2]),
        random.hazard_of(chance * random.uniform(bits[3])),
    )


def gap_size(growth: Growth, draws: Variates) -> Array:
    """Return a geometric number of sites, each of which is a candidate with the same chance."""
    return 1 + jnp.floor(draws.size * (1 / growth.candidate_hazard))


def n_bunches(growth: Growth, size: Array) -> Array:
    """Sites arrive in bunches as large as length's Fano factor, which restores its variance."""
    share = (growth.on - growth.off) / (growth.on + growth.off)
    return jnp.maximum(jnp.floor(size * share + 0.5), 1)


def extent(growth: Growth, size: Array, draws: Variates) -> Extent:
    """Draw a gap's durations. A sum of exponential waits is a gamma variate.

    As in `leap.Bunches`, a site's last occupant arrives off / (on - off)² after the site is first
    counted.
    """
    net, bunches = growth.on - growth.off, n_bunches(growth, size)
    return Extent(
        size,
        random.gamma(bunches, draws.growing) * size / (bunches * net),
        random.gamma(size, draws.travel) * growth.front_wait,
        draws.spontaneous * growth.spontaneous_wait + growth.off / net**2,
    )


def next_candidate(below: Candidate, extent: Extent) -> Candidate:
    """The front from below cleaves the candidate, unless its spontaneous clock is sooner."""
    birth = below.birth + extent.growing
    cleave = jnp.clip(below.cleave + extent.travel, birth, birth + extent.spontaneous)
    return Candidate(below.length + extent.size, birth, cleave)


def share_passed(start: Array, stop: Array, since: Array, time: Array) -> Array:
    """Return the chance that a uniform time in `start` to `stop` is over by `time`.

    It is known not to have been over at `since`.
    """
    known = jnp.maximum(start, since)
    share = jnp.clip((time - known) / jnp.maximum(stop - known, 1e-30), 0, 1)
    return jnp.where(time >= stop, 1, share)


def read(growth: Growth, gap: Gap, time: Array, bunches: Array, passed: Array) -> Reading:
    """`bunches` of the gap have arrived by `time`, and the front has `passed` so many sites."""
    size = gap.candidate.length - gap.below.length
    interior = size - 1
    partly = jnp.minimum(jnp.floor(bunches * size / n_bunches(growth, size) + 0.5), interior)
    born = jnp.where(gap.candidate.birth <= time, size, partly)
    passed = jnp.minimum(passed, born)
    has_front, candidate_cleaved = gap.below.cleave <= time, gap.candidate.cleave <= time
    return Reading(
        born,
        passed,
        has_front & (passed < born) & ((passed < interior) | ~candidate_cleaved),
        candidate_cleaved & ((passed < interior) | ~has_front),
    )
