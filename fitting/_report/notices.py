"""Saying once what is true of several files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from fitting._layout import FitLayout
from fitting._reading.cells import listed

_PARTICULARS = re.compile(r"'[^']*'|\d[\d.,e+-]*")


def _with_places(layout: FitLayout, by_file: Sequence[Sequence[str]]) -> Iterator[tuple[str, str]]:
    for file, notices in zip(layout.files, by_file, strict=True):
        # A reader of several files has begun each notice with the name of one.
        parts = {
            name: Path(path).name for path in file.checksums for name in (path, Path(path).name)
        }
        for notice in notices:
            part, _, rest = notice.partition(": ")
            is_of_part = len(file.checksums) > 1 and part in parts
            where = [layout.experiment_names[file.origin.experiment]] * (
                len(layout.experiment_names) > 1
            )
            if is_of_part or len(layout.files) > 1:
                where.append(parts[part] if is_of_part else file.origin.name)
            yield ", ".join(where), rest if is_of_part else notice


def grouped(layout: FitLayout, by_file: Sequence[Sequence[str]], *, exactly: bool) -> list[str]:
    """Return each notice once, with the files that have it.

    Unless they must agree `exactly`, notices are the same if only their numbers and lists differ.
    """
    groups: list[tuple[str, dict[str, str]]] = []
    for where, notice in _with_places(layout, by_file):
        kind = notice if exactly else _PARTICULARS.sub("", notice.partition(": ")[0])
        group = next((g for k, g in groups if k == kind and where not in g), None)
        if group is None:
            groups.append((kind, group := {}))
        group[where] = notice
    lines, n_files = [], sum(max(len(file.checksums), 1) for file in layout.files)
    for _, group in groups:
        (where, notice), are_equal = next(iter(group.items())), len(set(group.values())) == 1
        places = f"{len(group)} files ({listed(place.replace(', ', ': ') for place in group)})"
        if len(group) == 1:
            lines.append(f"{where}: {notice}" if where else notice)
        elif are_equal:
            lines.append(notice if exactly and len(group) == n_files else f"{places}: {notice}")
        else:
            lines.append(f"{places} have the same fault. In the first: {notice}")
    return lines
