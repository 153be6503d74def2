"""What the held rates and the conditions do to the estimates and the tests."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fitting._layout import FitLayout
from fitting._statistics.problem import Solution
from fitting._statistics.profiles import REACH
from fitting._statistics.sources import Floats
from jaxactin._internal import is_rate


def error_budgets(
    layout: FitLayout, solution: Solution, estimates: Mapping[str, Floats]
) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, Any]]]:
    """Return each source's share of each estimate's variance, and the estimate's best control.

    Both are to first order, and the largest share comes first.

    An estimate is the sum of the coordinates with its weights. The share "statistical" is what
    would be left if all sources were known. They divide the rest by how much knowing each alone
    would remove, which is what a control does.
    """
    if not estimates:
        return {}, {}
    sources: dict[str, list[int]] = {}
    for axis in solution.space.uncertain_axes:
        sources.setdefault(layout.parameters.all[axis].key, []).append(axis)
    weights = np.array(list(estimates.values()))

    def variances(known: list[int]) -> Floats:
        return np.asarray((weights @ solution.covariance(known) * weights).sum(axis=1))

    total = variances([])
    statistical = np.minimum(variances(solution.space.uncertain_axes) / total, 1)
    # If no source alone makes a difference, they all share alike.
    removed = {n: np.maximum(1 - variances(axes) / total, 1e-12) for n, axes in sources.items()}
    shares = {n: (1 - statistical) * part / sum(removed.values()) for n, part in removed.items()}
    shares["statistical"] = statistical
    budgets, controls = {}, {}
    for row, label in enumerate(estimates):
        ordered = sorted(shares, key=lambda n: -shares[n][row])
        budgets[label] = {n: float(shares[n][row]) for n in ordered}
        for source in [n for n in ordered if n in removed][:1]:
            controls[label] = {
                "source": source,
                "width": math.sqrt(max(1 - removed[source][row], 0)),
            }
    return budgets, controls


def sensitivities(
    layout: FitLayout, solution: Solution, undetermined: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Return the relative change in each estimate if a rate were held 10% higher, worst first.

    Only changes of half a standard error or more are listed.
    """
    parameters, labels, covariance = layout.parameters.all, layout.labels, solution.covariance([])
    curvature, importance, changes = solution.best.curvature[0], {}, {}
    fitted = [
        a
        for a in solution.profiles
        if not parameters[a].is_linear and labels[a] not in undetermined
    ]
    for axis, rate in enumerate(parameters):
        if not is_rate(rate.name) or not rate.has_default_error or not rate.error:
            continue
        step = rate.coordinate(1.1 * rate.start) - rate.coordinate(rate.start)
        error = (
            rate.error * (rate.start if rate.error_is_of_logarithm else 1) / rate.slope(rate.start)
        )
        # An exact rate moves the residuals itself, and an uncertain one pulls through its prior.
        shifts = step * (
            -covariance @ curvature[axis] if rate.is_exact else covariance[axis] / error**2
        )
        sizes = {a: abs(shifts[a]) / math.sqrt(covariance[a, a]) for a in fitted}
        if notable := sorted((a for a in fitted if sizes[a] > 0.5), key=lambda a: -sizes[a]):
            importance[labels[axis]] = sizes[notable[0]]
            changes[labels[axis]] = {
                labels[a]: round(float(np.expm1(min(shifts[a] * parameters[a].unit, 10))), 4)
                for a in notable
            }
    return dict(sorted(changes.items(), key=lambda pair: -importance[pair[0]]))


def fragile_findings(layout: FitLayout, solution: Solution) -> dict[str, dict[str, float]]:
    """Return the changes in exact rates with which each rejected rho of 1 would fit, if any do.

    A change is relative, but for that of a rate which is held at 0.
    """
    findings, space = {}, layout.parameters.space
    for tested, point in solution.excused.items():
        if solution.objective.distances(point, solution.best)[0] >= REACH:
            continue
        changes, slips = {}, {}
        for axis in space.exact_axes:
            rate, label = layout.parameters.all[axis], layout.labels[axis]
            changes[label] = float(rate.value(point.x[0, axis]) - rate.start) / (rate.start or 1)
            slips[label] = abs(changes[label]) / (rate.error or 1)
        findings[layout.labels[tested]] = {
            label: round(changes[label], 4)
            for label in sorted(slips, key=lambda label: -slips[label])
            if slips[label] >= 0.4 * max(slips.values())
        }
    return findings


def fragility_warnings(
    layout: FitLayout, findings: Mapping[str, Mapping[str, float]]
) -> Iterator[str]:
    stated = {label: p.start for label, p in zip(layout.labels, layout.parameters.all, strict=True)}
    for rho, changes in findings.items():
        listed = ", ".join(
            f"{rate} by {change:+.0%}" if stated[rate] else f"{rate} from 0 to {change:.2g} /s"
            for rate, change in changes.items()
        )
        yield (
            f"The finding that {rho} is under 1 depends on rates that are held as exact. With a "
            "small error in each, a value of 1 fits about as well, mostly by changing "
            f"{listed}. Give these rates as uncertain, or free them."
        )
