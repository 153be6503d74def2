"""Simulating the filaments of a measurement table, as its instrument sees them."""

import math
from typing import NamedTuple

import numpy as np

import jaxactin as ja
from fitting._solving.optimize import Vector
from jaxactin._internal import Optics, Series, Workers, regimes, seen_counts, seen_islands

LONGEST = "longest_island"
SETTLED = 7
"""Relaxation times after which a cap counts as steady."""
_MOST_TIMES = 128
_MOST_EVENTS_PER_FILAMENT = 3e5
"""In exact steps. A leapt protomer costs about a quarter of one."""


class View(NamedTuple):
    limit: int
    """The shortest island that is seen, in protomers."""
    resolution: float
    """In nm."""


class Course(NamedTuple):
    """How one concentration is simulated."""

    supply: float | ja.Protocol
    times: Vector
    settled: float
    """The time from which all records count as steady."""
    method: str
    events: float

    @property
    def is_affordable(self) -> bool:
        return self.events <= _MOST_EVENTS_PER_FILAMENT


def _record_times(model: ja.Model, concentration: float, asked: Vector) -> tuple[Vector, float]:
    cap = settled = regimes.cap_settling_time(model, concentration, SETTLED)
    if not regimes.can_leap(model, concentration):
        # Cleaved tips are common, so it matters whether they have released their phosphate.
        release = regimes.survival_time(model.omega_r, model.rho_r, 4)
        settled += min(release, 5000 / max(model.k_on * concentration, 1e-300))
    young = asked[asked < settled]
    if asked[-1] < settled or settled == math.inf:
        return (young if asked[-1] < math.inf else np.array([settled])), math.inf
    # Where settling is the dear part, each filament is sampled many times once it has settled.
    samples = 1 if settled < 2 * cap else int(min(8 * settled / cap, _MOST_TIMES // 2))
    return np.append(young, settled + cap / 4 * np.arange(samples)), settled


def course(model: ja.Model, supply: float | ja.Protocol, asked: Vector) -> Course:
    """For these growth times, of which the last may be infinite."""
    if np.isfinite(asked).sum() > _MOST_TIMES // 2:
        finite = asked[np.isfinite(asked)]
        asked = np.append(
            np.geomspace(finite[0], finite[-1], _MOST_TIMES // 2), asked[finite.size :]
        )
    if isinstance(supply, ja.Protocol):
        events = model.k_on * max(level for _, level in supply.steps) * asked[-1]
        return Course(supply, asked, math.inf, "leap", events)
    times, settled = _record_times(model, supply, asked)
    method, events = "leap", (model.k_on * supply + model.omega_off_atp) * times[-1]
    if events > 3e4 and not regimes.why_not_fronts(model, supply):
        method, events = "fronts", events * (5 * math.sqrt(model.rho_c) + 1e-3) * times.size
    elif regimes.can_leap(model, supply):
        events /= 4
    return Course(supply, times, settled, method, events)


def observe(
    series: Series,
    model: ja.Model,
    plan: Course,
    view: View,
    count: int,
    seed: int,
    team: Workers,
    *,
    islands: bool = False,
) -> dict[str, Vector]:
    """Over (filament, record), and with `islands` the flat `island_length` and its `record`."""
    islands = islands or view != View(1, 0)
    run = series.run(
        model, plan.supply, plan.times, count, seed, team, method=plan.method, islands=islands
    )
    if not islands:
        return run
    start, size = (
        run[name].reshape(run["length"].size, -1) for name in ("island_start", "island_length")
    )
    end = run["length"].ravel()
    visible = seen_islands(start, size, end, Optics(view.resolution), seed, exact=False)
    row, _, length = visible = visible.where(visible.size >= view.limit)
    counts = seen_counts(visible, end, view.resolution)
    counts[LONGEST] = np.zeros(run["length"].size, np.int64)
    np.maximum.at(counts[LONGEST], row, length)
    seen = {name: values.reshape(count, -1) for name, values in counts.items()}
    return seen | {
        "length": run["length"],
        "island_length": length,
        "record": row % plan.times.size,
    }  # type: ignore[return-value]
