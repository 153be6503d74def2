"""One ensemble of filaments, from arguments to Dataset."""

import dataclasses
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxactin._arguments import checks
from jaxactin._arguments.times import checked_times
from jaxactin._errors import InputError
from jaxactin._io.progress import reporting
from jaxactin._machine.devices import DeviceChoice, checked_batch_size, chosen_workers
from jaxactin._model import Model, checked_model
from jaxactin._protocol import ClosedPool, Protocol, as_supply, describe
from jaxactin._run import engine, pool_runs, pools, streams
from jaxactin._run import per_filament as each_filament
from jaxactin._run.decode import Arrays
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output, checked_output
from jaxactin._run.pools import Pilot
from jaxactin._science.ends import Floats

if TYPE_CHECKING:
    import xarray as xr

MOST_FILAMENTS = 2**31 - 2**20
"""With the padding of a last batch, their indices must fit in 32 bits."""


class _Request(NamedTuple):
    """The checked arguments."""

    model: Model
    output: Output
    n_filaments: int
    seed: int
    batch_size: int | None
    workers: list[jax.Device]
    progress: bool | None

    def check_memory(self, bytes_per_filament: float) -> None:
        checks.fits_in_memory(
            bytes_per_filament * self.n_filaments,
            f"n_filaments={self.n_filaments:,} at {self.output.times.size:,} times",
            "lower n_filaments, give fewer times, or stream to disk with sweep",
        )


class _Outcome(NamedTuple):
    output: Output
    arrays: Arrays
    conditions: dict[str, Any]
    leapt_fraction: float


def _load_labelling() -> ModuleType:
    """xarray and what it imports on first use take seconds, which compilation can hide."""
    from jaxactin._io.labels import labelled
    from jaxactin._run import dataset

    labelled({"length": ("filament", [0])}, {"filament": [0]}, {})
    return dataset


def _in_protocol(
    request: _Request, protocol: Protocol, varied: Mapping[str, Floats], *, to_steady_state: bool
) -> _Outcome:
    output, n_filaments = request.output, request.n_filaments
    label = each_filament.label if varied else lambda index: ""
    ensemble = Ensemble.of(
        request.model,
        protocol,
        varied,
        end=output.times[-1],
        seeds=streams.seed_word(request.seed),
        first_filament=np.arange(n_filaments) if varied else 0,
        sizes=1 if varied else n_filaments,
    )
    if to_steady_state:
        ensemble.check(output, label)
        end = ensemble.settling_times(output.method, label).max()
        ensemble = dataclasses.replace(ensemble, end=np.full(ensemble.end.size, end))
        output = dataclasses.replace(output, times=np.array([end]))
    ensemble.check(output, label)
    work = ensemble.work(output)
    if output.edge_kinds or work.n_lanes > n_filaments:  # The counts alone have been checked.
        request.check_memory(work.bytes_per_filament)
    with reporting("filaments", n_filaments, request.progress) as advance:
        arrays = engine.run_work(work, request.workers, request.batch_size, advance).arrays()

    starts, levels = np.transpose(protocol.steps)
    at_records = levels[np.searchsorted(starts, output.times, side="right") - 1]
    conditions = {"concentration": ("time", at_records)}
    conditions |= {name: ("filament", values) for name, values in varied.items()}
    return _Outcome(output, arrays, conditions, float(work.leapt_fraction.mean()))


def _in_pool(request: _Request, pool: ClosedPool) -> _Outcome:
    output, n_filaments, filaments = request.output, request.n_filaments, range(request.n_filaments)
    pilot = Pilot.of(request.model, pool, request.seed, pool.n_pilot, output)
    work = pools.pilot_work([pilot], output)
    request.check_memory(work.bytes_per_filament)
    total = pilot.size + (0 if pool_runs.is_one_pass(pilot, filaments, output) else n_filaments)
    with reporting("filaments", total, request.progress) as advance:
        run = pool_runs.run_pools(
            [pilot], n_filaments, filaments, output, request.workers, request.batch_size, advance
        )
    conditions = {"concentration": ("time", run.concentration[0])}
    conditions["seeds"] = ("time", pool.ends / pilot.dilution_at(output.times))
    if request.model.k_nucleation:
        conditions["birth_time"] = ("filament", run.birth_time)
    return _Outcome(output, run.arrays, conditions, float(work.leapt_fraction[0]))


