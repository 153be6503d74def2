"""The steady state, by one backward recurrence over island size k.

P_k is the chance that the top k protomers are ATP and Q_k the mean number of all-ATP windows of k.
Everything is carried relative to P_(k-1), and differences have recurrences of their own, so that
nothing underflows and no digits cancel at small rho_c.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxactin._arguments.checks import ROUNDING_IN_FLOAT32
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._machine.devices import host
from jaxactin.kernels.loops.compiler import as_one_function, kernel_settings

_E_FOLDS = 45.0
MOST_TERMS = 2e8


class SteadyMeans(NamedTuple):
    """Means over filaments, of what lies at or above the detection limit."""

    cap_length: Array
    tip_length: Array
    n_islands: Array
    cleaved_tip: Array
    """The chance p_0 that the tip is cleaved, whatever the detection limit."""


class _Level(NamedTuple):
    kept: Array
    """P_k / P_(k-1)."""
    lost: Array
    """1 - kept."""
    windows: Array
    """Q_k."""
    at_least: Array
    """Islands of k or more."""
    exactly: Array
    tips: Array
    """The sum of P_j over j >= k."""


def _level(rho: Array, growth: Array, k: Array, above: _Level) -> _Level:
    """Take the recurrence one step down. Rates are in units of omega_c."""
    front, inside = 1 - rho, rho * k
    leaving = front * above.lost + inside
    dwell = 1 / (growth + leaving)
    kept, lost = growth * dwell, leaving * dwell
    lifetime = 1 / (front + inside)
    windows, at_least = kept * above.windows, kept * above.at_least
    tip_change = growth * (lost - kept * above.lost)
    return _Level(
        kept,
        lost,
        (growth + front * windows) * lifetime,
        (growth * lost + front * at_least + rho * windows) * lifetime,
        (tip_change + front * kept * above.exactly + 2 * rho * at_least) * lifetime,
        kept * (1 + above.tips),
    )


def _beyond_the_largest() -> _Level:
    zero = jnp.zeros((), jnp.float64)
    return _Level(zero, zero + 1, zero, zero, zero, zero)


@jax.jit
def terms_needed(rho: Array, growth: Array) -> Array:
    """Return the k at which P_k falls below exp(-45), from the recurrence's local fixed point."""
    k = 1.05 ** jnp.arange(600.0)
    total = growth + 1 - rho + rho * k
    root = jnp.sqrt(jnp.maximum(total**2 - 4 * growth * (1 - rho), 0))
    decay = jnp.log((total + root) / (2 * growth)) * 0.05 * k
    return jnp.min(jnp.where(jnp.cumsum(decay) >= _E_FOLDS, jnp.ceil(1.05 * k) + 20, jnp.inf))


def _recur(parameters: Array, top: Array, limit: Array) -> Array:
    rho, growth = parameters

    def descend(i: Array, state: tuple[_Level, list[Array]]) -> tuple[_Level, list[Array]]:
        k = top - i
        level = _level(rho, growth, k, state[0])
        from_here = (
            level.windows + (limit - 1) * level.at_least,
            level.tips + (limit - 1) * level.kept,
            level.at_least,
        )
        pairs = zip(state[1], from_here, strict=True)
        return level, [jnp.where(k < limit, seen * level.kept, new) for seen, new in pairs]

    start = _beyond_the_largest()
    first, seen = lax.fori_loop(0, top, descend, (start, [start.kept] * 3))
    return jnp.stack([*seen, first.lost])


@jax.jit
def _means_and_jacobian(parameters: Array, limit: Array) -> tuple[Array, Array]:
    rho, growth = parameters
    needed = terms_needed(rho, growth)
    solvable = (needed <= MOST_TERMS) & (rho >= 0) & (rho <= 1 + ROUNDING_IN_FLOAT32) & (growth > 0)
    top = jnp.where(solvable, needed, 0).astype(jnp.int64) + limit
    # The loop's length depends on the rates, which only forward mode can differentiate.
    differentiated = jax.jacfwd(lambda *arguments: (_recur(*arguments),) * 2, has_aux=True)
    jacobian, means = as_one_function(differentiated)(parameters, top, limit)
    return jnp.where(solvable, means, jnp.nan), jnp.where(solvable, jacobian, jnp.nan)


@jax.custom_jvp
def _means(parameters: Array, limit: Array) -> Array:
    return _means_and_jacobian(parameters, limit)[0]


@_means.defjvp
def _means_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    means, jacobian = _means_and_jacobian(*primals)
    return means, jacobian @ tangents[0]


def steady_means(
    rho_c: ArrayLike, omega_c: ArrayLike, growth_rate: ArrayLike, detection_limit: ArrayLike = 1
) -> SteadyMeans:
    """Return the exact steady state as JAX scalars, for `jax.jit`, `jax.grad` and `jax.vmap`.

    Call it, and any transformation of it, inside `with jax.enable_x64(True):`. It runs on the
    CPU, except inside your own `jax.jit`: on a GPU machine, call that under
    `jax.default_device(jax.devices("cpu")[0])`.

    Args:
        rho_c: The cleavage factor, from 0 to 1.
        omega_c: The cleavage rate, in 1/s.
        growth_rate: J = k_on C - omega_off_atp, in 1/s.
        detection_limit: Islands of fewer protomers count toward nothing.

    Returns:
        The means, which are NaN where there is no steady state.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(steady_means(0.01, 0.3, 10.2).cap_length))
        400
    """
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise InputError("steady_means needs float64: call it inside `with jax.enable_x64(True):`")
    arguments = (
        ("rho_c", rho_c, "1"),
        ("omega_c", omega_c, "1/s"),
        ("growth_rate", growth_rate, "1/s"),
        ("detection_limit", detection_limit, "protomers"),
    )
    with kernel_settings(), jax.default_device(host()):
        rho, omega, growth, limit = (
            jnp.float64(
                value
                if isinstance(value, jax.core.Tracer)
                else np.asarray(converted(name, value, unit))
            )
            for name, value, unit in arguments
        )
        limit = jnp.maximum(jnp.ceil(limit), 1).astype(jnp.int64)
        return SteadyMeans(*_means(jnp.stack([rho, growth / omega]), limit))


@partial(jax.jit, static_argnames="size")
def distributions(rho: Array, growth: Array, size: int) -> tuple[Array, Array]:
    """p_k for k from 0, and I_k for k from 1."""

    def descend(above: _Level, k: Array) -> tuple[_Level, tuple[Array, Array, Array]]:
        level = _level(rho, growth, k, above)
        return level, (level.kept, level.lost, level.exactly)

    def ascend(reach: Array, kept: Array) -> tuple[Array, Array]:
        return reach * kept, reach

    sizes = jnp.arange(1.0, size + 1)
    kept, lost, exactly = lax.scan(descend, _beyond_the_largest(), sizes, reverse=True)[1]
    reach = lax.scan(ascend, jnp.ones((), jnp.float64), kept)[1]
    return reach * lost, reach * exactly
