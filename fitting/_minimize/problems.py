"""The starts of `minimize`, and how its loss is shared out among independent problems."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxactin import InputError
from jaxactin._internal import QUANTITIES, checks, name_in

Rates = dict[str, Array]
Loss = Callable[..., Array]

_PROBLEM = "problem"
"""The name of the mapped axis."""


def is_fraction(name: str) -> bool:
    """Say whether the name is that of a setting of jaxactin's which cannot exceed 1."""
    return name_in(name) in ("rho_c", "rho_r", "adp_fraction")


def checked_starts(start: Any) -> dict[str, Any]:
    """Return each rate's starts, as arrays of one shape."""
    if not isinstance(start, Mapping) or not start:
        raise InputError(f"start must map names to values, as in {{'rho_c': 0.1}}, got {start!r}")
    starts = {}
    for name, values in start.items():
        if not isinstance(name, str) or name in ("loss", "step", "problem"):
            raise InputError(f"start cannot have the name {name!r}: choose another")
        highest = 1 if is_fraction(name) else np.inf
        unit = QUANTITIES[name].units if name in QUANTITIES else "1"
        each = [values] if np.ndim(values) == 0 else list(values)
        checked = np.array([checks.number(name, value, unit, maximum=highest) for value in each])
        if not checked.size or not checked.all():
            raise InputError(f"{name} must start above 0, since its logarithm is what changes")
        starts[name] = checked.reshape(np.shape(values))
    if len({values.shape for values in starts.values()} - {()}) > 1:
        sizes = ", ".join(f"{values.size} of {name}" for name, values in starts.items())
        raise InputError(f"start needs as many values of each name, or one, got {sizes}")
    return dict(zip(starts, np.broadcast_arrays(*starts.values()), strict=True))


class Problems(NamedTuple):
    """A loss that gives one number, and how to apply a function of that loss to every problem."""

    loss: Loss
    is_mapped: bool
    """Whether the loss is of one problem among several. Otherwise it sees the starts whole."""
    key_shape: tuple[int, ...] = ()
    """Of each step's random keys. It is () if all problems share one key."""

    def for_all(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` takes something that each problem has of its own, a key, and the data."""
        if not self.is_mapped:
            return function
        return jax.vmap(function, (0, 0 if self.key_shape else None, 0), axis_name=_PROBLEM)


def _shape_of(loss: Loss, *arguments: Any) -> tuple[int, ...]:
    value = jax.eval_shape(loss, *arguments)
    if not hasattr(value, "shape"):
        raise InputError(f"loss must return a number, got a {type(value).__name__}")
    return tuple(value.shape)


def _shape_if_accepted(loss: Loss, *arguments: Any) -> tuple[int, ...] | None:
    try:
        return _shape_of(loss, *arguments)
    except (TypeError, ValueError, IndexError):
        return None


def _one_of_many(losses: Loss) -> Loss:
    """Return one problem's loss, given a function from all problems' rates to all their losses.

    Each problem then has an optimizer of its own, which no other problem can hold up.
    """

    def own(values: Array) -> Array:
        return values[lax.axis_index(_PROBLEM)]

    @jax.custom_jvp
    def loss(rates: Rates, key: Array) -> Array:
        return own(losses(lax.all_gather(rates, _PROBLEM), key))

    @loss.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        """One pass gives all problems' slopes, where JAX would take a pass for each problem."""
        rates, key = primals
        values, pull_back = jax.vjp(lambda at: losses(at, key), lax.all_gather(rates, _PROBLEM))
        (slopes,) = pull_back(jnp.ones_like(values))
        change = sum(own(slopes[name]) * tangents[0][name] for name in rates)
        return own(values), jnp.asarray(change, values.dtype)

    return loss


def _check_that_readings_agree(loss: Loss, starts: Rates, key: Array) -> None:
    """Refuse a loss that takes one problem or all, unless both readings have the same minima."""
    count = len(next(iter(starts.values())))
    # At equal starts, any loss that pools its problems would pass for a mean.
    apart = {name: values * jnp.linspace(1, 0.8, count) for name, values in starts.items()}
    of_each = jax.vmap(loss, (0, None))(apart, key)
    pooled = np.array([of_each.sum(), of_each.mean()])
    if not np.isclose(loss(apart, key), pooled, rtol=1e-5, atol=0, equal_nan=True).any():
        raise InputError(
            f"loss gives one number both for one start and for all {count}, so it could be meant "
            "for either. If it is for all, leave out its sum, so that it returns each problem's "
            "loss. If it is for one, pass what it compares with as data=, with a row for each start"
        )


def problems_of(loss: Loss, starts: Rates, key: Array, data: tuple[Any, ...]) -> Problems:
    """Find out whether the loss is written for one problem, or for the arrays of all."""
    shape = next(iter(starts.values())).shape
    first = (starts, data)
    if shape:
        if sizes := {np.shape(part)[:1] for part in jax.tree.leaves(data)} - {shape}:
            raise InputError(
                f"data has {sizes.pop()} along its first axis, for {shape[0]} starts: give as many"
            )
        first = jax.tree.map(lambda values: values[0], first)
    if shape and not data:
        of_all = _shape_if_accepted(loss, starts, key)
        if of_all == shape:
            return Problems(_one_of_many(loss), is_mapped=True)
        if of_all == ():
            if _shape_if_accepted(loss, first[0], key) != ():
                return Problems(loss, is_mapped=False)
            _check_that_readings_agree(loss, starts, key)
    if found := _shape_of(loss, first[0], key, *first[1]):
        raise InputError(f"loss must return one number, got the shape {found}: take its sum")
    return Problems(loss, is_mapped=bool(shape), key_shape=shape)
