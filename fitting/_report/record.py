"""What a fit records of itself, so that a report can say how it was made."""

import importlib.metadata
import platform
from collections.abc import Iterator, Mapping
from typing import Any

import jaxactin as ja
from fitting._layout import FitLayout
from jaxactin._internal import FIELDS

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
        if held.error is not None and held.name not in FIELDS:
            numbers = held.experiments or [layout.files[n].origin.experiment for n in held.files]
            names = users.setdefault((held.name, held.start, held.error), [])
            names += [layout.experiment_names[number] for number in numbers]
    return [
        {"name": name, "value": value, "error": error, "experiments": list(dict.fromkeys(names))}
        for (name, value, error), names in users.items()
    ]


def _history(supply: ja.Protocol | ja.ClosedPool, has_free_ends: bool) -> Iterator[str]:
    if isinstance(supply, ja.ClosedPool):
        seeds = f"{supply.ends:g} µM of seeds" if supply.ends else "no seeds"
        yield f"a closed pool of {supply.total_actin:g} µM actin"
        yield "seeds as fitted" if has_free_ends else seeds
        yield from (f"diluted {factor:g}-fold at {time:g} s" for time, factor in supply.dilutions)
    else:
        yield f"{supply.steps[0][1]:g} µM actin"
        yield from (f"{level:g} µM from {start:g} s" for start, level in supply.steps[1:])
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
