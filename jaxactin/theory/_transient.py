"""The time course of P_k and Q_k by uniformization, which adds only positive terms."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit
def advance(state: Array, rho: Array, omega: Array, growth: Array, duration: Array) -> Array:
    """Carry the rows (P_k, Q_k), for k from 1, forward by `duration`."""
    size = state.shape[1]
    front = omega * (1 - rho)
    fastest = growth + front + omega * rho * size
    decay = (front + omega * rho * jnp.arange(1.0, size + 1)) / fastest
    jumps = fastest * duration

    def jump(tips: Array, windows: Array) -> tuple[Array, Array]:
        grown = growth / fastest * jnp.pad(tips[:-1], (1, 0), constant_values=1.0)

        def cleaved(values: Array) -> Array:
            return (1 - decay) * values + front / fastest * jnp.pad(values[1:], (0, 1))

        return cleaved(tips) + grown - growth / fastest * tips, cleaved(windows) + grown

    def add_term(n: Array, loop: tuple[Array, ...]) -> tuple[Array, ...]:
        tips, windows, total, weights = loop
        weight = jnp.exp(jax.scipy.special.xlogy(n * 1.0, jumps) - jumps - lax.lgamma(n + 1.0))
        return *jump(tips, windows), total + weight * jnp.stack([tips, windows]), weights + weight

    reach = 9 * jnp.sqrt(jumps) + 30
    first, last = jnp.maximum(jumps - reach, 0).astype(int), (jumps + reach).astype(int)
    rows = lax.fori_loop(0, first, lambda _, rows: jump(*rows), (state[0], state[1]))
    *_, total, weights = lax.fori_loop(first, last, add_term, (*rows, 0 * state, jnp.zeros(())))
    return total / weights
