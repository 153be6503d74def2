"""Planning closed pools: the pilots that share them, and any further filaments that follow."""

import collections
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxactin._errors import InputError
from jaxactin._model import FIELDS, Model, has_pointed_end
from jaxactin._protocol import ClosedPool
from jaxactin._run import births, refusals, streams
from jaxactin._run.births import Births, Nucleation
from jaxactin._run.output import Output
from jaxactin._run.plan import Lanes, Plan, Pools, Work
from jaxactin._run.pool_schedule import Forecast, forecast, has_buffer
from jaxactin._run.schedule import EXACT, LEAP, POOL, Indices, Schedule
from jaxactin._science import ends, phases
from jaxactin._science.dilution import dilution_at
from jaxactin._science.ends import EndRates, Floats
from jaxactin._science.phases import Phases
from jaxactin._science.regimes import LeapRates
from jaxactin._settings import IN_THE_BUFFER
from jaxactin.kernels.protomer import NEVER

_LEAST_SHARE_OF_A_PILOT = 1 / 8
"""Seeds and nucleated filaments each get this much, since the forecast may misjudge their ratio."""


def _ends_of(model: Model) -> EndRates:
    rates = {name: getattr(model, name) for name in FIELDS}
    both = [ends.barbed_end(rates), ends.pointed_end(rates)]
    return ends.joined(both if has_pointed_end(model) else both[:1])


def _phases_of(model: Model, pool: ClosedPool, count: int) -> Phases:
    """Return so many for each end. A phase lasts from one dilution to the next."""
    times = [0.0, *(time for time, _ in pool.dilutions)]
    start = np.array([times + [NEVER] * (count - len(times))])
    values = {name: getattr(model, name) for name in FIELDS}
    values |= {name: getattr(pool, name) / dilution_at(pool, start) for name in IN_THE_BUFFER}
    both = (False, True) if has_pointed_end(model) else (False,)
    return phases.joined([Phases.of(start, values, pointed=pointed) for pointed in both])


def _check(model: Model, pool: ClosedPool, output: Output) -> None:
    if output.method == "fronts":
        raise InputError("method='fronts' needs a constant concentration. Use method='leap'")
    if not pool.ends and not model.k_nucleation:
        raise InputError(
            "the pool has neither ends nor nucleation, so no filament can grow in it: give it "
            "ends, or give the model a k_nucleation"
        )
    if output.lattices and has_pointed_end(model):
        raise InputError(refusals.no_lattices_for_both_ends())
    rates, end = _ends_of(model), float(output.times[-1])
    k_on = max(rates.k_on.max(), rates.k_on_adp.max() * (pool.exchange_rate < math.inf))
    events = float(max(k_on * pool.total_actin, rates.fastest_off.max())) * end
    if has_buffer(model, pool):
        of_ends = _phases_of(model, pool, 1 + len(pool.dilutions))
        if of_ends.rebinds_cooperatively.any():
            raise InputError(phases.NEEDS_RANDOM_RELEASE)
        on = np.full(of_ends.start.shape, k_on * pool.total_actin)
        events = float(of_ends.events_per_second(on, np.array([end])).max()) * end
    if not events <= refusals.MOST_EVENTS:
        raise InputError(refusals.too_many_events(end, events, output.method, refusals.MOST_EVENTS))
    if model.k_nucleation and model.nucleation_order * math.log(max(pool.total_actin, 1)) > 200:
        raise InputError("the nucleation rate is beyond all bounds: lower nucleation_order")


@dataclass(frozen=True)
class Pilot:
    """The filaments that share one pool, and so settle its concentrations."""

    model: Model
    pool: ClosedPool
    seed: int
    forecast: Forecast
    births: Births

    @classmethod
    def of(cls, model: Model, pool: ClosedPool, seed: int, size: int, output: Output) -> "Pilot":
        _check(model, pool, output)
        course = forecast(model, pool, output)
        # Strata by the root of the forecast rate reach into its tail, in case it is too fast.
        spacing = Nucleation.at_rates(course.stop, np.sqrt(course.nucleation))
        nucleated = Nucleation.at_rates(course.stop, course.nucleation).born[-1]
        sample = births.stratified(
            pool, size, spacing if model.k_nucleation else None, nucleated, _LEAST_SHARE_OF_A_PILOT
        )
        return cls(model, pool, seed, course, sample)

    @property
    def size(self) -> int:
        return self.births.time.size

    @property
    def n_ends(self) -> int:
        return 1 + has_pointed_end(self.model)

    @property
    def events(self) -> float:
        """A guess at how many its busiest end has. Once the pool is used up, ends idle along."""
        course, model = self.forecast, self.model
        rates = model.k_on * course.atp + 2 * model.omega_off_atp + model.omega_off_adp / 4
        return float(rates @ np.diff(course.stop, prepend=0) + 10 * course.stop.size)

    def dilution_at(self, times: Floats) -> Floats:
        return dilution_at(self.pool, times)


