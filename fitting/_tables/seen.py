"""Simulating the filaments of a measurement table, as its instrument sees them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._statistics.sources import Floats
from fitting._tables.means import LONGEST
from jaxactin._internal import (
    FIELDS,
    QUANTITIES,
    Optics,
    Order,
    Output,
    regimes,
    seen_counts,
    seen_islands,
)

SETTLED = 7
"""Relaxation times after which a cap counts as steady."""
_COUNTS = ("length", "cap_length", "tip_length", "n_islands")
_MOST_TIMES = 128
"""More growth times than half of this are interpolated, since each record costs islands."""
_MOST_EVENTS_PER_FILAMENT = 3e5
"""In exact steps. A leapt protomer costs about a quarter of one."""


class View(NamedTuple):
    limit: int
    """The shortest island that is seen, in protomers."""
    optics: Optics

    @property
    def hides_anything(self) -> bool:
        return self.limit > 1 or self.optics.resolution > 0


class Course(NamedTuple):
    """How one concentration is simulated."""

    model: ja.Model
    supply: float | ja.Protocol
    times: Floats
    settled: float
    """The time from which all records count as steady."""
    method: str
    events: float
    birth_time: float = 0.0

    @property
    def is_affordable(self) -> bool:
        return self.events <= _MOST_EVENTS_PER_FILAMENT


def _record_times(model: ja.Model, concentration: float, asked: Floats) -> tuple[Floats, float]:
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


def _slowed(model: ja.Model, factor: float) -> ja.Model:
    rates = (name for name in FIELDS if QUANTITIES[name].units in ("1/s", "1/(µM s)"))
    return dataclasses.replace(model, **{name: factor * getattr(model, name) for name in rates})


def course(model: ja.Model, supply: float | ja.Protocol, asked: Floats, age: float = 1.0) -> Course:
    """Choose how to simulate these growth times, of which the last may be infinite.

    The filaments are born late enough to have only the share `age` of a growth time to grow in.
    """
    if np.isfinite(asked).sum() > _MOST_TIMES // 2:
        finite = asked[np.isfinite(asked)]
        asked = np.append(
            np.geomspace(finite[0], finite[-1], _MOST_TIMES // 2), asked[finite.size :]
        )
    if isinstance(supply, ja.Protocol):
        events = model.k_on * max(level for _, level in supply.steps) * asked[-1]
        return Course(model, supply, asked, math.inf, "leap", events, (1 - age) * asked[0])
    # In a constant buffer, slower rates do the same as a later birth, and for every growth time.
    model = model if age == 1 else _slowed(model, age)
    times, settled = _record_times(model, supply, asked)
    method, events = "leap", (model.k_on * supply + model.omega_off_atp) * times[-1]
    if events > 3e4 and not regimes.why_not_fronts(model, supply):
        method, events = "fronts", events * (5 * math.sqrt(model.rho_c) + 1e-3) * times.size
    elif regimes.can_leap(model, supply):
        events /= 4
    return Course(model, supply, times, settled, method, events)


def _as_seen(run: Mapping[str, Any], view: View, seed: int) -> dict[str, Any]:
    end, shape = run["length"].ravel(), run["length"].shape
    start, size = (run[name].reshape(end.size, -1) for name in ("island_start", "island_length"))
    islands = seen_islands(start, size, end, view.optics, seed, exact=False, shortest=view.limit)
    counts = seen_counts(islands, end, view.optics.resolution)
    counts[LONGEST] = np.zeros(end.size, np.int64)
    np.maximum.at(counts[LONGEST], islands.row, islands.size)
    listed = {"island_length": islands.size, "record": islands.row % shape[1]}
    return {"length": run["length"], **{n: v.reshape(shape) for n, v in counts.items()}, **listed}


def order(
    course: Course,
    view: View,
    size: int,
    seed: int,
    digest: Callable[[Mapping[str, Floats]], Any],
    *,
    islands: bool = False,
) -> Order:
    """Order a run, whose counts reach `digest` as the instrument sees them.

    They are over (filament, record). With `islands`, there is also a flat `island_length`, and
    the `record` that each belongs to.
    """
    islands = islands or view.hides_anything
    return Order(
        course.model,
        course.supply,
        Output(course.times, course.method, islands, wanted=_COUNTS),
        size,
        seed,
        lambda run: digest(_as_seen(run, view, seed) if islands else run),
        course.birth_time,
    )
