"""`as_function`, and the checks on its arguments."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._function.callback import transformable
from jaxactin._function.evaluation import Evaluator, units_of
from jaxactin._machine.devices import private_cpu
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, checked_setting
from jaxactin._run.job import OF_A_POOL
from jaxactin._run.placement import Placement
from jaxactin._run.request import Request
from jaxactin._run.simulate import simulate
from jaxactin._science.effects import check_effects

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
        names: Anything that `sweep` can vary, or a pool's "total_actin" and "ends". "binder" and
            "phosphate" go to the phases that have any. A name that can have no effect is refused.
        statistic: From the run's Dataset to what is returned: an array, or a dictionary of them, of
            the same shape for every run. It is ordinary Python, and is first tried on one run.
        step: Of the differences, as a share of each rate.
        **run: Any keywords of `simulate`. Without `times`, a derivative is that at the time by
            which the point itself has settled.

    Returns:
        The function. Without a `statistic`, it gives a dictionary with each observable's mean
        over time. Nucleated filaments count by their weights, and a pool adds its `ends` and its
        free `concentration`. A point that cannot be simulated is refused. Within a transformation,
        such a point alone is NaN, and a warning names the cause.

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
    end = np.inf if request.is_until_steady else request.output.times[-1]
    check_effects(model, request.supply, [*names, *request.per_filament], end, are_axes=bool(names))
    output = request.output.completed(model, request.supply, [*names, *request.per_filament])
    evaluator = Evaluator(request._replace(output=output), names, statistic, step)

    traced, call_numbers = functools.cache(transformable), itertools.count()

    def function(rates: Mapping[str, Any], key: Array) -> Any:
        values, seed_words = _numbers(rates, evaluator.names), _seed_words(key)
        precision = np.dtype(jnp.promote_types(jnp.result_type(float, *values), jnp.float32))
        if any(isinstance(value, jax.core.Tracer) for value in (*values, seed_words)):
            values = [v if isinstance(v, Array) else np.asarray(v, precision) for v in values]
            return traced(evaluator, precision)(values, seed_words, np.uint32(next(call_numbers)))
        rows, failures = evaluator.at(np.array(values, precision), seed_words, ())
        if failures:
            raise failures[0]
        return jax.tree.map(jnp.asarray, evaluator.layout.unpacked(rows[0, 0].astype(precision)))

    return function
