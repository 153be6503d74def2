"""Running work in batches, on every worker, and enlarging whatever proves too small."""

import collections
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

import jax

from jaxactin._errors import InputError
from jaxactin._machine import compiling, devices
from jaxactin._machine.threads import completed_in_threads
from jaxactin._run import footprint
from jaxactin._run import shapes as sizing
from jaxactin._run.batch import Batch
from jaxactin._run.decode import Arrays
from jaxactin._run.device_kernels import DeviceKernels, RingTooShortError
from jaxactin._run.grid import make_grid
from jaxactin._run.legs import legs_of
from jaxactin._run.output import LONGEST_LATTICE, Output
from jaxactin._run.plan import Plan, Work
from jaxactin._run.results import Results
from jaxactin._run.shapes import Bypass, Sizes
from jaxactin._run.workspace import EdgesTooManyError, Workspace, memory_kind
from jaxactin._science.ends import Floats
from jaxactin.kernels.loops.compiler import Program, eager_kernel_settings
from jaxactin.kernels.programs.state import Shapes

Advance = Callable[[float], None]
"""It is told how many more filaments are done, those under way by their share."""


def unreported(count: float) -> None:
    return


def _too_short(output: Output, why: str) -> InputError:
    return InputError(
        f"lattice_length={output.lattice_length} is too short: {why}. "
        "Raise it, or leave it out to have it chosen for you"
    )


class _Progress:
    """Reports a batch's progress. A batch that has to start again reports none until it is past."""

    def __init__(self, end: float, n_filaments: float, advance: Advance) -> None:
        self._end, self._n_filaments, self._advance = end, n_filaments, advance
        self._reported = 0.0

    def reached(self, time: float) -> None:
        done = self._n_filaments * min(time / self._end, 1) if self._end else self._n_filaments
        if done > self._reported:
            self._advance(done - self._reported)
            self._reported = done


class _Worker:
    """One thread's device, with the kernels and the memory of its last batch."""

    def __init__(self, device: jax.Device) -> None:
        self.device = device
        self.workspace: Workspace | None = None

    def release(self) -> None:
        if self.workspace is not None:
            self.workspace.close()
        self.workspace = None


