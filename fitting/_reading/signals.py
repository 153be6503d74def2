"""Which columns of a table hold a time course, and which time and errors go with each."""

import re
from typing import NamedTuple

import numpy as np

from fitting._reading import clocks, other_data, units, values
from fitting._reading.body import SUMMARY_LABEL
from fitting._reading.cells import STATISTIC, listed
from fitting._reading.groups import differ_in_wording
from fitting._reading.headers import TEMPERATURE
from fitting._reading.labels import labels_many_traces
from fitting._reading.layout import WAY_OUT, NoClockError
from fitting._reading.repeats import columns_of_one_kind
from fitting._reading.replicates import following
from fitting._reading.table import Column, Table
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, plain

_NO_SIGNAL = re.compile(r"t$|cycle|index|frame|slice|id\b", re.IGNORECASE)
_CONDITION = re.compile(r"(?:actin )?(\d+(?:\.\d+)?) ?([un])M(?: actin)?")
_BARS = ("error", "low", "high")


class Signal(NamedTuple):
    time: Column
    column: Column
    bars: dict[str, Column]
    concentration: float
    """If the column's header is one, or else NaN."""


def _unit_kinds(table: Table, position: int) -> set[str]:
    stated = (s.written for s in table.stated.statements(position, units.AMOUNT) if s.is_certain)
    found = (
        units.look_up(units.AMOUNT, s.lower() if s in units.IN_CAPITALS else s) for s in stated
    )
    return {unit.kind if unit else "other" for unit in found}


def _unnamed_signals(table: Table, observable: str, named: dict[str, list[int]]) -> list[int]:
    """Find a column for each filament, or one under a header of the lab's own."""
    cells, taken = table.cells, {position for of_name in named.values() for position in of_name}
    positions = [
        position
        for position, header in enumerate(cells.headers)
        if position not in taken
        and position not in table.ignored
        and header
        and not other_data.is_speed(header)
        and not other_data.is_event_flag(header)
        and not _NO_SIGNAL.match(plain(header))
        and not TEMPERATURE.match(plain(header))
        and not STATISTIC.match(header)
        and not SUMMARY_LABEL.fullmatch(header)
        and "_".join(units.words(units.BRACKETED.sub("", header))).lower() not in QUANTITIES
        and values.holds_numbers(cells.columns[position])
    ]
    wanted = {"length", "pixel"} if observable.endswith("length") else {"concentration"}
    kinds = {position: _unit_kinds(table, position) for position in positions}
    positions = [position for position in positions if "other" not in kinds[position]]
    if any(kinds[position] & wanted for position in positions):
        stems = {_stem(cells.headers[i]) for i in positions if kinds[i] & wanted}
        positions = [i for i in positions if kinds[i] & wanted or _stem(cells.headers[i]) in stems]
    positions = [i for i in positions if not (i == 0 and table.counts(i))] or positions
    positions = columns_of_one_kind(table, positions)
    # Where each row names its trace, several columns of numbers are different quantities.
    is_long = not all(labels_many_traces(table, i) for i in named.get("filament", ()))
    if not positions:
        other_data.refuse_by_headers(table.source, cells.headers)
    if not positions or (len(positions) > 1 and is_long):
        headers = listed(repr(cells.headers[i]) for i in positions)
        choices = f" Choose from {headers}" if positions else ""
        raise InputError(
            f"{table.source} has no column {observable}: name it with --columns (columns=)."
            + choices
        )
    if len(positions) == 1 or len({_stem(cells.headers[i]) for i in positions}) > 1:
        table.warnings.append(
            f"No column is called {observable}, so {'each of ' * (len(positions) > 1)}"
            f"{listed(repr(cells.headers[i]) for i in positions)} is taken as a trace of it. "
            "If that is wrong, choose with --columns (columns=)."
        )
    return positions


def _stem(header: str) -> str:
    return re.sub(r"[\d\W_]", "", units.BRACKETED.sub("", header))


def unlike_headers(table: Table, observable: str, signals: list[Signal]) -> tuple[str, ...]:
    """Return the signals' headers if they may name different samples, and nobody chose them."""
    if table.vocabulary.positional or observable in table.vocabulary.renamed:
        return ()
    # A header that is a concentration is understood, and each trace is fitted at its own.
    positions = [signal.column.position for signal in signals if np.isnan(signal.concentration)]
    headers = tuple(dict.fromkeys(filter(None, (table.cells.headers[i] for i in positions))))
    return headers if differ_in_wording(headers) else ()


def _nearest(positions: list[int], position: int) -> int:
    """Return the nearest of the positions to the left, or failing that to the right."""
    return max((other for other in positions if other < position), default=positions[0])


def _concentration(header: str) -> float:
    match = _CONDITION.fullmatch(
        " ".join(re.split(r"[\s()\[\]]+", units.without_units(plain(header)))).strip()
    )
    return float(match[1]) * (1 if match[2] == "u" else 1e-3) if match else np.nan


def find_signals(table: Table, observable: str, named: dict[str, list[int]]) -> list[Signal]:
    if "time" not in named:
        other_data.refuse_by_headers(table.source, filter(other_data.is_speed, table.cells.headers))
        raise NoClockError(
            f"{table.source} has no column time: name it with --columns (columns=). {WAY_OUT}"
        )
    cells, named["time"] = table.cells, clocks.candidates(table, named["time"])
    if observable not in named and table.vocabulary.positional:
        raise InputError(f"columns does not say where {observable} is: add it to the list")
    positions = named.get(observable) or _unnamed_signals(table, observable, named)
    if observable not in table.vocabulary.renamed and not table.vocabulary.positional:
        positions = columns_of_one_kind(table, positions)
    taken = {*positions, *(position for of_name in named.values() for position in of_name)}
    table.settle_decimal_mark(sorted(taken - {*named.get("filament", ())}))
    clock_of = clocks.clock_of_each(table, named["time"], positions)
    times = {clock: table.column("time", clock, scaled="frame") for clock in set(clock_of.values())}
    signals = []
    for position in positions:
        column, bars = table.column(observable, position, scaled="pixel"), {}
        for name in _BARS:
            beside = [i for i in named.get(name, ()) if _nearest(positions, i) == position]
            if beside and np.isnan((bar := table.column(name, beside[0])).values).all():
                table.notes.append(f"{cells.title(beside[0])} is empty")
            elif beside:
                bars[name] = bar
        more = [] if table.vocabulary.positional else following(table, observable, column, taken)
        if more:
            table.warnings.append(
                f"The {len(more)} columns without a header after {cells.title(position)} are "
                "taken as further traces."
            )
        time, level = times[clock_of[position]], _concentration(cells.headers[position])
        signals += [Signal(time, column, bars, level), *(Signal(time, c, {}, level) for c in more)]
    return signals
