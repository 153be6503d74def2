"""What instruments report of a filament, and of a cuvette."""

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._protocol import ClosedPool, from_description
from jaxactin._science.dilution import dilution_at
from jaxactin._science.observables import OBSERVABLES, PYRENE_WEIGHTS, attributes


def checked_weights(weights: Any) -> tuple[float, ...]:
    if isinstance(weights, str) or not hasattr(weights, "__len__") or len(weights) != 3:
        raise InputError(
            f"pyrene_weights must be three numbers, for ATP, ADP-Pi and ADP, got {weights!r}"
        )
    return tuple(checks.number("pyrene_weights", weight) for weight in weights)


def pyrene_of(counts: Any, weights: Sequence[float]) -> Any:
    """`counts` maps the observables' names to arrays."""
    atp, adp_pi = counts["cap_length"], counts["n_adp_pi"]
    return weights[0] * atp + weights[1] * adp_pi + weights[2] * (counts["length"] - atp - adp_pi)


def pyrene(run: xr.Dataset, pyrene_weights: Sequence[float] = PYRENE_WEIGHTS) -> xr.DataArray:
    """Return the pyrene fluorescence of each filament or of a cuvette, less that of the seeds.

    Args:
        run: A run or a sweep by any method but "fronts", or what `bulk` makes of one.
        pyrene_weights: The brightness of an ATP, ADP-Pi and ADP protomer. The default is that of
            Brooks and Carlsson (2008).

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)
        >>> ja.pyrene(run).dims
        ('filament', 'time')
    """
    weights = checked_weights(pyrene_weights)
    if not isinstance(run, xr.Dataset) or not {"length", "cap_length", "n_adp_pi"} <= set(run):
        raise InputError(
            "pyrene needs length, cap_length and n_adp_pi: give a run by method 'leap' or 'exact'"
        )
    signal: xr.DataArray = pyrene_of(run, weights).rename("pyrene")
    signal.attrs = attributes("pyrene")
    if run["length"].attrs.get("units") == "µM":
        signal.attrs["units"] = "µM"
    return signal


def _pool_of(run: xr.Dataset) -> ClosedPool:
    """Return the pool that the attributes of a run or a sweep describe."""
    described = run.attrs.get("protocol")
    if "study" in run.attrs:
        described = json.loads(run.attrs["study"])["concentration"] or '{"steps": [[0, 0]]}'
    if described is None:
        raise InputError(
            "the dataset no longer says which pool it grew in: give bulk what simulate or sweep "
            "returned, and join or rescale afterwards"
        )
    if not isinstance(pool := from_description(described), ClosedPool):
        raise InputError(
            "bulk needs to know how many filaments there are per volume: simulate with a "
            "ClosedPool as the concentration"
        )
    return pool


def _weights(run: xr.Dataset) -> xr.DataArray:
    """Return the concentration of filaments that each of the run's stands for, in µM."""
    n_filaments = run.sizes["filament"]
    if "weight" in run:
        if n_filaments != run.attrs.get("n_filaments", n_filaments):
            raise InputError(
                f"the dataset has {n_filaments:,} of the run's {run.n_filaments:,} filaments, and "
                "each nucleated one stands for its own time of birth: give bulk all of them"
            )
        return run["weight"]
    pool, times = _pool_of(run), run["time"]
    return times.copy(data=pool.ends / n_filaments / dilution_at(pool, times.values))


def bulk(run: xr.Dataset) -> xr.Dataset:
    """Return what a cuvette holds: the counts of all filaments together, in µM of the sample.

    With nucleation, filaments stand for different concentrations, so their plain mean is not this.

    Args:
        run: A run or a sweep in a `ClosedPool`.

    Returns:
        Each observable over `time`, and over a sweep's dimensions. `length` is then the polymer
        beyond the seeds, `n_released` the free phosphate, and `ends` the filaments themselves.

    Examples:
        >>> import jaxactin as ja
        >>> pool = ja.ClosedPool(4, 0.01, n_pilot=128)
        >>> run = ja.simulate(ja.Model(), concentration=pool, times=[5, 100], n_filaments=128)
        >>> round(float(ja.bulk(run).length[-1]))  # Nearly all of the 4 µM has polymerized.
        4
    """
    names = [n for n in (*OBSERVABLES, "pyrene") if isinstance(run, xr.Dataset) and n in run]
    if not names or "filament" not in run[names[0]].dims or "time" not in run.coords:
        raise InputError(
            "bulk needs the filaments of a run or a sweep at their times: give what simulate or "
            "sweep returned, before any mean is taken"
        )
    weights = _weights(run)
    counts = {name: run[name] for name in names} | {"ends": xr.ones_like(run[names[0]])}
    totals = {
        name: (count * weights).sum("filament", skipna=False) for name, count in counts.items()
    }
    for name, total in totals.items():
        total.attrs = attributes(name) | {"units": "µM"}
    return xr.Dataset(totals, attrs=run.attrs | {"kind": "bulk"})
