"""Random rates from a fit's joint uncertainty.

A covariance alone would miss what matters most here: a rho that is bounded on one side only, and
the curved valley along which the other rates follow it. So one rate is drawn from its profile
likelihood, which is taken as flat in its logarithm. The others follow their best fit along that
profile, with the normal scatter that they have across it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fitting._presentation.findings import Findings
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, checks

_GRID_POINTS = 2000
_MOST_DRAWS = 10**7


def _logarithms(profile: Mapping[str, Any], n: int, rng: np.random.Generator) -> NDArray[Any]:
    """Return `n` rows, with a column for each of the profile's `rates`."""
    valley = np.log(list(profile["rates"].values()))
    along = valley[list(profile["rates"]).index(profile["along"])]
    grid = np.linspace(along[0], along[-1], _GRID_POINTS)
    # The root of the rise is close to linear between stations, and the rise itself is not.
    likelihood = np.exp(-(np.interp(grid, along, np.sqrt(profile["rise"])) ** 2) / 2)
    cumulative = np.append(0, np.cumsum(likelihood[1:] + likelihood[:-1]))
    drawn = np.interp(rng.random(n) * cumulative[-1], cumulative, grid)
    centres = np.column_stack([np.interp(drawn, along, rate) for rate in valley])
    scatter = rng.multivariate_normal(
        np.zeros(len(valley)), profile["covariance"], n, check_valid="ignore", method="eigh"
    )
    lowest, highest = np.log(list(profile["bounds"].values())).T
    # Folding at a bound gives the half-normal that an estimate on that bound has.
    folded = (centres + scatter - lowest) % (2 * (highest - lowest))
    return np.asarray(highest - abs(folded - (highest - lowest)))


def _place_of(fit: Findings, experiment: str | None) -> int:
    """Return the named experiment's place among the fit's, or without a name the first."""
    names = [entry["name"] for entry in fit.experiments]
    return 0 if experiment is None else names.index(checks.choice("experiment", experiment, names))


def _labels(fit: Findings, experiment: str | None) -> dict[str, str]:
    """Return the label of each drawn rate that acts on the experiment, or on all that share it."""
    labels = {name: name for name in fit.model if name in fit.profiles[0]["shared"]}
    if experiment is None and len(fit.experiments) > 1:
        return labels
    place = _place_of(fit, experiment)
    entry = fit.experiments[place]
    labels = {name: label for name, label in labels.items() if name not in entry["model"]}
    return labels | fit.profiles[0]["own"][place]


def rates_of(fit: Findings, experiment: str | None) -> dict[str, float]:
    """Return every rate at the best fit, with those in which the experiment differs."""
    if experiment is None and len(fit.experiments) != 1:
        return dict(fit.model)
    return {**fit.model, **fit.experiments[_place_of(fit, experiment)].get("model", {})}


def draws(fit: Findings, n: int, seed: int, experiment: str | None) -> xr.Dataset:
    n = checks.integer("n", n, maximum=_MOST_DRAWS)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    if fit.converged is None:
        raise InputError("this fit was stored by a release that kept no profiles: fit again")
    labels = _labels(fit, experiment) if fit.profiles else {}
    if not labels:
        raise InputError(
            "no rate of the model is free here, so there is nothing to draw: make one free, or "
            "name the experiment that has its own"
        )
    # With error bars there are two profiles of the same rate, and either could be the right one.
    profiles = [p for p in fit.profiles if p["along"] == fit.profiles[0]["along"]]
    candidates = np.array([_logarithms(profile, n, rng) for profile in profiles])
    values = np.exp(candidates[rng.integers(len(profiles), size=n), np.arange(n)])
    columns, bounds = list(profiles[0]["rates"]), profiles[0]["bounds"]
    variables = {
        name: (
            "draw",
            np.clip(values[:, columns.index(label)], *bounds[label]),  # Only rounding can exceed.
            QUANTITIES[name]._asdict(),
        )
        for name, label in labels.items()
    }
    return xr.Dataset(variables, {"draw": np.arange(n)})
