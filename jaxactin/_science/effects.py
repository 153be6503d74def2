"""Refusing a setting that can have no effect on a run, since the user expects it to have one."""

import math
from collections.abc import Collection
from typing import NamedTuple

from jaxactin._errors import InputError
from jaxactin._model import FIELDS, Model
from jaxactin._protocol import ClosedPool, Protocol, Supply, as_changes, table_of
from jaxactin._settings import IN_THE_BUFFER, OF_A_PHASE, key_in_phase, name_in, start_in

_VARIED = 0.5
"""Stands for any value of a varied setting. All that matters is that it is neither 0 nor 1."""


class _Need(NamedTuple):
    """What must be present for some settings to act."""

    settings: tuple[str, ...]
    any_of: tuple[str, ...]
    lack: str
    remedy: str
    may_be_earlier: bool = False
    """Whether it is enough that an earlier phase had what is needed."""


_NEEDS = (
    _Need(("k_on", "k_on_pointed"), ("atp_monomers",), "there are no ATP monomers", "add some"),
    _Need(
        ("k_on_adp", "k_on_adp_pointed"),
        ("adp_monomers",),
        "there are no ADP monomers",
        "give a Protocol an adp_fraction or a ClosedPool an exchange_rate",
    ),
    _Need(("adp_fraction",), ("concentration",), "there are no monomers", "add some"),
    _Need(("rho_c",), ("omega_c",), "omega_c is 0", "raise omega_c"),
    _Need(("rho_r",), ("omega_r",), "omega_r is 0", "raise omega_r"),
    _Need(("nucleation_order",), ("k_nucleation",), "k_nucleation is 0", "raise k_nucleation"),
    _Need(("phosphate_kd",), ("phosphate",), "the buffer has no phosphate", "add some"),
    _Need(
        ("phosphate",),
        ("omega_r", "omega_r_tip", "omega_r_tip_bound"),
        "phosphate binds in proportion to its rate of release, which is 0",
        "raise omega_r",
    ),
    _Need(("k_bind",), ("binder",), "the buffer has no binder", "add some"),
    _Need(("binder",), ("k_bind",), "k_bind is 0", "raise k_bind"),
    _Need(
        ("omega_unbind", "bound_on_factor", "bound_off_factor", "omega_r_tip_bound"),
        ("binding",),
        "no end is ever bound",
        "give the buffer a binder and the model a k_bind",
        may_be_earlier=True,
    ),
    _Need(
        ("omega_c", "omega_off_atp"),
        ("atp_monomers",),
        "no ATP monomer ever attaches",
        "add some",
        may_be_earlier=True,
    ),
    _Need(
        ("omega_r", "omega_r_tip", "omega_off_adp_pi"),
        ("omega_c", "phosphate"),
        "no protomer ever becomes ADP-Pi",
        "raise omega_c",
        may_be_earlier=True,
    ),
    _Need(
        ("omega_off_atp_pointed", "omega_off_adp_pi_pointed"),
        ("k_on_pointed", "k_on_adp_pointed"),
        "the pointed end never grows",
        "start from Model.both_ends()",
        may_be_earlier=True,
    ),
)

_Phases = dict[float, dict[str, float]]
"""All the settings of each phase, by the time at which the phase starts."""


