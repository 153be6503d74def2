"""Runs that differ only in their rates, as a fit needs them: as arrays, from the same kernels."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxactin._machine.devices import chosen_workers
from jaxactin._machine.threads import completed_in_threads
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Supply
from jaxactin._run import engine
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import Plan, Sizes, make_plan

T = TypeVar("T")
Workers = Sequence[Any]

BATCH = 128
_EDGES = 4096
"""Enough for most rates that a search passes, since each other size is another compilation.

Room for more costs time, which one run at far-off rates should not pass on to the rest.
"""
_SHALLOW_RING, _DEEP_RING = 1024, 8192
"""Filaments that shrink far start on the deep one, so that a fit's samples share their kernels."""


def together(jobs: Sequence[Callable[[Workers], T]]) -> list[T]:
    """Each job gets its share of the workers. More jobs run than workers, to even out the end."""
    workers = chosen_workers(None, None)
    teams = [
        workers[i :: len(jobs)] or [workers[i % len(workers)]]
        for i in range(min(len(jobs), 2 * len(workers) - 1))
    ]
    finishing = completed_in_threads(lambda i, team: jobs[i](team), range(len(jobs)), teams)
    with engine.interruptible(), closing(finishing):
        results = dict(finishing)
    return [results[i] for i in range(len(jobs))]


def _roomy_ring(plan: Plan) -> int:
    """With room for the rates to move."""
    faster = dataclasses.replace(plan.model, omega_off_adp=2 * plan.model.omega_off_adp)
    ring = dataclasses.replace(plan, model=faster).ring_length
    runs_down = isinstance(plan.supply, ClosedPool) and plan.has_adp_monomers
    return max(ring, _DEEP_RING) if runs_down or ring > _SHALLOW_RING else ring


class Series:
    """Its arrays keep their size, so that a change of rates seldom needs another compilation."""

    def __init__(self) -> None:
        self.sizes = Sizes()

    def run(
        self,
        model: Model,
        supply: float | Supply,
        times: NDArray[np.float64],
        n_filaments: int,
        seed: int,
        workers: Workers,
        *,
        method: str = "leap",
        islands: bool = False,
    ) -> Arrays:
        plan_for = functools.partial(
            make_plan,
            concentration=supply,
            times=times,
            n_filaments=n_filaments,
            seed=seed,
            method=method,
            islands=islands,
            lattices=False,
            lattice_length=None,
        )
        plan = plan_for(model)
        self.sizes.ring = self.sizes.ring or _roomy_ring(plan)
        self.sizes.edges = _EDGES
        plan, _ = engine.settle_concentration(
            dataclasses.replace(plan, proven=self.sizes), workers[0]
        )
        width = min(BATCH * (2 if times.size == 1 else 1), n_filaments)
        is_fixed = workers[0].platform == "cpu" and plan.most_edges <= 16 * _EDGES
        lanes = width if is_fixed else None
        return engine.run_filaments(plan, range(n_filaments), workers, lanes)
