"""Checking the time, the signal, the error bars and the concentration of a time course."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import units as _units
from fitting._reading.cells import listed
from fitting._reading.signals import Signal
from fitting._reading.table import Column, Table
from jaxactin import InputError
from jaxactin._internal import Unit

_NOT_BOUND = re.compile(r"un(capped|bound)|free|growing|elongating|surviv", re.IGNORECASE)
_MOST_BOUND = 1.5
"""No noise takes a share of the ends above this."""


def kind_of(symbol: str) -> str:
    kind = _units.look_up(_units.AMOUNT, symbol).kind  # type: ignore[union-attr]
    return "length" if kind in ("count", "pixel") else kind


def checked_seconds(
    table: Table, time: Column, used: NDArray[np.bool_], is_own: bool
) -> NDArray[np.float64]:
    title, known = table.cells.title(time.position), time.values[used]
    steps = np.diff(np.sort(pd.unique(known[~np.isnan(known)])))
    hair = min(np.median(steps) / 2, np.nanmax(known) / 100) if steps.size else 0
    table.refuse(used & ~(time.values >= -hair), time, "{} is not a time of 0 or more. Correct it")
    if known.min() < 0:
        table.warnings.append(f"Times just below zero, down to {known.min():g}, are taken as zero.")
    if time.unit is None:
        if not is_own:
            table.ask_for_unit("time", time, "s, ms, min, h or frames", "s")
        return np.maximum(time.values, 0)
    if time.unit.kind == "frame":
        lowest = np.inf if table.lowest_frame is None else table.lowest_frame
        table.lowest_frame = min(lowest, np.nanmin(time.values))
        return np.maximum(time.values, 0) * time.unit.factor
    begins_late = known.min() * time.unit.factor > max(3600, 2 * np.ptp(known) * time.unit.factor)
    if begins_late and not is_own and "time" not in table.options.units:
        raise InputError(
            f"{table.source}: the times in {title} begin so late that they may be times of day. "
            "Subtract the start of the experiment. If they do count from its start, confirm their "
            f"unit with --units time={time.unit.symbol} (units=)"
        )
    return np.maximum(time.values, 0) * time.unit.factor


def signal_unit(table: Table, observable: str, column: Column, is_own: bool) -> Unit:
    unit = _unit_of_bound(table, column) if observable == "bound" else column.unit
    if unit is None and observable == "pyrene":
        return _units.AMOUNT[_units.ARBITRARY]
    if unit is None and observable != "n_islands" and not is_own:
        if observable.endswith("length"):
            choices = "protomers, nm, um or px, or for a whole sample uM, nM or a.u."
        else:
            choices = "protomers per filament, or for a whole sample uM, nM or a.u."
        table.ask_for_unit(observable, column, choices, "protomers")
    unit = unit or _units.AMOUNT["protomers"]
    if unit.kind == "length" and not observable.endswith("length"):
        raise InputError(f"{table.source}: {observable} is no length. If µM or nM is meant, say so")
    return _units.AMOUNT[_units.ARBITRARY] if unit.kind == "arbitrary" else unit


def _unit_of_bound(table: Table, column: Column) -> Unit:
    """A fraction of bound ends is a mean per filament, and no fraction of the actin."""
    header, unit = table.cells.headers[column.position], column.unit
    if _NOT_BOUND.search(header):
        raise InputError(
            f"{table.source}: {table.cells.title(column.position)} seems to count the ends that "
            "are free, but bound is the share that has a binder. Give one minus that share, under "
            "the header bound"
        )
    if unit is None and np.nanmax(column.values) > _MOST_BOUND:
        table.ask_for_unit("bound", column, "%, or for a whole sample uM, nM or a.u.", "%")
    if unit is None or unit.kind == "fraction":
        return _units.AMOUNT["protomers"]
    return Unit(_units.PERCENT, 0.01, "count") if unit.symbol == _units.PERCENT else unit


def shown_unit(unit: Unit) -> Unit:
    """Return the unit that a curve is kept in. Numbers in M are too small to read in a report."""
    if unit == _units.MOLAR:
        return _units.CONCENTRATION["um"]
    return _units.AMOUNT["protomers"] if unit.symbol == _units.PERCENT else unit


def error_bars(table: Table, signal: Signal, unit: Unit, used: NDArray[np.bool_]) -> Any:
    bars = {}
    for name, bar in signal.bars.items():
        bar_unit = unit if bar.unit in (None, signal.column.unit) else bar.unit
        assert bar_unit is not None
        if kind_of(bar_unit.symbol) != kind_of(unit.symbol):
            raise InputError(
                f"{table.source}: {name} is in {bar_unit.symbol}. Give it in {unit.symbol}"
            )
        bars[name] = bar.values * (bar_unit.factor / unit.factor)
    if ("low" in bars) != ("high" in bars) or {"low", "error"} <= bars.keys():
        raise InputError(f"{table.source} needs either a column error, or both low and high")
    if not bars:
        return None
    errors = bars["error"] if "error" in bars else (bars["high"] - bars["low"]) / 2
    blamed = signal.bars.get("error") or signal.bars["high"]
    table.refuse(used & (errors < 0), blamed, "{} gives a negative error bar. Correct it")
    # A point that the traces were normalized to, or that only one trace reaches, has no spread.
    has_none = used & ~(errors > 0)
    if 2 * has_none.sum() > used.sum():
        cause = "{} gives no error bar, like most of the column. Fill them in, or remove the column"
        table.refuse(has_none, blamed, cause)
    if has_none.any():
        table.warnings.append(
            f"These rows have an error bar that is zero or empty, and get the median one: "
            f"{listed(table.cells.rows[has_none])}."
        )
    return np.where(has_none, np.median(errors[used & ~has_none]), errors)


def concentrations(table: Table, position: int, is_own: bool) -> Column:
    column = table.column("concentration", position)
    if column.unit is None and not is_own and np.any(column.values > 0):
        table.ask_for_unit("concentration", column, "uM, nM or mM", "uM")
    return column


def constant_concentration(table: Table, levels: NDArray[np.float64]) -> float | None:
    known = np.unique(np.round(levels[~np.isnan(levels)], 9))
    if known.size > 1:
        table.warn_once("The concentration changes within a trace, and its column is not used.")
    return float(known[0]) if known.size == 1 else None
