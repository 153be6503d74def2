"""Running a plan's filaments in batches, on every worker, enlarging whatever proves too small."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._machine import devices as _devices
from jaxactin._machine.threads import completed_in_threads
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run import decode as _decode
from jaxactin._run import inputs as _inputs
from jaxactin._run.decode import Arrays
from jaxactin._run.plan import LONGEST_LATTICE, Plan, size_class
from jaxactin.kernels.batch import Outcome, Program, Shapes, run_batch
from jaxactin.kernels.compiler import kernel_settings
from jaxactin.kernels.fronts import FrontRecords, FrontShapes, Growth, run_fronts
from jaxactin.kernels.lattice import BLOCK

T = TypeVar("T")

_WORTH_A_NARROW_KERNEL = 1e6
"""Sites per filament above which compiling for a few filaments beats padding them to a batch."""


def _to_host(arrays: T) -> T:
    return jax.tree.map(np.asarray, arrays)  # a third of the cost of jax.device_get


class Runner:
    """Runs batches of one plan. Sizes only grow, and no result depends on them."""

    def __init__(self, plan: Plan, *, shares_pool: bool = False) -> None:
        self.plan = plan
        self.program = _inputs.lattice_program(plan, shares_pool=shares_pool)
        self._sent: dict[Any, tuple[Program, Growth | None]] = {}
        self.ring_length = plan.ring_length
        wants_sites = plan.islands or plan.lattices
        self.snapshot_blocks = size_class(plan.tallest / BLOCK + 2, 64, 2) if wants_sites else 0
        self.edges = size_class(2 * plan.most_islands, 128, 4) if plan.islands else 0

    @property
    def bytes_per_lane(self) -> int:
        per_record = 80 + 32 * self.snapshot_blocks + 16 * self.edges
        return 32 * self.ring_length + 16384 + per_record * _inputs.padded_records(self.plan)

    def lanes(self, device: Any, share: int) -> int:
        if share <= 16 and self.plan.tallest > _WORTH_A_NARROW_KERNEL:
            return 16
        return _devices.batch_lanes(device, self.bytes_per_lane, share)

    def check_memory(self, lanes: int) -> None:
        _checks.fits_in_memory(
            lanes * self.bytes_per_lane,
            "the batches under way",
            "give fewer times, a smaller batch_size or lattice_length, or fewer threads",
        )

    def _inputs_on(self, device: Any) -> tuple[Program, Growth | None]:
        """Sent once: sending them with each batch would cost a short run a fifth of its time."""
        if device not in self._sent:
            growth = _inputs.front_growth(self.plan) if self.plan.method == "fronts" else None
            self._sent[device] = jax.device_put((self.program, growth), device)
        return self._sent[device]

    def run_lattices(self, first: int, lanes: int, device: Any) -> Outcome:
        program, _ = self._inputs_on(device)
        while True:
            shapes = Shapes(lanes, self.ring_length, self.snapshot_blocks)
            outcome = _to_host(
                run_batch(program, np.int32(first), shapes=shapes, platform=device.platform)
            )
            if outcome.too_short.any():
                self._lengthen_ring(shapes.length)
            elif (
                0
                < (shapes.snapshot_blocks - 1) * BLOCK
                <= outcome.records.height[: self.plan.times.size].max()
            ):
                self.snapshot_blocks = max(self.snapshot_blocks, 2 * shapes.snapshot_blocks)
            else:
                return outcome
            self.check_memory(lanes)

    def _lengthen_ring(self, failed: int) -> None:
        if self.plan.lattice_length is not None:
            raise _too_short(self.plan, "a filament shrank past the lattice's end")
        if failed >= LONGEST_LATTICE:
            raise InputError(
                f"a filament shrank by over {LONGEST_LATTICE:,} protomers, more than a lattice "
                "can hold: shorten times"
            )
        self.ring_length = max(self.ring_length, 4 * failed)

    def _run_fronts(self, first: int, start: Outcome, device: Any) -> FrontRecords:
        _, growth = self._inputs_on(device)
        while True:
            shapes = FrontShapes(self.edges)
            fronts = _to_host(
                run_fronts(
                    growth,
                    np.int32(first),
                    start.height,
                    start.tip_cleave,
                    shapes=shapes,
                    platform=device.platform,
                )
            )
            if not 0 < shapes.edges <= fronts.n_edges.max():
                return fronts
            self.edges = max(self.edges, 4 * shapes.edges)

    def run(self, first: int, count: int, lanes: int, device: Any) -> Arrays:
        plan, keep = self.plan, (count, self.plan.times.size)
        with kernel_settings():
            outcome = self.run_lattices(first, lanes, device)
            fronts = self._run_fronts(first, outcome, device) if plan.method == "fronts" else None
        found = _decode.observables(outcome.records, fronts, keep)
        if found["cap_length"].max() > (plan.lattice_length or math.inf):
            raise _too_short(plan, f"a cap reached {found['cap_length'].max()} protomers")
        arrays = {name: found[name] for name in plan.variables}
        if plan.islands:
            edges = [_decode.lattice_edges(outcome.records, keep)]
            edges += [] if fronts is None else [_decode.front_edges(fronts, keep)]
            arrays["island_length"] = _decode.island_lengths(edges, found)
        if plan.lattices:
            arrays["stack"] = _decode.stacks(outcome.records, found["height"])
        return arrays


def _too_short(plan: Plan, why: str) -> InputError:
    return InputError(
        f"lattice_length={plan.lattice_length} is too short: {why}. "
        "Raise it, or leave it out to have it chosen for you"
    )


def settle_concentration(plan: Plan, device: Any) -> tuple[Plan, NDArray[np.float64]]:
    """The plan with every stretch's concentration known, and the concentration at its records."""
    supply = plan.supply
    if isinstance(supply, Protocol):
        starts, values = np.transpose(supply.steps)
        return plan, values[np.searchsorted(starts, plan.times, side="right") - 1]
    return _run_pilot(plan, supply, device)


