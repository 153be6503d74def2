"""Measurement tables for tests, with all that a fit must be told of them."""

import pandas as pd

import fitting
from tests.conftest import EXAMPLES

UNITS = {"concentration": "µM", "growth_time": "s", "resolution": "nm"} | dict.fromkeys(
    ("cap_length", "tip_length", "island_length", "length"), "protomers"
)


def tidy(columns, **more):
    """Return a table in jaxactin's own units, by default of settled and wholly resolved caps."""
    table = pd.DataFrame(columns).assign(**more)
    for name, value in (("growth_time", "steady"), ("resolution", 0)):
        if name not in table:
            table[name] = value
    table.attrs["units"] = UNITS
    return table


def example(name):
    """Return one of the example tables as a DataFrame with plain column names."""
    return tidy(fitting.read_measurements(EXAMPLES / name).table.reset_index(drop=True))
