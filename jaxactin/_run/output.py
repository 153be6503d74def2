"""What a run records, and by which method."""

from dataclasses import dataclass
from typing import Any

from jaxactin._arguments import checks
from jaxactin._science.ends import Floats
from jaxactin._science.observables import OBSERVABLES
from jaxactin.kernels.loops.ring import HEADROOM

METHODS = ("leap", "exact", "fronts")
LONGEST_LATTICE = 2**24
_NEED_RELEASE = ("n_adp_pi", "n_released", "tip_state")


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
    def least_bytes_per_filament(self) -> float:
        return 8.0 * len(self.variables) * self.times.size


def checked_output(
    times: Floats, method: Any, islands: Any, lattices: Any, lattice_length: Any
) -> Output:
    if lattice_length is not None:
        most = LONGEST_LATTICE - HEADROOM
        lattice_length = checks.integer("lattice_length", lattice_length, maximum=most)
    return Output(
        times,
        checks.choice("method", method, METHODS),
        checks.flag("islands", islands),
        checks.flag("lattices", lattices),
        lattice_length,
    )
