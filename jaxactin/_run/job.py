"""A job: some filaments at each of some points, in a protocol or in pools.

A plain run is one point. A sweep, a function of the rates and a round of a fit have many, which
share their batches.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxactin._errors import InputError
from jaxactin._model import FIELDS, Model
from jaxactin._protocol import ClosedPool, Protocol, Supply, with_settings
from jaxactin._run import engine, pool_runs, pools, refusals
from jaxactin._run.decode import Arrays
from jaxactin._run.engine import Advance
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output
from jaxactin._run.placement import Placement
from jaxactin._run.plan import Work
from jaxactin._run.pool_schedule import SCARCE_BINDER
from jaxactin._run.pools import Pilot
from jaxactin._run.refusals import Label
from jaxactin._science.ends import Floats
from jaxactin._science.observables import OF_A_FILAMENT

OF_A_POOL = ("total_actin", "ends")


def unlabelled(group: int) -> str:
    return ""


class Filaments(NamedTuple):
    """What a job has simulated."""

    arrays: Arrays
    """The filaments of one point after those of another."""
    leapt_fraction: Floats
    """Over the points."""
    free_monomers: Floats | None = None
    """In pools, over (point, time)."""
    birth_time: Floats | None = None

    def as_recorded(self, times: Floats) -> Arrays:
        """Return the arrays as users get them: a nucleated filament is NaN until it is born."""
        if self.birth_time is None or "weight" not in self.arrays:
            return self.arrays
        is_born = (self.birth_time[:, None] <= times) & (self.arrays["weight"] > 0)
        return {
            name: np.where(is_born, values, np.nan) if name in OF_A_FILAMENT else values
            for name, values in self.arrays.items()
        }

    def of_point(self, point: int) -> "Filaments":
        size = len(next(iter(self.arrays.values()))) // self.leapt_fraction.size
        rows, one = slice(point * size, (point + 1) * size), slice(point, point + 1)
        return Filaments(
            {name: values[rows] for name, values in self.arrays.items()},
            self.leapt_fraction[one],
            None if self.free_monomers is None else self.free_monomers[one],
            None if self.birth_time is None else self.birth_time[rows],
        )


@dataclass(frozen=True)
class Job:
    model: Model
    supply: Supply
    values: Mapping[str, Floats]
    """Of any rates, the buffer, a constant concentration, or what is `OF_A_POOL`."""
    seeds: Any
    end_times: Floats
    """These three are over its points."""
    output: Output
    n_filaments: int
    filaments: range
    """Those that it runs, of the `n_filaments` that each point has."""
    per_filament: Mapping[str, Floats] = field(default_factory=dict)
    guides: Mapping[str, Floats] | None = None
    """For each point, the `values` by which its leaps are laid out, if those are not its own."""
    with_weights: bool = False
    """Whether filaments get a `weight` even where none is nucleated."""
    label: str = ""
    supplies: Sequence[Supply] = ()
    """Each point's own, which may differ from the `supply` in all but its steps' times and seed."""
    sizes: Sequence[int] = ()
    """Each point's own number of filaments, under a protocol."""

    def _ensemble(self, values: Mapping[str, Floats]) -> Ensemble:
        """Its groups are the points, or else the filaments of each point."""
        assert isinstance(self.supply, Protocol)
        each = self.n_filaments if self.per_filament else 1
        varied = {name: np.repeat(column, each) for name, column in values.items()}
        varied |= {name: np.tile(own, len(self.seeds)) for name, own in self.per_filament.items()}
        return Ensemble.of(
            self.model,
            self.supplies or [self.supply],  # type: ignore[arg-type]
            varied,
            end=np.repeat(self.end_times, each),
            seeds=np.repeat(self.seeds, each),
            first_filament=self.filaments.start + np.tile(np.arange(each), len(self.seeds)),
            sizes=self.sizes or len(self.filaments) // each,
        )

    def ensemble(self) -> Ensemble:
        guide = None if self.guides is None else self._ensemble(self.guides)
        return dataclasses.replace(self._ensemble(self.values), guide=guide)

    def model_at(self, point: int) -> Model:
        rates: Any = {n: float(column[point]) for n, column in self.values.items() if n in FIELDS}
        return dataclasses.replace(self.model, **rates) if rates else self.model

    def supply_at(self, point: int) -> Supply:
        if self.supplies:
            return self.supplies[point]
        return with_settings(self.supply, {n: column[point] for n, column in self.values.items()})

    def pilots(self, size: int, label: Label = unlabelled) -> list[Pilot]:
        pilots: list[Pilot] = []
        values = np.column_stack([np.zeros(len(self.seeds)), *self.values.values()])
        for point, seed in enumerate(self.seeds.tolist()):
            try:
                pool: Any = self.supply_at(point)
                if point and pool == pilots[-1].pool and (values[point] == values[point - 1]).all():
                    pilots.append(dataclasses.replace(pilots[-1], seed=seed))  # Forecasts are dear.
                else:
                    pilots.append(Pilot.of(self.model_at(point), pool, seed, size, self.output))
            except InputError as error:
                raise InputError(f"{label(point)}{error}") from None
        return pilots

    def until_steady(self, label: Label = unlabelled) -> "Job":
        """Return the job in which each point ends when its slowest filament has settled."""
        ensemble = self.ensemble()
        refusals.check(ensemble, self.output, label)
        settled = refusals.settling_times(ensemble.guide or ensemble, self.output.method, label)
        end_times = settled.reshape(len(self.seeds), -1).max(axis=1)
        output = dataclasses.replace(self.output, times=np.array([end_times.max()]))
        return dataclasses.replace(self, end_times=end_times, output=output)

    def planned(self, label: Label = unlabelled, *, pilot_size: int | None = None) -> "PlannedJob":
        """Refuse any point that cannot be simulated, before anything is."""
        if isinstance(self.supply, ClosedPool):
            pilots = self.pilots(pilot_size or self.supply.n_pilot, label)
            return PlannedJob(self, pools.pilot_work(pilots, self.output), pilots)
        ensemble = self.ensemble()
        refusals.check(ensemble, self.output, label)
        return PlannedJob(self, ensemble.work(self.output), [])


