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


def used_tolerance(sample, mean, sd, kurtosis, n_reference):
    """Errors of mean and SD as shares of 4 standard errors plus 0.1% and plus 1%."""
    sample = np.asarray(sample, float).ravel()
    if sd == 0:
        return (0.0, 0.0) if np.mean(sample != mean) <= 4 / n_reference else (np.inf, np.inf)
    both = 1 / sample.size + 1 / n_reference
    mean_allowed = 4 * sd * np.sqrt(both) + 1e-3 * abs(mean)
    sd_allowed = 4 * sd * np.sqrt(both * (kurtosis + 2) / 4) + 1e-2 * sd
    return abs(sample.mean() - mean) / mean_allowed, abs(sample.std(ddof=1) - sd) / sd_allowed


def against_sample(sample, other):
    other = pd.Series(np.asarray(other, float).ravel())
    return used_tolerance(sample, other.mean(), other.std(), other.kurt(), other.size)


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
