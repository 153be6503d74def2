"""Running a plan's filaments in batches, on every worker, enlarging whatever proves too small."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin._checks import InputError
from jaxactin._machine import compiling, devices
from jaxactin._machine.threads import completed_in_threads
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run import footprint, inputs
from jaxactin._run.batch import Batches, EdgesTooManyError
from jaxactin._run.calls import Calls, Phase, RingTooShortError
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import LONGEST_LATTICE, Plan
from jaxactin._run.results import Results
from jaxactin.kernels.loops.compiler import kernel_settings
from jaxactin.kernels.programs import pilot
from jaxactin.kernels.programs.state import Shapes

Advance = Callable[[float], None]
"""Is told how many more filaments are done, those under way by their share."""


def _unreported(count: float) -> None:
    return


def _too_short(plan: Plan, why: str) -> InputError:
    return InputError(
        f"lattice_length={plan.lattice_length} is too short: {why}. "
        "Raise it, or leave it out to have it chosen for you"
    )


def _lengthened(plan: Plan, shapes: Shapes) -> Shapes:
    if plan.lattice_length is not None:
        raise _too_short(plan, "a filament shrank past the lattice's end")
    if shapes.ring >= LONGEST_LATTICE:
        raise InputError(
            f"a filament shrank by over {LONGEST_LATTICE:,} protomers, more than a lattice "
            "can hold: shorten times"
        )
    return shapes._replace(ring=min(4 * shapes.ring, LONGEST_LATTICE))


class _Share:
    """Reports a batch's progress. A batch that has to start again reports none until it is past."""

    def __init__(self, plan: Plan, count: int, advance: Advance) -> None:
        self.end, self.count, self.advance = float(plan.times[-1]), count, advance
        self.reported = 0.0

    def reached(self, time: float) -> None:
        done = self.count * min(time / self.end, 1) if self.end else self.count
        if done > self.reported:
            self.advance(done - self.reported)
            self.reported = done

    def finish(self) -> None:
        self.reached(math.inf)


@contextmanager
def interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        compiling.drop_waiting()
        raise


class _Worker:
    """One thread's kernels and memory. Its sizes follow the runner's."""

    def __init__(self, device: Any) -> None:
        self.device = device
        self.batches: Batches | None = None


class Runner:
    """Runs batches of one plan. No result depends on the sizes, which adapt as it goes."""

    def __init__(
        self, plan: Plan, workers: Sequence[Any], count: int, batch_size: int | None
    ) -> None:
        self.plan = plan
        shapes, self.inputs = inputs.kernel_inputs(plan, devices.kernel_form(workers[0]))
        self.growth = inputs.front_growth(plan) if plan.method == "fronts" else None
        lanes = batch_size or footprint.batch_lanes(plan, shapes, workers, count)
        self.shapes = shapes._replace(lanes=lanes)
        self.devices = workers[: math.ceil(count / lanes)]

    def _batches(self, worker: _Worker, shapes: Shapes) -> Batches:
        if worker.batches is None or worker.batches.calls.shapes != shapes:
            worker.batches = None
            footprint.check(self.plan, shapes, self.devices)
            calls = Calls(shapes, self.inputs, self.growth, worker.device)
            worker.batches = Batches(self.plan, calls)
        return worker.batches

    def run(self, filaments: range, worker: _Worker, results: Results, advance: Advance) -> None:
        """In one batch, unless the device has had to be given narrower ones."""
        plan = self.plan
        share = _Share(plan, len(filaments), advance)
        while filaments:
            with kernel_settings():
                shapes = self.shapes
                part = filaments[: shapes.lanes]
                try:
                    run = self._batches(worker, shapes).run
                    results.take(part, run(part.start, len(part), share.reached))
                    filaments = filaments[shapes.lanes :]
                except RingTooShortError:
                    ring = max(self.shapes.ring, _lengthened(plan, shapes).ring)
                    self.shapes = self.shapes._replace(ring=ring)
                except EdgesTooManyError:
                    self.shapes = self.shapes._replace(
                        edges=max(self.shapes.edges, 4 * shapes.edges)
                    )
                except RuntimeError as error:
                    lanes = min(
                        self.shapes.lanes, footprint.after_rejection(error, shapes, worker.device)
                    )
                    self.shapes = self.shapes._replace(lanes=lanes)
        share.finish()


def settle_concentration(
    plan: Plan, device: Any, advance: Advance = _unreported
) -> tuple[Plan, NDArray[np.float64]]:
    """The plan with all attachment rates known, and the concentration at its records."""
    supply = plan.supply
    if isinstance(supply, Protocol):
        starts, values = np.transpose(supply.steps)
        return plan, values[np.searchsorted(starts, plan.times, side="right") - 1]
    with interruptible(), kernel_settings():
        return _run_pilot(plan, supply, device, _Share(plan, supply.n_pilot, advance))


def _run_pilot(
    plan: Plan, pool: ClosedPool, device: Any, share: _Share
) -> tuple[Plan, NDArray[np.float64]]:
    bare = dataclasses.replace(plan, islands=False, lattices=False)
    shapes, given = inputs.kernel_inputs(bare, devices.kernel_form(device))
    shapes, count = shapes._replace(lanes=pool.n_pilot), len(plan.stretches)
    while True:
        footprint.check_pilot(shapes, device)
        calls = Calls(shapes, given, inputs.pool_inputs(plan, pool), device)
        phase, state = Phase(pilot.share_pool, count), calls.allocate(pilot.share_pool)
        try:
            state = calls.run(phase, state, calls.extra, reached=share.reached, first=0).unpacked()
            break
        except RingTooShortError:
            shapes = _lengthened(plan, shapes)
    share.finish()
    rates = np.asarray(state.on).reshape(-1, 2)[:count].tolist()
    stretches = [
        stretch._replace(on_atp=atp, on_adp=adp)
        for stretch, (atp, adp) in zip(plan.stretches, rates, strict=True)
    ]
    length = np.cumsum(np.asarray(state.growth)[: plan.times.size]) / pool.n_pilot
    plan.proven.ring = max(plan.proven.ring, shapes.ring)
    return dataclasses.replace(plan, stretches=stretches), pool.total_actin - pool.ends * length


def run_filaments(
    plan: Plan,
    filaments: range,
    workers: Sequence[Any],
    batch_size: int | None = None,
    advance: Advance = _unreported,
) -> Arrays:
    """Arrays over (filament, time, ...) for a plan whose concentration is settled."""
    runner, results = Runner(plan, workers, len(filaments), batch_size), Results(filaments)
    lanes, team = runner.shapes.lanes, [_Worker(device) for device in runner.devices]
    parts = (filaments[i : i + lanes] for i in range(0, len(filaments), lanes))
    run = functools.partial(runner.run, results=results, advance=advance)
    with interruptible():
        if len(team) == 1:  # handing over to a thread would cost a short batch a tenth of its time
            for part in parts:
                run(part, team[0])
        else:
            with closing(completed_in_threads(run, parts, team)) as finishing:
                collections.deque(finishing, maxlen=0)
    plan.proven.ring = max(plan.proven.ring, runner.shapes.ring)
    plan.proven.edges = max(plan.proven.edges, runner.shapes.edges)
    for worker in team:
        if worker.batches is not None:
            worker.batches.close()
    if plan.lattice_length and (cap := results.arrays["cap_length"].max()) > plan.lattice_length:
        raise _too_short(plan, f"a cap reached {cap} protomers")
    return results.arrays
