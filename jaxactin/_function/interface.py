"""The function that JAX sees: a callback to the simulator, with a rule for its derivative."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._function.evaluation import Evaluator, units_of
from jaxactin._machine.devices import private_cpu
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, checked_setting
from jaxactin._run import streams
from jaxactin._run.job import OF_A_POOL
from jaxactin._run.placement import Placement
from jaxactin._run.request import Request
from jaxactin._run.simulate import simulate

if TYPE_CHECKING:
    import xarray as xr

Function = Callable[[Mapping[str, Any], Array], Any]


def _checked_names(names: Any, request: Request) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not np.iterable(names) or isinstance(names, Mapping):
        raise InputError(f"names must be a list, as in ['rho_c', 'omega_c'], got {names!r}")
    names, supply = tuple(dict.fromkeys(map(str, names))), request.supply
    for name in names:
        if (key := checked_setting("name", name, supply, ("concentration", *OF_A_POOL))) != name:
            raise InputError(f"write {name!r} as {key!r}")
        if name in request.per_filament:
            raise InputError(f"{name} is in per_filament too: drop it from one of the two")
        if name in OF_A_POOL and not isinstance(supply, ClosedPool):
            raise InputError(f"{name} is that of a pool: give a ClosedPool as the concentration")
        is_constant = len({level for _, level in getattr(supply, "steps", ())}) == 1
        if name == "concentration" and not is_constant:
            raise InputError(
                "concentration can be an argument only where it is constant: drop the protocol's "
                "later steps, or for a pool name total_actin"
            )
    return names


def _numbers(rates: Any, names: Sequence[str]) -> list[Any]:
    if not isinstance(rates, Mapping) or set(rates) != set(names):
        given = list(rates) if isinstance(rates, Mapping) else type(rates).__name__
        raise InputError(
            f"the rates must be a dictionary with exactly {list(names)}, got {given}. Any other "
            "must be among the names that as_function is given"
        )
    values = []
    for name in names:
        value = rates[name]
        value = value if isinstance(value, Array) else converted(name, value, units_of(name))
        if np.ndim(value) or not jnp.isscalar(value) or jnp.result_type(value).kind in "bc":
            raise InputError(f"{name} must be one number, got {value!r}: for many, use jax.vmap")
        values.append(value)
    return values


def _seed_words(key: Any) -> Array:
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise InputError(
            f"key must be one JAX random key, as from jax.random.key(0), got {key!r}. For many, "
            "use jax.vmap"
        ) from None


def _as_words(values: Array) -> Array:
    """A callback's thread may not have float64 switched on, so numbers cross as their bits."""
    return lax.bitcast_convert_type(values, jnp.uint32).reshape(values.size * values.itemsize // 4)


class _Call:
    """One call of the function. If it is traced, it may be evaluated many times, but warns once."""

    def __init__(self, evaluator: Evaluator, precision: Any) -> None:
        self._evaluator, self._precision, self._has_warned = evaluator, np.dtype(precision), False

    def on_host(self, stepped: Sequence[str], words: Any, seed_words: Any) -> Any:
        """Both arrays have the same leading axes, one for each `vmap`."""
        evaluator, batch = self._evaluator, np.shape(seed_words)[:-1]
        values = np.ascontiguousarray(words).view(self._precision).astype(float)
        seeds: Any = np.ascontiguousarray(seed_words).view(np.uint64).ravel() >> 1
        if seed := evaluator.request.seed:
            seeds = streams.splitmix(seeds ^ np.uint64(streams.seed_word(seed)), 0) >> 1
        values = values.reshape(math.prod(batch), len(evaluator.names))
        rows, refusals = evaluator.at(values, seeds, stepped)
        return rows.reshape(*batch, *rows.shape[1:]).astype(self._precision), refusals

    def _callback(self, stepped: Sequence[str], words: Any, seed_words: Any) -> Any:
        with jax.default_device(private_cpu()):  # A statistic may use JAX too.
            rows, refusals = self.on_host(stepped, words, seed_words)
        if refusals and not self._has_warned:
            self._has_warned = True
            total = math.prod(rows.shape[:-2])
            message = f"{len(refusals)} of {total} points are NaN. The first because {refusals[0]}"
            warnings.warn(message, stacklevel=1)
        return rows.view(np.uint32)

    def _rows(self, stepped: Sequence[str], values: Array, seed_words: Array) -> Array:
        """Return the values, and under them the slopes along the `stepped` names."""
        shape, width = (
            (1 + len(stepped), self._evaluator.layout.size),
            self._precision.itemsize // 4,
        )
        words = jax.pure_callback(
            functools.partial(self._callback, stepped),
            jax.ShapeDtypeStruct((shape[0], shape[1] * width), jnp.uint32),
            _as_words(values),
            seed_words,
            vmap_method="broadcast_all",
        )
        words = words.reshape(*shape, width) if width > 1 else words
        return lax.bitcast_convert_type(words, self._precision)

    def traced(self, values: Sequence[Array], seed_words: Array) -> Array:
        """Each value is an argument of its own, so that JAX says which of them need a slope."""
        names = self._evaluator.names

        def rows(stepped: Sequence[str], values: Sequence[Array], seed_words: Array) -> Array:
            return self._rows(stepped, jnp.array(values, self._precision), seed_words)

        @jax.custom_jvp
        def means(values: Sequence[Array], seed_words: Array) -> Array:
            return rows((), values, seed_words)[0]

        with_slopes = jax.custom_jvp(rows, nondiff_argnums=(0,))

        @with_slopes.defjvp
        def refuse(*_: Any) -> Any:
            raise InputError(
                "a second derivative of a simulation would be mostly noise, and is not offered: "
                "use the product of the slopes, as Gauss and Newton do, or a difference of your own"
            )

        def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
            pairs = zip(names, tangents[0], strict=True)
            moving = {name: t for name, t in pairs if not isinstance(t, SymbolicZero)}
            result, *slopes = with_slopes(tuple(moving), *primals)
            changes = (slope * t for slope, t in zip(slopes, moving.values(), strict=True))
            return result, sum(changes, jnp.zeros_like(result))

        means.defjvp(derivative, symbolic_zeros=True)
        return means(values, seed_words)


def as_function(
    model: Model,
    names: Sequence[str],
    *,
    statistic: "Callable[[xr.Dataset], Any] | None" = None,
    step: float = 0.05,
    **run: Any,
) -> Function:
    """Return a run as a pure function `f(rates, key)`, for `jit`, `vmap`, `grad` and `scan`.

    `rates` is a dictionary with a number for each of the `names`, and `key` a JAX random key. A
    derivative is a central difference between runs with the same random numbers, so it has some
    noise, and costs two runs for each rate. A second derivative is refused.

    Args:
        model: The other rates. Its values of the `names` are not used, nor are the supply's.
        names: Anything that `sweep` can vary, or a pool's "total_actin" and "ends".
        statistic: From the run's Dataset to what is returned: an array, or a dictionary of them, of
            the same shape for every run. It is ordinary Python, and is first tried on one run.
        step: Of the differences, as a share of each rate.
        **run: Any keywords of `simulate`. Without `times`, a derivative is that at the time by
            which the point itself has settled.

    Returns:
        The function. Without a `statistic`, it gives a dictionary with each observable's mean
        over time. Nucleated filaments count by their weights, and a pool adds its `ends` and its
        free `concentration`. Invalid rates are refused, or within a transformation give NaN.

    Examples:
        >>> import jax
        >>> means = as_function(Model(), ["k_on"], times=[20, 60], n_filaments=200)
        >>> final_length = lambda k_on: means({"k_on": k_on}, jax.random.key(0))["length"][-1]
        >>> round(float(jax.grad(final_length)(11.6)), -1)  # 1 µM for 60 s
        60.0
    """
    parameters = inspect.signature(simulate).parameters
    given = {name: parameter.default for name, parameter in parameters.items()}
    for keyword in run:
        checks.choice("keyword", keyword, [*list(given)[1:], "statistic", "step"])
    request = Request.checked(given | run | {"model": model})
    teams = ([private_cpu() if d.platform == "cpu" else d for d in t] for t in request.placement)
    request = request._replace(placement=Placement(*teams))
    if statistic is not None and not callable(statistic):
        raise InputError(f"statistic must be a function of a Dataset, got {statistic!r}")
    if not (step := checks.number("step", step, maximum=0.3)):
        raise InputError("step must be above 0: give a share of each rate, such as 0.05")
    names = _checked_names(names, request)
    output = request.output.completed(model, request.supply, [*names, *request.per_filament])
    evaluator = Evaluator(request._replace(output=output), names, statistic, step)

    def function(rates: Mapping[str, Any], key: Array) -> Any:
        values, seed_words = _numbers(rates, evaluator.names), _seed_words(key)
        precision = jnp.promote_types(jnp.result_type(float, *values), jnp.float32)
        call = _Call(evaluator, precision)
        if any(isinstance(value, jax.core.Tracer) for value in (*values, seed_words)):
            row = call.traced([jnp.asarray(value, precision) for value in values], seed_words)
        else:
            rows, refusals = call.on_host((), np.array(values, precision), seed_words)
            if refusals:
                raise refusals[0]
            row = rows[0]
        return jax.tree.map(jnp.asarray, evaluator.layout.unpacked(row))

    return function
