"""What a sweep would do, without doing it."""

from typing import Any

from jaxactin._machine.devices import chosen_workers, kernel_form
from jaxactin._run import footprint, inputs
from jaxactin._sweep.study import Study


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def preview(arguments: dict[str, Any]) -> str:
    """A table of the points, for the keyword arguments of `sweep`."""
    arguments = dict(arguments)
    workers = chosen_workers(arguments.pop("devices"), arguments.pop("threads"))
    batch_size = arguments.pop("batch_size")
    study = Study(**arguments)
    task_size = study.task_size(batch_size, [device.platform for device in workers])
    rows, largest = [[*study.axes, "end time (s)", "lattice length", "memory per batch"]], 0
    for point in study.points():
        plan = study.plan(point)
        shapes, _ = inputs.kernel_inputs(plan, kernel_form(workers[0]))
        lanes = batch_size or footprint.batch_lanes(plan, shapes, workers[:1], task_size)
        memory = lanes * footprint.device_bytes(plan, shapes, workers[0])
        largest = max(largest, memory)
        values = [*study.values(point).values(), study.survey.end_times[point]]
        rows.append([*(f"{value:g}" for value in values), str(shapes.ring), _size(memory)])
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