class History(NamedTuple):
    """What a pilot has found. The first two are means over each segment, in actual µM."""

    pilot: Pilot
    atp: Floats
    adp: Floats
    polymer: Floats
    """At time 0 and at the end of each segment, undiluted."""

    @classmethod
    def of(cls, pilot: Pilot, log: Floats) -> "History":
        n_segments = pilot.forecast.stop.size
        return cls(pilot, log[:n_segments, 0], log[:n_segments, 1], log[: n_segments + 1, 2])

    @property
    def nucleation(self) -> Nucleation:
        model, course = self.pilot.model, self.pilot.forecast
        rates = course.dilution * model.k_nucleation * self.atp**model.nucleation_order
        return Nucleation.at_rates(course.stop, rates)

    def births(self, size: int) -> Births:
        """Lay out a sample of any size, whose filaments all stand for the same concentration."""
        nucleation = self.nucleation if self.pilot.model.k_nucleation else None
        return births.stratified(self.pilot.pool, size, nucleation, self.nucleation.born[-1])

    def ranks(self, size: int, filaments: range) -> Indices:
        """Return the places that some filaments of a sample have in its `births`."""
        numbers = np.arange(filaments.start, filaments.stop)
        return births.shuffled_ranks(size)[numbers] if self.pilot.model.k_nucleation else numbers

    def weights(self, sample: Births, times: Floats) -> Floats:
        """Return the actual concentration that each filament stands for, over (filament, time)."""
        return sample.weights(self.nucleation, times) / self.pilot.dilution_at(times)

    def concentration(self, times: Floats) -> Floats:
        pilot, leap = self.pilot, self.pilot.forecast.leap
        polymer = np.interp(times, np.append(0, pilot.forecast.stop), self.polymer)
        free = pilot.pool.total_actin - polymer
        if leap is not None:
            net = (leap.on - leap.rates.off) * np.exp(
                -leap.slowing * np.maximum(times - leap.start, 0)
            )
            is_leapt = (times > leap.start) & (times < leap.stop)
            free = np.where(is_leapt, (net + leap.rates.off) / pilot.model.k_on, free)
        return np.asarray(np.maximum(free, 0) / pilot.dilution_at(times))


class _PoolSample(NamedTuple):
    """Some filaments of one pool, and the monomers that they see in each segment."""

    pilot: Pilot
    births: Births
    ranks: Indices
    """The filaments' places in the `births`, which also number their random streams."""
    atp: Floats
    adp: Floats


def _padded(columns: Sequence[Floats], length: int) -> Floats:
    """Return them as rows. A shorter one repeats its last value, as segments of no duration."""
    rows = np.empty((len(columns), length))
    for row, column in zip(rows, columns, strict=True):
        row[: column.size], row[column.size :] = column, column[-1]
    return rows


def _schedule(samples: Sequence[_PoolSample], rates: EndRates, stepped: int) -> Schedule:
    """The samples have the same number of ends, and any leap in the same segment."""
    courses, n_ends = [sample.pilot.forecast for sample in samples], samples[0].pilot.n_ends
    length = max(course.stop.size for course in courses)
    stop, atp, adp = (
        np.repeat(_padded(columns, length), n_ends, axis=0)
        for columns in zip(*((s.pilot.forecast.stop, s.atp, s.adp) for s in samples), strict=True)
    )
    on_atp, methods = rates.k_on[:, None] * atp, [stepped] * length
    leap, slowing = LeapRates(*np.zeros((3, *stop.shape))), np.zeros(stop.shape)
    for variant, course in enumerate(courses):
        if course.leap is not None:
            methods[course.leap_segment], cell = LEAP, (variant, course.leap_segment)
            on_atp[cell], slowing[cell] = course.leap.on, course.leap.slowing
            for column, value in zip(leap, course.leap.rates, strict=True):
                column[cell] = value
    on_adp = rates.k_on_adp[:, None] * adp
    return Schedule(tuple(methods), np.zeros(len(stop)), stop, on_atp, on_adp, leap, slowing)


