"""Compile the kernels for real GPUs without one, and count: `python -m benchmarks.gpu_check`.

Needs XLA's CUDA plugin, which `make gpu-check` installs. Fails if a count passes its limit.
"""

import argparse
import dataclasses
import itertools
import math
import multiprocessing
import os
import re
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.stages import Compiled, Lowered

import jaxactin as ja
from benchmarks import hlo
from jaxactin._machine import compiling, limits
from jaxactin._run import batch, device_kernels, footprint, pools
from jaxactin._run import shapes as sizing
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.grid import make_grid
from jaxactin._run.legs import legs_of
from jaxactin._run.output import Output
from jaxactin._run.plan import Work
from jaxactin.kernels.loops.gpu import GpuLoop
from jaxactin.kernels.loops.packing import Packed, packed
from jaxactin.kernels.programs import jumps, leaps, steps, washout

Case = tuple[str, str, str]
"""Keys of `CARDS`, `KERNELS` and `OUTPUTS`."""

LANES = 4096
FEWEST_PER_WAIT = 256
MOST_SECONDS = 15


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    capability: str
    multiprocessors: int
    cores_each: int
    shared_bytes: int
    bytes_per_second: float
    l2_megabytes: int
    gigahertz: float


CARDS = {
    "a100": Card("NVIDIA A100-SXM4-80GB", "major: 8", 108, 64, 164 << 10, 2.039e12, 40, 1.41),
    "h100": Card(
        "NVIDIA H100 80GB HBM3",
        "major: 9 feature_extension: ACCELERATED_FEATURES",
        *(132, 128, 228 << 10, 3.352e12, 50, 1.98),
    ),
}


class Kernel(NamedTuple):
    program: Any
    method: str
    unit: str
    most_launches: float
    """Per unit."""
    is_mixed: bool = False
    """Whether each lane has rates of its own and a finite seed."""
    wash: Any = None
    """What the last phase has in its buffer, or as rates of its own."""
    fewest_per_wait: int = FEWEST_PER_WAIT
    """Following the phosphate of buried sites is an inner loop, which asks the host each turn."""


KERNELS = {
    "leap": Kernel(leaps.leap_past_ring, "leap", "site", 0.25),
    "leap-to-end": Kernel(leaps.leap_to_end, "leap", "site", 0.25),
    "leap-into-ring": Kernel(leaps.leap_into_ring, "leap", "site", 0.25),
    "exact": Kernel(steps.step_exactly, "exact", "event", 1),
    "washout": Kernel(washout.wash_out, "exact", "site", 1),
    "fronts": Kernel(jumps.jump, "fronts", "gap", 0.5),
}
KERNELS |= {f"mixed-{name}": kernel._replace(is_mixed=True) for name, kernel in KERNELS.items()}
KERNELS |= {
    "pool": Kernel(steps.share_pools, "exact", "event", 1),
    "pool-leap": Kernel(leaps.leap_past_ring, "leap", "site", 0.25),
}
_SLOWER = {"omega_c": 0.1, "omega_r": 0.001}
KERNELS |= {
    f"phased-{name}": KERNELS[name]._replace(wash=_SLOWER) for name in ("leap", "exact", "washout")
}
KERNELS["buffer"] = KERNELS["exact"]._replace(
    wash={"phosphate": 1500, "binder": 1}, fewest_per_wait=64
)
_MANY_TIMES = np.linspace(100, 20_000, 200)
OUTPUTS = {
    "one record": Output(_MANY_TIMES[-1:]),
    "200 records": Output(_MANY_TIMES),
    "islands": Output(_MANY_TIMES, islands=True),
    "lengths": Output(_MANY_TIMES, wanted=("length",)),
}


class Counts(NamedTuple):
    launches: float
    """Per unit."""
    per_wait: float
    copies: int
    seconds: float
    swapping_loops: int = 0
    """Writes that XLA has made into loops of compare-and-swap."""
    memory: float = 1
    """What a batch is reckoned to need, over what XLA allocates."""

    def failures(
        self,
        most_launches: float,
        most_seconds: float = MOST_SECONDS,
        fewest_per_wait: int = FEWEST_PER_WAIT,
    ) -> list[str]:
        failed = {
            "launches": self.launches > most_launches,
            "waits": self.per_wait < fewest_per_wait,
            "copies": self.copies > 0,
            "compare-and-swap": self.swapping_loops > 0,
            "memory": not 1 <= self.memory <= 2.5,
            "compilation": self.seconds > most_seconds,
        }
        return [name for name, fails in failed.items() if fails]


