"""The exact steady state, at a cost that stays bounded as rho_c goes to zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxactin as ja
from fitting._statistics.sources import Floats
from jaxactin._internal import net_attachment, on_host

_LONGEST_TIP = 3e6
_SMALLEST_SOLVED_RHO = 1e-5
_POWERS_OF_RHO = np.array([-0.5, -0.5, 0, -0.5, 1])


@jax.jit
def _solve(rho_c: Any, growth: Any, limit: Any) -> Any:
    def values(shift: Any) -> tuple[Any, Any]:
        factors = jnp.exp(shift)
        cap, tip, count, cleaved = ja.theory.steady_means(
            rho_c * factors[0], factors[1], growth, limit
        )
        island = jnp.where(count > 1e-100, cap / jnp.maximum(count, 1e-100), limit)
        return (jnp.stack([cap, tip, count, island, cleaved]),) * 2

    jacobian, means = jax.jacfwd(values, has_aux=True)(jnp.zeros(2))
    return jnp.column_stack([means, jacobian])


def steady_states(
    rho_c: Floats, growth: Floats, limit: int, longest_tip: float = _LONGEST_TIP
) -> tuple[Floats, Floats]:
    """Return cap, tip, count, mean island and p_0, and their slopes by log rho_c and log omega_c.

    There is a row for each value of `growth`, which is J / omega_c. It is NaN where there is no
    steady state, or where the tip would exceed `longest_tip`, to which the cost is proportional.
    """
    is_continued = (rho_c > 0) & (growth > 3)
    solved_rho = np.maximum(rho_c, is_continued * _SMALLEST_SOLVED_RHO / limit**2)
    solved = np.full((growth.size, 5, 3), np.nan)
    with on_host():
        for row in np.flatnonzero((growth > 0) & (growth - 1 <= longest_tip**2 * solved_rho)):
            solved[row] = _solve(solved_rho[row], growth[row], limit)
    means, jacobian, rows = solved[..., 0], solved[..., 1:], rho_c < solved_rho

    # Each mean is a power of rho times a series in its root. The next term is about 1e-5.
    slopes = jacobian[rows] / means[rows, :, None]
    ratio = (rho_c / (solved_rho + 1e-300))[rows, None]
    excess = slopes[..., 0] - _POWERS_OF_RHO
    means[rows] *= ratio**_POWERS_OF_RHO * np.exp(2 * excess * (np.sqrt(ratio) - 1))
    slopes[..., 0] = _POWERS_OF_RHO + excess * np.sqrt(ratio)
    jacobian[rows] = slopes * means[rows, :, None]
    return means, jacobian


def steady_state(model: ja.Model, concentration: float, limit: int) -> Floats:
    """Return the five means of one model."""
    growth = net_attachment(model, concentration) / max(model.omega_c, 1e-300)
    return steady_states(np.array([model.rho_c]), np.array([growth]), limit)[0][0]
