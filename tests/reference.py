"""Comparing runs with reference.csv, which benchmarks/gillespie.c produced."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxactin as ja

REFERENCE = pd.read_csv(Path(__file__).parent / "data" / "reference.csv")
CASES = list(REFERENCE.case.unique())


def parse_arguments(arguments):
    """The model, protocol and duration of a gillespie.c command line."""
    words = arguments.split()
    rates = {name: float(value) for name, value in (w.split("=") for w in words if "=" in w)}
    steps, now = [], 0.0
    for concentration, seconds in (word.split(":") for word in words if ":" in word):
        steps.append((now, float(concentration)))
        now += float(seconds)
    return ja.Model(**rates), ja.Protocol(steps), now


def _allowed(mean, sd, kurtosis, inverse_size, errors=4):
    return (
        errors * sd * np.sqrt(inverse_size) + 1e-3 * abs(mean),
        errors * sd * np.sqrt(inverse_size * (kurtosis + 2) / 4) + 1e-2 * sd,
    )


def used_tolerance(sample, mean, sd, kurtosis, n_reference):
    """Errors of mean and SD as shares of 4 standard errors plus 0.1% and plus 1%."""
    sample = np.asarray(sample, float).ravel()
    if sd == 0:
        return (0.0, 0.0) if np.mean(sample != mean) <= 4 / n_reference else (np.inf, np.inf)
    mean_allowed, sd_allowed = _allowed(mean, sd, kurtosis, 1 / sample.size + 1 / n_reference)
    return abs(sample.mean() - mean) / mean_allowed, abs(sample.std(ddof=1) - sd) / sd_allowed


def against_sample(sample, other, errors=4):
    """Standard errors come from both samples, since either may miss a rare event altogether."""
    sample, other = (np.asarray(values, float).ravel() for values in (sample, other))
    pooled = pd.Series(np.concatenate([sample - sample.mean(), other - other.mean()]))
    if pooled.std() == 0:
        return used_tolerance(sample, other.mean(), 0, 0, other.size)
    both = 1 / sample.size + 1 / other.size
    mean_allowed, sd_allowed = _allowed(other.mean(), pooled.std(), pooled.kurt(), both, errors)
    return (
        abs(sample.mean() - other.mean()) / mean_allowed,
        abs(sample.std(ddof=1) - other.std(ddof=1)) / sd_allowed,
    )


def against_reference(case, method, n_filaments):
    """The share of its tolerance that each observable's mean and SD use."""
    rows = REFERENCE[REFERENCE.case == case]
    model, protocol, duration = parse_arguments(rows.arguments.iloc[0])
    run = ja.simulate(
        model, concentration=protocol, times=duration, n_filaments=n_filaments, method=method
    )
    shares = {
        row.observable: used_tolerance(
            run[row.observable], row.mean, row.sd, row.excess_kurtosis, row.filaments
        )
        for row in rows.itertuples()
        if row.observable in run
    }
    return run, shares
