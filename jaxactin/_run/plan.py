"""A run's arguments, checked and turned into a schedule and array sizes, before any work."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxactin import _checks, _regimes
from jaxactin._checks import InputError
from jaxactin._model import Model, checked_model, off_rates
from jaxactin._observables import OBSERVABLES
from jaxactin._protocol import ClosedPool, Protocol, Supply, as_supply
from jaxactin._run import schedule
from jaxactin._run.schedule import Stretch
from jaxactin._sizes import size_class
from jaxactin._times import checked_times
from jaxactin.kernels.loops.ring import HEADROOM

METHODS = ("leap", "exact", "fronts")
LONGEST_LATTICE = 2**24
_NEED_RELEASE = ("n_adp_pi", "n_released", "tip_state")
_MOST_EVENTS = 2e9  # kernels count in int32
_MOST_FRONT_EVENTS = 1e10  # its tallies hold 36 bits


@dataclass
class Sizes:
    """What has proved necessary so far, in a pool's pilot or in earlier runs of a series."""

    ring: int = 0
    edges: int = 0


@dataclass(frozen=True)
class Plan:
    model: Model
    supply: Supply
    times: NDArray[np.float64]
    n_filaments: int
    seed: int
    method: str
    islands: bool
    lattices: bool
    lattice_length: int | None
    stretches: list[Stretch]
    proven: Sizes = field(default_factory=Sizes)

    @property
    def variables(self) -> list[str]:
        names = [*OBSERVABLES, "tip_state"]
        return [n for n in names if self.method != "fronts" or n not in _NEED_RELEASE]

    @property
    def has_adp_monomers(self) -> bool:
        if isinstance(self.supply, ClosedPool):
            return self.supply.exchange_rate < math.inf
        return self.supply.adp_fraction > 0

    @property
    def edge_kinds(self) -> int:
        return 2 if self.lattices else int(self.islands)

    @cached_property
    def durations(self) -> NDArray[np.float64]:
        return np.diff([0.0, *(stretch.stop for stretch in self.stretches)])

    @cached_property
    def on_rates(self) -> NDArray[np.float64]:
        return np.array([stretch.on_atp + stretch.on_adp for stretch in self.stretches])

    @property
    def exact_time(self) -> float:
        return float(self.durations[[not stretch.leaps for stretch in self.stretches]].sum())

    @property
    def tallest(self) -> float:
        """A generous bound on the number of sites above the seed."""
        growth = float(np.maximum(self.on_rates - min(off_rates(self.model)), 0) @ self.durations)
        margin = 8 * math.sqrt(2 * self.on_rates @ self.durations) + 16
        if isinstance(self.supply, ClosedPool) and self.supply.ends > 0:
            growth = min(growth, self.supply.total_actin / self.supply.ends)
        return float(growth + margin)

    @property
    def ring_length(self) -> int:
        """A first guess. Lengths fall into classes, so that few kernels are compiled."""
        if self.lattice_length is not None:
            return size_class(self.lattice_length + HEADROOM, 256, 2)
        shrinkage = np.maximum(max(off_rates(self.model)) - self.on_rates, 0) * self.durations
        # Only a fall in concentration undoes much growth. Anything else is left to a rerun.
        fallen = self.on_rates < np.maximum.accumulate(self.on_rates)
        depth = 0 if isinstance(self.supply, ClosedPool) else shrinkage[fallen].sum()
        sites = min(min(depth + 6 * math.sqrt(depth), self.tallest) + HEADROOM, LONGEST_LATTICE)
        return size_class(sites, 256, 4 if sites <= 4096 else 2)

    @property
    def bytes_per_filament(self) -> float:
        per_record = 8.0 * len(self.variables)
        if self.islands:
            per_record += 24 * self.most_islands
        if self.lattices:
            lost = np.maximum(max(off_rates(self.model)) - self.on_rates, 0) @ self.durations
            per_record += 2 * (self.tallest + float(lost))
        return per_record * self.times.size

    @property
    def most_islands(self) -> float:
        on = self.on_rates.max()
        typical = on * min(1 / max(self.model.omega_c, 1e-100), self.times[-1])
        typical = min(typical, 1 + self.model.rho_c * self.model.omega_c * on * self.times[-1] ** 2)
        typical += max(s.on_adp for s in self.stretches) * min(
            1 / max(self.model.omega_c, 1e-100), self.times[-1]
        )
        return float(typical + 6 * math.sqrt(typical) + 4)

    @property
    def most_edges(self) -> float:
        """A guess. A protomer logs at most one edge of each kind, and a front one per record."""
        at_all_records = (2 * self.most_islands + self.lattices * self.tallest) * self.times.size
        if self.method == "fronts":
            return at_all_records
        return min(at_all_records, self.edge_kinds * 1.2 * float(self.on_rates @ self.durations))


