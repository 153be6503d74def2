"""Finding where a filament stalls, as a light-induced dimer makes it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._evidence.binning import Trace, interpolation
from fitting._solving.optimize import Vector

_MOST_POINTS = 400
_FEWEST_POINTS = 5
_STANDARD_ERRORS = 5.5
"""By which a stretch must be slower than the model's filaments.

A trace has hundreds of stretches, so 4.5 would cut one clean trace in a thousand.
"""
_FASTEST_STALL = 0.25
"""As a share of their speed."""


class Pause(NamedTuple):
    trace: int
    start: float
    stop: float
    cut: float
    """From when the trace is left out: a little earlier, since noise hides the start."""


class Expectation(NamedTuple):
    """Of one filament, in the traces' unit. Over (concentration, record) and (..., record)."""

    grid: Vector
    mean: Vector
    covariance: Vector
    noise: float
    """The variance of a point."""


def _slopes(time: Vector, values: Vector, width: int) -> tuple[Vector, Vector]:
    """By least squares in each window of so many points, and their variance per that of a point."""

    def sums(terms: Vector) -> Vector:
        running = np.concatenate([[0], np.cumsum(terms)])
        return running[width:] - running[:-width]

    time, values = time - time.mean(), values - values.mean()
    spread = np.maximum(sums(time**2) - sums(time) ** 2 / width, 1e-12)
    return (sums(time * values) - sums(time) * sums(values) / width) / spread, 1 / spread


def _thinned(trace: Trace) -> tuple[Vector, Vector, int]:
    size = -(-trace.time.size // _MOST_POINTS)
    whole = trace.time.size // size * size
    time, values = (part[:whole].reshape(-1, size).mean(1) for part in (trace.time, trace.values))
    return time, values, size


def _stalls(number: int, trace: Trace, expected: Expectation) -> list[tuple[float, Pause]]:
    """For each width of window the likeliest stall, with the evidence for it."""
    (time, values, size), found = _thinned(trace), []
    mean = np.interp(time, expected.grid, expected.mean[trace.level])
    before, share = interpolation(expected.grid, time)
    record, covariance = before + (share > 0.5), expected.covariance[trace.level]
    widths = np.unique(np.geomspace(_FEWEST_POINTS, max(time.size, _FEWEST_POINTS), 30).astype(int))
    for width in widths[widths <= time.size]:
        (slope, leverage), (usual, _) = _slopes(time, values, width), _slopes(time, mean, width)
        first, last = slice(slope.size), slice(width - 1, None)
        a, b, span = record[first], record[last], np.maximum(time[last] - time[first], 1e-12)
        wander = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]
        still = leverage * expected.noise / size + (0.02 * usual) ** 2 + 1e-300
        moving = still + 1.2 * np.where(a == b, np.inf, wander) / span**2
        slowness = (usual - slope) ** 2 / moving
        is_stall = (slowness > _STANDARD_ERRORS**2) & (abs(slope) < _FASTEST_STALL * abs(usual))
        is_stall &= slope**2 < 16 * still
        if is_stall.any():
            evidence = np.where(is_stall, slowness - slope**2 / still, -np.inf)
            i = int(np.argmax(evidence))
            margin = 2 * np.sqrt(expected.noise) / abs(usual[i]) + span[i] / (width - 1)
            found.append((evidence[i], Pause(number, time[i], time[last][i], time[i] - margin)))
    return found


def _is_shared(pause: Pause, traces: Sequence[Trace], expected: Expectation) -> bool:
    """If most other filaments stand still as well, it is the model that is wrong."""
    level, moved = traces[pause.trace].level, []
    usual = np.diff(np.interp(pause[1:3], expected.grid, expected.mean[level]))[0]
    for number, trace in enumerate(traces[:50]):
        covers = trace.time[0] <= pause.start and trace.time[-1] >= pause.stop
        if number != pause.trace and trace.level == level and covers:
            moved.append(np.diff(np.interp(pause[1:3], trace.time, trace.values))[0])
    return len(moved) > 1 and abs(np.median(moved)) < 0.5 * abs(usual)


def find_pauses(traces: Sequence[Trace], expected: Expectation) -> list[Pause]:
    """Each trace's first. What follows it is on another clock than the protomers' ageing."""
    found = []
    for number, trace in enumerate(traces):
        first = None
        while trace.time.size >= _FEWEST_POINTS and (stalls := _stalls(number, trace, expected)):
            pause = max(stalls)[1]
            first = first if _is_shared(pause, traces, expected) else pause
            trace = trace.before(pause.cut)
        found += [first] if first else []
    return found
