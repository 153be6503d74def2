"""Checking the time, the signal, the error bars and the concentration of a time course."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import units as _units
from fitting._reading.signals import Signal
from fitting._reading.table import Column, Table
from jaxactin import InputError
from jaxactin._internal import Unit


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
    if known.min() * time.unit.factor > max(3600, 2 * np.ptp(known) * time.unit.factor):
        table.warnings.append(
            f"The times in {title} begin late. They are taken as elapsed, not as times of day."
        )
    return np.maximum(time.values, 0) * time.unit.factor


def signal_unit(table: Table, observable: str, column: Column, is_own: bool) -> Unit:
    title, unit = table.cells.title(column.position), column.unit
    if unit is None and observable == "pyrene":
        return _units.AMOUNT[_units.ARBITRARY]
    if unit is None and observable not in ("n_islands", "bound") and not is_own:
        if observable.endswith("length"):
            choices = "protomers, nm, um or px, or for a whole sample uM, nM or a.u."
        else:
            choices = "protomers per filament, or for a whole sample uM, nM or a.u."
        table.ask_for_unit(observable, column, choices, "protomers")
    unit = unit or _units.AMOUNT["protomers"]
    if unit.kind == "length" and not observable.endswith("length"):
        raise InputError(f"{table.source}: {observable} is no length. If µM or nM is meant, say so")
    header = table.cells.headers[column.position].partition("(")[0]
    in_capitals = header.isupper() and sum(map(str.isalpha, header)) > 4
    row = re.sub("[µμ]", "", "".join(table.cells.headers))
    in_capitals |= "TIME" in row and row.isupper()
    if unit.symbol.endswith("M") and in_capitals:
        raise InputError(
            f"{table.source}, {title}: in capitals, the unit may be a length or a concentration. "
            "Write the header in lower case, and the unit as it is"
        )
    return unit


def error_bars(table: Table, signal: Signal, unit: Unit, used: NDArray[np.bool_]) -> Any:
    bars = {}
    for name, bar in signal.bars.items():
        if kind_of((bar_unit := bar.unit or unit).symbol) != kind_of(unit.symbol):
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
    table.refuse(used & ~(errors > 0), blamed, "{} gives no error bar above zero. Correct it")
    return errors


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