def simulate(
    model: Model,
    *,
    concentration: float | Protocol | ClosedPool | None = None,
    times: float | Iterable[float] | None = None,
    n_filaments: int = 1024,
    per_filament: Mapping[str, ArrayLike] | None = None,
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
        concentration: Of ATP monomers, in µM, or a `Protocol` or `ClosedPool`. 1 µM by default.
        times: When to record, in seconds, increasing. Without it, the run goes on to steady
            state, of the slowest filament if they differ, and records once.
        n_filaments: Size of the ensemble.
        per_filament: A value for each filament, of any `Model` fields, of "concentration" where
            that is constant, and of "birth_time", before which a filament is a bare seed. Each
            becomes a coordinate on `filament`.
        seed: Any integer from 0. A filament's history depends on this, on its index and on its
            own rates and conditions, and on nothing about the others.
        method: "leap", "exact" or "fronts".
        islands: Add every island's length and first site, and the island and tip distributions.
        lattices: Add the state of every protomer.
        lattice_length: Sites to keep per filament. By default lattices size themselves.
        batch_size: Filaments per kernel call. By default it suits the device.
        threads: Batches under way at once. By default one per core, or two per GPU.
        devices: JAX devices, their indices, or names such as "gpu:1". By default all local ones.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Returns:
        The observables over (filament, time), with the arguments as attributes. With
        nucleation there are also each filament's `birth_time` and its `weight`, which `bulk` uses.

    Raises:
        InputError: If an argument is invalid, the output would not fit in memory, or
            `lattice_length` proves too short.

    Examples:
        >>> run = simulate(Model(), times=[20, 60], n_filaments=2, per_filament={"k_on": [0, 11.6]})
        >>> (run.length.sel(time=60) > 0).values.tolist()
        [False, True]
    """
    model, supply = checked_model(model), as_supply(1.0 if concentration is None else concentration)
    if times is None and isinstance(supply, ClosedPool):
        raise InputError("times must be given when the concentration changes during the run")
    records = checked_times(0 if times is None else times)
    request = _Request(
        model,
        checked_output(records, method, islands, lattices, lattice_length),
        checks.integer("n_filaments", n_filaments, maximum=MOST_FILAMENTS),
        checks.integer("seed", seed, minimum=0),
        checked_batch_size(batch_size),
        chosen_workers(devices, threads),
        progress,
    )
    request.check_memory(request.output.least_bytes_per_filament)
    varied = each_filament.checked_per_filament(per_filament, supply, request.n_filaments)
    if "concentration" in varied and concentration is not None:
        each_filament.warn_of_unused_level(supply)
    aside = ThreadPoolExecutor(1, "jaxactin-imports")
    labelling = aside.submit(_load_labelling)
    aside.shutdown(wait=False)  # Ctrl-C should not have to wait for it.
    if isinstance(supply, ClosedPool):
        outcome = _in_pool(request, supply)
    else:
        outcome = _in_protocol(request, supply, varied, to_steady_state=times is None)

    dataset = labelling.result()
    attrs = {
        "kind": "run",
        **{name: rate for name, rate in dataclasses.asdict(model).items() if name not in varied},
        "protocol": describe(supply, has_level="concentration" not in varied),
        "leapt_fraction": outcome.leapt_fraction,
        "exact_fraction": 1 - outcome.leapt_fraction,
        **({"per_filament": " ".join(varied)} if varied else {}),
        **dataset.run_attributes(outcome.output, request.seed, request.n_filaments),
    }
    run: xr.Dataset = dataset.run_dataset(outcome.output, outcome.arrays, outcome.conditions, attrs)
    return run
