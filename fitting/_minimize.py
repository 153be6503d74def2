"""Minimising a user's own noisy loss with optax."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from jaxactin import InputError
from jaxactin._internal import QUANTITIES, checks, reporting, version_attributes

Rates = dict[str, Array]
Loss = Callable[..., Array]

_FIRST_RATE, _LAST_SHARE = 0.3, 0.01
"""Adam's first steps change a rate by about a third, and its last a hundredth as much."""
_SMALLEST_RHO = 1e-12


class _State(NamedTuple):
    logarithms: Rates
    optimizer: Any


def _checked_starts(start: Any) -> dict[str, Any]:
    if not isinstance(start, Mapping) or not start:
        raise InputError(f"start must map names to values, as in {{'rho_c': 0.1}}, got {start!r}")
    starts = {}
    for name, values in start.items():
        if not isinstance(name, str) or name in ("loss", "step", "problem"):
            raise InputError(f"start cannot have the name {name!r}: choose another")
        highest = 1 if name.startswith("rho") else np.inf
        unit = QUANTITIES[name].units if name in QUANTITIES else "1"
        each = [values] if np.ndim(values) == 0 else list(values)
        checked = np.array([checks.number(name, value, unit, maximum=highest) for value in each])
        if not checked.size or not checked.all():
            raise InputError(f"{name} must start above 0, since its logarithm is what changes")
        starts[name] = checked.reshape(np.shape(values))
    if len({values.shape for values in starts.values()} - {()}) > 1:
        sizes = ", ".join(f"{values.size} of {name}" for name, values in starts.items())
        raise InputError(f"start needs as many values of each name, or one, got {sizes}")
    return starts


def _shape_of(loss: Loss, *arguments: Any) -> tuple[int, ...]:
    value = jax.eval_shape(loss, *arguments)
    if not hasattr(value, "shape"):
        raise InputError(f"loss must return a number, got a {type(value).__name__}")
    return tuple(value.shape)


def _takes_whole_arrays(loss: Loss, starts: Rates, key: Array) -> bool:
    """Say whether the loss holds all the problems itself, and was not written for one of them."""
    try:
        shape = _shape_of(loss, starts, key)
    except (TypeError, ValueError, IndexError):
        return False
    if shape:
        return shape == next(iter(starts.values())).shape
    try:
        if _shape_of(loss, {name: values[0] for name, values in starts.items()}, key):
            return True
    except (TypeError, ValueError, IndexError):
        return True
    if np.isclose(loss(starts, key), jax.vmap(loss, (0, None))(starts, key).sum(), rtol=1e-4):
        return False  # The two readings agree.
    warnings.warn(
        "loss gives one number both for one problem and for all, and is taken as the sum over all. "
        "If it is written for one, give each problem its own data=",
        stacklevel=3,
    )
    return True


def _stepper(loss: Loss, optimizer: Any) -> Callable[..., tuple[_State, Array, Array]]:
    """Return one step of one problem: the next state, the loss before it, and its finiteness."""
    import optax

    def step(state: _State, key: Array, *data: Any) -> tuple[_State, Array, Array]:
        def total(logarithms: Rates) -> tuple[Array, Array]:
            losses = loss(_rates(logarithms), key, *data)
            return losses.sum(), losses

        (value, losses), slopes = jax.value_and_grad(total, has_aux=True)(state.logarithms)
        is_finite = jnp.isfinite(losses + sum(slopes.values()))
        slopes = jax.tree.map(lambda slope: jnp.where(is_finite, slope, 0), slopes)
        # Line searches and schedules that watch the loss need these, and others ignore them.
        extra = {"value": value, "grad": slopes, "value_fn": lambda point: total(point)[0]}
        updates, memory = optimizer.update(slopes, state.optimizer, state.logarithms, **extra)
        moved: Any = optax.apply_updates(state.logarithms, updates)
        for name in moved:
            bounds = (np.log(_SMALLEST_RHO), 0) if name.startswith("rho") else (None, None)
            moved[name] = jnp.where(
                is_finite, jnp.clip(moved[name], *bounds), state.logarithms[name]
            )
        return _State(moved, memory), losses, is_finite

    return step


def _rates(logarithms: Rates) -> Rates:
    """A line search may try a rho above 1. At 1 itself the slope must still get through."""
    return {
        name: jnp.exp(jnp.where(value > 0, 0, value) if name.startswith("rho") else value)
        for name, value in logarithms.items()
    }


