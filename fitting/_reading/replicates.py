"""Replicate columns under one header, as Prism writes them."""

from collections.abc import Collection

import numpy as np

from fitting._reading import values
from fitting._reading.cells import STATISTIC
from fitting._reading.repeats import MOST_UNLIKE
from fitting._reading.table import Column, Table
from jaxactin import InputError


def _typical(column: Column) -> float:
    known = abs(column.values[~np.isnan(column.values)])
    return float(known.mean()) if known.size else np.nan


def following(table: Table, name: str, column: Column, taken: Collection[int]) -> list[Column]:
    """Return the columns without a header that follow this one, if their numbers are alike."""
    cells, replicates = table.cells, list[Column]()
    for position in range(column.position + 1, len(cells.headers)):
        if cells.headers[position] or position in taken:
            break
        if any(map(STATISTIC.match, table.headings(position))):
            raise InputError(
                f"{table.source}, {cells.title(column.position)} has subcolumns of statistics. "
                "Export the replicates themselves, or give each column a header of its own"
            )
        if values.holds_numbers(cells.columns[position]):
            replicates.append(table.column(name, position))
            replicates[-1].unit = replicates[-1].unit or column.unit
    sizes = np.array([_typical(other) for other in (column, *replicates)])
    return replicates if sizes.max() <= MOST_UNLIKE * sizes.min() else []


def with_replicates(
    table: Table, columns: dict[str, list[Column]], measured: list[str], named: dict[str, list[int]]
) -> None:
    """Add them to `columns`, provided that every measured quantity has as many."""
    if not (table.vocabulary.positional or any(name.endswith("_sem") for name in columns)):
        taken = {position for of_name in named.values() for position in of_name}
        more = {name: following(table, name, columns[name][-1], taken) for name in measured}
        if len({len(columns[name] + of_name) for name, of_name in more.items()}) == 1:
            for name in (name for name in measured if more[name]):
                table.warnings.append(
                    f"The {len(more[name])} columns without a header after "
                    f"{table.cells.title(columns[name][-1].position)} are taken as its replicates."
                )
                columns[name] += more[name]
    counts = {len(columns[name]) for name in measured}
    if len(counts) > 1 or (counts != {1} and any(name.endswith("_sem") for name in columns)):
        raise InputError(
            f"{table.source} has several columns for one quantity but not for the others, so it "
            "is unclear which belong together. Give a row for each filament"
        )
    if len(measured) > 1 and counts != {1}:
        table.warnings.append("Replicates in the same place are taken to be of the same filament.")
