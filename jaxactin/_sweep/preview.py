"""What a sweep would do, without doing it."""

from typing import Any

from jaxactin._machine import devices as _devices
from jaxactin._run.engine import Runner
from jaxactin._sweep.study import Study


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def preview(arguments: dict[str, Any]) -> str:
    """A table of the points, for the keyword arguments of `sweep`."""
    arguments = dict(arguments)
    workers = _devices.workers(arguments.pop("devices"), arguments.pop("threads"))
    batch_size, _ = arguments.pop("batch_size"), arguments.pop("progress")
    study = Study(**arguments)
    task_size = study.task_size(batch_size)
    rows, largest = [[*study.axes, "end time (s)", "lattice length", "memory per batch"]], 0
    for point in study.points():
        runner = Runner(study.plan(point))
        memory = runner.bytes_per_lane * (batch_size or runner.lanes(workers[0], task_size))
        largest = max(largest, memory)
        values = [*study.values(point).values(), study.end_times[point]]
        rows.append([*(f"{value:g}" for value in values), str(runner.ring_length), _size(memory)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    total = len(workers) * (largest + 3 * task_size * study.bytes_per_filament)
    return "\n".join(
        [
            *lines,
            f"{len(rows) - 1:,} points of {study.example.n_filaments:,} filaments",
            f"memory: about {_size(total)} on {len(workers)} threads, beside JAX's own",
            f"output size: {_size(study.output_bytes)} before compression",
        ]
    )
