"""Running closed pools for a sample of any size, in one pass where the pilot is that sample."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxactin._run import engine, pools
from jaxactin._run.births import Births
from jaxactin._run.decode import Arrays
from jaxactin._run.engine import Advance, Runner
from jaxactin._run.output import Output
from jaxactin._run.pools import History, Pilot
from jaxactin._run.shapes import Sizes
from jaxactin._science.ends import Floats

_MOST_RECORDED_BY_PILOT = 2**21
"""Filaments times records. A pilot is one batch, so its tables cannot be split to fit in memory."""


class PoolRun(NamedTuple):
    arrays: Arrays
    """The filaments of one pool after those of another. With nucleation they include `weight`."""
    concentration: Floats
    """Of free monomers, over (pool, time)."""
    birth_time: Floats


def is_one_pass(pilots: Sequence[Pilot], filaments: range, output: Output) -> bool:
    """Say whether the pilots' own filaments are the ones wanted, and are worth recording.

    Without nucleation, filament i has the same history in the pilot as it has after it.
    """
    size = pilots[0].size
    is_most_of_it = size / 2 <= len(filaments) and filaments.stop <= size
    is_small = size * output.times.size <= _MOST_RECORDED_BY_PILOT and not output.edge_kinds
    return is_most_of_it and is_small and not any(pilot.model.k_nucleation for pilot in pilots)


def _histories(pilots: Sequence[Pilot], runner: Runner) -> list[History]:
    return [History.of(pilot, runner.logs[number]) for number, pilot in enumerate(pilots)]


def _weights(histories: Sequence[History], samples: Sequence[Births], times: Floats) -> Floats:
    pairs = zip(histories, samples, strict=True)
    return np.vstack([history.weights(sample, times) for history, sample in pairs])


def own_filaments(pilots: Sequence[Pilot], runner: Runner) -> Arrays:
    """Return the pilots' own filaments with their weights, once the runner has simulated them."""
    samples, times = [pilot.births for pilot in pilots], runner.work.output.times
    return runner.arrays() | {"weight": _weights(_histories(pilots, runner), samples, times)}


def run_pools(
    pilots: Sequence[Pilot],
    n_filaments: int,
    filaments: range,
    output: Output,
    with_weights: bool,
    workers: Sequence[jax.Device],
    batch_size: int | None = None,
    advance: Advance = engine.unreported,
) -> PoolRun:
    """Simulate some of the `n_filaments` of each pool. The pilots must be of one size."""
    times, sizes = output.times, Sizes()
    one_pass = is_one_pass(pilots, filaments, output)
    of_pilots = Output(times[-1:], output.method, False, False, output.lattice_length, ("length",))
    if one_pass:  # The length gives the free monomers.
        of_pilots = dataclasses.replace(
            output, wanted=tuple(dict.fromkeys(("length", *output.wanted)))
        )
    work = pools.pilot_work(pilots, of_pilots)
    runner = engine.run_work(work, workers, advance=advance, sizes=sizes)
    histories = _histories(pilots, runner)
    concentration = np.array([history.concentration(times) for history in histories])
    if one_pass:
        arrays, size = runner.arrays(), pilots[0].size
        lengths = arrays["length"].reshape(len(pilots), size, -1).mean(axis=1)
        for row, pilot, length in zip(concentration, pilots, lengths, strict=True):
            free = pilot.pool.total_actin - pilot.pool.ends * length
            row[:] = np.maximum(free, 0) / pilot.dilution_at(times)
        arrays = {name: arrays[name] for name in output.variables}
        if len(filaments) < size:
            rows = np.add.outer(size * np.arange(len(pilots)), filaments).ravel()
            arrays = {name: values[rows] for name, values in arrays.items()}
    else:
        work = pools.follower_work(histories, n_filaments, filaments, output)
        sizes = dataclasses.replace(sizes, segments=0)
        arrays = engine.run_work(work, workers, batch_size, advance, sizes).arrays()
    samples = [h.births(n_filaments).at(h.ranks(n_filaments, filaments)) for h in histories]
    if with_weights or any(pilot.model.k_nucleation for pilot in pilots):
        arrays["weight"] = _weights(histories, samples, times)
    return PoolRun(arrays, concentration, np.concatenate([sample.time for sample in samples]))
