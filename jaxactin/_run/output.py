"""What a run records, and by which method."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._science.ends import Floats
from jaxactin._science.observables import OBSERVABLES
from jaxactin.kernels import tally
from jaxactin.kernels.loops.ring import HEADROOM

METHODS = ("leap", "exact", "fronts")
LONGEST_LATTICE = 2**24
_NEED_RELEASE = ("n_adp_pi", "n_released", "tip_state")
_WITH_EDGES = ("length", "cap_length", "tip_length")
"""Islands and lattices are laid out and checked by these."""


@dataclass(frozen=True)
class Output:
    times: Floats
    """A single record may be at another time for each variant. This is then the latest."""
    method: str = "leap"
    islands: bool = False
    lattices: bool = False
    lattice_length: int | None = None
    wanted: tuple[str, ...] = (*OBSERVABLES, "tip_state")
    precise_tips: bool = True
    """If False, a record may misplace a fraction of a protomer at the tip, and leaps go further."""
    precise_pools: bool = True
    """If False, a pool is followed in longer segments, to about 0.2% of its actin."""

    @property
    def variables(self) -> list[str]:
        return [n for n in self.wanted if self.method != "fronts" or n not in _NEED_RELEASE]

    @property
    def edge_kinds(self) -> int:
        return 2 if self.lattices else int(self.islands)

    @property
    def clocks(self) -> int:
        """How many of a protomer's the kernels have to tally."""
        if self.edge_kinds or self.method == "fronts":
            return tally.RELEASES
        needed = 1 + max(map(tally.OBSERVED.index, self.wanted))
        return min(clocks for clocks, count in tally.N_OBSERVED.items() if count >= needed)

    @property
    def counts_turnover(self) -> bool:
        """Whether it includes protomers that have come and gone."""
        return "n_cleaved" in self.wanted or "n_released" in self.wanted

    @property
    def least_bytes_per_filament(self) -> float:
        return 8.0 * len(self.variables) * self.times.size


def _wanted(observables: Any, output: Output) -> tuple[str, ...]:
    names = [observables] if isinstance(observables, str) else observables
    if not np.iterable(names) or not (names := list(itertools.islice(names, 100))):
        raise InputError(f"observables must list some names, as in ['length'], got {observables!r}")
    for name in names:
        if checks.choice("observable", name, output.wanted) not in output.variables:
            raise InputError(f"method='fronts' does not follow {name}: drop it, or use 'leap'")
    names += _WITH_EDGES if output.edge_kinds else ()
    return tuple(name for name in output.wanted if name in names)


def checked_output(
    times: Floats,
    method: Any,
    islands: Any,
    lattices: Any,
    lattice_length: Any,
    observables: Any = None,
) -> Output:
    if lattice_length is not None:
        most = LONGEST_LATTICE - HEADROOM
        lattice_length = checks.integer("lattice_length", lattice_length, maximum=most)
    output = Output(
        times,
        checks.choice("method", method, METHODS),
        checks.flag("islands", islands),
        checks.flag("lattices", lattices),
        lattice_length,
    )
    return output if observables is None else replace(output, wanted=_wanted(observables, output))
