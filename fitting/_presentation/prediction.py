"""What a fitted model predicts for a new condition, with a band from the fit's uncertainty."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import jaxactin as ja
from fitting._presentation.draws import draws, rates_of
from fitting._presentation.findings import Findings
from fitting._statistics.sources import Floats
from jaxactin import InputError
from jaxactin._internal import (
    BATCH,
    OBSERVABLES,
    PYRENE_WEIGHTS,
    QUANTITIES,
    Order,
    Output,
    Series,
    as_supply,
    checked_times,
    checks,
    pyrene_of,
)

_FILAMENTS_FOR_THE_BEST = 8
"""The best fit's curve gets this many times a draw's filaments, so that it is smooth."""
_NAMES = (*OBSERVABLES, "pyrene")
_LARGEST_POOL = 128
"""Filaments that share each simulated pool. A draw's filaments are a whole number of these."""


def _means(counts: Mapping[str, Floats], n_pools: int, in_bulk: bool) -> Floats:
    """Return each signal over (signal, time), as a mean over filaments or in µM of the sample."""
    signals = {**counts, "pyrene": pyrene_of(counts, PYRENE_WEIGHTS)}
    if in_bulk:
        return np.array([(signals[n] * counts["weight"]).sum(axis=0) / n_pools for n in _NAMES])
    return np.array([signals[name].mean(axis=0) for name in _NAMES])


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
    models = [
        ja.Model(**best | {name: float(rate) for name, rate in row.items()})
        for row in drawn.to_dataframe().to_dict("records")  # type: ignore[union-attr]
    ]
    in_bulk = isinstance(supply, ja.ClosedPool) and best["k_nucleation"] > 0
    if isinstance(supply, ja.ClosedPool):
        supply = dataclasses.replace(supply, n_pilot=_LARGEST_POOL)

    def order(model: ja.Model, n_filaments: int, number: int) -> Order:
        digest = functools.partial(_means, n_pools=n_filaments // _LARGEST_POOL, in_bulk=in_bulk)
        return Order(model, supply, Output(times), n_filaments, seed + number * size, digest)

    orders = [order(ja.Model(**best), _FILAMENTS_FOR_THE_BEST * size, 0)]
    orders += [order(model, size, n) for n, model in enumerate(models, _FILAMENTS_FOR_THE_BEST)]
    outcomes = Series().run(orders)
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise InputError(f"some rates that fit cannot be simulated here: {outcome}")
    bounds = np.array([outcomes[0], *np.quantile(outcomes[1:], [0.025, 0.975], axis=0)])
    units = {"units": "µM"} if in_bulk else {}
    variables = {
        name: (("bound", "time"), bounds[:, row], QUANTITIES[name]._asdict() | units)
        for row, name in enumerate(_NAMES)
    }
    coordinates = {
        "bound": ["estimate", "low", "high"],
        "time": ("time", times, QUANTITIES["time"]._asdict()),
    }
    return xr.Dataset(variables, coordinates, {"n_draws": n_draws, "n_filaments": size})
