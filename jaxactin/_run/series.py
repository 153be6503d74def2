"""Runs that differ only in their rates, as a fit needs them: as arrays, from the same kernels."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin._checks import InputError
from jaxactin._machine.devices import chosen_workers
from jaxactin._machine.threads import completed_in_threads
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Supply
from jaxactin._run import engine
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan, Sizes, make_plan

BATCH = 128
_EDGES = 4096
"""Enough for most rates that a search passes, since each other size is another compilation.

Room for more costs time, which one run at far-off rates should not pass on to the rest.
"""
_SHALLOW_RING, _DEEP_RING = 1024, 8192
"""Filaments that shrink far start on the deep one, so that a fit's samples share their kernels."""


class Order(NamedTuple):
    """One run. In a pool, its filaments are the ones that share the actin."""

    model: Model
    supply: float | Supply
    times: NDArray[np.float64]
    n_filaments: int
    seed: int
    digest: Callable[[Arrays], Any]
    """It reduces the run's arrays to what is kept of them, in the thread that made them."""
    method: str = "leap"
    islands: bool = False


def _roomy_ring(plan: Plan) -> int:
    """With room for the rates to move."""
    faster = dataclasses.replace(plan.model, omega_off_adp=2 * plan.model.omega_off_adp)
    ring = dataclasses.replace(plan, model=faster).ring_length
    runs_down = isinstance(plan.supply, ClosedPool) and plan.has_adp_monomers
    return max(ring, _DEEP_RING) if runs_down or ring > _SHALLOW_RING else ring


class Series:
    """Its arrays keep their size, so that a change of rates seldom needs another compilation."""

    def __init__(self) -> None:
        self._sizes: dict[tuple[type, bool], Sizes] = {}

    def run(self, orders: Sequence[Order]) -> list[Any]:
        """Return each order's digest, or the `InputError` for which it could not be run."""

        def attempt(number: int, device: Any) -> Any:
            try:
                return orders[number].digest(self._arrays(orders[number], device))
            except InputError as error:
                return error

        finishing = completed_in_threads(attempt, range(len(orders)), chosen_workers(None, None))
        with engine.interruptible(), closing(finishing):
            digests = dict(finishing)
        return [digests[number] for number in range(len(orders))]

    def _arrays(self, order: Order, device: Any) -> Arrays:
        if not isinstance(order.supply, ClosedPool):
            return self._one_run(order, device)
        pool = dataclasses.replace(order.supply, n_pilot=BATCH)
        seeds = range(order.seed, order.seed + order.n_filaments // BATCH)
        runs = [
            self._one_run(order._replace(supply=pool, n_filaments=BATCH, seed=seed), device)
            for seed in seeds
        ]
        return {name: np.vstack([run[name] for run in runs]) for name in runs[0]}

    def _one_run(self, order: Order, device: Any) -> Arrays:
        plan = make_plan(
            order.model,
            concentration=order.supply,
            times=order.times,
            n_filaments=order.n_filaments,
            seed=order.seed,
            method=order.method,
            islands=order.islands,
            lattices=False,
            lattice_length=None,
        )
        kind = type(order.supply), order.islands
        sizes = self._sizes.setdefault(kind, Sizes(_roomy_ring(plan)))
        sizes.edges = _EDGES
        plan, _ = engine.settle_concentration(dataclasses.replace(plan, proven=sizes), device)
        is_fixed = device.platform == "cpu" and plan.most_edges <= 16 * _EDGES
        return engine.run_filaments(
            plan, range(order.n_filaments), [device], BATCH if is_fixed else None
        )
