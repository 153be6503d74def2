"""Choosing the sizes that a run's kernels are compiled for. No result depends on them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxactin._machine.sizes import size_class
from jaxactin._run.batch import candidate_hazard, records_crossed
from jaxactin._run.grid import any_search, padded_records
from jaxactin._run.plan import NO_FLOOR, Plan, Work
from jaxactin.kernels.loops.gpu import MOST_STACKED
from jaxactin.kernels.programs.state import Shapes
from jaxactin.kernels.slots import SINGLE

_SHORTEST_GPU_RING = 1024
"""Its blocks are longer, and need more headroom."""
_SHORT_STRIDE, LONG_STRIDE = 512, 4096
"""See `Shapes.stride`. A short run would waste most of a long stride."""
_FEWEST_SEGMENTS, _FEWEST_IN_POOLS = 4096, 32768
"""Tables have at least so many rows, so that nearly all runs share their kernels."""


class Bypass(enum.Enum):
    """Which of a leap's sites are tallied at once, and never enter the ring."""

    BELOW_GUESS = "those below the depth to which filaments are expected to shrink"
    BELOW_RING = "those that the ring would not hold anyway"
    NONE = "none, which is slower but needs fewer kernels"


@dataclass
class Sizes:
    """What has proved necessary so far. Runs that share these also share their kernels."""

    ring: int = 0
    edges: int = 0
    segments: int = 0
    may_specialize: bool = True
    """Whether a run of alike lanes gets kernels of its own."""
    bypass: Bypass = Bypass.BELOW_GUESS
    common: Shapes | None = None
    """If it is set, all runs get these shapes."""

    def cover(self, works: Sequence[Work]) -> None:
        """Widen the common shapes to serve these works too. That is for a GPU's slow compiler.

        The first ring is twice as long as its works need. It is not lengthened for a later guess,
        which would compile every kernel again, but only once a filament has outrun it.
        """
        needed = [first_guess(work, SINGLE, "gpu", self) for work in works]
        widest: Any = map(max, self.common or needed[0], *needed)
        shapes = Shapes(*widest)._replace(stride=_SHORT_STRIDE, turnover=True)
        if self.common is not None:
            shapes = shapes._replace(ring=max(self.common.ring, self.ring))
        search = SINGLE if shapes.records == 1 else any_search(shapes.records)
        self.common, self.bypass = shapes._replace(search=search), Bypass.NONE


def _readings_per_check(plan: Plan) -> int:
    """Return about half of what the longest of a wide block's gaps needs."""
    if (half := records_crossed(plan, 8)) <= 4:
        return 1 if plan.output.times.size == 1 else 4
    return size_class(half, MOST_STACKED, 3)


def _is_long(plan: Plan) -> bool:
    """Say whether a GPU should check for the end seldom. Each leg works half a stride in vain."""
    work = plan.attachments.max() / (1 if plan.in_pool else len(plan.schedule.methods))
    if plan.output.method == "fronts":
        work = max(work, (candidate_hazard(plan) * plan.schedule.on[:, -1] * plan.end).max())
    return bool(work > 4 * LONG_STRIDE)


def first_guess(work: Work, search: int, form: str, sizes: Sizes) -> Shapes:
    """Return shapes for a single lane, which serve all plans of the work."""
    plans, output, on_gpu = work.plans, work.output, form == "gpu"
    ring = max(plan.ring_length for plan in plans)
    if on_gpu:
        ring = max(2 * ring, _SHORTEST_GPU_RING)
    edges = max(sizes.edges, *(plan.most_edges for plan in plans)) if output.edge_kinds else 0
    reads_gaps = on_gpu and output.method == "fronts"
    return Shapes(
        lanes=1,
        ring=max(ring, sizes.ring),
        segments=0,
        records=padded_records(output.times.size),
        search=search,
        clocks=output.clocks,
        turnover=output.counts_turnover and output.times.size > 1,
        adp=any(plan.has_adp_monomers for plan in plans),
        alike=sizes.may_specialize and all(p.end.size == 1 and not p.pools for p in plans),
        floors=any(plan.lanes.floor.max() > NO_FLOOR for plan in plans),
        slows=any(plan.in_pool for plan in plans),
        pool_lanes=0,
        edge_kinds=output.edge_kinds,
        edges=size_class(edges, 256, 4) if output.edge_kinds else 0,
        stride=LONG_STRIDE if on_gpu and any(map(_is_long, plans)) else _SHORT_STRIDE,
        readings=max(map(_readings_per_check, plans)) if reads_gaps else 1,
    )


def for_plan(shapes: Shapes, plan: Plan, sizes: Sizes) -> Shapes:
    """Complete the shapes for one plan. A batch of pools holds one or more whole ones."""
    pool_lanes = 0 if plan.pools is None else plan.pools.size
    lanes, n_tables = shapes.lanes, min(shapes.lanes, plan.n_tables)
    if pool_lanes:
        n_tables = max(lanes // pool_lanes, 1)
        lanes = n_tables * pool_lanes
        n_tables *= 1 if plan.phases is None else 2
    rows = max(n_tables * (len(plan.schedule.methods) + 1), sizes.segments)
    sizes.segments = size_class(rows, _FEWEST_IN_POOLS if pool_lanes else _FEWEST_SEGMENTS, 8)
    shapes = shapes._replace(lanes=lanes, pool_lanes=pool_lanes, segments=sizes.segments)
    if plan.phases is None:
        return shapes
    counts = tuple(reaction.start.shape[1] for reaction in plan.reactions)
    shapes = shapes._replace(phases=counts, buffer=plan.has_buffer)
    return shapes._replace(turnover=shapes.turnover or shapes.tallies_buffer)
