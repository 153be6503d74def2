"""One step of an optax optimizer on one problem, in the logarithms of its rates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from fitting._minimize.problems import Loss, Rates, is_fraction
from jaxactin import InputError

_FIRST_RATE, _LAST_SHARE = 0.3, 0.01
"""Adam's first steps change a rate by about a third, and its last a hundredth as much."""
_MEAN_MEMORY, _SIZE_MEMORY = 0.8, 0.9
"""Adam's b1 and b2. A short memory lets it follow a narrow valley after the steep sides."""
_LOWEST_LOGARITHM = math.log(1e-12)
"""Of a fraction. No experiment tells a smaller one from 0."""
NEARBY = 0.05
"""A change in a logarithm that is small, yet stands out from the noise of a simulation."""


class _Moments(NamedTuple):
    steps: Array
    means: Rates
    root_mean_squares: Rates


def _scale_by_adam_in_any_units() -> Any:
    """Scale the slopes as Adam does, but without its epsilon, and without squaring them.

    The epsilon would hold up a loss that is small in its units, and the squares of the slopes could
    leave the range of float32.
    """

    def begin(point: Rates) -> _Moments:
        return _Moments(jnp.zeros((), int), *[optax.tree.zeros_like(point)] * 2)

    def update(slopes: Rates, before: _Moments, _: Any = None) -> tuple[Rates, _Moments]:
        moments, scaled = _Moments(before.steps + 1, {}, {}), {}
        unbiased = jnp.sqrt(1 - _SIZE_MEMORY**moments.steps) / (1 - _MEAN_MEMORY**moments.steps)
        for name, slope in slopes.items():
            mean = _MEAN_MEMORY * before.means[name] + (1 - _MEAN_MEMORY) * slope
            size = jnp.hypot(
                _SIZE_MEMORY**0.5 * before.root_mean_squares[name],
                (1 - _SIZE_MEMORY) ** 0.5 * slope,
            )
            moments.means[name], moments.root_mean_squares[name] = mean, size
            scaled[name] = unbiased * jnp.where(size > 0, mean / size, 0)
        return scaled, moments

    return optax.GradientTransformation(begin, update)  # type: ignore[arg-type]


def default_optimizer(steps: int) -> Any:
    schedule = optax.cosine_decay_schedule(_FIRST_RATE, steps, _LAST_SHARE)
    return optax.chain(_scale_by_adam_in_any_units(), optax.scale_by_learning_rate(schedule))


def rates_at(logarithms: Rates) -> Rates:
    """A line search may try a fraction above 1. At 1 itself the slope must still get through."""
    return {
        name: jnp.exp(jnp.where(value > 0, 0, value) if is_fraction(name) else value)
        for name, value in logarithms.items()
    }


def within_bounds(logarithms: Rates) -> Rates:
    return {
        name: jnp.clip(value, _LOWEST_LOGARITHM, 0) if is_fraction(name) else value
        for name, value in logarithms.items()
    }


def _with_curvature_by_differences(value_at: Callable[[Rates], Array]) -> Callable[[Rates], Array]:
    """Return the same function, with a second derivative even where it calls the simulator."""

    @jax.custom_jvp
    def slopes_at(point: Rates) -> Any:
        return jax.grad(value_at)(point)

    @slopes_at.defjvp
    def curvature(primals: Any, tangents: Any) -> Any:
        (point,), (direction,) = primals, tangents
        ahead, behind = (
            slopes_at(optax.tree.add_scale(point, step, direction)) for step in (NEARBY, -NEARBY)
        )
        return slopes_at(point), optax.tree.scale(0.5 / NEARBY, optax.tree.sub(ahead, behind))

    smooth = jax.custom_jvp(value_at)
    smooth.defjvps(lambda direction, _, point: optax.tree.vdot(slopes_at(point), direction))
    return smooth


