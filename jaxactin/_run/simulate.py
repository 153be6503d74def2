"""One ensemble of filaments, from arguments to Dataset."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from jaxactin import _checks
from jaxactin._io.progress import reporting
from jaxactin._machine.devices import DeviceChoice, checked_batch_size, chosen_workers
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run import engine
from jaxactin._run.plan import make_plan

if TYPE_CHECKING:
    import xarray as xr


def _load_labeller() -> "Callable[..., xr.Dataset]":
    """xarray and what it imports on first use take seconds, which compilation can hide."""
    from jaxactin._io.labels import labelled
    from jaxactin._run.dataset import run_dataset

    labelled({"length": ("filament", [0])}, {"filament": [0]}, {})
    return run_dataset


def simulate(
    model: Model,
    *,
    concentration: float | Protocol | ClosedPool = 1.0,
    times: float | Iterable[float] | None = None,
    n_filaments: int = 1024,
    seed: int = 0,
    method: str = "leap",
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
        concentration: Of ATP monomers, in µM, or a `Protocol` or `ClosedPool`.
        times: When to record, in seconds, increasing. Without it, the run goes on to steady
            state and records once.
        n_filaments: Size of the ensemble.
        seed: Any integer from 0. A filament's history depends on this and on its index.
        method: "leap", "exact" or "fronts".
        islands: Add every island's length and first site, and the island and tip distributions.
        lattices: Add the state of every protomer.
        lattice_length: Sites to keep per filament. By default lattices size themselves.
        batch_size: Filaments per kernel call. By default it suits the device.
        threads: Batches under way at once. By default one per core, or two per GPU.
        devices: JAX devices, their indices, or names such as "gpu:1". By default all local ones.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Returns:
        The observables over (filament, time), with the arguments as attributes.

    Raises:
        InputError: If an argument is invalid, the output would not fit in memory, or
            `lattice_length` proves too short.
    """
    plan = make_plan(
        model,
        concentration=concentration,
        times=times,
        n_filaments=n_filaments,
        seed=seed,
        method=method,
        islands=islands,
        lattices=lattices,
        lattice_length=lattice_length,
    )
    _checks.fits_in_memory(
        plan.bytes_per_filament * plan.n_filaments,
        f"n_filaments={plan.n_filaments:,} at {plan.times.size:,} times",
        "lower n_filaments, give fewer times, or stream to disk with sweep",
    )
    batch_size = checked_batch_size(batch_size)
    workers = chosen_workers(devices, threads)
    total = plan.n_filaments + (plan.supply.n_pilot if isinstance(plan.supply, ClosedPool) else 0)
    aside = ThreadPoolExecutor(1, "jaxactin-imports")
    labeller = aside.submit(_load_labeller)
    aside.shutdown(wait=False)  # so that Ctrl-C need not wait for it
    with reporting("filaments", total, progress) as advance:
        plan, concentrations = engine.settle_concentration(plan, workers[0], advance)
        arrays = engine.run_filaments(plan, range(plan.n_filaments), workers, batch_size, advance)
    return labeller.result()(plan, arrays, concentrations)
