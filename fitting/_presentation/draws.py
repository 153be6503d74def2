"""Random rates from a fit's joint uncertainty, picked from the draws that it stores.

A fit of version 0.3 stored only a profile. One rate is then drawn from that profile's likelihood,
and the others follow their best fit along it, with the normal scatter that they have across it.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import jaxactin as ja
from fitting._presentation.findings import Findings, sample_of
from jaxactin import InputError
from jaxactin._internal import FIELDS, QUANTITIES, checks

_GRID_POINTS = 2000
_MOST_DRAWS = 10**7


def _along_profile(profile: Mapping[str, Any], n: int, rng: np.random.Generator) -> NDArray[Any]:
    """Return `n` rows, with a column for each of the profile's `rates`."""
    # The order of nucleation was fitted in steps of a half, and every other rate in its logarithm.
    is_linear = np.array([label.startswith("nucleation_order") for label in profile["rates"]])

    def coordinates(rows: Mapping[str, Any]) -> NDArray[Any]:
        values = np.array(list(rows.values()))
        return np.where(is_linear[:, None], 2 * values, np.log(values))

    valley = coordinates(profile["rates"])
    along = valley[list(profile["rates"]).index(profile["along"])]
    # The signed root of the rise is a normal deviate, which is close to linear between stations.
    deviates = np.sqrt(profile["rise"]) * np.sign(along - along[np.argmin(profile["rise"])])
    grid = np.linspace(along[0], along[-1], _GRID_POINTS)
    likelihood = np.exp(-(np.interp(grid, along, deviates) ** 2) / 2)
    cumulative = np.append(0, np.cumsum(likelihood[1:] + likelihood[:-1]))
    drawn = np.interp(rng.random(n) * cumulative[-1], cumulative, grid)
    centres = np.column_stack([np.interp(drawn, along, rate) for rate in valley])
    scatter = rng.multivariate_normal(
        np.zeros(len(valley)), profile["covariance"], n, check_valid="ignore", method="eigh"
    )
    lowest, highest = coordinates(profile["bounds"]).T
    # Folding at a bound gives the half-normal that an estimate on that bound has.
    folded = (centres + scatter - lowest) % (2 * (highest - lowest))
    inside = highest - abs(folded - (highest - lowest))
    values = np.where(is_linear, inside / 2, np.exp(inside))
    return np.asarray(np.clip(values, *np.array(list(profile["bounds"].values())).T))


def _columns(fit: Findings, n: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
    if stored := fit.stored_draws:
        # Evenly spaced picks keep each stored draw's share as close to its weight as can be.
        shares = np.cumsum(stored["weights"]) / np.sum(stored["weights"])
        rows = rng.permutation(np.searchsorted(shares[:-1], (np.arange(n) + rng.random()) / n))
        return {label: np.array(values)[rows] for label, values in stored["rates"].items()}
    # With error bars there were two profiles of the same rate, and either could be the right one.
    profiles = [p for p in fit.profiles if p["along"] == fit.profiles[0]["along"]]
    candidates = np.array([_along_profile(profile, n, rng) for profile in profiles])
    values = candidates[rng.integers(len(profiles), size=n), np.arange(n)]
    return dict(zip(profiles[0]["rates"], values.T, strict=True))


def _place_of(fit: Findings, experiment: str | None) -> int:
    """Return the place of the experiment or of the sample's first. Without a name it is 0."""
    if experiment is None:
        return 0
    names = [entry["name"] for entry in fit.experiments] + list(map(sample_of, fit.experiments))
    return names.index(checks.choice("experiment", experiment, dict.fromkeys(names))) % len(
        fit.experiments
    )


def _labels(fit: Findings, experiment: str | None) -> dict[str, str]:
    """Return the label of each drawn rate that acts on the experiment, or on all that share it."""
    owners = fit.stored_draws or fit.profiles[0]
    labels = {name: name for name in fit.model if name in owners["shared"]}
    if experiment is None and len(fit.experiments) > 1:
        return labels
    place = _place_of(fit, experiment)
    entry = fit.experiments[place]
    labels = {name: label for name, label in labels.items() if name not in entry["model"]}
    return labels | owners["own"][place]


def _names(fit: Findings) -> str:
    return ", ".join(repr(entry["name"]) for entry in fit.experiments)


def unshared_rates(fit: Findings) -> list[str]:
    """Return those in `fit.model` that act on no experiment, since each has its own."""
    own = [entry.get("model", {}) for entry in fit.experiments]
    return [name for name in fit.model if own and all(name in rates for rates in own)]


def rates_of(fit: Findings, experiment: str | None) -> dict[str, float]:
    """Return every rate at the best fit, with those in which the experiment differs.

    A held rate is where the data have left it, within its error.
    """
    shared = {name: held["fitted"].estimate for name, held in fit.held_rates.items()}
    rates = {name: shared.get(name, rate) for name, rate in fit.model.items()}
    if experiment is None and len(fit.experiments) != 1:
        of_each = [rates_of(fit, entry["name"]) for entry in fit.experiments]
        for name in unshared_rates(fit):
            if len({own[name] for own in of_each}) > 1:
                raise InputError(
                    f"each experiment has its own {name}, so no one model fits them all: name one "
                    f"of {_names(fit)}, in model_of or as experiment="
                )
            rates[name] = of_each[0][name]
        return rates
    entry = fit.experiments[_place_of(fit, experiment)]
    own = {name: fitted.estimate for name, fitted in entry.get("systematics", {}).items()}
    return rates | {name: own.get(name, rate) for name, rate in entry.get("model", {}).items()}


def model_with(rates: Mapping[str, float]) -> ja.Model:
    """Those of single phases belong to a protocol."""
    return ja.Model(**{name: rate for name, rate in rates.items() if name in FIELDS})


def draws(fit: Findings, n: int, seed: int, experiment: str | None) -> xr.Dataset:
    n = checks.integer("n", n, maximum=_MOST_DRAWS)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    if fit.converged is None:
        raise InputError("this fit was stored by a release that kept no profiles: fit again")
    labels = _labels(fit, experiment) if fit.stored_draws or fit.profiles else {}
    if not labels:
        raise InputError(
            "no rate of the model is free here, so there is nothing to draw: make one free, or "
            "name the experiment that has its own"
        )
    if fit.poor_fit or not fit.converged:
        fault = "does not describe the data" if fit.poor_fit else "did not converge"
        message = f"The fit {fault}, so the true rates may lie far from these draws."
        warnings.warn(message, stacklevel=3)
    if experiment is None and len(fit.experiments) > 1 and (left_out := unshared_rates(fit)):
        warnings.warn(
            f"These draws leave out {', '.join(left_out)}, which each experiment has for itself. "
            f"For those, give one of {_names(fit)} as experiment.",
            stacklevel=3,
        )
    columns = _columns(fit, n, rng)
    variables = {
        name: ("draw", columns[label], QUANTITIES[name]._asdict()) for name, label in labels.items()
    }
    return xr.Dataset(variables, {"draw": np.arange(n)})