def _run_pilot(plan: Plan, pool: ClosedPool, device: Any) -> tuple[Plan, NDArray[np.float64]]:
    pilot = Runner(dataclasses.replace(plan, islands=False, lattices=False), shares_pool=True)
    pilot.check_memory(pool.n_pilot)
    with kernel_settings():
        outcome = pilot.run_lattices(0, pool.n_pilot, device)
    length = _decode.observables(outcome.records, None, (pool.n_pilot, plan.times.size))["length"]
    stretches = [
        stretch._replace(concentration=on / plan.model.k_on if plan.model.k_on else 0.0)
        for stretch, on in zip(plan.stretches, outcome.on.tolist(), strict=False)
    ]
    free = pool.total_actin - pool.ends * length.mean(axis=0)
    return dataclasses.replace(plan, stretches=stretches), free


def run_filaments(
    plan: Plan,
    filaments: range,
    workers: Sequence[Any],
    batch_size: int | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Arrays:
    """Arrays over (filament, time, ...) for a plan whose concentration is settled."""
    runner = Runner(plan)
    share = math.ceil(len(filaments) / len(set(workers)))
    lanes = batch_size or runner.lanes(workers[0], share)
    batches = range(0, len(filaments), lanes)
    runner.check_memory(lanes * min(len(workers), len(batches)))

    def run(offset: int, device: Any) -> Arrays:
        return runner.run(filaments[offset], min(lanes, len(filaments) - offset), lanes, device)

    results: Arrays = {}
    for offset, arrays in completed_in_threads(run, batches, workers):
        for name, part in arrays.items():
            results[name] = _with_room(results.get(name), part, len(filaments), name)
            results[name][offset : offset + len(part), ..., : part.shape[-1]] = part
        advance(len(arrays["length"]))
    return results


def _with_room(whole: NDArray[Any] | None, part: NDArray[Any], count: int, name: str) -> Any:
    """`whole`, made or widened so that it holds `part`. Islands and sites vary in number."""
    if whole is not None and whole.shape[-1] >= part.shape[-1]:
        return whole
    wider = np.full((count, *part.shape[1:]), _decode.EMPTY if name == "stack" else 0, part.dtype)
    if whole is not None:
        wider[..., : whole.shape[-1]] = whole
    return wider
