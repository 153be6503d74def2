"""The arguments of `simulate`, checked."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxactin._arguments import checks, columns
from jaxactin._arguments.times import checked_times
from jaxactin._errors import InputError
from jaxactin._machine.devices import checked_batch_size
from jaxactin._model import Model, checked_model, highest_value
from jaxactin._protocol import ClosedPool, Supply, as_supply
from jaxactin._run import per_filament as each_filament
from jaxactin._run.job import Job, unlabelled
from jaxactin._run.output import Output, checked_output
from jaxactin._run.placement import Placement
from jaxactin._science.effects import check_effects
from jaxactin._science.ends import Floats

MOST_FILAMENTS = 2**31 - 2**20
"""With the padding of a last batch, their indices must fit in 32 bits."""


def _in_range(values: Mapping[str, Floats]) -> dict[str, Floats]:
    return {
        name: columns.rounded_into_range(column, highest_value(name))
        for name, column in values.items()
    }


class Request(NamedTuple):
    model: Model
    supply: Supply
    output: Output
    is_until_steady: bool
    n_filaments: int
    per_filament: dict[str, Floats]
    seed: int
    batch_size: int | None
    placement: Placement
    progress: bool | None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Request":
        """`given` has every argument of `simulate`, by its name."""
        model, concentration = checked_model(given["model"]), given["concentration"]
        supply, times = as_supply(1.0 if concentration is None else concentration), given["times"]
        if times is None and isinstance(supply, ClosedPool):
            raise InputError("times must be given when the concentration changes during the run")
        names = "method", "islands", "lattices", "lattice_length", "observables"
        recorded = (given[name] for name in names)
        request = cls(
            model=model,
            supply=supply,
            output=checked_output(checked_times(0 if times is None else times), *recorded),
            is_until_steady=times is None,
            n_filaments=checks.integer("n_filaments", given["n_filaments"], maximum=MOST_FILAMENTS),
            per_filament={},
            seed=checks.integer("seed", given["seed"], minimum=0),
            batch_size=checked_batch_size(given["batch_size"]),
            placement=Placement.of(given["devices"], given["threads"]),
            progress=given["progress"],
        )
        request.check_memory(request.output.least_bytes_per_filament)
        own = each_filament.checked_per_filament(given["per_filament"], supply, request.n_filaments)
        if "concentration" in own and concentration is not None:
            each_filament.warn_of_unused_level(supply)
        return request._replace(
            per_filament=own, output=request.output.completed(model, supply, own)
        )

    def check_memory(self, bytes_per_filament: float) -> None:
        checks.fits_in_memory(
            bytes_per_filament * self.n_filaments,
            f"n_filaments={self.n_filaments:,} at {self.output.times.size:,} times",
            "lower n_filaments, give fewer times, or stream to disk with sweep",
        )

    def check_effects(self, varied: Collection[str] = ()) -> None:
        """Refuse settings that do nothing. `varied` names those that differ from job to job."""
        end = np.inf if self.is_until_steady else self.output.times[-1]
        check_effects(self.model, self.supply, [*varied, *self.per_filament], end)

    def label(self, group: int) -> str:
        if self.per_filament:
            return each_filament.label(group % self.n_filaments)
        return unlabelled(group)

    def job(
        self, seeds: Any, values: Mapping[str, Floats], guides: Mapping[str, Floats] | None = None
    ) -> Job:
        """Return the run at each of some points, whose arrays are as in a `Job`."""
        job = Job(
            model=self.model,
            supply=self.supply,
            values=_in_range(values),
            seeds=np.asarray(seeds, np.uint64),
            end_times=np.full(len(seeds), self.output.times[-1]),
            output=self.output,
            n_filaments=self.n_filaments,
            filaments=range(self.n_filaments),
            per_filament=self.per_filament,
            guides=None if guides is None else _in_range(guides),
        )
        return job.until_steady(self.label) if self.is_until_steady else job
