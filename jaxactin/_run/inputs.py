"""A plan as the kernels take it. Arrays are padded to a few sizes, so that kernels are reused."""

import math
from typing import Any

import numpy as np

from jaxactin._model import off_rates
from jaxactin._protocol import ClosedPool
from jaxactin._run.grid import make_grid
from jaxactin._run.plan import Plan
from jaxactin._sizes import size_class
from jaxactin.kernels.fronts import Growth
from jaxactin.kernels.loops.gpu import MOST_STACKED
from jaxactin.kernels.pool import Pool
from jaxactin.kernels.programs.state import Inputs, Shapes
from jaxactin.kernels.protomer import Rates, Reaction
from jaxactin.kernels.tip import Supply

_CANDIDATE_AGE = 4.0
"""In relaxation times. One protomer in 3,000 is still ATP at this age."""
_RAREST_CANDIDATE = 1e-6
_SHORTEST_GPU_RING = 1024
"""Its blocks are longer, and need more headroom."""
_SHORT_STRIDE, LONG_STRIDE = 512, 4096


def _real(value: Any) -> Any:
    return np.asarray(value, np.float64)


def _reciprocal(value: float) -> Any:
    return _real(1 / max(value, 1e-100))


def _reaction(omega: float, rho: float) -> Reaction:
    return Reaction(_reciprocal(omega), _real(1 - rho), _reciprocal(rho))


def _gaps(plan: Plan) -> float:
    return float(front_growth(plan).candidate_hazard * plan.on_rates[-1] * plan.times[-1])


def records_crossed(plan: Plan, rarity: float = 1) -> int:
    """The most records that a front lives through, in a gap of so many times the mean size."""
    rate = float(front_growth(plan).candidate_hazard) * max(plan.model.omega_c, 1e-100)
    ends = np.searchsorted(plan.times, plan.times + rarity / rate)
    return int((ends - np.arange(ends.size)).max())


def _readings_per_check(plan: Plan) -> int:
    """About half of what the longest of a wide block's gaps needs."""
    if (half := records_crossed(plan, 8)) <= 4:
        return 1 if plan.times.size == 1 else 4
    return size_class(half, MOST_STACKED, 3)


def kernel_inputs(plan: Plan, form: str) -> tuple[Shapes, Inputs]:
    """The shapes are a first guess, and for a single lane."""
    model, (search, grid) = plan.model, make_grid(plan.times)
    size = size_class(len(plan.stretches) + 2, 4096, 8)
    columns = _real([stretch[:3] for stretch in plan.stretches]).T
    key: Any = np.random.SeedSequence(plan.seed).generate_state(2, np.uint32)
    inputs = Inputs(
        key=key,
        rates=Rates(
            _real(off_rates(model)),
            _real(model.omega_r_tip),
            _reaction(model.omega_c, model.rho_c),
            _reaction(model.omega_r, model.rho_r),
        ),
        grid=grid,
        segments=Supply(*np.pad(columns, [(0, 0), (0, size - len(plan.stretches))], "edge")),
    )
    # Each phase works half a stride in vain, on average.
    work = plan.on_rates @ plan.durations / len(plan.stretches)
    is_long = work > 4 * LONG_STRIDE or (plan.method == "fronts" and _gaps(plan) > 4 * LONG_STRIDE)
    ring = plan.ring_length if form == "cpu" else max(2 * plan.ring_length, _SHORTEST_GPU_RING)
    shapes = Shapes(
        lanes=1,
        ring=max(ring, plan.proven.ring),
        segments=size,
        records=grid.times.size - 1,
        search=search,
        adp=plan.has_adp_monomers,
        edge_kinds=plan.edge_kinds,
        edges=size_class(max(plan.most_edges, plan.proven.edges), 256, 4) if plan.edge_kinds else 0,
        stride=LONG_STRIDE if form == "gpu" and is_long else _SHORT_STRIDE,
        readings=_readings_per_check(plan) if form == "gpu" and plan.method == "fronts" else 1,
    )
    return shapes, inputs


def front_growth(plan: Plan) -> Growth:
    model = plan.model
    spontaneous = model.rho_c * model.omega_c
    hazard = min(_CANDIDATE_AGE * math.sqrt(model.rho_c), spontaneous * plan.times[-1])
    return Growth(
        start=_real(plan.stretches[-1].stop),
        on=_real(plan.stretches[-1].on_atp),
        off=_real(model.omega_off_atp),
        front_wait=_reciprocal(model.omega_c - spontaneous),
        spontaneous_wait=_reciprocal(spontaneous),
        candidate_hazard=_real(max(hazard, _RAREST_CANDIDATE)),
    )


def pool_inputs(plan: Plan, pool: ClosedPool) -> Pool:
    exchange = min(pool.exchange_rate, 1e100)
    values = pool.total_actin, pool.ends, pool.adp_fraction, exchange
    return Pool(*map(_real, (*values, plan.model.k_on, plan.model.k_on_adp)))