def _constant(supply: Supply) -> float | None:
    values = {value for _, value in supply.steps} if isinstance(supply, Protocol) else set()
    return values.pop() if len(values) == 1 else None


def _fronts_concentration(model: Model, supply: Supply, uses_lattice: bool) -> float:
    concentration = _constant(supply)
    if uses_lattice:
        need = "no lattice, so it takes neither lattices nor lattice_length"
    elif concentration is None:
        need = "a constant concentration"
    elif supply.adp_fraction:
        need = "ATP monomers alone"
    elif (need := _regimes.why_not_fronts(model, concentration) or "") == "":
        return concentration
    raise InputError(f"method='fronts' needs {need}. Use method='leap'")


def make_plan(
    model: Model,
    *,
    concentration: float | Supply,
    times: Any,
    n_filaments: int,
    seed: int,
    method: str,
    islands: bool,
    lattices: bool,
    lattice_length: int | None,
) -> Plan:
    model, supply = checked_model(model), as_supply(concentration)
    method = _checks.choice("method", method, METHODS)
    if lattice_length is not None:
        most = LONGEST_LATTICE - HEADROOM
        lattice_length = _checks.integer("lattice_length", lattice_length, maximum=most)
    if method == "fronts":
        steady = _fronts_concentration(model, supply, lattices or lattice_length is not None)
    if times is None:
        if (constant := _constant(supply)) is None:
            raise InputError("times must be given when the concentration changes during the run")
        times = _regimes.steady_time(model, constant, with_release=method != "fronts")
    times = checked_times(times)

    if isinstance(supply, Protocol):
        highest = max(value for *_, value in schedule.phases(supply, times[-1]))
    else:
        highest = supply.total_actin
    adp = (
        highest
        if supply.adp_fraction or getattr(supply, "exchange_rate", math.inf) < math.inf
        else 0
    )
    events = max(model.k_on * highest, model.k_on_adp * adp, *off_rates(model)) * float(times[-1])
    if not events <= (limit := _MOST_FRONT_EVENTS if method == "fronts" else _MOST_EVENTS):
        raise InputError(
            f"times up to {times[-1]:g} s mean up to {events:.2g} protomers per filament at this "
            f"concentration and these rates; method={method!r} takes {limit:.0g}. Shorten times"
        )

    if isinstance(supply, ClosedPool):
        stretches = schedule.pool_schedule(model, supply, times[-1])
    elif method == "fronts":
        stretches = schedule.fronts_schedule(model, steady, times)
    else:
        stretches = schedule.lattice_schedule(model, supply, times, leap=method == "leap")
    return Plan(
        model=model,
        supply=supply,
        times=times,
        n_filaments=_checks.integer("n_filaments", n_filaments, maximum=2**31 - 2**20),
        seed=_checks.integer("seed", seed, minimum=0),
        method=method,
        islands=_checks.flag("islands", islands),
        lattices=_checks.flag("lattices", lattices),
        lattice_length=lattice_length,
        stretches=stretches,
    )
