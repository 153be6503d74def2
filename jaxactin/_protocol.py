"""How the monomer concentration changes over a run."""

import itertools
import json
import math
import numbers
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

from jaxactin._arguments import checks
from jaxactin._errors import InputError

_LONGEST_SEED = 1e9
_HIGHEST_DILUTION, _HIGHEST_TOTAL_DILUTION = 1e12, 1e200


def _fraction(value: float) -> float:
    return checks.number("adp_fraction", value, maximum=1)


def _seed_length(value: float) -> float:
    if isinstance(value, float) and value == math.inf:
        return math.inf
    length = checks.number("seed_length", value, "protomers", maximum=_LONGEST_SEED)
    if length != round(length) and isinstance(value, numbers.Real):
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
        if factor < 1:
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
    return checked


@dataclass(frozen=True, init=False)
class Protocol:
    """A piecewise-constant concentration.

    Args:
        steps: Pairs of start time (s) and concentration (µM), in order, the first at time 0.
            `[(0, 1.5), (300, 0)]` grows for 300 s and then washes out.
        adp_fraction: The share of the monomers that is ADP, at every step.
        seed_length: How many protomers each end can lose below its start. By default the seed is
            endless.

    Examples:
        >>> Protocol([(0, 1.5), (300, 0)], seed_length=0).steps
        ((0.0, 1.5), (300.0, 0.0))
    """

    steps: tuple[tuple[float, float], ...]
    adp_fraction: float = 0.0
    seed_length: float = math.inf

    def __init__(
        self,
        steps: Iterable[tuple[float, float]],
        adp_fraction: float = 0.0,
        seed_length: float = math.inf,
    ) -> None:
        try:
            pairs = [(start, concentration) for start, concentration in steps]
        except (TypeError, ValueError):
            raise InputError(
                f"steps must be pairs of (start time, concentration), got {reprlib.repr(steps)}"
            ) from None
        checked = tuple(
            (
                checks.number("a step's start time", start, "s"),
                checks.number("concentration", value, "µM"),
            )
            for start, value in pairs
        )
        if not checked or checked[0][0] != 0:
            raise InputError("steps must begin with one at time 0, as in [(0, 1.5), (300, 0)]")
        for (earlier, _), (later, _) in itertools.pairwise(checked):
            if later <= earlier:
                raise InputError(
                    f"steps must have increasing start times, got {later:g} after {earlier:g}"
                )
        object.__setattr__(self, "steps", checked)
        object.__setattr__(self, "adp_fraction", _fraction(adp_fraction))
        object.__setattr__(self, "seed_length", _seed_length(seed_length))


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

    def __post_init__(self) -> None:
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
    }
    arguments = {k: v for k, v in asdict(supply).items() if v != defaults.get(k)}
    return json.dumps(arguments if has_level else arguments | {"steps": [[0.0, None]]})
