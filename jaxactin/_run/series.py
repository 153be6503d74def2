"""Many runs at once, as a fit needs them: packed into the same batches, and kept as arrays."""

import collections
import itertools
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxactin._errors import InputError
from jaxactin._machine.devices import DeviceChoice, kernel_form
from jaxactin._machine.threads import completed_in_threads
from jaxactin._model import FIELDS, Model
from jaxactin._protocol import ClosedPool, Supply, as_supply
from jaxactin._run import engine, streams
from jaxactin._run.decode import Arrays
from jaxactin._run.engine import Runner
from jaxactin._run.job import Job
from jaxactin._run.output import Output
from jaxactin._run.placement import Placement
from jaxactin._run.plan import Work
from jaxactin._run.shapes import Sizes

BATCH = 128
"""Lanes per batch on a CPU. It is the same for all runs, so that they share their kernels."""
_GPU_BATCH = 4096
"""This holds most rounds of a fit at once."""
_MOST_BYTES = 2**28
"""Of the results that are held at once."""
_EDGES = 4096
"""Enough for most rates that a search passes, since each other size is another compilation."""
_SHALLOW_RING, _DEEP_RING = 1024, 8192
"""Filaments that may shrink far start on the deep one, which leaves room for the rates to move."""


class Order(NamedTuple):
    """One run. In a closed pool, every `n_pilot` of its filaments share a pool of their own."""

    model: Model
    supply: float | Supply
    output: Output
    n_filaments: int
    seed: int
    digest: Callable[[Arrays], Any]
    """It reduces the run's arrays to what is kept. Those of a pool include each filament's
    `weight`, the concentration that it stands for in its pool."""
    birth_time: float = 0.0
    """When its filaments begin to grow, under a protocol."""


def _kind(order: Order) -> Hashable:
    """Orders of one kind can share their batches."""
    supply, output = as_supply(order.supply), order.output
    recorded = (
        output.times.tobytes(),
        output.method,
        output.islands,
        output.wanted,
        output.precise_tips,
        output.precise_pools,
    )
    if isinstance(supply, ClosedPool):
        return recorded, supply.n_pilot
    return (
        recorded,
        tuple(start for start, _ in supply.steps),
        tuple(key for key, _ in supply.changes),
        supply.adp_fraction,
        supply.seed_length,
    )


def _job(orders: Sequence[Order]) -> Job:
    """Its points are the orders, which are of one kind, or else each of their pools."""
    first, supply = orders[0], as_supply(orders[0].supply)
    size = getattr(supply, "n_pilot", 0)
    counts = [order.n_filaments // size if size else 1 for order in orders]
    points = [
        (order, pool) for order, count in zip(orders, counts, strict=True) for pool in range(count)
    ]
    rates = {name: np.repeat([getattr(o.model, name) for o in orders], counts) for name in FIELDS}
    if any(order.birth_time for order in orders):
        rates["birth_time"] = np.array([order.birth_time for order in orders])
    return Job(
        model=first.model,
        supply=supply,
        # Nucleation acts only in a pool.
        values=rates if size else rates | {"k_nucleation": np.zeros(len(points))},
        seeds=np.array([streams.seed_word(order.seed + pool) for order, pool in points], np.uint64),
        end_times=np.full(len(points), first.output.times[-1]),
        output=first.output,
        n_filaments=size,
        filaments=range(size),
        supplies=[as_supply(order.supply) for order, _ in points],
        sizes=[order.n_filaments for order in orders],
    )


def _in_pool(work: Work) -> bool:
    return work.plans[0].in_pool


def _deepest(work: Work) -> float:
    return float(max(plan.depth.max() for plan in work.plans))


class Series:
    """Its arrays keep their size, so that a change of rates seldom needs another compilation."""

    def __init__(self, devices: DeviceChoice = None) -> None:
        self._placement = Placement.of(devices, None)
        self._sizes: dict[Hashable, Sizes] = {}

    def _sizes_for(self, work: Work, form: str) -> Sizes:
        in_pool, deepest = _in_pool(work), _deepest(work)
        ring = _DEEP_RING if in_pool or deepest > _SHALLOW_RING / 4 else 0
        kind = form, in_pool, form == "cpu" and work.output.islands
        sizes = self._sizes.setdefault(kind, Sizes(ring, may_specialize=False))
        sizes.edges = _EDGES  # Room for more costs time, which far-off rates should not pass on.
        return sizes

    def runners(self, works: Sequence[Work], workers: Sequence[jax.Device]) -> list[Runner]:
        form, runners = kernel_form(workers[0]), []
        if form == "gpu":
            for _, alike in itertools.groupby(sorted(works, key=_in_pool), _in_pool):
                sharing = list(alike)
                self._sizes_for(max(sharing, key=_deepest), form).cover(sharing)
        for work in works:
            lanes: int | None = BATCH if workers[0].platform == "cpu" else _GPU_BATCH
            if work.output.islands and max(plan.most_edges for plan in work.plans) > 16 * _EDGES:
                lanes = None  # So many edges may not fit in memory at that width.
            runners.append(Runner(work, workers, lanes, self._sizes_for(work, form)))
        return runners

    def _together(self, orders: Sequence[Order]) -> list[Any]:
        by_kind = collections.defaultdict(list)
        for number, order in enumerate(orders):
            by_kind[_kind(order)].append(number)
        jobs = [_job([orders[n] for n in numbers]).planned() for numbers in by_kind.values()]
        works = [job.work for job in jobs]
        workers = self._placement.chosen(works, self.runners)
        runners = self.runners(works, workers)
        engine.run_all(runners, workers)
        arrays: dict[int, Arrays] = {}
        for numbers, job, runner in zip(by_kind.values(), jobs, runners, strict=True):
            of_job, stop = job.arrays_of(runner), 0
            for number in numbers:
                start, stop = stop, stop + orders[number].n_filaments
                arrays[number] = {name: values[start:stop] for name, values in of_job.items()}

        def digest(number: int, _: Any) -> Any:
            return orders[number].digest(arrays[number])

        with closing(completed_in_threads(digest, range(len(orders)), workers)) as finishing:
            digests = dict(finishing)
        return [digests[number] for number in range(len(orders))]

    def run(self, orders: Sequence[Order]) -> list[Any]:
        """Return each order's digest, or the `InputError` for which it could not be run."""
        if not orders:
            return []
        if len(orders) > 1 and sum(map(_least_bytes, orders)) > _MOST_BYTES:
            return self._in_halves(orders)
        try:
            return self._together(orders)
        except InputError as error:
            return [error] if len(orders) == 1 else self._in_halves(orders)

    def _in_halves(self, orders: Sequence[Order]) -> list[Any]:
        middle = len(orders) // 2
        return [*self.run(orders[:middle]), *self.run(orders[middle:])]


def _least_bytes(order: Order) -> float:
    return (
        order.n_filaments * order.output.least_bytes_per_filament * (1 + 16 * order.output.islands)
    )