class Runner:
    """Runs the batches of one work. No result depends on the sizes, which adapt as it goes."""

    def __init__(
        self,
        work: Work,
        workers: Sequence[jax.Device],
        batch_size: int | None = None,
        sizes: Sizes | None = None,
        advance: Advance = unreported,
    ) -> None:
        self.work, self._sizes, self._advance = work, sizes or Sizes(), advance
        common, form = self._sizes.common, devices.kernel_form(workers[0])
        general_size = common.records if common and common.records > 1 else 0
        search, self._grid = make_grid(work.output.times, general_size)
        shapes = common or sizing.first_guess(work, search, form, self._sizes)
        lanes = batch_size or footprint.batch_lanes(work, shapes, workers)
        self.shapes = shapes._replace(lanes=lanes)
        self.parts = [
            (plan, range(first, min(first + width, plan.n_lanes)))
            for plan in work.plans
            for width in [sizing.for_plan(self.shapes, plan, self._sizes).lanes]
            for first in range(0, plan.n_lanes, width)
        ]
        self.devices = workers[: len(self.parts)]
        self._results, self._lock = Results(work), threading.Lock()
        self.logs: dict[int, Floats] = {}
        """What each shared pool has logged, by its number."""

    def first_batch(self, plan: Plan) -> Batch:
        shapes = sizing.for_plan(self.shapes, plan, self._sizes)
        return Batch(plan, range(min(plan.n_lanes, shapes.lanes)), shapes, self._grid)

    def kernels(self) -> set[tuple[Program, Shapes]]:
        """Return those that its first batches need. Later ones seldom need others."""
        batches = map(self.first_batch, self.work.plans)
        return {(leg.program, b.shapes) for b in batches for leg in legs_of(b, self._sizes.bypass)}

    def _workspace(self, worker: _Worker, shapes: Shapes) -> Workspace:
        output = self.work.output
        kind = memory_kind(output, shapes, worker.device)
        if worker.workspace is None or worker.workspace.kind != kind:
            worker.release()
            footprint.check(self.work, shapes, self.devices)
            worker.workspace = Workspace(output, DeviceKernels(shapes, worker.device))
        return worker.workspace

    def _lengthen_ring(self, plan: Plan, shapes: Shapes, bypass: Bypass) -> None:
        if plan.schedule.is_leap.any() and bypass is Bypass.BELOW_GUESS and not plan.in_pool:
            self._sizes.bypass = Bypass.BELOW_RING  # That may be enough, and needs no compilation.
            return
        if plan.output.lattice_length is not None:
            raise _too_short(plan.output, "a filament shrank past the lattice's end")
        if shapes.ring >= LONGEST_LATTICE:
            raise InputError(
                f"a filament shrank by over {LONGEST_LATTICE:,} protomers, more than a lattice "
                "can hold: shorten times"
            )
        self._sizes.ring = max(self._sizes.ring, min(4 * shapes.ring, LONGEST_LATTICE))
        self.shapes = self.shapes._replace(ring=max(self.shapes.ring, self._sizes.ring))

    def _attempt(self, plan: Plan, lanes: range, worker: _Worker, progress: _Progress) -> int:
        """Run the first of the lanes in one batch, and return how many that were.

        If the ring, the log of edges or the device proves too small, change the sizes for the next
        attempt, and return 0.
        """
        with self._lock:
            shapes = sizing.for_plan(self.shapes, plan, self._sizes)
            bypass = self._sizes.bypass
        lanes = lanes[: shapes.lanes]
        try:
            batch = Batch(plan, lanes, shapes, self._grid)
            workspace = self._workspace(worker, shapes)
            arrays, logs = workspace.run(batch, len(lanes), bypass, progress.reached)
        except RingTooShortError:
            with self._lock:
                self._lengthen_ring(plan, shapes, bypass)
        except EdgesTooManyError:
            with self._lock:
                self._sizes.edges = max(self.shapes.edges, 4 * shapes.edges)
                self.shapes = self.shapes._replace(edges=self._sizes.edges)
        except (RuntimeError, ValueError) as error:  # A GPU that is full may raise either.
            narrower = footprint.after_rejection(error, shapes, worker.device)
            with self._lock:
                self.shapes = self.shapes._replace(lanes=min(self.shapes.lanes, narrower))
        else:
            self._results.take(plan.lanes.row[lanes.start : lanes.stop], arrays)
            if plan.pools is not None and logs is not None:
                numbers = plan.pools.numbers[lanes.start // plan.pools.size :].tolist()
                self.logs.update(zip(numbers, logs, strict=False))
            return len(lanes)
        return 0

    def run(self, plan: Plan, lanes: range, worker: _Worker) -> None:
        """Run the lanes in one batch, unless the device has had to be given narrower ones.

        The thread must be within `eager_kernel_settings`.
        """
        n_filaments = len(lanes) * self.work.n_filaments / self.work.n_lanes
        progress = _Progress(float(plan.output.times[-1]), n_filaments, self._advance)
        while lanes:
            lanes = lanes[self._attempt(plan, lanes, worker, progress) :]
        progress.reached(math.inf)

    def arrays(self) -> Arrays:
        """Return the results over (filament, time, ...), once all parts have been run."""
        arrays, output = self._results.of_filaments(), self.work.output
        cap = arrays["cap_length"].max() if output.lattice_length and "cap_length" in arrays else 0
        if cap > (output.lattice_length or 0):
            raise _too_short(output, f"a cap reached {cap} protomers")
        return arrays


class _Part(NamedTuple):
    runner: Runner
    plan: Plan
    lanes: range


@contextmanager
def interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        compiling.drop_waiting()
        raise


def run_all(runners: Sequence[Runner], workers: Sequence[jax.Device]) -> None:
    """Share the batches of all runners among the workers, each of which is a device."""
    parts = [_Part(runner, *part) for runner in runners for part in runner.parts]
    team = [_Worker(device) for device in workers[: len(parts)]]

    def run(part: _Part, worker: _Worker) -> None:
        with eager_kernel_settings():  # Each thread has settings of its own.
            part.runner.run(part.plan, part.lanes, worker)

    with interruptible(), eager_kernel_settings():
        if len(team) == 1:  # Handing over to a thread would cost a short batch a tenth of its time.
            for part in parts:
                part.runner.run(part.plan, part.lanes, team[0])
        else:
            with closing(completed_in_threads(run, parts, team)) as finishing:
                collections.deque(finishing, maxlen=0)
    for worker in team:
        worker.release()


def run_work(
    work: Work,
    workers: Sequence[jax.Device],
    batch_size: int | None = None,
    advance: Advance = unreported,
    sizes: Sizes | None = None,
) -> Runner:
    runner = Runner(work, workers, batch_size, sizes, advance)
    run_all([runner], workers)
    return runner
