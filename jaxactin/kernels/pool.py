"""A closed pool of monomers, followed in short segments by the filaments that share it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Pool(NamedTuple):
    total_actin: Array
    ends: Array
    adp_fraction: Array
    exchange_rate: Array
    """Huge, but finite, if exchange is instant."""
    k_on: Array
    k_on_adp: Array


class Uptake(NamedTuple):
    """Monomers that have left the pool, less those that have come back, per filament."""

    all: Array
    adp: Array


def _decays(pool: Pool, duration: Array) -> tuple[Array, Array]:
    """The mean of exp(-exchange_rate t) over `duration`, and that of its integral per duration."""
    folds = jnp.maximum(pool.exchange_rate * duration, 1e-6)
    mean = -jnp.expm1(-folds) / folds
    return mean, (1 - mean) / folds


def free_adp_after(pool: Pool, free_adp: Array, duration: Array, adp_uptake: Array) -> Array:
    remaining = free_adp * jnp.exp(-pool.exchange_rate * duration)
    return remaining - pool.ends * adp_uptake * _decays(pool, duration)[0]


def attachment_rates(
    pool: Pool, length: Array, free_adp: Array, duration: Array, expected: Uptake
) -> tuple[Array, Array]:
    """Of ATP and ADP monomers, averaged over a segment, which makes the error second order."""
    free = jnp.maximum(pool.total_actin - pool.ends * (length + expected.all / 2), 0)
    of_stock, of_uptake = _decays(pool, duration)
    adp = jnp.clip(free_adp * of_stock - pool.ends * expected.adp * of_uptake, 0, free)
    return pool.k_on * (free - adp), pool.k_on_adp * adp
