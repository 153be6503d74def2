"""Datasets whose variables carry their names and units."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxactin._science.observables import attributes


def labelled(
    variables: Mapping[str, Any], coordinates: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    dataset = xr.Dataset(variables, coordinates, dict(attrs))
    for name, variable in dataset.variables.items():
        variable.attrs.update(attributes(str(name)))
    return dataset