def counted(
    program: hlo.Program, units_per_turn: int, large_sizes: set[int], seconds: float
) -> Counts:
    loop = program.main_loop()
    launches, waits = program.turn(loop)
    copies = program.copies(loop, large_sizes)
    return Counts(launches / units_per_turn, units_per_turn / waits, copies, seconds)


def sharding_of(card: Card) -> Any:
    properties = {
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "thread_dim_limit_x": 1024,
        "thread_dim_limit_y": 1024,
        "thread_dim_limit_z": 64,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 65535,
        "block_dim_limit_z": 65535,
        "registers_per_block_limit": 65536,
        "registers_per_core_limit": 65536,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": card.shared_bytes - 1024,
        "shared_memory_per_core": card.shared_bytes,
        "core_count": card.multiprocessors,
        "fpus_per_core": card.cores_each,
        "clock_rate_ghz": card.gigahertz,
        "memory_bandwidth": int(card.bytes_per_second),
        "l2_cache_size": card.l2_megabytes << 20,
        "device_memory_size": 80 << 30,
        "cuda_compute_capability": f"{{ {card.capability} }}",
        "driver_version": '"13.0.0"',
        "runtime_version": '"13.0.0"',
        "compile_time_toolkit_version": '"13.0.0"',
    }
    described = " ".join(f"{name}: {value}" for name, value in properties.items())
    target = f'platform_name: "CUDA" device_description_str: "{card.name}"'
    topology = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=f"{target} gpu_device_info {{{described}}}"
    )
    mesh = jax.sharding.Mesh(topology.devices, ("card",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


def _work(name: str, output: Output) -> Work:
    """Plan a long run, as only those are worth a GPU, which calls the kernel of this name."""
    model = ja.Model(rho_c=1e-6, k_bind=1)
    if name.startswith("pool"):
        with_adp: Any = {"adp_fraction": 0.1, "exchange_rate": 0} if name == "pool" else {}
        pool = ja.ClosedPool(4, 1e-5, **with_adp)
        pilots = [pools.Pilot.of(model, pool, seed, 32, output) for seed in range(LANES // 32)]
        return pools.pilot_work(pilots, output)
    kernel, end = KERNELS[name], output.times[-1]
    history = (
        [(0, 1)]
        if kernel.program in (jumps.jump, leaps.leap_to_end)
        else [(0, 1), (0.9 * end, 0, kernel.wash or {})]
    )
    protocol = ja.Protocol(history, seed_length=0 if kernel.is_mixed else math.inf)
    varied = {"omega_c": np.linspace(0.3, 0.4, LANES)} if kernel.is_mixed else {}
    sizes = 1 if kernel.is_mixed else LANES
    ensemble = Ensemble.of(
        model, [protocol], varied, end=end, seeds=0, first_filament=0, sizes=sizes
    )
    return ensemble.work(output)


def compiled(lowered: Lowered, folder: Path) -> Compiled:
    """Compile a kernel, and leave its PTX, its buffers and its schedule in the folder."""
    dumps: Any = {"xla_dump_emitter_re": "ptx", "xla_dump_large_constants": True}
    return lowered.compile({"xla_dump_to": str(folder), **dumps})


def compile_and_count(name: str, output: Output, card: Card) -> Counts:
    kernel = KERNELS[name]
    work = _work(name, dataclasses.replace(output, method=kernel.method))
    plan, (search, grid), sizes = work.plans[0], make_grid(work.output.times), sizing.Sizes()
    shapes = sizing.first_guess(work, search, "gpu", sizes)
    shapes = sizing.for_plan(shapes._replace(lanes=LANES, stride=sizing.LONG_STRIDE), plan, sizes)
    lanes = batch.Batch(plan, range(plan.n_lanes), shapes, grid)
    legs = legs_of(lanes, sizes.bypass)
    leg = next(leg for leg in legs if leg.program is kernel.program)
    if leg.extra is not None and not isinstance(leg.extra, Packed):
        leg = leg._replace(extra=packed(leg.extra, LANES))
    arguments = device_kernels.example_arguments(leg, shapes, packed(lanes.inputs(), LANES))
    started = time.perf_counter()
    lowered = compiling.lowered(kernel.program, shapes, "gpu", sharding_of(card), lambda: arguments)
    with tempfile.TemporaryDirectory() as folder:
        executable: Any = compiled(lowered, Path(folder))
        seconds = time.perf_counter() - started
        n_swaps = sum(
            len(re.findall(r"atom\S*\.cas", p.read_text())) for p in Path(folder).glob("*.ptx")
        )
    memory = executable.memory_analysis()
    allocated = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    reckoned = LANES * footprint.device_bytes(work, shapes, "gpu")
    large = {math.prod(array.shape) for array in arguments[0].large}
    # A single record's table is a few rows of counters, no larger than a block's temporaries.
    large = {size for size in large if size > 16 * LANES}
    # Only `fronts` has an inner loop, which lasts as long as the longest of a block's gaps.
    readings = batch.records_crossed(plan, math.log(GpuLoop.gaps * LANES) + 1)
    turns = math.ceil(readings / shapes.readings) if kernel.method == "fronts" else 1
    counts = counted(hlo.Program(executable.as_text(), turns), shapes.stride, large, seconds)
    return counts._replace(swapping_loops=n_swaps, memory=reckoned / allocated)


def cases(options: argparse.Namespace) -> Iterator[Case]:
    if options.short:
        yield from (("a100", "leap", "one record"), ("a100", "mixed-exact", "200 records"))
        yield from (("h100", "fronts", "one record"), ("h100", "buffer", "lengths"))
        return
    for card, name, output in itertools.product(options.cards, options.kernels, OUTPUTS):
        if name.startswith("pool") and output == "islands":  # A pilot keeps none.
            continue
        if (
            output == "lengths"
            if name.endswith("to-end")
            else (output, name[-6:]) != ("lengths", "fronts")
        ):
            yield card, name, output


def _measure(case: Case) -> Counts:
    card, name, output = case
    return compile_and_count(name, OUTPUTS[output], CARDS[card])


def report(measured: Iterable[tuple[Case, Counts]], most_seconds: float = MOST_SECONDS) -> int:
    """Print the table, and return the exit status."""
    print("| Card | Kernel | Output | Launches | Limit | Waits | Copies | Memory | Compilation | |")
    print("|---" * 10 + "|")
    passed = True
    for (card, name, output), counts in measured:
        kernel = KERNELS[name]
        failures = counts.failures(kernel.most_launches, most_seconds, kernel.fewest_per_wait)
        passed &= not failures
        cells = (
            *(card.upper(), name, output),
            f"{counts.launches:.3f} per {kernel.unit}",
            kernel.most_launches,
            f"one per {counts.per_wait:,.0f}",
            counts.copies,
            f"{counts.memory:.2f}",
            f"{counts.seconds:.0f} s",
            f"FAILS: {', '.join(failures)}" if failures else "ok",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return 0 if passed else 1


def compilers(count: int) -> ProcessPoolExecutor:
    """Return processes in which the plugin compiles, and does not look for a card."""
    # The plugin looks for ptxas on the path, and the wheels do not put it there.
    tools = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "bin")
    os.environ["PATH"] = f"{tools}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="2")
    return ProcessPoolExecutor(min(max(count, 1), 4), multiprocessing.get_context("spawn"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one case of each method")
    parser.add_argument(
        "--untimed", action="store_true", help="judge only the counts, as on a shared machine"
    )
    parser.add_argument("--cards", nargs="+", default=CARDS, choices=CARDS)
    parser.add_argument("--kernels", nargs="+", default=KERNELS, choices=KERNELS)
    options = parser.parse_args()
    chosen = list(cases(options))
    # A compilation uses two cores, and its time is judged.
    with compilers(limits.cores() // (1 if options.untimed else 2)) as processes:
        measured = zip(chosen, processes.map(_measure, chosen), strict=True)
        return report(measured, math.inf if options.untimed else MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
