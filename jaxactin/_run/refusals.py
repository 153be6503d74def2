"""What an ensemble must be like to be simulated, or to have a steady state."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from jaxactin._errors import InputError
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output
from jaxactin._run.schedule import Indices
from jaxactin._science import ends, regimes
from jaxactin._science.ends import Floats
from jaxactin._science.phases import NEEDS_RANDOM_RELEASE

Label = Callable[[int], str]
"""From the number of a group to the words that start an error about it."""

MOST_EVENTS = 2e9
"""Kernels count in 32 bits."""
_MOST_FRONT_EVENTS = 1e10
"""The tallies of `fronts` hold 36 bits."""


def _first(is_faulty: NDArray[np.bool_]) -> Indices:
    return np.flatnonzero(is_faulty)[:1]


def too_many_events(end: float, events: float, method: str, limit: float) -> str:
    return (
        f"times up to {end:g} s mean up to {events:.2g} events per filament at this "
        f"concentration and these rates; method={method!r} takes {limit:.0g}. Shorten times"
    )


def no_lattices_for_both_ends() -> str:
    return (
        "a lattice shows the barbed end alone, and the model has a pointed end: drop lattices, or "
        "set the pointed end's rates to 0"
    )


def settling_times(ensemble: Ensemble, method: str, label: Label) -> Floats:
    """Return when each group has reached its steady state, and refuse one that has none."""
    if not ensemble.is_constant:
        raise InputError("times must be given when the concentration changes during the run")
    if ensemble.changes:
        raise InputError("times must be given with phosphate, a binder or rates for a phase")
    level, with_release = ensemble.levels[:, 0], method != "fronts"
    times: Floats = regimes.settling_time(ends.barbed_end(ensemble.rates), level, with_release)
    if ensemble.has_pointed_end.any():
        of_pointed = regimes.settling_time(ends.pointed_end(ensemble.rates), level, with_release)
        times = np.maximum(times, np.where(ensemble.has_pointed_end, of_pointed, 0))
    for group in _first(times == np.inf):
        rho_c, omega_c = (ensemble.rates[name][group] for name in ("rho_c", "omega_c"))
        raise InputError(label(group) + regimes.no_steady_state(rho_c, omega_c, level[group]))
    return ensemble.birth + times


def _needs_of_fronts(ensemble: Ensemble, output: Output) -> Iterator[tuple[int | None, str]]:
    """Yield what the method "fronts" lacks, and the first group that does, unless all do."""
    if output.lattices or output.lattice_length is not None:
        yield None, "no lattice, so it takes neither lattices nor lattice_length"
    if not ensemble.is_constant:
        yield None, "a constant concentration"
    if ensemble.changes:
        yield None, "one buffer throughout, without phosphate, a binder or rates of its own"
    if ensemble.protocol.adp_fraction:
        yield None, "ATP monomers alone"
    for group in _first(ensemble.has_pointed_end).tolist():
        yield group, "a model without a pointed end"
    guide = ensemble.guide or ensemble
    barbed, level = ends.barbed_end(guide.rates), guide.levels[:, 0]
    for group in _first(~regimes.fronts_hold(barbed, level)).tolist():
        yield group, str(regimes.why_not_fronts(barbed.at(group), level[group]))


def check(ensemble: Ensemble, output: Output, label: Label) -> None:
    """Refuse what cannot be simulated."""
    for group, need in _needs_of_fronts(ensemble, output) if output.method == "fronts" else ():
        where = "" if group is None else label(group)
        raise InputError(f"{where}method='fronts' needs {need}. Use method='leap'")
    for group in _first(ensemble.rates["k_nucleation"] > 0):
        raise InputError(
            f"{label(group)}filaments nucleate only in a closed pool: give a ClosedPool as the "
            "concentration, or set k_nucleation to 0"
        )
    for group in _first(ensemble.has_pointed_end & output.lattices):
        raise InputError(label(group) + no_lattices_for_both_ends())
    levels = np.where(
        ensemble.starts < np.maximum(ensemble.end, 1e-300)[:, None], ensemble.levels, 0
    )
    highest, fastest = levels.max(axis=1), np.zeros(len(levels))
    for rates in (ends.barbed_end(ensemble.rates), ends.pointed_end(ensemble.rates)):
        k_on = np.maximum(rates.k_on, rates.k_on_adp * (ensemble.protocol.adp_fraction > 0))
        fastest = np.maximum(fastest, np.maximum(k_on * highest, rates.fastest_off))
    for phases in ensemble.phases.values():
        for group in _first(phases.rebinds_cooperatively):
            raise InputError(label(group) + NEEDS_RANDOM_RELEASE)
        k_on = np.maximum(
            phases.rates.k_on, phases.rates.k_on_adp * ensemble.by_phase("adp_fraction")
        )
        with np.errstate(over="ignore", invalid="ignore"):
            fastest = np.maximum(fastest, phases.events_per_second(k_on * levels, ensemble.end))
    limit = _MOST_FRONT_EVENTS if output.method == "fronts" else MOST_EVENTS
    with np.errstate(over="ignore"):
        events = fastest * ensemble.end
    for group in _first(~(events <= limit)):
        fault = too_many_events(ensemble.end[group], events[group], output.method, limit)
        raise InputError(label(group) + fault)