def _shared_pools(pilots: Sequence[Pilot], numbers: Sequence[int], length: int) -> Pools:
    constants = [
        (
            pilot.pool.total_actin,
            pilot.pool.adp_fraction,
            min(pilot.pool.exchange_rate, 1e100),
            pilot.model.k_nucleation,
            pilot.model.nucleation_order,
        )
        for pilot in pilots
    ]

    def of_lanes(name: str) -> Floats:
        return np.concatenate([np.tile(getattr(p.births, name), p.n_ends) for p in pilots])

    return Pools(
        size=pilots[0].size * pilots[0].n_ends,
        numbers=np.array(numbers),
        constants=np.array(constants),
        dilution=_padded([pilot.forecast.dilution for pilot in pilots], length),
        foresight=_padded([np.append(pilot.forecast.foresight, 0) for pilot in pilots], length + 1)[
            :, :-1
        ],
        seeds=of_lanes("seeds"),
        born_from=of_lanes("born_from"),
        born_until=of_lanes("born_until"),
    )


def _lanes(sample: _PoolSample, variant: int, first_rows: Sequence[int]) -> Iterator[Lanes]:
    """Yield the lanes of each end. Filaments of like age go together, as a batch waits for all."""
    order = np.argsort(sample.ranks)
    ranks = sample.ranks[order]
    seeds = np.array([streams.seed_word(sample.pilot.seed)], np.uint64)
    for end in range(sample.pilot.n_ends):
        yield Lanes(
            np.full(ranks.size, variant + end),
            streams.splitmix(streams.end_streams(seeds, pointed=bool(end)), ranks),
            sample.births.time[ranks],
            sample.births.floor[ranks],
            first_rows[end] + order,
        )


def _work(samples: Sequence[_PoolSample], output: Output, *, shared: bool) -> Work:
    """The samples' rows are in their order."""
    sizes = np.array([sample.ranks.size for sample in samples])
    has_pointed = np.array([sample.pilot.n_ends == 2 for sample in samples])
    of_pointed = sizes * has_pointed
    first_rows = np.column_stack(
        [np.cumsum(sizes) - sizes, sizes.sum() + np.cumsum(of_pointed) - of_pointed]
    ).tolist()
    alike = collections.defaultdict(list)
    for number, sample in enumerate(samples):
        course = sample.pilot.forecast
        # A shared pool spends time on each segment that it is padded with.
        length = shared * max(course.stop.size.bit_length(), 7)
        in_buffer = has_buffer(sample.pilot.model, sample.pilot.pool)
        alike[sample.pilot.n_ends, in_buffer, course.leap_segment, length].append(number)

    plans = []
    for (n_ends, in_buffer, _, _), numbers in alike.items():
        # A batch waits for its slowest pool, so like ones go together.
        numbers.sort(key=lambda number: -samples[number].pilot.events)
        pilots = [samples[number].pilot for number in numbers]
        rates = ends.joined([_ends_of(pilot.model) for pilot in pilots])
        schedule = _schedule([samples[n] for n in numbers], rates, POOL if shared else EXACT)
        parts = [
            part
            for place, number in enumerate(numbers)
            for part in _lanes(samples[number], place * n_ends, first_rows[number])
        ]
        plan = Plan(
            output=output,
            rates=rates,
            end=schedule.stop[:, -1],
            schedule=schedule,
            lanes=Lanes(*map(np.concatenate, zip(*parts, strict=True))),
            has_adp_monomers=any(pilot.pool.exchange_rate < math.inf for pilot in pilots),
            pools=_shared_pools(pilots, numbers, len(schedule.methods)) if shared else None,
            in_pool=True,
        )
        if in_buffer:
            count = 1 + max(len(pilot.pool.dilutions) for pilot in pilots)
            of_ends = phases.joined([_phases_of(p.model, p.pool, count) for p in pilots])
            plan = replace(plan, phases=of_ends, has_buffer=True)
        plans.append(plan)
    return Work(plans, int(sizes.sum()), np.flatnonzero(np.repeat(has_pointed, sizes)))


def pilot_work(pilots: Sequence[Pilot], output: Output) -> Work:
    """Plan pilots of one size. The forecast concentrations serve only to size their arrays."""
    samples = [
        _PoolSample(p, p.births, np.arange(p.size), p.forecast.atp, p.forecast.adp) for p in pilots
    ]
    return _work(samples, output, shared=True)


def follower_work(
    histories: Sequence[History], size: int, filaments: range, output: Output
) -> Work:
    """Plan some filaments of a sample of this size, in each pool whose history is known."""
    samples = [
        _PoolSample(h.pilot, h.births(size), h.ranks(size, filaments), h.atp, h.adp)
        for h in histories
    ]
    return _work(samples, output, shared=False)
