"""What a fit records of itself, so that a report can say how it was made."""

import importlib.metadata
import platform
from collections.abc import Iterator, Mapping
from typing import Any

import jaxactin as ja
from fitting._layout import FitLayout
from jaxactin._internal import IN_THE_BUFFER, is_rate, table_of

_LIBRARIES = ("jax", "numpy", "scipy", "pandas", "xarray")


def provenance(layout: FitLayout, seed: int, checksums: Mapping[str, str]) -> dict[str, Any]:
    versions = {"jaxactin": ja.__version__, "Python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    measured = (file for file in layout.files if not file.is_planned)
    of_data = {name: digest for file in measured for name, digest in file.checksums.items()}
    return {"versions": versions, "seed": seed, "sha256": {**checksums, **of_data}}


def assumed_conditions(layout: FitLayout) -> list[dict[str, Any]]:
    """List each value and error at which a condition is held, with the experiments that have it."""
    users: dict[tuple[str, float, float], list[str]] = {}
    for held in (*layout.parameters.all, *layout.parameters.constants):
        if held.error is not None and not is_rate(held.name):
            numbers = held.experiments or [layout.files[n].origin.experiment for n in held.files]
            names = users.setdefault((held.name, held.start, held.error), [])
            names += [layout.experiment_names[number] for number in numbers]
    return [
        {"name": name, "value": value, "error": error, "experiments": list(dict.fromkeys(names))}
        for (name, value, error), names in users.items()
    ]


def _in_buffer(table: Mapping[str, float]) -> Iterator[str]:
    yield from (f"{table[name]:g} µM {name}" for name in IN_THE_BUFFER if table.get(name))
    if "adp_fraction" in table:
        yield f"{100 * table['adp_fraction']:g}% ADP monomers"


def _history(supply: ja.Protocol | ja.ClosedPool, has_free_ends: bool) -> Iterator[str]:
    if isinstance(supply, ja.ClosedPool):
        seeds = f"{supply.ends:g} µM of seeds" if supply.ends else "no seeds"
        yield f"a closed pool of {supply.total_actin:g} µM actin"
        yield "seeds as fitted" if has_free_ends else seeds
        yield from _in_buffer({name: getattr(supply, name) for name in IN_THE_BUFFER})
        yield from (f"diluted {factor:g}-fold at {time:g} s" for time, factor in supply.dilutions)
    else:
        for start, level in supply.steps:
            parts = [f"{level:g} µM actin", *_in_buffer(table_of(supply, start))]
            yield " with ".join(parts) + f" from {start:g} s" * (start > 0)
    if supply.adp_fraction:
        yield f"{100 * supply.adp_fraction:g}% of the monomers ADP"


def history_of(layout: FitLayout, number: int) -> str:
    """Say what an experiment's filaments went through."""
    experiment = layout.parameters.experiments[number]
    if isinstance(experiment.concentration, ja.Protocol | ja.ClosedPool):
        return ", ".join(_history(experiment.concentration, "ends" in experiment.free))
    files = (file for file in layout.files if file.origin.experiment == number)
    levels = sorted({level for file in files for level in file.concentrations})
    return f"{' or '.join(f'{level:g}' for level in levels)} µM actin"
