"""The ratio of a rate between any two samples."""

import math
from typing import Any

import numpy as np

from fitting._presentation.findings import Estimate, Findings, RatioEstimate, sample_of
from fitting._statistics import tails
from fitting._statistics.profiles import REACH
from fitting._statistics.sampling import Draws
from jaxactin import InputError
from jaxactin._internal import checks, name_in


def _first_experiment(fit: Findings, sample: str) -> int:
    return [sample_of(entry) for entry in fit.experiments].index(sample)


def estimate_in(fit: Findings, rate: str, sample: str) -> Estimate:
    """Return the sample's own fitted rate, or else the shared one, or else that of all phases."""
    entries = [*(entry for entry in fit.experiments if sample_of(entry) == sample), fit.parameters]
    return next(entry[key] for key in (rate, name_in(rate)) for entry in entries if key in entry)


def _from_draws(fit: Findings, rate: str, pair: tuple[str, str], n_pairs: int) -> RatioEstimate:
    """Compare two samples of which neither is the reference."""
    stored, (upper, lower) = fit.stored_draws, (estimate_in(fit, rate, name) for name in pair)
    labels = [stored["own"][_first_experiment(fit, name)].get(rate, rate) for name in pair]
    if not set(labels) <= stored["rates"].keys():
        raise InputError(f"{rate} has no draws: fit again with {pair[1]!r} as the reference")
    values = np.divide(*(stored["rates"][label] for label in labels))
    low, high = Draws(values, np.array(stored["weights"])).interval(values)
    best = upper.estimate / lower.estimate
    ends = (
        None if upper.low is None or lower.high is None else min(low, best),
        None if upper.high is None or lower.low is None else max(high, best),
    )
    nearer = ends[best < 1]
    error = math.inf if nearer is None else abs(math.log(nearer / best)) / REACH + 1e-12
    p = 2 * tails.normal_p(abs(math.log(best)) / error)
    return RatioEstimate(best, *ends, p=min(p * n_pairs, 1))


def ratio(fit: Findings, rate: str, sample: str, reference: str | None) -> RatioEstimate:
    if not fit.ratios:
        raise InputError(
            "this fit compares no samples: give two or more experiments a rate of their own, as "
            "in free = ['omega_r'] in each, and fit again"
        )
    checks.choice("compared rate", rate, list(dict.fromkeys(r["rate"] for r in fit.ratios)))
    entries: dict[str, Any] = {r["sample"]: r for r in fit.ratios if r["rate"] == rate}
    base = fit.ratios[0]["reference"]
    sample = checks.choice("sample", sample, [base, *entries])
    reference = checks.choice("sample", base if reference is None else reference, [base, *entries])
    if sample == reference:
        raise InputError(f"{sample!r} cannot be compared with itself: name two samples")
    if reference == base:
        entry = entries[sample]
        return RatioEstimate(entry["estimate"], entry["low"], entry["high"], p=entry["p"])
    if sample == base:
        entry = entries[reference]
        low, high = (end and 1 / end for end in (entry["high"], entry["low"]))
        return RatioEstimate(1 / entry["estimate"], low, high, p=entry["p"])
    n_pairs = len(fit.ratios) * (len(entries) + 1) // 2
    return _from_draws(fit, rate, (sample, reference), n_pairs)
