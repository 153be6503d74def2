"""Where the search begins when there are measurement tables, and whether the theory serves them."""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

import jaxactin as ja
from fitting._evidence.statistics import Group
from fitting._evidence.tables import TableBlock
from fitting._files import TableFile
from fitting._solving.blocks import Stack
from fitting._solving.optimize import Vector, evaluate, minimize
from fitting._solving.surface import Job
from jaxactin import InputError
from jaxactin._internal import net_attachment, off_rates, together


def _candidates(block: TableBlock, start: Vector) -> list[Vector]:
    """Each matches one statistic by the asymptotic formulas."""
    predictor, model = block.predictor, block.predictor.model_at(start)
    growth, found = max(net_attachment(model, predictor.concentrations[0]), 1e-9), []
    for rho in np.geomspace(1, 1e-6, 5) if "rho_c" in predictor.moves else [model.rho_c]:
        ratios = [30.0, 0.5]
        for name, value, *_ in predictor.groups[0].statistics:
            root = math.sqrt(rho) * value / 1.25
            ratios += [{"cap_length": root, "tip_length": root**2, "n_islands": value}.get(name, 0)]
        for ratio in (ratio for ratio in ratios if ratio and (rho == 0 or ratio / rho < 1e9)):
            found.append(start.copy())
            for name, value in (("rho_c", rho), ("omega_c", growth / ratio)):
                if name in predictor.moves:
                    found[-1][predictor.moves[name]] = math.log(value)
    return list(np.unique(found, axis=0))


def from_theory(stack: Stack, block: TableBlock, start: Vector) -> Vector:
    """The table's own best fit by the theory, which is a fair start even where that is biased."""
    alone = Stack([block], stack.coordinates).problem
    moving = np.isin(
        np.arange(start.size), [block.predictor.moves.get(n, -1) for n in ("rho_c", "omega_c")]
    )
    alone = alone._replace(
        lower=np.where(moving, alone.lower, start), upper=np.where(moving, alone.upper, start)
    )
    points = [
        evaluate(alone, np.clip(x, alone.lower, alone.upper)) for x in _candidates(block, start)
    ]
    points.sort(key=lambda point: point.chi_square)
    best = min(
        (minimize(alone, point.x) for point in points[:2]), key=lambda point: point.chi_square
    )
    return best.x if best.chi_square < math.inf else start


def _cannot_have_grown(model: ja.Model, group: Group) -> bool:
    """The cases that need no simulation to tell."""
    on, off = model.k_on * group.concentration, model.omega_off_atp
    if on <= min(off_rates(model)):
        return True
    # Below its critical concentration ATP makes only brief runs, which cleavage at most squares.
    largest = 10 * (off / (off - on)) ** 2 if on < off else math.inf
    return any(s.value > largest for s in group.statistics if s.name != "length")


def _refuse_no_growth(file: TableFile, groups: Sequence[Group]) -> NoReturn:
    raise InputError(
        f"{file.measurements.source}, row {min(group.row for group in groups)}, column "
        f"'concentration': nothing grows at {groups[0].concentration:g} µM with these rates. "
        "Check the unit, or set k_on and the off-rates"
    )


def check_growth(file: TableFile, block: TableBlock, x: Vector) -> None:
    predictor, model = block.predictor, block.predictor.model_at(x)
    for concentration in predictor.blocks if file.protocol is None else ():
        groups = [group for group in file.groups if group.concentration == concentration]
        if any(_cannot_have_grown(model, group) for group in groups):
            _refuse_no_growth(file, groups)
        if block.is_simulated and model.k_on * concentration < max(off_rates(model)):
            job = Job(x, True, 0)
            (found,) = together([lambda team: predictor.batches(model, concentration, job, team)])  # noqa: B023
            if found is not None and found[1] <= 0:
                _refuse_no_growth(file, groups)
