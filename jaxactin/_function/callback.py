"""The way from JAX to the simulator, which runs on the host, and the rule for its derivative.

No exception may leave a `jax.pure_callback`: JAX leaves undefined what then happens. So whatever
fails on the host becomes NaN, with a warning that names the cause.
"""

import _thread
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxactin._errors import InputError
from jaxactin._function.evaluation import Evaluator
from jaxactin._machine.devices import private_cpu


class _RepeatsCtrlC(bytearray):
    """Memory for a callback's result, which presses Ctrl-C again when JAX lets go of it.

    JAX does so after the callback has returned, so the KeyboardInterrupt is raised in the caller.
    """

    __del__ = staticmethod(_thread.interrupt_main)  # type: ignore[assignment]


def _warn_without_raising(message: str) -> None:
    try:
        warnings.warn(message, stacklevel=1)
    except UserWarning as warning:  # The user's filters turn warnings into errors.
        warnings.showwarning(warning, UserWarning, __file__, 0)


@dataclass(frozen=True, eq=False)
class _Callback:
    """Evaluates a batch of points, with the slopes along the `stepped` names.

    Its thread may not have float64 switched on, so numbers cross as 32-bit words.
    """

    evaluator: Evaluator
    stepped: Sequence[str]
    precision: np.dtype[Any]
    warned: set[tuple[int, type]] = field(default_factory=set)
    """A call that is evaluated many times, as in a `scan`, warns once of each kind of failure."""

    @property
    def shape(self) -> tuple[int, int]:
        """Of one point's result: a row of values, and a row for each slope."""
        return 1 + len(self.stepped), self.evaluator.layout.size

    def __call__(self, value_words: Any, seed_words: Any, call_number: Any) -> Any:
        """All three arrays have the same leading axes, one for each `vmap`."""
        shape = (*call_number.shape, *self.shape)
        try:
            rows = self._rows(value_words, seed_words, np.ravel(np.asarray(call_number)))
            return rows.reshape(shape).view(np.uint32)
        except KeyboardInterrupt:
            memory = _RepeatsCtrlC(np.full(shape, np.nan, self.precision).tobytes())
            return np.frombuffer(memory, self.precision).reshape(shape).view(np.uint32)

    def _rows(self, value_words: Any, seed_words: Any, call_numbers: Any) -> Any:
        n_points, failures = call_numbers.size, list[BaseException]()
        rows = np.full((n_points, *self.shape), np.nan, self.precision)
        values = np.ascontiguousarray(value_words).view(self.precision)
        try:
            # A statistic may use JAX too.
            with jax.default_device(private_cpu()), jax.enable_x64(self.precision == np.float64):
                rows[:], failed = self.evaluator.at(values, seed_words, self.stepped)
            failures += failed.values()
        except (Exception, SystemExit) as error:
            failures = [error] * n_points
        for failure in failures:
            if (kind := (int(call_numbers[0]), type(failure))) not in self.warned:
                self.warned.add(kind)
                cause = str(failure) if isinstance(failure, InputError) else repr(failure)
                _warn_without_raising(
                    f"{len(failures)} of {n_points} points have NaN for their values or slopes. "
                    f"The cause: {cause}"
                )
        return rows

    def rows(self, values: Sequence[Array], seed_words: Array, call_number: Array) -> Array:
        """Return one point's values, and under them its slopes."""
        width = self.precision.itemsize // 4
        value_words = lax.bitcast_convert_type(jnp.array(values, self.precision), jnp.uint32)
        words = jax.pure_callback(
            self,
            jax.ShapeDtypeStruct((self.shape[0], self.shape[1] * width), jnp.uint32),
            value_words.reshape(len(values) * width),
            seed_words,
            call_number,
            vmap_method="broadcast_all",
        )
        words = words.reshape(*self.shape, width) if width > 1 else words
        return lax.bitcast_convert_type(words, self.precision)


def _product_keeping_zeros(slopes: Array, tangents: Array) -> Array:
    """Return slopes × tangents, in which a tangent of 0 gives 0 even if its slope is NaN.

    An output that a loss does not use has a cotangent of 0, and must not spoil the gradient. JAX
    cannot transpose a `where` on a tangent, but it takes a linear solve's transpose on trust.
    """
    product: Array = lax.custom_linear_solve(
        lambda changes: changes / slopes,
        jnp.broadcast_to(tangents, slopes.shape),
        lambda _, factors: jnp.where(factors == 0, 0, factors * slopes),
        symmetric=True,
    )
    return product


def transformable(evaluator: Evaluator, precision: np.dtype[Any]) -> Callable[..., Any]:
    """Return the evaluator as a JAX function of the values, the seed's words and a call's number.

    Each value is an argument of its own, so that JAX says which of them need a slope. The function
    is jitted, so that `grad` and `vmap` compile it once, and not at each call.
    """

    @functools.cache
    def callback(stepped: tuple[str, ...]) -> _Callback:
        return _Callback(evaluator, stepped, precision)

    def rows(stepped: tuple[str, ...], *arguments: Any) -> Array:
        return callback(stepped).rows(*arguments)

    with_slopes = jax.custom_jvp(rows, nondiff_argnums=(0,))

    @with_slopes.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError(
            "a second derivative of a simulation would be mostly noise, and is not offered: "
            "use the product of the slopes, as Gauss and Newton do, or a difference of your own"
        )

    @jax.custom_jvp
    def row(values: Sequence[Array], seed_words: Array, call_number: Array) -> Array:
        return rows((), values, seed_words, call_number)[0]

    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        pairs = zip(evaluator.names, tangents[0], strict=True)
        moving = {name: t for name, t in pairs if not isinstance(t, SymbolicZero)}
        result, *slopes = with_slopes(tuple(moving), *primals)
        changes = map(_product_keeping_zeros, slopes, moving.values())
        return result, sum(changes, jnp.zeros_like(result))

    row.defjvp(derivative, symbolic_zeros=True)

    @jax.jit
    def simulated(values: Sequence[Array], seed_words: Array, call_number: Array) -> Any:
        values = [value.astype(precision) for value in values]
        return evaluator.layout.unpacked(row(values, seed_words, call_number))

    return simulated
