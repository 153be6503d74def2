"""Refusing to pool rows that may be of different genotypes, treatments or doses.

A fit of pooled groups gives rates that are true of none of them, and its residuals need not show
it. So a column that sorts the filaments into groups has to be explained.
"""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitting._reading import units
from fitting._reading.cells import listed
from fitting._reading.labels import Label, has_few_values, is_known_label, label_at
from fitting._reading.numbers import looks_numeric
from fitting._reading.table import Table
from fitting._reading.unstated import written
from jaxactin import InputError
from jaxactin._internal import ALL_OBSERVABLES, FIELDS, plain

_NAMES_A_GROUP = re.compile(
    r"\b(genotype|treatment|mutant|mutation|strain|variant|construct|isoform|species|protein|drug"
    r"|compound|inhibitor|dose|condition|group|buffer|ph)s?\b"
)
_AMOUNT = re.compile(r"[\d.,]+ ?(?:[munp]M\b|mg/|%|pN\b)|\bpH ?[\d.,]+|\b[A-Z]\d{2,3}[A-Z]\b|\+")
"""A dose, a pH, a mutation such as R177H or a plus sign is no numbering."""
_MOST_LEVELS = 4
"""Numbers under an unknown header are taken for a measurement if they have more values than this,
unless the table is sorted by them."""
_FEWEST_PER_LEVEL = 3
_LONG_TABLE = 50_000


def wording(name: str) -> str:
    """Return a name without whatever only numbers it: "Well B2" and "Well A1" are worded alike."""
    name = units.without_units(plain(name))
    amounts = [amount.replace(" ", "") for amount in _AMOUNT.findall(name)]
    return " ".join([*re.findall(r"[^\W\d_]{2,}", name), *amounts]).casefold()


def differ_in_wording(names: Iterable[str]) -> bool:
    """Say whether names differ in more than their numbering, as "WT 1" and "mutant 1" do."""
    return len(set(map(wording, names))) > 1


def _is_headed_as_group(header: str) -> bool:
    words = " ".join(units.words(plain(header))).casefold()
    stated = (s.written for s in units.stated_in(header, units.CONCENTRATION) if s.is_certain)
    is_dose = any(re.fullmatch(r"[munp]M", unit) for unit in stated)
    return bool(_NAMES_A_GROUP.search(words)) or is_dose or header in FIELDS


def _candidates(table: Table, explained: Collection[int]) -> Iterable[Label]:
    for position, header in enumerate(table.cells.headers):
        is_skipped = bool(table.vocabulary.positional) and not header
        is_observable = units.without_units(header) in (*ALL_OBSERVABLES, "tip_state")
        if position in explained or is_skipped or is_observable or is_known_label(table, position):
            continue
        # Labelling every value of a long column of measurements would take seconds.
        if table.cells.rows.size < _LONG_TABLE or has_few_values(table, position):
            yield label_at(table, position)


def _refusal(table: Table, label: Label, names: Sequence[str]) -> InputError:
    header = table.cells.headers[label.position]

    def in_both_forms(option: str, value: dict[str, str]) -> str:
        return f"{written(option, value, 'command')} ({written(option, value, 'python')})"

    found = (
        f"{table.source}: {table.cells.title(label.position)} sorts the rows into groups "
        f"({listed(map(repr, names))}), and one fit of them all would be true of none."
    )
    if not header:
        return InputError(f"{found} Give the column a header, or remove it")
    return InputError(
        f"{found} To fit one group, give {in_both_forms('rows', {header: names[0]})}. To compare "
        "the groups, make each an experiment of its own with such rows, and with the rates that "
        "may differ in its free. If they are replicates of one sample, give "
        f"{in_both_forms('columns', {'replicate': header})}. If the column does not matter, give "
        f"{in_both_forms('columns', {'ignore': header})}"
    )


def check_traces(
    table: Table, traces: Sequence[NDArray[np.int64]], explained: Collection[int], has_labels: bool
) -> None:
    """Refuse a column that has one value within each trace, and sorts the traces into groups.

    Args:
        table: Of a curve.
        traces: The rows of each.
        explained: The columns whose meaning is known.
        has_labels: Whether a known column, such as `filament`, names the traces.
    """
    # The columns of a wide table share their rows, which one of them can stand for.
    traces = list({(rows[0], rows[-1], rows.size): rows for rows in traces}.values())
    if len(traces) < 2:
        return
    for label in _candidates(table, explained):
        # A group's name may stand in the first of its rows alone.
        of_traces = [pd.unique(codes[codes >= 0]) for codes in (label.codes[r] for r in traces)]
        codes = [int(own[0]) for own in of_traces if own.size == 1]
        names = [label.names[code] for code in dict.fromkeys(codes)]
        if len(names) < 2 or any(own.size > 1 for own in of_traces):
            continue
        # Without a label of their own, traces may go by two numberings, as on a plate.
        is_shared = has_labels and 2 * len(names) <= len(codes)
        is_filled = len(codes) == len(traces)
        if _is_headed_as_group(table.cells.headers[label.position]) or (
            is_filled and (is_shared or differ_in_wording(names))
        ):
            raise _refusal(table, label, names)


def check_filaments(
    table: Table,
    rows: NDArray[np.int64],
    filaments: NDArray[np.int64],
    explained: Collection[int],
    are_means: bool,
) -> None:
    """Refuse a column that sorts the filaments of a measurement table into groups.

    Args:
        table: Of measurements.
        rows: Those that are used.
        filaments: For each of those, a code that the rows of one filament share.
        explained: The columns whose meaning is known.
        are_means: Whether each row is a mean, and so may be a whole group.
    """
    for label in _candidates(table, explained):
        codes = label.codes[rows]
        names = [label.names[code] for code in pd.unique(codes[codes >= 0])]
        if len(names) < 2:
            continue
        n_filaments = len(pd.unique(filaments * (len(label.names) + 1) + codes))
        if all(map(looks_numeric, names)):
            is_sorted = np.count_nonzero(np.diff(codes)) < len(names)
            is_shared = _FEWEST_PER_LEVEL * len(names) <= n_filaments
            is_group = is_shared and (is_sorted or len(names) <= _MOST_LEVELS)
        else:
            is_group = 2 * len(names) <= n_filaments or (are_means and differ_in_wording(names))
        is_filled = np.mean(codes >= 0) > 0.5  # unlike a column of remarks
        if _is_headed_as_group(table.cells.headers[label.position]) or (is_group and is_filled):
            raise _refusal(table, label, names)
