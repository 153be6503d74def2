"""A plan as the kernels take it. Arrays are padded to a few sizes, so that kernels are reused."""

import math
from typing import Any

import numpy as np

from jaxactin._model import off_rates
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run.plan import Plan, size_class
from jaxactin.kernels.batch import Program
from jaxactin.kernels.fronts import Growth
from jaxactin.kernels.lattice import Rates, Reaction, Segment
from jaxactin.kernels.records import Times

_CANDIDATE_AGE = 4.0
"""In relaxation times. One protomer in 3,000 is still ATP at this age."""
_RAREST_CANDIDATE = 1e-6


def _real(value: Any) -> Any:
    return np.asarray(value, np.float64)


def _whole(value: Any) -> Any:
    return np.asarray(value, np.int32)


def _reciprocal(value: float) -> Any:
    return _real(1 / max(value, 1e-100))


def _key(plan: Plan) -> Any:
    return np.random.SeedSequence(plan.seed).generate_state(2, np.uint32)


def padded_records(plan: Plan) -> int:
    count = plan.times.size
    if count == 1:
        return 1
    # Snapshots are large, so they are padded less.
    return size_class(count, 8, 2) if plan.islands or plan.lattices else size_class(count, 128, 4)


def _times(plan: Plan) -> Times:
    padding = np.full(padded_records(plan) - plan.times.size, np.inf)
    return Times(_real(np.concatenate([plan.times, padding])), _whole(plan.times.size))


def lattice_program(plan: Plan, *, shares_pool: bool = False) -> Program:
    model = plan.model
    # The last segment takes no time. It holds the records that the front sampler completes.
    stops = np.array([stretch.stop for stretch in [*plan.stretches, plan.stretches[-1]]])
    ends = np.append(np.searchsorted(plan.times, stops[:-1], side="right"), plan.times.size)
    columns = (
        _whole(np.arange(stops.size)),
        np.append(0.0, stops[:-1]),
        stops,
        np.append(plan.on_rates, 0.0),
        np.array([stretch.leaps for stretch in plan.stretches] + [False]),
        _whole(np.append(0, ends[:-1])),
        _whole(ends),
    )
    phases = len(plan.supply.steps) if isinstance(plan.supply, Protocol) else stops.size
    size = size_class(2 * phases + plan.times.size + 2, 4096, 8)
    ends_in_pool = plan.supply.ends if shares_pool and isinstance(plan.supply, ClosedPool) else 0
    return Program(
        key=_key(plan),
        rates=Rates(
            _real(off_rates(model)),
            _real(model.omega_r_tip),
            Reaction(_reciprocal(model.omega_c), _real(model.rho_c), _reciprocal(model.rho_c)),
            Reaction(_reciprocal(model.omega_r), _real(model.rho_r), _reciprocal(model.rho_r)),
        ),
        segments=Segment._make(np.pad(column, (0, size - stops.size)) for column in columns),
        n_segments=_whole(stops.size),
        times=_times(plan),
        depletion=_real(model.k_on * ends_in_pool),
    )


def front_growth(plan: Plan) -> Growth:
    model, start = plan.model, plan.stretches[-1].stop
    spontaneous = model.rho_c * model.omega_c
    hazard = min(_CANDIDATE_AGE * math.sqrt(model.rho_c), spontaneous * plan.times[-1])
    return Growth(
        key=_key(plan),
        start=_real(start),
        first=_whole(np.searchsorted(plan.times, start, side="right")),
        times=_times(plan),
        on=_real(plan.on_rates[-1]),
        off=_real(model.omega_off_atp),
        front_wait=_reciprocal(model.omega_c - spontaneous),
        spontaneous_wait=_reciprocal(spontaneous),
        candidate_hazard=_real(max(hazard, _RAREST_CANDIDATE)),
    )
