"""Finding where a filament stands still: in a pause, as a dimer causes, or at its seed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fitting._curves.binning import Trace, interpolation
from fitting._curves.screening.flaws import Flaw
from fitting._statistics import tails
from fitting._statistics.sources import Floats

_MOST_POINTS = 400
"""Longer traces are averaged down to this, which loses no stall that could be found."""
_WIDTHS = np.unique(np.geomspace(5, _MOST_POINTS, 36).astype(int))
"""The numbers of points in the windows that are tried."""
_STANDARD_ERRORS = 5.5
"""By which a stretch must be slower than the model's filaments.

A trace has hundreds of stretches, so 4.5 would cut one clean trace in a thousand.
"""
_FASTEST_STALL = 0.25
"""As a share of the model's speed."""
_CREEP = 0.02
"""A stalled filament may seem to move at about this share of its usual speed, by drift."""
_WANDER_OF_A_SLOPE = 1.2
"""A random walk's fitted slope has this many times the variance of its slope from end to end."""
_ENOUGH_WINDOWS = 12
"""So many windows that do not overlap give the noise of their slopes to within a third."""
_FIRST_SHRINKAGE = 0.1
"""In this share of the time after a washout, hardly any front has reached the end."""
_NEAR_THE_SEED = 0.25
"""A filament with less than this share of its growth left may have reached its seed."""


class Expectation(NamedTuple):
    """One filament of the fitted model, in the traces' unit, with a row for each concentration."""

    grid: Floats
    mean: Floats
    """The length from the end of the seed."""
    covariance: Floats
    noise: float
    """The variance of a point."""


class _Windows(NamedTuple):
    """All stretches of a trace that have the same number of points."""

    start: Floats
    stop: Floats
    slope: Floats
    usual_slope: Floats
    """The model's."""
    noise: Floats
    """The variance that independent tracking noise gives the slope."""
    wander: Floats
    """The variance that the filament's own randomness gives it."""


def _window_sums(terms: Floats, width: int) -> Floats:
    running = np.concatenate([np.zeros((len(terms), 1)), np.cumsum(terms, axis=1)], axis=1)
    return running[:, width:] - running[:, :-width]


