"""How much memory a batch takes, on its device and on the host, and how wide it may be."""

import collections
import math
from collections.abc import Sequence

import jax

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._machine import devices
from jaxactin._run.plan import Work
from jaxactin.kernels.loops.gpu import MOST_STACKED, GpuLoop
from jaxactin.kernels.programs.state import Shapes
from jaxactin.kernels.programs.table import n_counts, n_levels
from jaxactin.kernels.tally import COUNTS, N_OBSERVED

_CPU_LANES = (128, 32, 8, 1)
"""128 lanes keep a block's working set in a core's own cache."""
_COUNTING_LANES = (512, 256)
"""Leaps and jumps to a single record have a small one, and then calls are what costs."""
WIDEST_GPU_BATCH = 65536
_GPU_LANES = (WIDEST_GPU_BATCH, 16384, 4096, 1024, 256, 32, 1)
_CPU_BATCH_BYTES = 2**28
"""Each thread has a batch, so this keeps a many-core machine within its memory."""
_WORTH_FEWER_LANES = 1e6
"""Sites per filament above which compiling for a few filaments beats padding them to 32."""
_LARGEST_ARRAY = 2**31  # indices are int32
_REMEDY = "give fewer times, a smaller batch_size or lattice_length, or fewer threads"


def _ring_bytes(shapes: Shapes) -> int:
    return 8 * shapes.layout.per_lane


def _temporary_bytes(work: Work, shapes: Shapes, form: str) -> int:
    """Return those of one lane, in the kernel that has the most. `make gpu-check` tests these."""
    if work.output.method == "fronts":
        return 2**16 if form == "cpu" else 110_000 + 55_000 * min(shapes.readings, MOST_STACKED)
    if form == "cpu":
        return 2**12
    leaps = any(plan.schedule.is_leap.any() for plan in work.plans)
    return max(24_000, leaps * 50 * GpuLoop(shapes.layout, shapes.stride).leapt)


def device_bytes(work: Work, shapes: Shapes, form: str) -> int:
    """Return those of one lane's ring, tallies, read-out, edges and temporaries."""
    per_record = 3 * 8 * n_counts(shapes) + 4 * n_levels(shapes) + 8 * N_OBSERVED[shapes.clocks]
    per_record += 80 * (work.output.method == "fronts")
    # The table of segments is rounded up by up to eight times, and has more columns with phases.
    segments = 2**8 * _segments_per_lane(work) * (1 if work.plans[0].phases is None else 4)
    tables = per_record * shapes.slots + 32 * shapes.edges + segments
    return _ring_bytes(shapes) + tables + _temporary_bytes(work, shapes, form)


def _segments_per_lane(work: Work) -> int:
    """Return the rows that a lane adds to the table, which alike lanes share."""
    return max(
        math.ceil(len(plan.schedule.methods) * min(plan.n_tables / plan.n_lanes, 1))
        for plan in work.plans
    )


def host_bytes(work: Work, shapes: Shapes) -> float:
    """Return those of one lane's results, and of decoding its islands and lattices."""
    results = max(plan.bytes_per_lane for plan in work.plans)
    return (3 if shapes.edge_kinds else 1) * results + 64 * shapes.edges


def _most_lanes(shapes: Shapes) -> int:
    per_lane = (
        shapes.layout.per_lane,
        max(n_levels(shapes), len(COUNTS)) * shapes.slots,
        shapes.edges,
        2 * GpuLoop.gaps * min(shapes.readings, MOST_STACKED),
    )
    return (_LARGEST_ARRAY - 1) // max(per_lane)


def _mostly_counts(work: Work) -> bool:
    """Say whether nearly all the work is leaps or jumps to a single record."""
    leapt = sum(plan.leapt_fraction.mean() * plan.n_lanes for plan in work.plans) / work.n_lanes
    return work.output.times.size == 1 and bool(leapt > 0.9)


def batch_lanes(work: Work, shapes: Shapes, workers: Sequence[jax.Device]) -> int:
    if all(plan.pools is not None and plan.pools.size == plan.n_lanes for plan in work.plans):
        return 1  # Each plan is one pool, and a batch always holds that.
    return widest_batch(work, shapes, workers, work.n_lanes)


def widest_batch(work: Work, shapes: Shapes, workers: Sequence[jax.Device], count: int) -> int:
    """Return the widest that fits, unless a narrower one holds a worker's share of the lanes."""
    device = workers[0]
    on_device, on_host = (
        device_bytes(work, shapes, devices.kernel_form(device)),
        host_bytes(work, shapes),
    )
    sizes: tuple[int, ...]
    if device.platform == "cpu":
        sizes, fitting = _CPU_LANES, _CPU_BATCH_BYTES / (on_device + on_host)
        share = math.ceil(count / len(workers))
        if _mostly_counts(work):
            sizes = (*_COUNTING_LANES, *sizes[1:])
    else:
        sizes, share = _GPU_LANES, math.ceil(count / len(set(workers)))
        room = min(devices.memory_of(d) / 2 / n for d, n in collections.Counter(workers).items())
        fitting = min(room / on_device, checks.spare_memory() / 2 / len(workers) / on_host)
    tallest = max(plan.tallest.max() for plan in work.plans)
    narrowest = 8 if tallest > _WORTH_FEWER_LANES else 32
    holding = min((size for size in sizes if size >= max(share, narrowest)), default=sizes[0])
    most = min(fitting, holding, _most_lanes(shapes))
    return next((size for size in sizes if size <= most), 1)


def _check_device(n_bytes: float, device: jax.Device, what: str, remedy: str) -> None:
    if n_bytes > (limit := devices.memory_of(device)):
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB on {device}, which has "
            f"{limit / 1e9:,.1f} GB for JAX: {remedy}"
        )


def _check_indices(shapes: Shapes, name: str) -> None:
    if shapes.lanes > (most := _most_lanes(shapes)):
        remedy = f"lower {name} to {most:,}" if most else "give fewer times"
        raise InputError(
            f"{name}={shapes.lanes:,} is too wide for arrays of this run's size: {remedy}"
        )


def check(work: Work, shapes: Shapes, workers: Sequence[jax.Device]) -> None:
    """Hold each device to its own memory, and the host to its own."""
    remedy, name = ("lower n_pilot", "n_pilot") if shapes.pool_lanes else (_REMEDY, "batch_size")
    on_host = len(workers) * shapes.lanes * host_bytes(work, shapes)
    for device, count in collections.Counter(workers).items():
        needed = count * shapes.lanes * device_bytes(work, shapes, devices.kernel_form(device))
        if device.platform == "cpu":
            on_host += needed
        elif _is_narrowest(shapes):  # A wider batch is halved once the device rejects it.
            _check_device(needed, device, _narrowest(shapes), remedy)
    checks.fits_in_memory(on_host, "the batches under way", remedy)
    _check_indices(shapes, name)


def _is_narrowest(shapes: Shapes) -> bool:
    return shapes.lanes <= max(shapes.pool_lanes, 1)


def _narrowest(shapes: Shapes) -> str:
    return "one pool's pilot" if shapes.pool_lanes else "one filament"


def after_rejection(error: Exception, shapes: Shapes, device: jax.Device) -> int:
    """Return the width to try after a device has failed, if that was for want of memory."""
    if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
        raise error
    if _is_narrowest(shapes):
        remedy = "lower n_pilot" if shapes.pool_lanes else _REMEDY
        raise InputError(
            f"{device} has no memory left for even {_narrowest(shapes)}: free some, or {remedy}"
        ) from error
    return shapes.lanes // 2
