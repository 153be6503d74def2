"""How the monomer concentration changes over a run."""

import itertools
import json
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._model import FIELDS, highest_value
from jaxactin._science.observables import QUANTITIES
from jaxactin._settings import (
    IN_THE_BUFFER,
    OF_A_PHASE,
    checked_key,
    key_in_phase,
    name_in,
    start_in,
)

_LONGEST_SEED = 1e9
_HIGHEST_DILUTION, _HIGHEST_TOTAL_DILUTION = 1e12, 1e200
_IN_EACH_PHASE = (*IN_THE_BUFFER, "adp_fraction")


def _fraction(value: float) -> float:
    return checks.number("adp_fraction", value, maximum=1)


def _seed_length(value: float) -> float:
    if isinstance(value, float) and value == math.inf:
        return math.inf
    length = checks.number("seed_length", value, "protomers", maximum=_LONGEST_SEED)
    is_whole = math.isclose(length, round(length), rel_tol=checks.ROUNDING)
    if not is_whole and isinstance(value, numbers.Real):
        raise InputError(f"seed_length must be a whole number of protomers, got {value!r}")
    return round(length)  # A length in nm seldom comes to a whole number.


def _dilutions(dilutions: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    try:
        pairs = [(time, factor) for time, factor in dilutions]
    except (TypeError, ValueError):
        raise InputError(
            "dilutions must be pairs of (time, factor), as in [(600, 20)], got "
            f"{reprlib.repr(dilutions)}"
        ) from None
    checked = tuple(
        (
            checks.number("a dilution's time", time, "s"),
            checks.number("a dilution's factor", factor, maximum=_HIGHEST_DILUTION),
        )
        for time, factor in pairs
    )
    for _, factor in checked:
        if factor < 1 - checks.ROUNDING:
            raise InputError(
                f"a dilution's factor must be 1 or more, got {factor:g}: give 20 for twentyfold"
            )
    if math.prod(factor for _, factor in checked) > _HIGHEST_TOTAL_DILUTION:
        raise InputError(
            f"the dilutions come to over {_HIGHEST_TOTAL_DILUTION:g} together, which leaves no "
            "molecule in any vessel: give fewer, or smaller factors"
        )
    for (earlier, _), (later, _) in itertools.pairwise(checked):
        if later <= earlier:
            raise InputError(f"dilutions must be in order of time, got {later:g} after {earlier:g}")
    return tuple((time, max(factor, 1.0)) for time, factor in checked)


def _phases(steps: Iterable[Any]) -> list[tuple[float, float, Mapping[str, Any]]]:
    try:
        phases = [(start, level, *(table or [{}])) for start, level, *table in steps]
        checked = [(start, level, table) for start, level, table in phases]
        if not all(isinstance(table, Mapping) for _, _, table in checked):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            "steps must be pairs of (start time, concentration), each perhaps with a table as in "
            f"(300, 0, {{'phosphate': 25000}}), got {reprlib.repr(steps)}"
        ) from None
    return [
        (
            checks.number("a step's start time", start, "s"),
            checks.number("concentration", level, "µM"),
            table,
        )
        for start, level, table in checked
    ]


