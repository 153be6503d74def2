"""Refusing a plan that is too large, before anything is simulated or fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jaxactin as ja
from fitting._kinds import levels
from fitting._planning.designs import BULK, TABLE, Bench
from fitting._planning.truth import benches_of, naming_experiment
from fitting._request import Request
from jaxactin import InputError
from jaxactin._internal import checks, regimes

_MOST_BYTES = 4e9
"""That is some 30,000 traces of 120 frames, which is far beyond any experiment."""
_MOST_EVENTS = 3e10
"""So many take a core about five minutes."""
_SIMULATED_IN_A_FIT = 10_000
"""A fit simulates at least about so many filaments, however few are planned."""
_FEWER = (
    "plan fewer filaments, frames or replicates. The statistical part of an interval narrows with "
    "the root of their number"
)


class _Size(NamedTuple):
    bytes_in_fit: float
    bytes_of_table: float
    """The simulated tables of all designs are held at once."""
    events: float


def _events(bench: Bench, end: float) -> float:
    """Return about how many protomers one filament gains and loses up to that time."""
    supply, model = bench.supply, bench.model
    if isinstance(supply, ja.ClosedPool):
        share_of_pool = supply.total_actin / supply.ends if supply.ends else 0
        gained = min(model.k_on * supply.total_actin * end, share_of_pool)
    else:
        starts, concentrations = np.transpose(supply.steps)
        gained = model.k_on * concentrations @ np.diff(np.minimum(starts, end), append=end)
    return float(gained + model.omega_off_atp * end)


def _size_of_curves(bench: Bench) -> _Size:
    """The factors are those of the measured peak memory of plans of 10 to 2,000 frames."""
    planned, is_bulk = bench.planned, bench.design is BULK
    traces, frames = planned["replicates" if is_bulk else "filaments"], planned["frames"]
    simulated = 0
    if not is_bulk:
        simulated = traces * checks.integer("n_filaments", bench.data.n_filaments or 1)
    bins, records = min(frames, 48 if is_bulk else 24), min(frames, 250)
    per_trace = 1e4 + 190 * frames + 24 * bins * records + 48 * bins**2
    return _Size(
        traces * per_trace + 40 * simulated * frames,
        24 * traces * frames,
        max(simulated, _SIMULATED_IN_A_FIT) * _events(bench, bench.last_time),
    )


def _size_of_table(bench: Bench) -> _Size:
    """Most of the memory goes to the islands. The cost of one filament is checked later."""
    model, level, filaments = bench.model, max(levels(bench.supply)), bench.planned["filaments"]
    age = min(bench.last_time, float(regimes.cap_settling_time(model, level)), 1e6)
    growth = model.k_on * level
    # An island begins at each unaided cleavage, and there are J / omega_c of them in steady state.
    begun = model.rho_c * model.omega_c * growth * age**2 / 2
    islands = 1 + min(begun, growth / max(model.omega_c, 1e-100))
    return _Size(200 * filaments * islands, 40 * filaments * islands, 0)


def check(designs: Sequence[Request]) -> None:
    largest_fit = all_tables = 0.0
    for design in designs:
        sizes = []
        for bench in benches_of(design):
            with naming_experiment(design, bench):
                is_table = bench.design is TABLE
                sizes.append(_size_of_table(bench) if is_table else _size_of_curves(bench))
                if sizes[-1].events > _MOST_EVENTS:
                    raise InputError(
                        f"the planned frames end after {bench.last_time:g} s, and would take "
                        f"{sizes[-1].events:.1g} events to simulate, where a plan takes "
                        f"{_MOST_EVENTS:.0g}: plan a shorter recording, or fewer filaments"
                    )
        largest_fit = max(largest_fit, sum(size.bytes_in_fit for size in sizes))
        all_tables += sum(size.bytes_of_table for size in sizes)
    if (needed := largest_fit + all_tables) > _MOST_BYTES:
        raise InputError(
            f"this plan would take {needed / 1e9:,.0f} GB of memory, and a plan may take "
            f"{_MOST_BYTES / 1e9:g} GB: {_FEWER}"
        )
    checks.fits_in_memory(needed, "this plan", _FEWER)
