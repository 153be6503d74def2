"""What a fitted model predicts for a new condition, with a band from the fit's uncertainty."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import jaxactin as ja
from fitting._presentation.draws import draws, model_with, rates_of
from fitting._presentation.findings import Findings
from fitting._statistics.sources import Floats
from jaxactin import InputError
from jaxactin._internal import (
    BATCH,
    PYRENE_WEIGHTS,
    QUANTITIES,
    Order,
    Output,
    Series,
    as_supply,
    checked_times,
    checks,
    pyrene_of,
    start_in,
    with_settings,
)

_FILAMENTS_FOR_THE_BEST = 8
"""The best fit's curve gets this many times a draw's filaments, so that it is smooth."""
_LARGEST_POOL = 128
"""Filaments that share each simulated pool. A draw's filaments are a whole number of these."""


def _means(counts: Mapping[str, Floats], names: list[str], n_pools: int, in_bulk: bool) -> Floats:
    """Return each signal over (signal, time), as a mean over filaments or in µM of the sample."""
    signals = {**counts, "pyrene": pyrene_of(counts, PYRENE_WEIGHTS)}
    if in_bulk:
        return np.array([(signals[n] * counts["weight"]).sum(axis=0) / n_pools for n in names])
    return np.array([signals[name].mean(axis=0) for name in names])


def predict(
    fit: Findings,
    concentration: Any,
    times: Any,
    experiment: str | None,
    n_draws: int,
    n_filaments: int,
    seed: int,
) -> xr.Dataset:
    supply, times = as_supply(concentration), checked_times(times)
    n_draws = checks.integer("n_draws", n_draws, minimum=20, maximum=10**5)
    size = -(-checks.integer("n_filaments", n_filaments, maximum=2**16) // BATCH) * BATCH
    best, drawn = rates_of(fit, experiment), draws(fit, n_draws, seed, experiment)
    rows: Any = drawn.to_dataframe().to_dict("records")
    starts = [start for start, _ in getattr(supply, "steps", ())]
    fitted_phases = [key for key in map(str, drawn) if start_in(key) in starts]
    for key in dict(getattr(supply, "changes", ())).keys() & fitted_phases:
        warnings.warn(f"The fit's {key} replaces the protocol's.", stacklevel=3)
    output = Output(times).completed(model_with(best), supply, fitted_phases)
    names = [*(name for name in output.variables if name != "tip_state"), "pyrene"]
    in_bulk = isinstance(supply, ja.ClosedPool) and best["k_nucleation"] > 0
    if isinstance(supply, ja.ClosedPool):
        supply = dataclasses.replace(supply, n_pilot=_LARGEST_POOL)

    def order(rates: Mapping[str, float], n_filaments: int, number: int) -> Order:
        own = with_settings(supply, {key: rates[key] for key in fitted_phases})
        digest = functools.partial(
            _means, names=names, n_pools=n_filaments // _LARGEST_POOL, in_bulk=in_bulk
        )
        return Order(model_with(rates), own, output, n_filaments, seed + number * size, digest)

    orders = [order(best, _FILAMENTS_FOR_THE_BEST * size, 0)]
    orders += [order(best | row, size, n) for n, row in enumerate(rows, _FILAMENTS_FOR_THE_BEST)]
    outcomes = Series().run(orders)
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise InputError(f"some rates that fit cannot be simulated here: {outcome}")
    bounds = np.array([outcomes[0], *np.quantile(outcomes[1:], [0.025, 0.975], axis=0)])
    units = {"units": "µM"} if in_bulk else {}
    variables = {
        "bound_fraction" if name == "bound" else name: (
            ("bound", "time"),
            bounds[:, row],
            QUANTITIES[name]._asdict() | units,
        )
        for row, name in enumerate(names)
    }
    coordinates = {
        "bound": ["estimate", "low", "high"],
        "time": ("time", times, QUANTITIES["time"]._asdict()),
    }
    return xr.Dataset(variables, coordinates, {"n_draws": n_draws, "n_filaments": size})
