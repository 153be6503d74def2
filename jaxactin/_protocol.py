"""How the monomer concentration changes over a run."""

import itertools
import json
import math
import reprlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from jaxactin import _checks
from jaxactin._checks import InputError


def _fraction(value: float) -> float:
    return _checks.number("adp_fraction", value, maximum=1)


@dataclass(frozen=True, init=False)
class Protocol:
    """A piecewise-constant concentration.

    Args:
        steps: Pairs of start time (s) and concentration (µM), in order, the first at time 0.
            `[(0, 1.5), (300, 0)]` grows for 300 s and then washes out.
        adp_fraction: The share of the monomers that is ADP, at every step.
    """

    steps: tuple[tuple[float, float], ...]
    adp_fraction: float = 0.0

    def __init__(self, steps: Iterable[tuple[float, float]], adp_fraction: float = 0.0) -> None:
        try:
            pairs = [(start, concentration) for start, concentration in steps]
        except (TypeError, ValueError):
            raise InputError(
                f"steps must be pairs of (start time, concentration), got {reprlib.repr(steps)}"
            ) from None
        checked = tuple(
            (
                _checks.number("a step's start time", start, "s"),
                _checks.number("concentration", value, "µM"),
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


@dataclass(frozen=True)
class ClosedPool:
    """A fixed amount of actin, which the filaments use up as they grow.

    A pilot ensemble shares the pool and so sets the concentration over time. The run's filaments
    then grow in that concentration, which keeps them independent of one another.

    Attributes:
        total_actin: Free monomers at time 0, in µM.
        ends: Barbed ends, in µM: 11.2 nM is 0.0112.
        n_pilot: Filaments in the pilot. Mean length carries the standard error of this many.
        adp_fraction: The share of the monomers that is ADP at time 0.
        exchange_rate: At which a free ADP monomer becomes ATP, in 1/s. A protomer that detaches
            after its cleavage rejoins the pool as ADP.
    """

    total_actin: float
    ends: float
    n_pilot: int = 4096
    adp_fraction: float = 0.0
    exchange_rate: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "total_actin", _checks.number("total_actin", self.total_actin, "µM")
        )
        object.__setattr__(self, "ends", _checks.number("ends", self.ends, "µM"))
        object.__setattr__(self, "n_pilot", _checks.integer("n_pilot", self.n_pilot, maximum=2**16))
        object.__setattr__(self, "adp_fraction", _fraction(self.adp_fraction))
        exchange = self.exchange_rate
        if isinstance(exchange, float) and exchange == math.inf:
            if self.adp_fraction:
                raise InputError(
                    f"adp_fraction={self.adp_fraction:g} needs a finite exchange_rate, since "
                    "instant exchange makes every monomer ATP: give one, such as 0 without free ATP"
                )
        else:
            object.__setattr__(
                self, "exchange_rate", _checks.number("exchange_rate", exchange, "1/s")
            )


Supply = Protocol | ClosedPool


def as_supply(concentration: "float | Supply") -> Supply:
    if isinstance(concentration, Protocol | ClosedPool):
        return concentration
    return Protocol([(0, _checks.number("concentration", concentration, "µM"))])


def describe(supply: Supply) -> str:
    """As JSON: the keyword arguments of the supply's class.

    Those about ADP monomers are left out at their defaults, so that stored sweeps keep their seeds.
    """
    unless = {"adp_fraction": 0, "exchange_rate": math.inf}
    return json.dumps({k: v for k, v in asdict(supply).items() if v != unless.get(k)})
