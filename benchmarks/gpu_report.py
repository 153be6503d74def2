"""Check and time a real card, and write one file to send in: `python -m benchmarks.gpu_report`.

It stops after ten minutes, and the file then has all that was done by then. It holds versions, the
names of the hardware and simulated results, and nothing else about the machine or its user.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.processor import processor

_STRONG = {"rho_c": 1e-4}
RUNS: dict[str, tuple[dict[str, float], dict[str, Any]]] = {
    "leap, one record": (_STRONG, {"times": 2000}),
    "leap, 100 records": (_STRONG, {"times": np.linspace(20, 2000, 100)}),
    "exact, one record": (_STRONG, {"times": 2000, "method": "exact"}),
    "fronts, one record": ({"rho_c": 1e-6}, {"times": 20_000, "method": "fronts"}),
}
CARD_FILAMENTS, CPU_FILAMENTS = 65536, 4096
_CHECKED_AT_ONCE = 4
"""Nearly all of the check's time is compilation, which uses only a core or two."""
_COMPLETE = "The report is complete."


def _benchmark(device: Any) -> Iterator[str]:
    import jaxactin as ja

    def seconds(name: str, where: Any, count: int) -> float:
        (rates, settings), started = RUNS[name], time.perf_counter()
        ja.simulate(ja.Model(**rates), n_filaments=count, devices=where, progress=False, **settings)
        return time.perf_counter() - started

    yield "| Run | First call | Per filament | On all cores of the CPU | Ratio |"
    yield "|---" * 5 + "|"
    count = CPU_FILAMENTS if device.platform == "cpu" else CARD_FILAMENTS
    for name in RUNS:
        first, *later = (seconds(name, device, count) for _ in range(3))
        on_card = min(later) / count
        on_cpu = min(seconds(name, "cpu:0", CPU_FILAMENTS) for _ in range(3)) / CPU_FILAMENTS
        times = f"{first:.1f} s | {on_card * 1e6:.2f} µs | {on_cpu * 1e6:.2f} µs"
        yield f"| {name} | {times} | {on_cpu / on_card:.1f}× |"


def _check(device: Any) -> Iterator[str]:
    from jaxactin import _self_test

    def compared(case: Any) -> list[dict[str, Any]]:
        return list(_self_test.compare(case, device))

    with ThreadPoolExecutor(_CHECKED_AT_ONCE) as threads:
        for rows in threads.map(compared, _self_test.CASES):
            faults = [
                f"{row['quantity']} is {row['measured']:.6g} for {row['exact']:.6g}"
                for row in rows
                if not row["passed"]
            ]
            verdict = f"MISMATCH: {'; '.join(faults)}" if faults else "agrees"
            yield f"- {rows[0]['method']}, {rows[0]['case']}, {rows[0]['form']}: {verdict}"


def _from_a_callback(device: Any) -> Iterator[str]:
    """Under `jit`, the kernels are launched while a computation of JAX's own waits for them."""
    import jax

    import jaxactin as ja

    def caps_and_slopes(where: Any) -> Any:
        means = ja.as_function(
            ja.Model(), ["rho_c"], times=[20, 60], n_filaments=128, devices=where
        )

        def caps(rho_c: Any) -> Any:
            return means({"rho_c": rho_c}, jax.random.key(0))["cap_length"]

        return np.append(jax.jit(caps)(0.01), jax.jit(jax.jacfwd(caps))(0.01))

    on_card, on_cpu = caps_and_slopes(device), caps_and_slopes("cpu:0")
    agrees = np.allclose(on_card, on_cpu, rtol=0.005)
    verdict = "agrees" if agrees else f"MISMATCH: {on_card} for {on_cpu}"
    yield f"- as_function under jit, with its slopes, beside the CPU: {verdict}"


def _lines(name: str) -> Iterator[str]:
    import jax

    import jaxactin as ja
    from jaxactin._machine.devices import chosen_workers

    device = chosen_workers([name], 1)[0]
    runtime = " ".join(device.client.platform_version.split())
    yield f"jaxactin {ja.__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}"
    yield f"{device.device_kind} ({runtime}), beside {processor()}"
    yield "\n## Benchmark\n"
    yield from _benchmark(device)
    yield "\n## Check\n"
    yield from _check(device)
    yield from _from_a_callback(device)
    yield f"\n{_COMPLETE}"


def _write(path: Path, device: str) -> None:
    os.environ["JAXACTIN_CACHE"] = "off"  # The time of a first call is part of the report.
    with path.open("a", encoding="utf-8", buffering=1) as file:
        try:
            for line in _lines(device):
                print(line, flush=True)
                print(line, file=file)
        except Exception as error:
            # A traceback's paths would name the user.
            print("\nIt failed:", *traceback.format_exception_only(error), file=file)
            raise


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu:0")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--output", type=Path, default=Path("output/gpu-report.md"))
    options = parser.parse_args(arguments)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text("# jaxactin on a GPU\n\n", encoding="utf-8")
    worker = multiprocessing.get_context("spawn").Process(
        target=_write, args=(options.output, options.device)
    )
    worker.start()
    worker.join(60 * options.minutes)
    if worker.is_alive():
        worker.kill()
        with options.output.open("a", encoding="utf-8") as file:
            print(f"\nIt was stopped after {options.minutes:g} minutes.", file=file)
    text = options.output.read_text(encoding="utf-8")
    print(f"Please send in {options.output}.")
    return 0 if _COMPLETE in text and "MISMATCH" not in text else 1


if __name__ == "__main__":
    sys.exit(main())
