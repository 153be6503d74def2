"""How much memory a batch takes, on its device and on the host, and how wide it may be."""

import collections
import math
from collections.abc import Sequence
from typing import Any

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._machine import devices
from jaxactin._run.plan import Plan
from jaxactin.kernels.loops.gpu import MOST_STACKED, GpuLoop
from jaxactin.kernels.programs.state import Shapes
from jaxactin.kernels.programs.table import n_levels
from jaxactin.kernels.tally import COUNTS

_CPU_LANES = (128, 32, 8, 1)
"""128 lanes keep a block's working set in a core's own cache."""
_COUNTING_LANES = 256
"""Leaps and jumps to a single record have a small one, and then calls are what costs."""
WIDEST_GPU_BATCH = 65536
_GPU_LANES = (WIDEST_GPU_BATCH, 16384, 4096, 1024, 256, 32, 1)
_CPU_BATCH_BYTES = 2**28
_WORTH_FEWER_LANES = 1e6
"""Sites per filament above which compiling for a few filaments beats padding them to 32."""
_LARGEST_ARRAY = 2**31  # indices are int32
_REMEDY = "give fewer times, a smaller batch_size or lattice_length, or fewer threads"


def _ring_bytes(shapes: Shapes) -> int:
    return 8 * shapes.layout.per_lane


def device_bytes(plan: Plan, shapes: Shapes, device: Any) -> int:
    """Per lane: the ring, the table and its read-out, the edges, and a block's temporaries."""
    per_record = 3 * 8 * len(COUNTS) + 4 * n_levels(shapes) + 8 * len(plan.variables)
    scratch = 2**12 if devices.kernel_form(device) == "cpu" else 2**18
    if plan.method == "fronts":
        per_record, scratch = per_record + 80, max(scratch, 2**16)
        scratch += 2**16 * min(shapes.readings - 1, MOST_STACKED)
    return _ring_bytes(shapes) + per_record * shapes.slots + 32 * shapes.edges + scratch


def host_bytes(plan: Plan, shapes: Shapes) -> float:
    """Per lane: the arrays that come back, and what decoding islands and lattices takes."""
    return (3 if plan.edge_kinds else 1) * plan.bytes_per_filament + 64 * shapes.edges


def _most_lanes(shapes: Shapes) -> int:
    per_lane = (
        shapes.layout.per_lane,
        max(n_levels(shapes), len(COUNTS)) * shapes.slots,
        shapes.edges,
        2 * GpuLoop.gaps * min(shapes.readings, MOST_STACKED),
    )
    return (_LARGEST_ARRAY - 1) // max(per_lane)


def batch_lanes(plan: Plan, shapes: Shapes, workers: Sequence[Any], count: int) -> int:
    """The widest batch that fits, unless a narrower one holds a worker's whole share."""
    device = workers[0]
    on_device, on_host = device_bytes(plan, shapes, device), host_bytes(plan, shapes)
    sizes: tuple[int, ...]
    if device.platform == "cpu":
        sizes, fitting = _CPU_LANES, _CPU_BATCH_BYTES / (on_device + on_host)
        share = math.ceil(count / len(workers))
        if plan.times.size == 1 and plan.exact_time < 0.1 * plan.times[-1]:
            sizes = (_COUNTING_LANES, *sizes[1:])
    else:
        sizes, share = _GPU_LANES, math.ceil(count / len(set(workers)))
        room = min(devices.memory_of(d) / 2 / n for d, n in collections.Counter(workers).items())
        fitting = min(room / on_device, _checks.spare_memory() / 2 / len(workers) / on_host)
    narrowest = 8 if plan.tallest > _WORTH_FEWER_LANES else 32
    holding = min((size for size in sizes if size >= max(share, narrowest)), default=sizes[0])
    most = min(fitting, holding, _most_lanes(shapes))
    return next((size for size in sizes if size <= most), 1)


def _check_device(n_bytes: float, device: Any, what: str, remedy: str) -> None:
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


def check(plan: Plan, shapes: Shapes, workers: Sequence[Any]) -> None:
    """Each device against its own memory, and the host against its own."""
    on_host = len(workers) * shapes.lanes * host_bytes(plan, shapes)
    for device, count in collections.Counter(workers).items():
        needed = count * shapes.lanes * device_bytes(plan, shapes, device)
        if device.platform == "cpu":
            on_host += needed
        elif shapes.lanes == 1:  # a wider batch is halved once the device rejects it
            _check_device(needed, device, "one filament", _REMEDY)
    _checks.fits_in_memory(on_host, "the batches under way", _REMEDY)
    _check_indices(shapes, "batch_size")


def check_pilot(shapes: Shapes, device: Any) -> None:
    needed, what = shapes.lanes * (_ring_bytes(shapes) + 2**12), "the pool's pilot"
    if device.platform == "cpu":
        _checks.fits_in_memory(needed, what, "lower n_pilot")
    else:
        _check_device(needed, device, what, "lower n_pilot")
    _check_indices(shapes._replace(records=1), "n_pilot")


def after_rejection(error: RuntimeError, shapes: Shapes, device: Any) -> int:
    """The width to try after a device has failed, if that was for want of memory."""
    if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
        raise error
    if shapes.lanes == 1:
        raise InputError(
            f"{device} has no memory left for even one filament: free some, or {_REMEDY}"
        ) from error
    return shapes.lanes // 2
