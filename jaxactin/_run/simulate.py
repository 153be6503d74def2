"""One ensemble of filaments, from arguments to Dataset."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxactin._io.progress import reporting
from jaxactin._machine.devices import DeviceChoice
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run import streams
from jaxactin._run.request import Request

if TYPE_CHECKING:
    import xarray as xr


def _load_labelling() -> ModuleType:
    """xarray and what it imports on first use take seconds, which compilation can hide."""
    from jaxactin._io.labels import labelled
    from jaxactin._run import dataset

    labelled({"length": ("filament", [0])}, {"filament": [0]}, {})
    return dataset


def simulate(
    model: Model,
    *,
    concentration: float | Protocol | ClosedPool | None = None,
    times: float | Iterable[float] | None = None,
    n_filaments: int = 1024,
    per_filament: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    method: str = "leap",
    observables: Sequence[str] | None = None,
    islands: bool = False,
    lattices: bool = False,
    lattice_length: int | None = None,
    batch_size: int | None = None,
    threads: int | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Grow independent filaments from ADP seeds.

    Args:
        model: The rates.
        concentration: Of ATP monomers, in µM, or a `Protocol` or `ClosedPool`. 1 µM by default.
        times: When to record, in seconds, increasing. Without it, the run goes on to steady
            state, of the slowest filament if they differ, and records once.
        n_filaments: Size of the ensemble.
        per_filament: A value for each filament, of any `Model` fields, of "concentration" where
            that is constant, and of "birth_time", before which a filament is a bare seed. It also
            takes what `sweep` can vary of a buffer. Each becomes a coordinate on `filament`.
        seed: Any integer from 0. A filament's history depends on this, on its index and on its
            own rates and conditions, and on nothing about the others.
        method: "leap", "exact" or "fronts".
        observables: The only ones to compute, which is faster. Their statistics are the same, but
            the histories may be others. Islands and lattices bring the three lengths along.
        islands: Add every island's length and first site, and the island and tip distributions.
        lattices: Add the state of every protomer.
        lattice_length: Sites to keep per filament. By default lattices size themselves.
        batch_size: Filaments per kernel call. By default it suits the device.
        threads: Batches under way at once. By default one per core, or two per GPU.
        devices: JAX devices, their indices, or names such as "gpu:1". By default all local ones.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Returns:
        The observables over (filament, time), with the arguments as attributes. With
        nucleation, a filament is NaN until its `birth_time`, so a mean over `filament` is that of
        the filaments that exist. `bulk` turns them into concentrations, by their `weight`.

    Raises:
        InputError: If an argument is invalid, the output would not fit in memory, or
            `lattice_length` proves too short.

    Examples:
        >>> run = simulate(Model(), times=[20, 60], n_filaments=2, per_filament={"k_on": [0, 11.6]})
        >>> (run.length.sel(time=60) > 0).values.tolist()
        [False, True]
    """
    request = Request.checked(locals())
    aside = ThreadPoolExecutor(1, "jaxactin-imports")
    labelling = aside.submit(_load_labelling)
    aside.shutdown(wait=False)  # Ctrl-C should not have to wait for it.
    planned = request.job([streams.seed_word(request.seed)], {}).planned(request.label)
    request.check_effects()
    request.check_memory(planned.work.bytes_per_filament)
    with reporting("filaments", planned.n_simulated, request.progress) as advance:
        filaments = planned.run(request.placement, request.batch_size, advance)
    run: xr.Dataset = labelling.result().dataset_of(planned.job, filaments, 0, request.seed)
    return run