@dataclass(frozen=True, init=False)
class Protocol:
    """A sequence of buffers, each with a concentration of actin and perhaps with rates of its own.

    Args:
        steps: Pairs of start time (s) and concentration (µM), in order, the first at time 0.
            `[(0, 1.5), (300, 0)]` grows for 300 s and then washes out. A step may have a third
            item, a table that holds for that phase alone. It takes "phosphate" and "binder" in µM,
            "adp_fraction", and any field of `Model` but those of nucleation.
        adp_fraction: The share of the monomers that is ADP, unless a step has its own.
        seed_length: How many protomers each end can lose below its start. By default the seed is
            endless.
        changes: The tables in another form, as in `{"phosphate@300": 25000}`. That is how they are
            kept, so `steps` stays a sequence of pairs.

    Examples:
        >>> washout = Protocol([(0, 1.5), (300, 0, {"phosphate": 25_000})], seed_length=0)
        >>> washout.steps, washout.changes
        (((0.0, 1.5), (300.0, 0.0)), (('phosphate@300', 25000.0),))
    """

    steps: tuple[tuple[float, float], ...]
    adp_fraction: float = 0.0
    seed_length: float = math.inf
    changes: tuple[tuple[str, float], ...] = ()

    def __init__(
        self,
        steps: Iterable[Sequence[Any]],
        adp_fraction: float = 0.0,
        seed_length: float = math.inf,
        changes: Mapping[str, float] | Iterable[tuple[str, float]] = (),
    ) -> None:
        phases = _phases(steps)
        starts = [start for start, _, _ in phases]
        if not starts or starts[0] != 0:
            raise InputError("steps must begin with one at time 0, as in [(0, 1.5), (300, 0)]")
        for earlier, later in itertools.pairwise(starts):
            if later <= earlier:
                raise InputError(
                    f"steps must have increasing start times, got {later:g} after {earlier:g}"
                )
        object.__setattr__(self, "steps", tuple((start, level) for start, level, _ in phases))
        object.__setattr__(self, "adp_fraction", _fraction(adp_fraction))
        object.__setattr__(self, "seed_length", _seed_length(seed_length))
        try:
            given = [(key, value) for key, value in dict(changes).items()]
        except (TypeError, ValueError):
            raise InputError(
                f"changes must be as in {{'phosphate@300': 25000}}, got {reprlib.repr(changes)}"
            ) from None
        for start, _, table in phases:
            names = (checks.choice("key in a step's table", name, OF_A_PHASE) for name in table)
            given += [(key_in_phase(name, start), table[name]) for name in names]
        checked: dict[str, float] = {}
        for written, value in given:
            key = checked_key("change", written, (), OF_A_PHASE)
            check_phase(key, self)
            if key in checked:
                raise InputError(f"{key} is given twice: drop one of the two")
            checked[key] = checks.number(
                key, value, QUANTITIES[key].units, maximum=highest_value(key)
            )
        object.__setattr__(self, "changes", tuple(sorted(checked.items())))


@dataclass(frozen=True)
class ClosedPool:
    """A fixed amount of actin, which the filaments use up as they grow.

    A pilot ensemble shares the pool and so sets the concentration over time. The run's filaments
    then grow in that concentration, which keeps them independent of one another.

    Attributes:
        total_actin: Free monomers at time 0, in µM.
        ends: Seeds, in µM: 11.2 nM is 0.0112. It may be 0 if the model nucleates.
        n_pilot: Filaments in the pilot. Mean length carries the standard error of this many.
        adp_fraction: The share of the monomers that is ADP at time 0.
        exchange_rate: At which a free ADP monomer becomes ATP, in 1/s. A protomer that detaches
            after its cleavage rejoins the pool as ADP.
        seed_length: How many protomers each end of a seed can lose below its start. By default
            seeds are endless. A nucleated filament can lose none.
        dilutions: Pairs of a time in s and a factor, which then divides the concentrations of
            monomers and ends. A record at that very time follows the dilution.
        phosphate: Free phosphate in µM, which is taken as constant but for the dilutions.
        binder: Likewise, of the protein that binds barbed ends. It must be in excess over them.

    Examples:
        >>> ClosedPool(4, 0.001, dilutions=[(600, 20)]).dilutions
        ((600.0, 20.0),)
    """

    total_actin: float
    ends: float
    n_pilot: int = 4096
    adp_fraction: float = 0.0
    exchange_rate: float = math.inf
    seed_length: float = math.inf
    dilutions: Sequence[tuple[float, float]] = ()
    phosphate: float = 0.0
    binder: float = 0.0

    def __post_init__(self) -> None:
        for name in IN_THE_BUFFER:
            value = checks.number(name, getattr(self, name), "µM", maximum=highest_value(name))
            object.__setattr__(self, name, value)
        object.__setattr__(
            self, "total_actin", checks.number("total_actin", self.total_actin, "µM")
        )
        object.__setattr__(self, "ends", checks.number("ends", self.ends, "µM"))
        object.__setattr__(self, "n_pilot", checks.integer("n_pilot", self.n_pilot, maximum=2**16))
        object.__setattr__(self, "adp_fraction", _fraction(self.adp_fraction))
        object.__setattr__(self, "seed_length", _seed_length(self.seed_length))
        object.__setattr__(self, "dilutions", _dilutions(self.dilutions))
        exchange = self.exchange_rate
        if isinstance(exchange, float) and exchange == math.inf:
            if self.adp_fraction:
                raise InputError(
                    f"adp_fraction={self.adp_fraction:g} needs a finite exchange_rate, since "
                    "instant exchange makes every monomer ATP: give one, such as 0 without free ATP"
                )
        else:
            object.__setattr__(
                self, "exchange_rate", checks.number("exchange_rate", exchange, "1/s")
            )


Supply = Protocol | ClosedPool


def as_supply(concentration: "float | Supply") -> Supply:
    if isinstance(concentration, Protocol | ClosedPool):
        return concentration
    return Protocol([(0, checks.number("concentration", concentration, "µM"))])


