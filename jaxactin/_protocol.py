"""How the monomer concentration changes over a run."""

import itertools
import json
import reprlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from jaxactin import _checks
from jaxactin._checks import InputError


@dataclass(frozen=True, init=False)
class Protocol:
    """A piecewise-constant concentration.

    Args:
        steps: Pairs of start time (s) and concentration (µM), in order, the first at time 0.
            `[(0, 1.5), (300, 0)]` grows for 300 s and then washes out.
    """

    steps: tuple[tuple[float, float], ...]

    def __init__(self, steps: Iterable[tuple[float, float]]) -> None:
        try:
            pairs = [(start, concentration) for start, concentration in steps]
        except (TypeError, ValueError):
            raise InputError(
                f"steps must be pairs of (start time, concentration), got {reprlib.repr(steps)}"
            ) from None
        checked = tuple(
            (_checks.number("a step's start time", start), _checks.number("concentration", value))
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


@dataclass(frozen=True)
class ClosedPool:
    """A fixed amount of actin, which the filaments use up as they grow.

    A pilot ensemble shares the pool and so sets the concentration over time. The run's filaments
    then grow in that concentration, which keeps them independent of one another.

    Attributes:
        total_actin: Free monomers at time 0, in µM.
        ends: Barbed ends, in µM: 11.2 nM is 0.0112.
        n_pilot: Filaments in the pilot. Mean length carries the standard error of this many.
    """

    total_actin: float
    ends: float
    n_pilot: int = 4096

    def __post_init__(self) -> None:
        object.__setattr__(self, "total_actin", _checks.number("total_actin", self.total_actin))
        object.__setattr__(self, "ends", _checks.number("ends", self.ends))
        object.__setattr__(self, "n_pilot", _checks.integer("n_pilot", self.n_pilot, maximum=2**16))


Supply = Protocol | ClosedPool


def as_supply(concentration: "float | Supply") -> Supply:
    if isinstance(concentration, Protocol | ClosedPool):
        return concentration
    return Protocol([(0, _checks.number("concentration", concentration))])


def describe(supply: Supply) -> str:
    """As JSON: the keyword arguments of the supply's class."""
    return json.dumps(asdict(supply))