def _phases(model: Model, supply: Supply, varied: Collection[str], end: float) -> _Phases:
    """Return the phases that begin before the `end`. A closed pool counts as a single phase."""
    stand_ins = dict.fromkeys(varied, _VARIED)
    rates = {name: stand_ins.get(name, getattr(model, name)) for name in FIELDS}
    phases: _Phases = {}
    if isinstance(supply, ClosedPool):
        phase = rates | {name: stand_ins.get(name, getattr(supply, name)) for name in IN_THE_BUFFER}
        # Detached protomers return as ATP monomers, and without instant exchange as ADP ones too.
        phase |= {"atp_monomers": 1, "adp_monomers": supply.exchange_rate < math.inf}
        phases[0] = phase
    else:
        usual = rates | dict.fromkeys(IN_THE_BUFFER, 0.0) | {"adp_fraction": supply.adp_fraction}
        changes = dict(supply.changes) | as_changes(supply, stand_ins)
        protocol = Protocol(supply.steps, changes=changes)
        for start, level in supply.steps:
            if start == 0 or start < end:
                phase = usual | table_of(protocol, start)
                phase["concentration"] = stand_ins.get("concentration", level)
                phase["adp_monomers"] = phase["concentration"] * phase["adp_fraction"]
                phase["atp_monomers"] = phase["concentration"] * (1 - phase["adp_fraction"])
                phases[start] = phase
    for phase in phases.values():
        phase["binding"] = phase["binder"] * phase["k_bind"]
    return phases


def _starts_reached_by(key: str, supply: Supply, varied: Collection[str]) -> list[float]:
    """Return the starts of the phases in which a varied setting is used."""
    if isinstance(supply, ClosedPool):
        return [0]
    starts = [start for start, _ in supply.steps]
    if "@" in key:
        return [start for start in starts if start == start_in(key)]
    if key in FIELDS:
        overriding = {*varied, *dict(supply.changes)}
        return [start for start in starts if key_in_phase(key, start) not in overriding]
    if key in OF_A_PHASE:
        filled = as_changes(supply, {key: _VARIED}).keys() - set(varied)
        return [start for start in starts if key_in_phase(key, start) in filled]
    return starts


def _recorded_starts(
    key: str, supply: Supply, varied: Collection[str], phases: _Phases
) -> list[float]:
    """Return the starts of the recorded phases that use a setting. Refuse it if all override it."""
    starts = _starts_reached_by(key, supply, varied)
    recorded = [start for start in starts if start in phases]
    if not starts or (key in FIELDS and not recorded):
        raise InputError(
            f"varying {key} has no effect, since every phase that it would reach has a {key} of "
            f"its own: vary that of one phase, as in '{key_in_phase(key, max(phases))}', or take "
            f"{key} out of the phases"
        )
    return recorded


def _why_inert(key: str, starts: list[float], phases: _Phases) -> str | None:
    """Say why a setting does nothing in the phases with these starts, or return None if it acts."""
    if not starts:
        return f"{key} has no effect, since its phase begins after the last record: record later"
    for need in _NEEDS:
        if name_in(key) in need.settings:
            relevant = [s for s in phases if s <= max(starts)] if need.may_be_earlier else starts
            if not any(phases[start][name] for start in relevant for name in need.any_of):
                return f"{key} has no effect, since {need.lack}: {need.remedy}"
    return None


def check_effects(
    model: Model, supply: Supply, varied: Collection[str], end: float, *, are_axes: bool = False
) -> None:
    """Refuse a binder that never binds, and varied settings that are overridden or cannot act.

    Args:
        model: The rates that are not varied.
        supply: The protocol or the pool.
        varied: The names that differ between filaments, points or calls.
        end: The time of the last record.
        are_axes: Whether each varied name is an axis of a grid, and so must act. Otherwise they are
            the columns of a table of models, such as a fit's draws. Such a table may well hold
            rates that this protocol does not need, so it is enough that one of them acts.
    """
    phases = _phases(model, supply, varied, end)
    has_binder = any(phase["binder"] for phase in phases.values())
    if has_binder and not any(phase["binding"] for phase in phases.values()):
        raise InputError(
            "the binder never binds, since k_bind is 0 wherever the buffer has any: give the model "
            "a k_bind, in 1/(µM s), or drop the binder"
        )
    reasons = {
        key: _why_inert(key, _recorded_starts(key, supply, varied, phases), phases)
        for key in varied
    }
    inert = [f"{reason}, or do not vary {key}" for key, reason in reasons.items() if reason]
    if inert and (are_axes or len(inert) == len(reasons)):
        raise InputError(inert[0])
