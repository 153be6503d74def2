"""What a sweep would do, without doing it."""

from typing import Any

import numpy as np

from jaxactin._machine.devices import chosen_workers, kernel_form
from jaxactin._run import footprint
from jaxactin._run.grid import make_grid
from jaxactin._run.shapes import Sizes, first_guess
from jaxactin._sweep.study import Study

_MOST_LISTED = 200


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def preview(arguments: dict[str, Any]) -> str:
    """Return a table of the points, for the keyword arguments of `sweep`."""
    arguments = dict(arguments)
    workers = chosen_workers(arguments.pop("devices"), arguments.pop("threads"))
    batch_size = arguments.pop("batch_size")
    study = Study(**arguments)
    job_size = study.job_size(batch_size, [device.platform for device in workers])
    job_size, points = max(job_size, int(np.prod(study.chunk_shape))), study.points
    search = make_grid(study.output.times)[0]
    rows, largest = [[*points.columns, "end time (s)", "lattice length", "memory per batch"]], 0
    listed = np.linspace(0, points.size - 1, min(points.size, _MOST_LISTED)).round().astype(int)
    for numbers in listed[:, None]:
        work, end_times = study.checked_work(numbers)
        shapes = first_guess(work, search, kernel_form(workers[0]), Sizes())
        lanes = batch_size or footprint.widest_batch(work, shapes, workers[:1], job_size)
        memory = lanes * footprint.device_bytes(work, shapes, kernel_form(workers[0]))
        largest = max(largest, memory)
        values = [*(column[0] for column in points.values(numbers).values()), end_times[0]]
        rows.append([*(f"{value:g}" for value in values), str(shapes.ring), _size(memory)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    count = f"{points.size:,} points of {study.n_filaments:,} filaments"
    total = len(workers) * (largest + 3 * job_size * study.survey.bytes_per_filament)
    return "\n".join(
        [
            *lines,
            count if points.size == listed.size else f"{count}, of which {listed.size} are listed",
            f"memory: about {_size(total)} on {len(workers)} threads, beside JAX's own",
            f"output size: {_size(study.output_bytes)} before compression",
        ]
    )
