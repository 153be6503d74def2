"""The points around a run from which its slopes follow, and their weights.

Runs with the same random numbers are closely coupled, so their difference has little noise. Each
rate is stepped by a share of its value, both ways. At a bound it is stepped twice the other way,
which is of second order too. Where the means bend sharply, the share is smaller.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxactin._model import highest_value
from jaxactin._protocol import ClosedPool, Supply, most_in_buffer
from jaxactin._science.ends import Floats, barbed_end
from jaxactin._settings import name_in

_CHANGES_THE_PLAN_AT_ZERO = (
    "k_on",
    "concentration",
    "total_actin",
    "k_nucleation",
    "ends",
    "phosphate",
    "binder",
    "k_bind",
    "adp_fraction",
)
"""A run in which one of these is 0 takes another way through its random numbers than any other."""
_SETS_THE_DRIFT = ("k_on", "concentration", "total_actin", "omega_off", "omega_c", "omega_r_tip")
"""A rate whose name begins like one of these moves an end across its thresholds."""


class Stencil(NamedTuple):
    """The runs for the slopes at some points. Each point's first run is at that very point."""

    values: dict[str, Floats]
    """Over (point, run)."""
    weights: Floats
    """Over (point, slope, run)."""


def _least_telling(name: str, rates: Mapping[str, Any], supply: Supply, duration: Any) -> Any:
    """Return the value under which a rate does so little in this run that it acts linearly.

    A share of a smaller value would change too few events to be seen, and a share of 0 none.
    """
    time = np.maximum(duration, 1e-9)
    if isinstance(supply, ClosedPool):
        level = lowest = rates.get("total_actin", supply.total_actin)
    else:
        levels = [level for _, level in supply.steps]
        level, lowest = (rates.get("concentration", pick(levels)) for pick in (max, min))
    level, k_on = np.maximum(level, 0.01), np.maximum(rates["k_on"], 0.01)
    # This drift moves an end as far as its own random walk does.
    drift = np.sqrt(1 + (rates["k_on"] * level + rates["omega_off_atp"]) * time) / time
    if name.startswith("rho"):  # One front then starts unaided in each filament.
        omega = rates[name.replace("rho", "omega")]
        return np.minimum(2 / (omega * time * (1 + k_on * level * time) + 1e-300), 1)
    if name == "k_nucleation":
        ends = rates.get("ends", getattr(supply, "ends", 0))
        return (ends + 1e-3 / (k_on * time)) / (level ** rates["nucleation_order"] * time)
    if name == "phosphate":
        return rates["phosphate_kd"] / 10
    if name in ("k_bind", "binder"):  # Then about one end in ten is taken during the run.
        other = (
            rates["k_bind"]
            if name == "binder"
            else rates.get("binder", most_in_buffer(supply, "binder"))
        )
        return 0.1 / (time * np.maximum(other, 1e-6))
    if name.startswith(
        "omega_r_tip"
    ):  # It competes with all else that can happen to an ADP-Pi tip.
        lowest = 0 if isinstance(supply, ClosedPool) else lowest
        return rates["omega_off_adp_pi"] + rates["k_on"] * lowest + 1 / time
    if name.startswith("k_on"):
        return drift / level
    if name in ("concentration", "total_actin"):
        return drift / k_on
    if name in ("omega_c", "omega_r", "omega_unbind"):
        return 1 / time
    if name in ("adp_fraction", "bound_on_factor", "bound_off_factor"):
        return 0.1
    return {"ends": 1e-3 / (k_on * time), "phosphate_kd": 1.0}.get(name, drift)


def _share_near_thresholds(rates: Mapping[str, Any], supply: Supply, duration: Any) -> Any:
    """Return the largest share by which a step keeps clear of the bends in a barbed end's means.

    The means bend at the critical concentration, and where growth begins to outrun a cleavage
    front. Only the end's own random walk rounds those bends, so they sharpen with the duration.
    """
    if isinstance(supply, ClosedPool):
        levels = [rates.get("total_actin", supply.total_actin)]
    else:
        levels = [rates.get("concentration", level) for _, level in supply.steps]
    end, time = barbed_end(rates), np.maximum(duration, 1e-9)
    # Both thresholds lie between these two rates of attachment.
    lowest, highest = end.slowest_off, end.omega_off_atp + 2 * end.omega_c
    adp_share = rates.get("adp_fraction", most_in_buffer(supply, "adp_fraction"))
    highest = np.where(adp_share > 0, np.maximum(highest, end.fastest_off), highest)
    share = np.inf
    for level in levels:
        on = level * ((1 - adp_share) * end.k_on + adp_share * end.k_on_adp)
        distance = abs(on - np.clip(on, lowest, highest))
        rounding = np.sqrt(1 + (on + end.omega_off_atp) * time) / time
        # These factors keep the bias at the sharpest bends to a few per cent.
        share = np.minimum(share, (0.2 * distance + 0.3 * rounding) / np.maximum(on, 1e-100))
    return share


def stencil(
    stepped: Sequence[str],
    points: Mapping[str, Floats],
    rates: Mapping[str, float],
    supply: Supply,
    durations: Floats,
    share: float,
) -> Stencil:
    """Lay out the runs for the slopes along the `stepped` names.

    Args:
        stepped: Some of the names in `points`.
        points: The values that differ from point to point.
        rates: All the model's.
        supply: Of monomers.
        durations: Of each point's run.
        share: Of a value, by which it is stepped at most.
    """
    columns = {name: [values] for name, values in points.items()}
    coefficients: list[dict[int, Any]] = []
    near_thresholds = _share_near_thresholds({**rates, **points}, supply, durations)

    def run_at(name: str, values: Floats) -> int:
        for other, runs in columns.items():
            runs.append(values if other == name else runs[0])
        return len(columns[name]) - 1

    for name in stepped:
        x = points[name]
        size = np.maximum(x, _least_telling(name_in(name), {**rates, **points}, supply, durations))
        # The order is an exponent, so a step in it acts like a share of the nucleation rate.
        step = share * (np.ones_like(x) if name == "nucleation_order" else size)
        if name.startswith(_SETS_THE_DRIFT):
            step = np.minimum(step, near_thresholds * size)
        highest = highest_value(name)
        side = (x < step).astype(float) - (x + step > highest)
        origin = 0
        if name_in(name) in _CHANGES_THE_PLAN_AT_ZERO and not x.all():
            origin = run_at(name, np.where(x == 0, 1e-6 * step, x))
        near = run_at(name, x + step * np.where(side, side, 1))
        far = run_at(name, x + step * np.where(side, 2 * side, -1))
        central, one_sided = (0, 0.5, -0.5), (-1.5, 2, -0.5)
        pairs = zip((origin, near, far), central, one_sided, strict=True)
        coefficients.append({run: np.where(side, side * b, a) / step for run, a, b in pairs})

    values = {name: np.column_stack(runs) for name, runs in columns.items()}
    n_runs = max((runs.shape[1] for runs in values.values()), default=1)
    weights = np.zeros((durations.size, len(stepped), n_runs))
    for slope, of_runs in enumerate(coefficients):
        for run, weight in of_runs.items():
            weights[:, slope, run] = weight
    return Stencil(values, weights)