def _history(rates: list[Rates], losses: Any, is_finite: Any, seed: int) -> xr.Dataset:
    """A problem has no rates after the step at which its loss or its slope was not finite."""
    has_failed = ~np.logical_and.accumulate(is_finite)
    has_stopped = np.concatenate([np.zeros_like(has_failed[:1]), has_failed[:-1]])
    if has_failed.any():
        step, *problem = (int(index[0]) for index in np.nonzero(has_failed))
        where = ", ".join(f"{n} = {float(v[*problem]):.3g}" for n, v in rates[step].items())
        message = f"the loss or its slope is not finite at step {step}, where {where}"
        if has_failed[0].all():
            raise InputError(f"{message}: give another start, or guard the loss")
        if problem:
            count = has_failed[-1].sum()
            message += f", in problem {problem[0]}. In all, {count} of {has_failed[0].size} fail"
        warnings.warn(f"{message}. The rates are NaN from there on", stacklevel=3)
    dims = ("step", "problem")
    variables: dict[str, Any] = {"loss": (dims[: losses.ndim], losses, {})}
    for name in rates[0]:
        values = np.where(has_stopped, np.nan, [np.asarray(row[name], float) for row in rates])
        attrs = QUANTITIES[name]._asdict() if name in QUANTITIES else {}
        variables[name] = dims[: values.ndim], values, attrs
    coordinates = dict(zip(dims, map(np.arange, has_failed.shape), strict=False))
    return xr.Dataset(variables, coordinates, {"seed": seed, **version_attributes()})


def minimize(
    loss: Loss,
    start: Mapping[str, ArrayLike],
    *,
    optimizer: Any = None,
    steps: int = 200,
    seed: int = 0,
    data: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Minimise a noisy loss of your own, such as one made of `jaxactin.as_function`.

    The optimizer works in the logarithms, and keeps each rho at 1 or under. It gives no intervals.

    Args:
        loss: `loss(rates, key)` is a scalar, which JAX can differentiate. Each step has a new key.
        start: A value above 0 for each of the `rates`, which may have any names. Arrays are the
            starts of independent problems, which run as one batch. A loss that is written for one
            problem is mapped over them. One that is written for the arrays gets them whole.
        optimizer: Any of optax. By default Adam, with a rate that decays from 0.3 to 0.003.
        steps: How many to take.
        seed: From which the keys follow.
        data: An array, or a dictionary of them, with a first axis over any problems. The loss is
            then called as `loss(rates, key, data)`, with that problem's part.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Returns:
        Each rate and the `loss` there, over `step` and any `problem`. The last step is the result.
        A problem whose loss is not finite stops with a warning, and has NaN from there on.

    Examples:
        >>> import jax.numpy as jnp
        >>> loss = lambda rates, key: jnp.log(rates["omega_c"] / 0.3) ** 2
        >>> round(float(minimize(loss, {"omega_c": 5}).omega_c[-1]), 2)
        0.3
    """
    import optax

    if not callable(loss):
        raise InputError(f"loss must be a function of the rates and a key, got {loss!r}")
    steps, seed = checks.integer("steps", steps), checks.integer("seed", seed, minimum=0)
    if optimizer is None:
        # A short memory lets it follow a narrow valley once it has come down the steep sides.
        schedule = optax.cosine_decay_schedule(_FIRST_RATE, steps, _LAST_SHARE)
        optimizer = optax.adam(schedule, b1=0.8, b2=0.9)
    if not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be one of optax, as in optax.adam(0.1): {optimizer!r}")
    optimizer, starts = optax.with_extra_args_support(optimizer), _checked_starts(start)
    arguments = () if data is None else (jax.tree.map(jnp.asarray, data),)
    shape = np.broadcast_shapes(*(values.shape for values in starts.values()))
    for size in {np.shape(part)[:1] for part in jax.tree.leaves(arguments) if shape} - {shape}:
        raise InputError(
            f"data has {size} along its first axis, for {shape[0]} starts: give as many"
        )
    logarithms = {n: jnp.log(jnp.broadcast_to(jnp.asarray(v), shape)) for n, v in starts.items()}
    key = jax.random.key(np.random.SeedSequence(seed).generate_state(1)[0])

    step, begin, keys = _stepper(loss, optimizer), optimizer.init, jax.random.split(key, steps)
    if shape and (arguments or not _takes_whole_arrays(loss, _rates(logarithms), key)):
        one = jax.tree.map(lambda values: values[0], (_rates(logarithms), key[None], *arguments))
        step, begin, keys = jax.vmap(step), jax.vmap(begin), jax.random.split(key, (steps, *shape))
    else:
        one = None if shape else (_rates(logarithms), key, *arguments)
    if one is not None and (found := _shape_of(loss, *one)):
        raise InputError(f"loss must return one number, got the shape {found}: take its sum")

    state, step, rows = _State(logarithms, begin(logarithms)), jax.jit(step), []
    with reporting("steps", steps, progress) as advance:
        for number in range(steps):
            rates = _rates(state.logarithms)
            state, losses, is_finite = step(state, keys[number], *arguments)
            rows.append(jax.device_get((rates, losses, is_finite)))
            advance(1)
            if not rows[-1][2].any():
                break
    rates_by_step, losses, is_finite = zip(*rows, strict=True)
    history = _history(list(rates_by_step), np.array(losses, float), np.array(is_finite), seed)
    return history.reindex(step=np.arange(steps))
