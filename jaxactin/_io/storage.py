"""Saving and opening results."""

import numbers
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from jaxactin._checks import InputError
from jaxactin._io.files import PathLike, replacing
from jaxactin._version import FORMAT_VERSION, __version__


def version_attributes() -> dict[str, Any]:
    return {
        "jaxactin_version": __version__,
        "jax_version": version("jax"),
        "format_version": FORMAT_VERSION,
    }


def check_format(stored: object, path: PathLike) -> None:
    if not isinstance(stored, numbers.Integral):
        raise InputError(f"{path} has no format version: give a file that jaxactin wrote")
    if stored != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored}, and this release reads {FORMAT_VERSION}: "
            "upgrade jaxactin"
        )


def save(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a Dataset as netCDF. The file appears whole or not at all.

    Args:
        dataset: A run, a sweep, or any other Dataset.
        path: The file to write.
        overwrite: Whether an existing file may be replaced.
    """
    large = [name for name, array in dataset.data_vars.items() if array.size > 4096]
    encoding = {name: {"zlib": True, "complevel": 1} for name in large}
    with replacing(path, overwrite=overwrite) as scratch:
        stamped = dataset.drop_encoding().assign_attrs(version_attributes() | dataset.attrs)
        stamped.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def load(path: PathLike) -> xr.Dataset:
    """Open a netCDF result into memory, or a sweep's Zarr store lazily.

    Plain xarray opens both as well. This adds a check of the format version, and a warning if a
    sweep is unfinished.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")
    try:
        if path.is_dir():
            dataset = xr.open_dataset(path, engine="zarr", consolidated=False)
        else:
            dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable netCDF file or Zarr store ({error}): "
            "give one that jaxactin wrote"
        ) from None
    check_format(dataset.attrs.get("format_version"), path)
    if "finished" in dataset and not dataset.finished.all():
        warnings.warn(
            f"{path} is an unfinished sweep, with NaN for what is missing: run it again to resume",
            stacklevel=2,
        )
    return dataset
