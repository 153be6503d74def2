"""What instruments report of a filament, and of a cuvette."""

import json
import math
from collections.abc import Sequence
from typing import Any

import xarray as xr

from jaxactin._arguments import checks
from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._io.reshaped import LOST_WEIGHTS, is_joined, nucleates, study_of
from jaxactin._protocol import ClosedPool
from jaxactin._science.dilution import dilution_at
from jaxactin._science.observables import ALL_OBSERVABLES, PYRENE_WEIGHTS, attributes

_BULK_FIRST = "give bulk what simulate or sweep returned, and join or rescale afterwards"
_FEWEST_CHECKED = 16
"""Fewer filaments do not show how far their mean may lie from the pool's."""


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


def pool_of(run: xr.Dataset) -> ClosedPool | None:
    """Return the pool that the attributes of a run or a sweep describe, if they are still there."""
    described = run.attrs.get("protocol")
    if "study" in run.attrs:
        described = study_of(run)["concentration"] or '{"steps": []}'
    if described is not None and "steps" in json.loads(described):
        raise InputError(
            "bulk needs to know how many filaments there are per volume: simulate with a "
            "ClosedPool as the concentration"
        )
    return None if described is None else ClosedPool(**json.loads(described))


def _seeds(run: xr.Dataset, pool: ClosedPool | None) -> xr.DataArray:
    """Return their concentration. A coordinate survives a join, which the attributes do not."""
    if "seeds" in run.coords:
        seeds = run["seeds"].reset_coords(drop=True)
        along = [dim for dim in seeds.dims if dim == "filament"]
        if (seeds.max(along) > seeds.min(along)).any():
            raise InputError(f"the dataset's filaments grew in different pools: {_BULK_FIRST}")
        return seeds.max(along)
    if pool is None:
        raise InputError(f"the dataset no longer says which pool it grew in: {_BULK_FIRST}")
    times = run["time"].reset_coords(drop=True)
    return times.copy(data=pool.ends / dilution_at(pool, converted("time", times, "s")))


def _check_actin(run: xr.Dataset, pool: ClosedPool, seeds: xr.DataArray) -> None:
    """Refuse filaments that cannot have grown in this pool, whatever was done to the dataset."""
    n_filaments, length = run.sizes["filament"], run["length"]
    actin, polymer = pool.total_actin * seeds / pool.ends, seeds * length.mean("filament")
    error = seeds * length.std("filament") * math.sqrt(1 / n_filaments + 1 / pool.n_pilot)
    excess = polymer - actin
    if "concentration" in run.coords:
        free = run["concentration"]
        along = [dim for dim in free.dims if dim == "filament"]
        excess = abs(excess + free.mean(along))
        excess = excess.where(free.max(along) - free.min(along) < 0.1 * actin + 0.05, math.inf)
    if (excess > 8 * error + 0.03 * (actin + abs(polymer)) + 2 * seeds).any():
        raise InputError(
            f"these filaments and the free monomers do not add up to the pool's "
            f"{pool.total_actin:g} µM of actin, so the dataset has been joined, rescaled or "
            f"selected by length: {_BULK_FIRST}"
        )


def _weights(run: xr.Dataset) -> xr.DataArray:
    """Return the concentration of filaments that each of the run's stands for, in µM."""
    n_filaments = run.sizes["filament"]
    if "weight" in run:
        if n_filaments != run.attrs.get("n_filaments", n_filaments):
            raise InputError(
                f"the dataset has {n_filaments:,} filaments for the run's {run.n_filaments:,}, and "
                "each nucleated one stands for its own time of birth: give bulk all of them, and "
                "join or select afterwards"
            )
        return run["weight"]
    if nucleates(run):
        raise InputError(LOST_WEIGHTS)
    seeds = _seeds(run, pool := pool_of(run))
    # Any two runs differ in their concentrations, unless the join has kept only the first's.
    joined_along = set(run.get("concentration", seeds).dims) - {"time"} if "seeds" in run else set()
    can_be_checked = "length" in run and n_filaments >= _FEWEST_CHECKED
    if pool and pool.ends and can_be_checked and not joined_along - {"filament"}:
        _check_actin(run, pool, seeds)
    if is_joined(run) and not joined_along:
        raise InputError(
            f"the dataset joins several results, and keeps only the first one's pool: {_BULK_FIRST}"
        )
    return seeds / n_filaments


def bulk(run: xr.Dataset) -> xr.Dataset:
    """Return what a cuvette holds: the counts of all filaments together, in µM of the sample.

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
    names = [n for n in (*ALL_OBSERVABLES, "pyrene") if isinstance(run, xr.Dataset) and n in run]
    if not names or "filament" not in run[names[0]].dims or "time" not in run.coords:
        raise InputError(
            "bulk needs the filaments of a run or a sweep at their times: give what simulate or "
            "sweep returned, before any mean is taken"
        )
    weights = _weights(run)
    # An unborn filament holds nothing. What a sweep has not finished stays NaN, by its weight.
    counts = {name: run[name].fillna(0) if "weight" in run else run[name] for name in names}
    counts["ends"] = xr.ones_like(run[names[0]])
    totals = {
        name: (count * weights).sum("filament", skipna=False) for name, count in counts.items()
    }
    for name, total in totals.items():
        total.attrs = attributes(name) | {"units": "µM"}
    return xr.Dataset(
        totals, attrs=run.attrs | {"kind": "bulk", "n_filaments": run.sizes["filament"]}
    )
