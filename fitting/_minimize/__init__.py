"""Minimising a user's own noisy loss with optax."""

import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fitting._minimize.problems import Loss, checked_starts, problems_of
from jaxactin import InputError
from jaxactin._internal import checks, reporting


@contextmanager
def _noting_ctrl_c() -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C sets. A second one raises, as usual.

    A KeyboardInterrupt in the middle of a step could reach JAX's own code around the simulator,
    which would turn it into a JaxRuntimeError.
    """
    pressed = threading.Event()

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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

    The optimizer works in the logarithms, and keeps `rho_c`, `rho_r` and `adp_fraction` at 1 or
    under. It gives no intervals.

    Args:
        loss: `loss(rates, key)` is a scalar, which JAX can differentiate. Each step has a new key.
        start: A value above 0 for each of the `rates`, which may have any names. Arrays are the
            starts of independent problems, which run as one batch. A loss that is written for one
            problem is mapped over them. One that is written for the arrays gets them whole, and
            returns each problem's loss.
        optimizer: One of optax. By default Adam, with a rate that decays from 0.3 to 0.003, and
            for which the units of the loss do not matter.
        steps: How many to take.
        seed: From which the keys follow.
        data: An array, or a dictionary of them, with a first axis over any problems. The loss is
            then called as `loss(rates, key, data)`, with that problem's part.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Returns:
        Each rate and the `loss` there, over `step` and any `problem`. The last step is the result.
        It is NaN, with a warning, for a problem whose loss was not finite, and for a rate that the
        steps have not brought to a minimum. After Ctrl-C, the steps not taken are NaN.

    Examples:
        >>> import jax.numpy as jnp
        >>> loss = lambda rates, key: jnp.log(rates["omega_c"] / 0.3) ** 2
        >>> round(float(minimize(loss, {"omega_c": 5}).omega_c[-1]), 2)
        0.3
    """
    import optax

    from fitting._minimize.history import History
    from fitting._minimize.stepping import Row, Stepper, default_optimizer, rates_at

    if not callable(loss):
        raise InputError(f"loss must be a function of the rates and a key, got {loss!r}")
    steps, seed = checks.integer("steps", steps), checks.integer("seed", seed, minimum=0)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be one of optax, as in optax.adam(0.1): {optimizer!r}")
    logarithms = {name: jnp.asarray(np.log(v)) for name, v in checked_starts(start).items()}
    arguments = () if data is None else (jax.tree.map(jnp.asarray, data),)
    key = jax.random.key(np.random.SeedSequence(seed).generate_state(1)[0])
    problems = problems_of(loss, rates_at(logarithms), key, arguments)
    keys = jax.random.split(key, (steps, *problems.key_shape))
    stepper = Stepper(
        problems.loss, optax.with_extra_args_support(optimizer or default_optimizer(steps))
    )

    state = problems.for_all(stepper.first_state)(logarithms, keys[0], arguments)
    step, has_ended = jax.jit(problems.for_all(stepper.step)), False
    rows: list[Row] = []
    with _noting_ctrl_c() as pressed:
        with suppress(KeyboardInterrupt), reporting("steps", steps, progress) as advance:
            while not has_ended:
                state, row = step(state, keys[len(rows)], arguments)
                row = jax.device_get(row)
                if pressed.is_set():
                    break
                rows.append(row)
                advance(1)
                has_ended = len(rows) == steps or not row.is_finite.any()
        if not rows:
            raise KeyboardInterrupt
        history = History(rows, list(logarithms))
        history.withhold_after_failures()
        if has_ended:
            slopes_at = jax.jit(problems.for_all(jax.grad(stepper.value_at)))
            history.withhold_false_minima(
                lambda point: slopes_at(point, keys[-1], arguments), is_scale_free=optimizer is None
            )
        else:
            message = f"minimize was interrupted after {len(rows)} of {steps} steps"
            warnings.warn(f"{message}, and the later steps are NaN", stacklevel=2)
    return history.to_dataset(steps, seed)
