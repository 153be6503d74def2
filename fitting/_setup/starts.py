"""Where the search begins when there are measurement tables, and whether the theory serves them."""

import math
from typing import NoReturn

import numpy as np

import jaxactin as ja
from fitting._evidence.table_means import Group
from fitting._evidence.tables import TableEvidence
from fitting._setup.files import TableFile
from fitting._simulation import seen
from fitting._simulation.batch import Values, model_of
from fitting._simulation.tables import TableSample
from fitting._statistics.least_squares import Array, Problem, minimize
from fitting._statistics.objective import Space, estimate_noise
from fitting._statistics.sources import Formula, PredictionError
from jaxactin import InputError
from jaxactin._internal import BATCH, PROTOMER_NM, Series, net_attachment, off_rates

_TOLERATED_BIAS = 0.006
_TOLERATED_SHARE_OF_ERROR = 0.2
"""The theory serves if its bias is under the first, or under this share of the standard error."""


def theory_holds(sample: TableSample, values: Values) -> bool:
    errors = np.sqrt(np.diag(sample.means.transformed_covariance))
    return all(
        sample.theory_bias(values, level)
        <= max(_TOLERATED_BIAS, _TOLERATED_SHARE_OF_ERROR * errors[rows].min())
        for level, rows in sample.means.rows_by_level.items()
    )


def _scaled(length: float, rho_c: float) -> float:
    """For a cap's length this is the growth rate over omega_c, by the paper's formula."""
    return math.sqrt(2 / math.pi * rho_c) * length


def _candidates(group: Group, model: ja.Model, axes: dict[str, int], start: Array) -> list[Array]:
    """Each matches one statistic by the paper's asymptotic formulas, or is a plain guess."""
    growth, candidates = max(net_attachment(model, group.concentration), 1e-9), []
    for rho in np.geomspace(1, 1e-6, 5) if "rho_c" in axes else [model.rho_c]:
        ratios = [30.0, 0.5]  # These are of the growth rate to omega_c.
        for name, value, *_ in group.statistics:
            scaled = _scaled(value, rho)
            by_name = {"cap_length": scaled, "tip_length": scaled**2, "n_islands": value}
            ratios.append(by_name.get(name, 0))
        for ratio in (ratio for ratio in ratios if ratio and (rho == 0 or ratio / rho < 1e9)):
            candidate = start.copy()
            for name, value in (("rho_c", rho), ("omega_c", growth / ratio)):
                if name in axes:
                    candidate[axes[name]] = math.log(value)
            candidates.append(candidate)
    return list(np.unique(candidates, axis=0))


def from_theory(
    table: TableEvidence,
    theory: Formula,
    model: ja.Model,
    axes: dict[str, int],
    space: Space,
    start: Array,
) -> Array:
    """Return the table's own best fit by the theory, which is a fair start even where biased."""
    exact = theory._replace(error_near=lambda x: _no_error(table))
    alone = TableEvidence(table.means, 0, table.n_fitted)
    objective = estimate_noise([alone], [exact], start)
    held = [a for a in range(start.size) if a not in (axes.get("rho_c"), axes.get("omega_c"))]
    problem = Problem(objective.evaluate, space.lower, space.upper, 1e-3).holding(held, start[held])
    candidates = _candidates(table.means.groups[0], model, axes, start)
    points = [problem.evaluate(np.clip(x, problem.lower, problem.upper)) for x in candidates]
    points.sort(key=lambda point: point.chi_square)
    optima = [minimize(problem, point.x).point for point in points[:2]]
    best = min(optima, key=lambda point: point.chi_square)
    return best.x if best.chi_square < math.inf else start


def matching_cap(
    sample: TableSample, model: ja.Model, axes: dict[str, int], start: Array, rho_c: float
) -> Array:
    """Move `start` to this rho_c, and to the omega_c that then gives about the measured cap.

    Blur changes the cap's length far less than the island count, which can mislead the theory.
    A cap that is hardly seen may still be as long as the blur is wide.
    """
    means, x = sample.means, start.copy()
    caps = [row for row, statistic in enumerate(means.statistics) if statistic.name == "cap_length"]
    if caps and "rho_c" in axes and "omega_c" in axes:
        growth = max(net_attachment(model, means.concentrations[caps[0]]), 1e-9)
        cap = max(means.values[caps[0]], sample.view.optics.resolution / PROTOMER_NM)
        growth_over_cleavage = _scaled(cap, rho_c)
        if growth_over_cleavage > 1:  # Otherwise cleavage keeps up with the tip, and leaves no cap.
            x[axes["rho_c"]] = math.log(rho_c)
            x[axes["omega_c"]] = math.log(growth / growth_over_cleavage)
    return x


def _no_error(table: TableEvidence) -> PredictionError:
    return PredictionError(np.zeros((1, table.means.values.size)), 1)


def _cannot_have_grown(model: ja.Model, group: Group) -> bool:
    """Tell the cases that need no simulation."""
    on, off = model.k_on * group.concentration, model.omega_off_atp
    if on <= min(off_rates(model)):
        return True
    # Below its critical concentration ATP makes only brief runs, which cleavage at most squares.
    largest = 10 * (off / (off - on)) ** 2 if on < off else math.inf
    return any(s.value > largest for s in group.statistics if s.name != "length")


def _refuse(file: TableFile, group: Group) -> NoReturn:
    raise InputError(
        f"{file.measurements.source}, row {group.row}, column 'concentration': nothing grows at "
        f"{group.concentration:g} µM with these rates. Check the unit, or set k_on and the "
        "off-rates"
    )


def check_growth(file: TableFile, sample: TableSample, values: Values, *, simulates: bool) -> None:
    model = model_of(values)
    for group in sorted(file.means.groups, key=lambda g: g.row) if file.protocol is None else ():
        if _cannot_have_grown(model, group):
            _refuse(file, group)
        if simulates and model.k_on * group.concentration < max(off_rates(model)):
            course = sample.course(values, group.concentration)
            order = seen.order(course, sample.view, BATCH, 0, lambda run: run["length"][:, -1])
            if course.is_affordable and np.mean(Series().run([order])[0]) <= 0:
                _refuse(file, group)
