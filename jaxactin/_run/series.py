"""Many runs at once, as a fit needs them: packed into the same batches, and kept as arrays."""

import collections
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxactin._errors import InputError
from jaxactin._machine.devices import chosen_workers
from jaxactin._machine.threads import completed_in_threads
from jaxactin._model import FIELDS, Model
from jaxactin._protocol import ClosedPool, Supply, as_supply
from jaxactin._run import engine, pools, streams
from jaxactin._run.decode import Arrays
from jaxactin._run.engine import Runner
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output
from jaxactin._run.plan import Work
from jaxactin._run.pools import History, Pilot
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
        supply.adp_fraction,
        supply.seed_length,
    )


def _ensemble(orders: Sequence[Order]) -> Ensemble:
    protocols: list[Any] = [as_supply(order.supply) for order in orders]
    rates = {name: np.array([getattr(order.model, name) for order in orders]) for name in FIELDS}
    return Ensemble(
        rates=rates | {"k_nucleation": np.zeros(len(orders))},  # It acts only in a pool.
        protocol=protocols[0],
        levels=np.array([[level for _, level in protocol.steps] for protocol in protocols]),
        birth=np.zeros(len(orders)),
        end=np.full(len(orders), orders[0].output.times[-1]),
        seeds=np.array([streams.seed_word(order.seed) for order in orders], np.uint64),
        first_filament=np.zeros(len(orders), np.int64),
        sizes=np.array([order.n_filaments for order in orders]),
    )


def _pilots(order: Order) -> list[Pilot]:
    pool = order.supply
    assert isinstance(pool, ClosedPool)
    first = Pilot.of(order.model, pool, order.seed, pool.n_pilot, order.output)
    seeds = range(order.seed, order.seed + order.n_filaments // pool.n_pilot)
    return [Pilot(first.model, pool, seed, first.forecast, first.births) for seed in seeds]


class _Group(NamedTuple):
    """Orders of one kind."""

    orders: list[Order]
    pilots: list[Pilot]
    runner: Runner

    def arrays(self) -> list[Arrays]:
        arrays, times = self.runner.arrays(), self.orders[0].output.times
        if self.pilots:
            histories = (History.of(p, self.runner.logs[i]) for i, p in enumerate(self.pilots))
            arrays["weight"] = np.vstack([h.weights(h.pilot.births, times) for h in histories])
        stops = np.cumsum([order.n_filaments for order in self.orders]).tolist()
        return [
            {name: values[stop - order.n_filaments : stop] for name, values in arrays.items()}
            for order, stop in zip(self.orders, stops, strict=True)
        ]


class Series:
    """Its arrays keep their size, so that a change of rates seldom needs another compilation."""

    def __init__(self) -> None:
        self._sizes: dict[tuple[bool, bool], Sizes] = {}

    def _sizes_for(self, work: Work, in_pool: bool) -> Sizes:
        shrinks_far = (
            in_pool or max(2 * plan.depth.max() for plan in work.plans) > _SHALLOW_RING / 2
        )
        ring = _DEEP_RING if shrinks_far else 0
        sizes = self._sizes.setdefault(
            (in_pool, work.output.islands), Sizes(ring, may_specialize=False)
        )
        sizes.edges = _EDGES  # Room for more costs time, which far-off rates should not pass on.
        return sizes

    def _group(self, orders: list[Order], workers: Sequence[jax.Device]) -> _Group:
        output, pilots = orders[0].output, list[Pilot]()
        if isinstance(orders[0].supply, ClosedPool):
            pilots = [pilot for order in orders for pilot in _pilots(order)]
            work = pools.pilot_work(pilots, output)
        else:
            ensemble = _ensemble(orders)
            ensemble.check(output, lambda _: "")
            work = ensemble.work(output)
        lanes: int | None = BATCH if workers[0].platform == "cpu" else _GPU_BATCH
        if output.islands and max(plan.most_edges for plan in work.plans) > 16 * _EDGES:
            lanes = None  # So many edges may not fit in memory at that width.
        return _Group(
            orders, pilots, Runner(work, workers, lanes, self._sizes_for(work, bool(pilots)))
        )

    def _together(self, orders: Sequence[Order], workers: Sequence[jax.Device]) -> list[Any]:
        by_kind = collections.defaultdict(list)
        for number, order in enumerate(orders):
            by_kind[_kind(order)].append(number)
        groups = [
            self._group([orders[n] for n in numbers], workers) for numbers in by_kind.values()
        ]
        engine.run_all([group.runner for group in groups], workers)
        arrays: dict[int, Arrays] = {}
        for numbers, group in zip(by_kind.values(), groups, strict=True):
            arrays.update(zip(numbers, group.arrays(), strict=True))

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
            return self._together(orders, chosen_workers(None, None))
        except InputError as error:
            return [error] if len(orders) == 1 else self._in_halves(orders)

    def _in_halves(self, orders: Sequence[Order]) -> list[Any]:
        middle = len(orders) // 2
        return [*self.run(orders[:middle]), *self.run(orders[middle:])]


def _least_bytes(order: Order) -> float:
    return (
        order.n_filaments * order.output.least_bytes_per_filament * (1 + 16 * order.output.islands)
    )
