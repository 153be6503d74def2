"""Exact solutions as Datasets, under the names that simulations use."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxactin._arguments import checks
from jaxactin._arguments.times import checked_times
from jaxactin._errors import InputError
from jaxactin._io.labels import labelled
from jaxactin._io.storage import version_attributes
from jaxactin._machine.devices import on_host
from jaxactin._machine.sizes import size_class
from jaxactin._model import Model, positive_growth
from jaxactin._science import regimes
from jaxactin.theory import _steady, _transient

_MOST_WORK = 2e11
_MOST_BIAS = 0.02


def _warn_beyond_limit(model: Model, concentration: float, tips: NDArray[Any], time: Any) -> None:
    still_bare = np.exp(-positive_growth(model, concentration) * time)
    cleaved_tip = float(np.max(tips[..., 0] - still_bare))
    if regimes.theory_bias(model, concentration, cleaved_tip) > _MOST_BIAS:
        warnings.warn(
            f"at concentration={concentration:g} the tip is cleaved {cleaved_tip:.0%} of the time. "
            "The master equations leave out that such tips detach, so their means may differ from "
            f"the full model's by over {_MOST_BIAS:.0%}, and near the critical concentration "
            "severalfold: use simulate",
            stacklevel=4,
        )


def _dataset(
    model: Model, concentration: float, tips: NDArray[Any], islands: NDArray[Any], **time: Any
) -> xr.Dataset:
    _warn_beyond_limit(model, concentration, tips, time.get("time", np.inf))
    sizes, over = np.arange(1, islands.shape[-1] + 1), tuple(time)
    cap, count = islands @ sizes, islands.sum(axis=-1)
    variables = {
        "cap_length": (over, cap),
        "tip_length": (over, tips @ (sizes - 1)),
        "n_islands": (over, count),
        "cleavage_flux": (over, model.omega_c * (model.rho_c * (cap - count) + count)),
        "tip_distribution": ((*over, "tip_size"), tips),
        "island_distribution": ((*over, "island_size"), islands),
    }
    if time:
        length = positive_growth(model, concentration) * time["time"]
        variables |= {"length": (over, length), "n_cleaved": (over, length - cap)}
    coordinates = {"tip_size": sizes - 1, "island_size": sizes, "concentration": concentration}
    attrs = {"kind": "theory", **asdict(model), **version_attributes()}
    return labelled(variables, coordinates | time, attrs)


def _largest_island(model: Model, growth: float) -> float:
    if model.omega_c == 0:
        return math.inf
    with on_host():
        return float(_steady.terms_needed(model.rho_c, growth / model.omega_c))


def steady_state(model: Model, concentration: float = 1.0) -> xr.Dataset:
    """Return the exact steady state of the master equations.

    It warns where these are over about 2% from the full model, as near the critical concentration.

    Returns:
        `cap_length`, `tip_length`, `n_islands` and `cleavage_flux`, with `tip_distribution` over
        `tip_size` and `island_distribution` over `island_size`.

    Raises:
        InputError: If the filament does not grow, or its cap grows without end.

    Examples:
        >>> import jaxactin as ja
        >>> model = ja.Model(rho_c=0.01)
        >>> round(float(steady_state(model, concentration=1).n_islands), 1)
        30.3
    """
    concentration = checks.number("concentration", concentration, "µM")
    growth = positive_growth(model, concentration)
    regimes.steady_time(model, concentration)
    needed = _largest_island(model, growth)
    checks.fits_in_memory(
        200 * needed, f"the distributions at rho_c={model.rho_c:g}", "raise rho_c"
    )
    with on_host():
        size = size_class(needed, 4096, 2)
        solution = _steady.distributions(model.rho_c, growth / model.omega_c, size)
    tips, islands = (np.asarray(part)[: int(needed)] for part in solution)
    return _dataset(model, concentration, tips, islands)


def time_course(
    model: Model, concentration: float = 1.0, *, times: float | Iterable[float]
) -> xr.Dataset:
    """Solve the master equations exactly, from a bare seed at constant concentration.

    Returns:
        What `steady_state` does, and `length` and `n_cleaved`, over `time`.

    Examples:
        >>> import jaxactin as ja
        >>> model = ja.Model(rho_c=0.01)
        >>> round(float(time_course(model, concentration=1, times=900).cap_length[0]))
        400
    """
    concentration = checks.number("concentration", concentration, "µM")
    growth, records = positive_growth(model, concentration), checked_times(times)
    # Past this time, what is left of the approach to steady state is below rounding error.
    solved = np.minimum(records, regimes.survival_time(model.omega_c, model.rho_c, 40))
    grown = growth * solved[-1]
    size = int(min(_largest_island(model, growth), grown + 10 * math.sqrt(grown) + 30))
    padded = size_class(size, 256, 2) if size < 4096 else size
    jumps = (growth + model.omega_c * (1 + model.rho_c * padded)) * solved[-1]
    if jumps * padded > _MOST_WORK:
        raise InputError(
            f"times up to {records[-1]:g} s with islands of up to {size:,} protomers would take "
            "many minutes: shorten times, or use simulate with method='fronts'"
        )
    checks.fits_in_memory(64 * size * records.size, "the distributions", "give fewer times")

    state, states = np.zeros((2, padded)), []
    with on_host():
        for step in np.diff(solved, prepend=0):
            state = np.asarray(_transient.advance(state, model.rho_c, model.omega_c, growth, step))
            states.append(state[:, :size])
    reach, windows = np.moveaxis(np.stack(states), 1, 0)
    tips = -np.diff(reach, prepend=1)
    islands = np.diff(np.pad(windows, ((0, 0), (0, 2))), 2)
    return _dataset(model, concentration, tips, islands, time=records)
