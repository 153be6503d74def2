"""Where the search begins for nucleation, which users can seldom guess within a hundredfold.

A start that is so far off predicts curves that are flat, or are over before the first point, and a
local search learns nothing from those. So a grid of rates and orders is first tried in the rate
equations, which cost almost nothing:

    dN/dt = k_nucleation C^order        dC/dt = -N (k_on C - omega_off)

Here N is the concentration of filaments, C that of the monomers, and the rates are sums over both
ends. Only the shape of each curve counts, since the polymer is only roughly what it shows.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

import jaxactin as ja
from fitting._setup.files import CurveFile, File
from fitting._setup.parameters import Parameters
from fitting._simulation.batch import Values
from fitting._statistics.least_squares import Array

_TIME_STEPS = 300
"""These place the half time to about a per cent, which is finer than the grid."""
_DECADES = np.linspace(-6, 6, 145)
"""Of the nucleation rate, either way from the user's start."""
_ORDERS = np.linspace(1, 7, 25)
_FEWEST_POINTS = 5
"""A scale and an offset would absorb nearly all of a shorter curve."""
_LIKE_POLYMER = ("length", "pyrene", "n_cleaved")


def _polymer(values: Values, pool: ja.ClosedPool, rate: Array, order: Array, times: Array) -> Array:
    """Integrate the rate equations for each candidate, and return the polymer over their times."""
    k_on = values["k_on"] + values["k_on_pointed"]
    critical = (values["omega_off_atp"] + values["omega_off_atp_pointed"]) / max(k_on, 1e-300)
    total, step = pool.total_actin * (1 - pool.adp_fraction), times.max() / _TIME_STEPS
    free, ends = np.full(rate.size, total), np.full(rate.size, values.get("ends", pool.ends))
    history = [total - free]
    for _ in range(_TIME_STEPS):
        born = rate * free**order * step
        # The exponential keeps the step stable where the pool is used up within it.
        free = np.minimum(
            critical + (free - critical) * np.exp(-k_on * (ends + born / 2) * step), total
        )
        ends = ends + born
        history.append(total - free)
    before, share = np.divmod(np.clip(times / step, 0, _TIME_STEPS - 1e-9), 1)
    polymer, rows = np.array(history), before.astype(int)
    return np.asarray((1 - share) * polymer[rows].T + share * polymer[rows + 1].T)


def _misfit(file: CurveFile, values: Values, rate: Array, order: Array) -> Array:
    """Return -2 log likelihood of each candidate, at the best positive scale and offset."""
    pool, misfit = file.supplies[0], np.zeros(rate.size)
    assert isinstance(pool, ja.ClosedPool)
    first_dilution = min((time for time, _ in pool.dilutions), default=math.inf)
    for trace in file.curve.traces:
        times = trace.time + values["start_time"]
        is_used = times < first_dilution
        if is_used.sum() < _FEWEST_POINTS or not np.ptp(trace.values[is_used]):
            continue
        polymer = _polymer(values, pool, rate, order, times[is_used])
        polymer -= polymer.mean(axis=1, keepdims=True)
        measured = trace.values[is_used] - trace.values[is_used].mean()
        sizes = np.linalg.norm(polymer, axis=1) * np.linalg.norm(measured)
        correlation = np.maximum(polymer @ measured / (sizes + 1e-300), 0)
        misfit += measured.size * np.log(1 + 1e-9 - correlation**2)
    return misfit


def _best_candidate(
    files: dict[int, CurveFile], parameters: Parameters, start: Array, fits_order: bool
) -> tuple[float, float]:
    """Return the rate and the order that suit the files best, which are given by their places."""
    values = {place: parameters.values(f.experiment, place, start) for place, f in files.items()}
    first = next(iter(values.values()))
    levels = {file.highest_concentration for file in files.values()}
    orders = _ORDERS if fits_order and len(levels) > 1 else [first["nucleation_order"]]
    order, decade = (axis.ravel() for axis in np.meshgrid(orders, _DECADES))
    # The grid turns about the middle concentration, at which the data fix the rate best.
    middle = math.sqrt(max(min(levels), 1e-9) * max(*levels, 1e-9))
    rate = first["k_nucleation"] * 10**decade * middle ** (first["nucleation_order"] - order)
    misfit = sum(_misfit(file, values[place], rate, order) for place, file in files.items())
    # Of candidates that are as good, the nearest to the user's start is taken.
    best = np.argmin(misfit + abs(decade) + abs(order - first["nucleation_order"]))
    return float(rate[best]), float(order[best])


def nucleation_start(files: Sequence[File], parameters: Parameters) -> Array:
    """Return the parameters' start, with a better one for any free nucleation."""
    start = parameters.start
    sharing_a_rate = collections.defaultdict[int, dict[int, CurveFile]](dict)
    for place, file in enumerate(files):
        axis = parameters.axes(file.experiment).get("k_nucleation")
        if (
            axis is None
            or parameters.all[axis].error is not None
            or not isinstance(file, CurveFile)
        ):
            continue
        if isinstance(file.supplies[0], ja.ClosedPool) and file.curve.observable in _LIKE_POLYMER:
            sharing_a_rate[axis][place] = file
    for rate_axis, group in sharing_a_rate.items():
        order_axes = {parameters.axes(f.experiment).get("nucleation_order") for f in group.values()}
        order_axis = order_axes.pop() if len(order_axes) == 1 else None
        fits_order = order_axis is not None and parameters.all[order_axis].error is None
        # An order that several rates share stays, since each would move it under the others.
        fits_order &= len(sharing_a_rate) == 1
        rate, order = _best_candidate(group, parameters, start, fits_order)
        start[rate_axis] = parameters.all[rate_axis].coordinate(rate)
        if order_axis is not None and fits_order:
            start[order_axis] = parameters.all[order_axis].coordinate(order)
    return np.asarray(np.clip(start, parameters.space.lower, parameters.space.upper))