class State(NamedTuple):
    parameters: Any
    """The logarithms, or for `optax.lookahead` a fast and a slow copy of them.

    Each is an array of at least one dimension, which `optax.sm3` needs.
    """
    optimizer: Any
    is_running: Array
    """It has the shape of a rate as the loss takes it."""


class Row(NamedTuple):
    """What a step has found, before it moved."""

    rates: Rates
    loss: Array
    slopes: Rates
    """By the logarithms."""
    is_finite: Array


def _looks_ahead(optimizer: Any, logarithms: Rates) -> bool:
    def is_lookahead(part: Any) -> bool:
        return isinstance(part, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(logarithms))
    except (ValueError, TypeError, LookupError, AttributeError):  # It goes by the rates' names.
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))


def _updated(optimizer: Any, state: State, slopes: Rates, offered: dict[str, Any]) -> Any:
    """Call the optimizer with those of the `offered` keywords that it takes.

    Some optimizers refuse a keyword that they do not need, and optax has no way to ask for them.
    """
    refusals = []
    for names in (("value", "grad", "value_fn"), ("value", "obj_fn"), ("grad_fn",)):
        try:
            keywords = {name: offered[name] for name in names}
            return optimizer.update(slopes, state.optimizer, state.parameters, **keywords)
        except (TypeError, ValueError) as refusal:
            refusals.append(refusal)
    raise InputError(
        f"this optimizer needs more than a loss and its derivatives ({refusals[0]}): choose "
        "another, such as optax.adam(0.1)"
    ) from refusals[0]


class Stepper(NamedTuple):
    loss: Loss
    optimizer: Any

    def first_state(self, logarithms: Rates, *_: Any) -> State:
        parameters = jax.tree.map(jnp.atleast_1d, logarithms)
        if _looks_ahead(self.optimizer, parameters):
            parameters = optax.LookaheadParams.init_synced(parameters)
        is_running = jnp.ones_like(next(iter(logarithms.values())), bool)
        return State(parameters, self.optimizer.init(parameters), is_running)

    def value_at(self, logarithms: Rates, key: Array, data: tuple[Any, ...]) -> Array:
        return self.loss(rates_at(logarithms), key, *data)

    def step(self, state: State, key: Array, data: tuple[Any, ...]) -> tuple[State, Row]:
        """A problem stays where it is from the first step at which it is not finite."""

        def shaped(point: Rates) -> Rates:
            return {name: values.reshape(state.is_running.shape) for name, values in point.items()}

        here = getattr(state.parameters, "fast", state.parameters)
        loss, slopes = jax.value_and_grad(lambda at: self.value_at(shaped(at), key, data))(here)
        is_running = state.is_running & jnp.isfinite(loss)
        for slope in shaped(slopes).values():
            is_running &= jnp.isfinite(slope)

        def if_running(new: Rates, old: Rates) -> Rates:
            return {name: jnp.where(is_running, new[name], old[name]) for name in new}

        def value_fn(point: Rates) -> Array:
            """A stopped problem is flat, so that no line search spends its steps on it."""
            value = self.value_at(shaped(if_running(point, here)), key, data)
            return jnp.where(is_running.any(), value, 0)

        usable = if_running(slopes, optax.tree.zeros_like(slopes))
        offered = {
            "value": jnp.where(is_running.any(), loss, 0),
            "grad": usable,
            "value_fn": value_fn,
            "obj_fn": _with_curvature_by_differences(value_fn),
            "grad_fn": lambda point, _: jax.grad(value_fn)(point),
        }
        updates, memory = _updated(self.optimizer, state, usable, offered)
        parameters = jax.tree.map(
            lambda moved, old: if_running(within_bounds(moved), old),
            optax.apply_updates(state.parameters, updates),
            state.parameters,
            is_leaf=lambda part: isinstance(part, dict),
        )
        row = Row(rates_at(shaped(here)), loss, shaped(slopes), is_running)
        return State(parameters, memory, is_running), row
