"""Saving and opening results."""

import functools
import numbers
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxactin._errors import InputError
from jaxactin._io.files import PathLike, check_writable, write_whole
from jaxactin._io.old_nucleation import can_be_equalized, equalized, has_unequal_filaments
from jaxactin._version import FIT_FORMAT_VERSION, FORMAT_VERSION, SWEEP_FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from zarr.abc.store import Store


@functools.cache
def _jax_version() -> str:
    return version("jax")


def version_attributes() -> dict[str, Any]:
    return {
        "jaxactin_version": __version__,
        "jax_version": _jax_version(),
        "format_version": FORMAT_VERSION,
    }


def check_format(attrs: Mapping[str, Any], path: PathLike) -> None:
    stored = attrs.get("format_version")
    if not isinstance(stored, numbers.Integral) or stored < 1:
        raise InputError(f"{path} has no format version: give a file that jaxactin wrote")
    newest = {"sweep": SWEEP_FORMAT_VERSION, "fit": FIT_FORMAT_VERSION}.get(
        str(attrs.get("kind")), FORMAT_VERSION
    )
    if int(stored) > newest:
        raise InputError(
            f"{path} has format version {stored}, and this release reads up to {newest}: "
            "upgrade jaxactin"
        )


def save(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a Dataset as netCDF. The file appears whole or not at all.

    Args:
        dataset: A run, a sweep, or any other Dataset.
        path: The file to write.
        overwrite: Whether an existing file may be replaced.

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)
        >>> ja.save(run, "run.nc")
    """
    check_writable(path, overwrite=overwrite)
    encoding = {
        name: {"fletcher32": True}
        | ({"zlib": True, "complevel": 1} if variable.size > 4096 else {})
        for name, variable in dataset.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind in "biuf"
    }
    stamped = dataset.drop_encoding().assign_attrs(version_attributes() | dataset.attrs)
    # In memory first, since HDF5 crashes the interpreter if a write of its own fails.
    content = stamped.to_netcdf(engine="h5netcdf", encoding=encoding)
    write_whole(path, content, overwrite=overwrite)


@contextmanager
def ignoring_strangers() -> Iterator[None]:
    """Zarr would warn of each file in a store that is not its own, such as a file manager's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def opened_store(place: "Path | Store") -> xr.Dataset:
    """Open a sweep lazily. Given a mere path, Zarr would take one with "::" for a chain of URLs."""
    from zarr.storage import LocalStore

    store: Any = LocalStore(place.absolute(), read_only=True) if isinstance(place, Path) else place
    with ignoring_strangers():
        return xr.open_dataset(store, engine="zarr", consolidated=False)


def up_to_date(dataset: xr.Dataset, path: PathLike) -> xr.Dataset:
    """Return a stored result such that a plain mean over its filaments is right."""
    if not has_unequal_filaments(dataset):
        return dataset
    if can_be_equalized(dataset):
        return equalized(dataset)
    warnings.warn(
        f"{path} holds part of a nucleated run in an older format, so a plain mean over its "
        "filaments is not the mean of the pool: load the whole run instead",
        stacklevel=3,
    )
    return dataset


def _verify(store: Path) -> None:
    from jaxactin._io import damage, metadata

    root = metadata.trusted(store)
    attrs = (root or {}).get("attributes")
    if root is None or not isinstance(attrs, dict) or "study" not in attrs:
        return
    check_format(attrs, store)
    if said := damage.inspect(store, root).describe(root):
        raise InputError(
            f"{store} is damaged: {said}. Run the same sweep again, which redoes just that, or "
            "open what is left with verify=False"
        )


def load(path: PathLike, *, verify: bool = True) -> xr.Dataset:
    """Open a netCDF result into memory, or a sweep's Zarr store lazily.

    Plain xarray opens both as well. This adds a check of the format version, and a warning if a
    sweep is unfinished. Nucleated filaments of an older format are converted to today's.

    Args:
        path: The file or the store.
        verify: Whether to read a store through once, and refuse it if any part is damaged.

    Examples:
        >>> import jaxactin as ja
        >>> run = ja.simulate(ja.Model(), times=[20, 60], n_filaments=200)
        >>> ja.save(run, "run.nc")
        >>> ja.load("run.nc").identical(run)
        True
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")
    try:
        if path.is_dir():
            if verify:
                _verify(path)
            dataset = opened_store(path)
        else:
            with path.open("rb") as file:  # xarray would take a name with "::" for a URL.
                dataset = xr.load_dataset(file, engine="h5netcdf")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or is no netCDF file or Zarr store ({error}): "
            "give one that jaxactin wrote"
        ) from None
    check_format(dataset.attrs, path)
    is_complete = (
        dataset.attrs.get("complete") if path.is_dir() else dataset.get("finished", np.True_).all()
    )
    if "finished" in dataset and not is_complete:
        warnings.warn(
            f"{path} is an unfinished sweep, with NaN for what is missing: run it again to resume",
            stacklevel=2,
        )
    return up_to_date(dataset, path)
