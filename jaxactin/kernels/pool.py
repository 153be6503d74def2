"""A closed pool of monomers, followed in short segments by the filament ends that share it.

Every array here is over pools. Amounts are in µM of the sample as it was before any dilution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Pool(NamedTuple):
    total_actin: Array
    adp_fraction: Array
    exchange_rate: Array
    """It is huge, but finite, if exchange is instant."""
    k_nucleation: Array
    nucleation_order: Array


class Uptake(NamedTuple):
    """The monomers that have left the pool, less those that have come back."""

    all: Array
    adp: Array


def _decays(pool: Pool, duration: Array) -> tuple[Array, Array]:
    """Return the means over `duration` of what exchange leaves of a stock and of a steady inflow.

    The stock is 1 at the start, and the inflow adds up to 1 by the end.
    """
    folds = jnp.maximum(pool.exchange_rate * duration, 1e-6)
    of_stock = -jnp.expm1(-folds) / folds
    return of_stock, (1 - of_stock) / folds


def free_adp_after(pool: Pool, free_adp: Array, duration: Array, adp_uptake: Array) -> Array:
    remaining = free_adp * jnp.exp(-pool.exchange_rate * duration)
    return remaining - adp_uptake * _decays(pool, duration)[0]


def mean_monomers(
    pool: Pool, polymer: Array, free_adp: Array, duration: Array, expected: Uptake
) -> tuple[Array, Array]:
    """Return the free ATP and ADP monomers over a segment. Means make the error second order."""
    free = jnp.maximum(pool.total_actin - polymer - expected.all / 2, 0)
    of_stock, of_inflow = _decays(pool, duration)
    adp = jnp.clip(free_adp * of_stock - expected.adp * of_inflow, 0, free)
    return free - adp, adp


def nucleation_rate(pool: Pool, atp: Array, dilution: Array) -> Array:
    """Return the filaments born per second, where ATP monomers have this actual concentration."""
    power = jnp.exp(pool.nucleation_order * jnp.log(jnp.maximum(atp, 1e-300)))
    return dilution * pool.k_nucleation * power
