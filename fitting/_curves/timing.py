"""The times at which a curve is simulated, and the frames that are kept, if its clock can move."""

import math
from collections.abc import Sequence

import numpy as np

import jaxactin as ja
from fitting._curves import binning
from fitting._statistics.sources import Floats
from jaxactin._internal import Supply

_HAIR = 1e-6
"""In seconds. It outlasts the rounding of record times."""
_FEWEST_RECORDS = 80
"""A moving clock is interpolated between at least so many."""
_POOL_RECORDS = 56
"""Between so many, a pool's curve is interpolated to about a thousandth of its range."""


def extended(grid: Floats, reach: float) -> Floats:
    """Refine the grid, and extend it so far both ways at its own spacing, in up to 40 steps."""
    parts = math.ceil(_FEWEST_RECORDS / grid.size)
    fine = np.interp(np.arange((grid.size - 1) * parts + 1) / parts, np.arange(grid.size), grid)

    def margin(spacing: float) -> Floats:
        spacing = max(spacing, reach / 40)
        return spacing * np.arange(1, math.ceil(reach / spacing) + 1).astype(float)

    before, after = margin(fine[1] - fine[0]), margin(fine[-1] - fine[-2])
    return np.concatenate([fine[0] - before[::-1], fine, fine[-1] + after])


def from_mixing(grid: Floats, reach: float, mixed: float) -> Floats:
    """Return records for a pool's smooth curve, which changes fastest just after it is `mixed`.

    They reach so far beyond the grid both ways. Before the mixing, the curve is flat.
    """
    first, last = grid[0] - reach, grid[-1] + reach
    roots = np.linspace(math.sqrt(max(first - mixed, 0)), math.sqrt(last - mixed), _POOL_RECORDS)
    before = np.linspace(first, mixed, 2 if first < mixed else 0, endpoint=False)
    return np.concatenate([before, mixed + roots**2])


def clear_of_steps(
    traces: list[binning.Trace], steps: Sequence[float], margin: float, notes: list[str]
) -> list[binning.Trace]:
    """Leave out the few points that an uncertain clock could put on either side of a step.

    A trace turns sharply at a washout, so such a point would give the clock two optima.
    """
    kept = [
        trace.where(np.all(abs(np.subtract.outer(trace.time, steps)) >= margin, axis=1))
        for trace in traces
    ]
    pairs = [(new.time.size, old.time.size) for new, old in zip(kept, traces, strict=True)]
    if any(new < 0.9 * old for new, old in pairs):  # Then they are not just a few.
        return traces
    if lost := sum(old - new for new, old in pairs):
        notes.append(
            f"{lost} points within {margin:g} s of a change of concentration are left out, "
            "because the clock is uncertain."
        )
    return kept


def onto_steps(records: Floats, steps: Sequence[float]) -> tuple[Floats, list[int]]:
    """Move the nearest record onto each step that lies among them, and also return their places."""
    moved, places = records.copy(), set[int]()
    for step in steps:
        nearest = int(abs(records - step).argmin())
        if 0 < nearest < records.size - 1:
            moved[nearest] = step
            places.add(nearest)
    return moved, sorted(places)


def changes_of(supply: Supply) -> list[float]:
    """Return the times at which the concentration jumps, from time 0 on."""
    if isinstance(supply, ja.ClosedPool):
        return [0.0, *(time for time, _ in supply.dilutions)]
    return [time for time, _ in supply.steps]


def between_dilutions(times: Floats, measured: Floats, supply: Supply) -> Floats:
    """Keep the times of a moving clock on the same side of each dilution as the measured ones.

    A signal falls by the whole factor there, so nobody is in doubt of the side.
    """
    changes = changes_of(supply) if isinstance(supply, ja.ClosedPool) else [0.0]
    first = max((time for time in changes if time <= measured.min() + _HAIR), default=0.0)
    last = min((time for time in changes if time > measured.max() + _HAIR), default=math.inf)
    return np.clip(times, first and first + _HAIR, last - _HAIR)
