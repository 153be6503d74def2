"""What a run records, and by which method."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._model import POINTED_FIELDS, Model, has_pointed_end
from jaxactin._protocol import Supply, most_in_buffer
from jaxactin._science.ends import Floats
from jaxactin._science.observables import ALL_OBSERVABLES, OBSERVABLES, OF_EACH_END
from jaxactin._settings import name_in
from jaxactin.kernels import tally
from jaxactin.kernels.loops.ring import HEADROOM

METHODS = ("leap", "exact", "fronts")
LONGEST_LATTICE = 2**24
_NEED_RELEASE = ("n_adp_pi", "n_released", "tip_state", "bound")
_WITH_EDGES = ("length", "cap_length", "tip_length")
"""Islands and lattices are laid out and checked by these."""


def counted_as(name: str) -> str:
    """Return the observable of the kernels, which simulate one end in each lane."""
    return "length" if name in OF_EACH_END else name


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
    is_chosen: bool = False
    """Whether the user has named what is `wanted`."""

    def completed(self, model: Model, supply: Supply, varied: Collection[str]) -> "Output":
        """Add what a run has by default if it has both ends or a binder, or if those are varied."""
        names = set(map(name_in, [*varied, *(key for key, _ in getattr(supply, "changes", ()))]))
        further = [*OF_EACH_END] * bool(has_pointed_end(model) or names & set(POINTED_FIELDS))
        further += ["bound"] * bool(most_in_buffer(supply, "binder") or "binder" in names)
        return self if self.is_chosen else replace(self, wanted=(*Output.wanted, *further))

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
        needed = 1 + max(tally.OBSERVED.index(counted_as(name)) for name in self.wanted)
        enough = (clocks for clocks, count in tally.N_OBSERVED.items() if count >= needed)
        return min(enough, default=tally.RELEASES)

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
    valid = dict.fromkeys((*output.wanted, *ALL_OBSERVABLES))
    for name in names:
        if checks.choice("observable", name, valid) in _NEED_RELEASE and output.method == "fronts":
            raise InputError(f"method='fronts' does not follow {name}: drop it, or use 'leap'")
    names += _WITH_EDGES if output.edge_kinds else ()
    return tuple(name for name in valid if name in names)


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
    if observables is None:
        return output
    return replace(output, wanted=_wanted(observables, output), is_chosen=True)