def _windows(trace: Trace, expected: Expectation) -> dict[int, _Windows]:
    """Fit a slope in every window of every width, by least squares."""
    averaged = max(-(-trace.time.size // _MOST_POINTS), 1)
    whole = trace.time.size // averaged * averaged
    time, values = (part[:whole].reshape(-1, averaged).mean(1) for part in trace[1:3])
    mean = np.interp(time, expected.grid, expected.mean[trace.level])
    before, share = interpolation(expected.grid, time)
    record, covariance = before + (share > 0.5), expected.covariance[trace.level]
    by_width = {}
    for width in _WIDTHS[time.size >= _WIDTHS].tolist():
        t, y, m = (part - part.mean() for part in (time, values, mean))
        sums = _window_sums(np.array([t, t * t, y, t * y, m, t * m]), width)
        leverage = 1 / np.maximum(sums[1] - sums[0] ** 2 / width, 1e-12)
        slope, usual = ((sums[i + 1] - sums[0] * sums[i] / width) * leverage for i in (2, 4))
        first, last = record[: slope.size], record[width - 1 :]
        start, stop = time[: slope.size], time[width - 1 :]
        moved = covariance[first, first] + covariance[last, last] - 2 * covariance[first, last]
        wander = np.where(first == last, np.inf, moved) / np.maximum(stop - start, 1e-12) ** 2
        noise = leverage * expected.noise / averaged + 1e-300
        by_width[width] = _Windows(start, stop, slope, usual, noise, _WANDER_OF_A_SLOPE * wander)
    return by_width


def _noise_factors(all_windows: Sequence[dict[int, _Windows]]) -> dict[int, float]:
    """Return by how much correlated tracking noise raises the variance of each width's slopes.

    Only the stretches that are faster than most count, since stalls can only be slower.
    """
    factors, factor = {}, 1.0
    for width in _WIDTHS.tolist():
        of_width = [windows[width] for windows in all_windows if width in windows]
        if sum(part.slope.size for part in of_width) >= _ENOUGH_WINDOWS * width:
            start, _, slope, usual, noise, wander = np.hstack(of_width)
            wander = np.minimum(wander, 1e6 * noise)
            speeding = np.sign(usual) * (slope - usual) / np.sqrt(noise + wander)
            # What most traces do at the same time is the model's misfit, and not noise.
            together = pd.Series(speeding).groupby(start)
            is_crowded = together.transform("size") >= _ENOUGH_WINDOWS
            speeding = speeding - (together.transform("median") * is_crowded).to_numpy()
            middle, high = np.quantile(speeding, [0.5, 0.9])
            variance = ((high - middle) / tails.normal_at(0.1)) ** 2
            factor = max(1 + (variance - 1) * np.median((noise + wander) / noise), 1)
        factors[width] = factor
    return factors


def _likeliest_stall(
    by_width: dict[int, _Windows], factors: dict[int, float], before: float, noise: float
) -> Flaw | None:
    """Return the stretch before this time that is the most likely to stand still, if any does."""
    likeliest, highest = None, -np.inf
    for width, (start, stop, slope, usual, of_noise, wander) in by_width.items():
        if_still = factors[width] * of_noise + (_CREEP * usual) ** 2
        slowness = (usual - slope) ** 2 / (if_still + wander)
        is_stall = (slowness > _STANDARD_ERRORS**2) & (abs(slope) < _FASTEST_STALL * abs(usual))
        is_stall &= (slope**2 < 4**2 * if_still) & (stop < before)
        log_odds = np.where(is_stall, slowness - slope**2 / if_still, -np.inf)
        if log_odds[i := int(log_odds.argmax())] > highest:
            # Noise hides when the stall began, so the trace is cut a little earlier.
            margin = 2 * np.sqrt(noise) / abs(usual[i]) + (stop[i] - start[i]) / (width - 1)
            times = float(start[i]), float(stop[i]), float(start[i] - margin)
            likeliest, highest = Flaw("pauses", 0, *times), log_odds[i]
    return likeliest


def _is_shared(stall: Flaw, traces: Sequence[Trace], expected: Expectation) -> bool:
    """Say whether most other filaments stand still as well, so that the model must be wrong."""
    level, span, moved = traces[stall.trace].level, (stall.start, stall.stop), []
    usual = np.diff(np.interp(span, expected.grid, expected.mean[level]))[0]
    for number, trace in enumerate(traces[:50]):
        covers = trace.time.size and trace.time[0] <= stall.start and trace.time[-1] >= stall.stop
        if number != stall.trace and trace.level == level and covers:
            moved.append(np.diff(np.interp(span, trace.time, trace.values))[0])
    return len(moved) > 1 and bool(abs(np.median(moved)) < 0.5 * abs(usual))


def _is_at_seed(
    stall: Flaw, traces: Sequence[Trace], expected: Expectation, is_shared: bool
) -> bool:
    """Say whether the trace has shrunk and never moves on, at what may be its seed.

    Flat ends slow the fit itself, so those that most traces share count whatever it expects.
    """
    trace = traces[stall.trace]
    mean = expected.mean[trace.level]
    start, stop, end = np.interp([stall.start, stall.stop, trace.time[-1]], expected.grid, mean)
    level = np.median(trace.values[(trace.time >= stall.start) & (trace.time <= stall.stop)])
    moved_since = abs(np.median(trace.values[-5:]) - level)
    stays = moved_since < 3 * np.sqrt(expected.noise) + _FASTEST_STALL * abs(end - stop)
    has_shrunk = trace.values.max() - level > 2 * _STANDARD_ERRORS * np.sqrt(expected.noise)
    # All filaments grew alike, so if many others shrink much farther, this is no seed.
    scatter = np.sqrt(expected.covariance[trace.level, 0, 0] + expected.noise)
    falls = np.array([np.ptp(other.values) for other in traces[:50] if other.values.size])
    is_passed = np.mean(falls > np.ptp(trace.values) + 4 * scatter) > 0.25
    is_near_seed = start < _NEAR_THE_SEED * mean.max() and not is_passed
    return bool(stays and has_shrunk and stop < start and (is_shared or is_near_seed))


def _slope_between(trace: Trace, start: float, stop: float, noise: float) -> tuple[float, float]:
    """Return the speed at which a trace shrinks between two times, and its standard error."""
    part = trace.where((trace.time >= start) & (trace.time <= stop))
    lever = part.time - part.time.mean()
    leverage = max(float(lever @ lever), 1e-12)
    return -float(lever @ part.values) / leverage, float(np.sqrt(noise / leverage))


def _awaits_a_front(stall: Flaw, trace: Trace, expected: Expectation) -> bool:
    """Say whether the stall may be the slow shrinkage of protomers that no front has yet reached.

    All filaments shrink at that speed right after the washout. A filament that has kept this speed
    ever since has not paused, and nor has one whose stall is nearer to this speed than to rest.
    """
    mean = expected.mean[trace.level]
    washout = max(expected.grid[mean.argmax()], trace.time[0])
    if stall.stop <= washout:
        return False
    span = _FIRST_SHRINKAGE * (expected.grid[-1] - washout)
    slow = -np.diff(np.interp([washout, washout + span], expected.grid, mean))[0] / span
    in_stall, error_in_stall = _slope_between(trace, stall.start, stall.stop, expected.noise)
    if in_stall > max(slow / 2, 3 * error_in_stall):
        return True
    so_far, error = _slope_between(trace, washout, stall.stop, expected.noise)
    has_slowed = so_far - in_stall > 3 * error_in_stall
    return not has_slowed and abs(so_far - slow) < slow / 2 + 3 * error


def find_pauses(
    traces: Sequence[Trace], expected: Expectation, may_have_fronts: bool
) -> list[Flaw]:
    """Find each trace's first stall. Its protomers go on ageing, so what follows is left out.

    The `expected` filament has random reactions. If the real ones `may_have_fronts`, a stretch that
    a cooperative or vectorial reaction would explain is kept, for all mechanisms to be judged on.
    """
    all_windows = [_windows(trace, expected) for trace in traces]
    factors, flaws = _noise_factors(all_windows), []
    for number, (trace, by_width) in enumerate(zip(traces, all_windows, strict=True)):
        first, before = None, np.inf
        while stall := _likeliest_stall(by_width, factors, before, expected.noise):
            stall, before = stall._replace(trace=number), stall.cut
            is_shared = _is_shared(stall, traces, expected)
            if _is_at_seed(stall, traces, expected, is_shared):
                first = stall._replace(kind="flat_at_seed", stop=float(trace.time[-1]))
            elif not is_shared and not (
                may_have_fronts and _awaits_a_front(stall, trace, expected)
            ):
                first = stall
        if first is not None:
            flaws.append(first)
    return flaws