def check_phase(key: str, supply: object) -> None:
    """Refuse a key for a phase that the supply does not have."""
    starts = [start for start, _ in getattr(supply, "steps", ())]
    if start_in(key) not in (None, *starts):
        listed = ", ".join(f"{start:g}" for start in starts)
        remedy = f"they start at {listed} s" if starts else "give a protocol as the concentration"
        raise InputError(f"{key} is for a phase that does not exist: {remedy}")


def checked_setting(what: str, key: Any, supply: Supply, others: Collection[str]) -> str:
    """Return the name of a rate, of something in the supply's buffer, or one of the `others`."""
    of_supply = IN_THE_BUFFER + ("adp_fraction",) * isinstance(supply, Protocol)
    key = checked_key(what, key, (*FIELDS, *others, *of_supply), OF_A_PHASE)
    check_phase(key, supply)
    return key


def _keys_for(protocol: Protocol, name: str) -> list[str]:
    """Return the phases' keys that "phosphate", "binder" or "adp_fraction" alone stands for.

    Those are the phases that have any, or all of them if the protocol does not mention the name.
    """
    keys = [key_in_phase(name, start) for start, _ in protocol.steps]
    stated = {key: value for key, value in protocol.changes if key in keys}
    if not stated:
        return keys
    with_own = [key for key in keys if stated.get(key)]
    usual = protocol.adp_fraction if name == "adp_fraction" else 0
    with_usual = [key for key in keys if key not in stated and usual > 0]
    if with_own and with_usual:
        raise InputError(
            f"{name} could mean the protocol's or that of a phase with its own: name each phase "
            f"that is meant, as in {with_usual[0]!r} or {with_own[0]!r}"
        )
    if not with_own and not with_usual:
        example = next((key for key in keys if key not in stated), keys[0])
        raise InputError(
            f"the protocol sets {next(iter(stated))} to 0, and no phase has any {name}, so it is "
            f"not clear which phases are to get it: name each one, as in {example!r}"
        )
    return with_own or with_usual


def as_changes(protocol: Protocol, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the values that are a protocol's `changes`, by their keys there."""
    changes: dict[str, Any] = {}
    for name in _IN_EACH_PHASE:
        if name in values:
            changes |= dict.fromkeys(_keys_for(protocol, name), values[name])
    return changes | {key: value for key, value in values.items() if "@" in key}


def kept_at_zero(supply: Supply, varied: Collection[str]) -> list[str]:
    """Return the keys of the phases that stay without something that is varied in other phases."""
    return [
        key
        for key, value in getattr(supply, "changes", ())
        if value == 0 and key not in varied and name_in(key) in {*_IN_EACH_PHASE} & {*varied}
    ]


def with_settings(supply: Supply, values: Mapping[str, float]) -> Supply:
    """Return the supply with those of the values that are not the model's."""
    if isinstance(supply, ClosedPool):
        own: Any = {name: value for name, value in values.items() if name not in FIELDS}
    else:
        own = {"changes": dict(supply.changes) | new} if (new := as_changes(supply, values)) else {}
        if "concentration" in values:
            own["steps"] = [(start, values["concentration"]) for start, _ in supply.steps]
    return replace(supply, **own) if own else supply


def most_in_buffer(supply: object, name: str) -> float:
    """Return the most "phosphate", "binder" or "adp_fraction" that a supply has in any phase."""
    of_phases = (value for key, value in getattr(supply, "changes", ()) if name_in(key) == name)
    return float(max([getattr(supply, name, 0), *of_phases]))


def table_of(protocol: Protocol, start: float) -> dict[str, float]:
    return {name_in(key): value for key, value in protocol.changes if start_in(key) == start}


def describe(supply: Supply, *, has_level: bool = True) -> str:
    """Return the keyword arguments of the supply's class, as JSON.

    Those that the first release lacked are left out at their defaults, so that stored sweeps keep
    their seeds. Unless it `has_level`, each filament has its own concentration, and that is null.
    """
    defaults = {
        "adp_fraction": 0,
        "exchange_rate": math.inf,
        "seed_length": math.inf,
        "dilutions": (),
        **dict.fromkeys(IN_THE_BUFFER, 0),
    }
    arguments = {k: v for k, v in asdict(supply).items() if v != defaults.get(k) and k != "changes"}
    if isinstance(supply, Protocol):
        arguments["steps"] = [
            [start, level if has_level else None, *filter(None, [table_of(supply, start)])]
            for start, level in supply.steps
        ]
    return json.dumps(arguments)
