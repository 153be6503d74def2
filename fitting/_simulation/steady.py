"""The exact steady state, at a cost that stays bounded as rho_c goes to zero."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxactin as ja
from fitting._statistics.least_squares import Array
from jaxactin._internal import net_attachment, on_host

_LONGEST_TIP = 3e6
_SMALLEST_SOLVED_RHO = 1e-5
_POWERS_OF_RHO = np.array([-0.5, -0.5, 0, -0.5, 1])


@jax.jit
def _solve(rates: Any, growth: Any, limit: Any) -> tuple[Any, Any]:
    def values(shift: Any) -> tuple[Any, Any]:
        rho_c, omega_c = rates * jnp.exp(shift)
        cap, tip, count, cleaved = ja.theory.steady_means(rho_c, omega_c, growth, limit)
        island = jnp.where(count > 1e-100, cap / jnp.maximum(count, 1e-100), limit)
        return (jnp.stack([cap, tip, count, island, cleaved]),) * 2

    jacobian, means = jax.jacfwd(values, has_aux=True)(jnp.zeros(2))
    return means, jacobian


def steady_state(model: ja.Model, concentration: float, limit: int) -> tuple[Array, Array]:
    """Cap, tip, count, mean island and p_0, and their derivatives by log rho_c and log omega_c.

    NaN where there is no steady state, or none of a plausible size.
    """
    growth, rho = net_attachment(model, concentration), model.rho_c
    if rho > 0 and growth > 3 * model.omega_c:
        rho = max(rho, _SMALLEST_SOLVED_RHO / limit**2)
    if growth <= 0 or growth - model.omega_c > _LONGEST_TIP**2 * model.omega_c * rho:
        return np.full(5, np.nan), np.full((5, 2), np.nan)
    with on_host():
        means, jacobian = map(np.asarray, _solve(np.array([rho, model.omega_c]), growth, limit))
    if rho == model.rho_c:
        return means, jacobian

    # Each mean is a power of rho times a series in its root. The next term is about 1e-5.
    slopes, ratio = jacobian / means[:, None], model.rho_c / rho
    excess = slopes[:, 0] - _POWERS_OF_RHO
    means = means * ratio**_POWERS_OF_RHO * np.exp(2 * excess * (math.sqrt(ratio) - 1))
    slopes[:, 0] = _POWERS_OF_RHO + excess * math.sqrt(ratio)
    return means, slopes * means[:, None]