class PlannedJob(NamedTuple):
    job: Job
    work: Work
    """In pools, that of the pilots."""
    pilots: list[Pilot]

    @property
    def leapt_fraction(self) -> Floats:
        by_point = self.work.leapt_fraction.reshape(len(self.job.seeds), -1)
        return np.asarray(by_point[:, 0] if self.pilots else by_point.mean(axis=1))

    @property
    def n_simulated(self) -> int:
        """Of filaments, those of any pilots included."""
        job = self.job
        follow = self.pilots and not pool_runs.is_one_pass(self.pilots, job.filaments, job.output)
        return self.work.n_filaments + bool(follow) * len(job.seeds) * len(job.filaments)

    def check_binder(self, label: Label = unlabelled) -> None:
        """Refuse a pool whose ends would use up the binder. A fit's search may pass such pools."""
        for point, pilot in enumerate(self.pilots):
            if pilot.forecast.is_binder_scarce:
                raise InputError(label(point) + SCARCE_BINDER)

    def run(
        self,
        placement: Placement,
        batch_size: int | None = None,
        advance: Advance = engine.unreported,
        repeats: float = 1,
    ) -> Filaments:
        """So many `repeats` of such a job, this one included, are known to come."""
        self.check_binder()
        job, repeats = self.job, repeats * self.n_simulated / self.work.n_filaments
        lanes = None if self.pilots else batch_size
        workers = placement.chosen(
            [self.work], lambda works, team: [engine.Runner(works[0], team, lanes)], repeats
        )
        if not self.pilots:
            arrays = engine.run_work(self.work, workers, batch_size, advance).arrays()
            return Filaments(arrays, self.leapt_fraction)
        wanted = job.n_filaments, job.filaments, job.output, job.with_weights
        arrays, *of_pools = pool_runs.run_pools(self.pilots, *wanted, workers, batch_size, advance)
        return Filaments(arrays, self.leapt_fraction, *of_pools)  # type: ignore[arg-type]

    def arrays_of(self, runner: engine.Runner) -> Arrays:
        """Return the filaments of the `work` itself, if the caller has had that run."""
        return pool_runs.own_filaments(self.pilots, runner) if self.pilots else runner.arrays()
