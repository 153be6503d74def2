"""No claim may rest on error bars alone, so of two fits the weaker claims are reported."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from fitting._presentation.findings import SIGNIFICANCE, Estimate
from fitting._result import Fit

_HYPOTHESES = {"p_random": "random cleavage", "p_random_release": "random release"}
_NOTABLY_WIDER = 1.25
"""An interval that widens by less than this factor is not worth a warning."""


def _spanning(stated: Estimate, equal: Estimate) -> Estimate:
    low = None if stated.low is None or equal.low is None else min(stated.low, equal.low)
    high = None if stated.high is None or equal.high is None else max(stated.high, equal.high)
    return dataclasses.replace(stated, low=low, high=high)


def _is_notably_wider(name: str, both: Estimate, stated: Estimate) -> bool:
    if (both.low is None, both.high is None) != (stated.low is None, stated.high is None):
        return True
    if both.low is None or both.high is None or stated.low is None or stated.high is None:
        return bool(both.high and stated.high and both.high > 3 * stated.high)
    if both.low > 0 and name not in ("scale", "offset", "start_time"):
        return math.log(both.high / both.low) > _NOTABLY_WIDER * math.log(stated.high / stated.low)
    return both.high - both.low > _NOTABLY_WIDER * (stated.high - stated.low)


def _merged(
    stated: Mapping[str, Any], equal: Mapping[str, Any], differences: list[str]
) -> dict[str, Any]:
    """Return the weaker of each claim. Any that differ enough to matter go into `differences`."""
    merged = dict(stated)
    for name, claim in stated.items():
        if isinstance(claim, Estimate) and not claim.fixed:
            merged[name] = _spanning(claim, equal[name])
            if _is_notably_wider(name, merged[name], claim):
                differences.append(
                    f"{name} is {claim.range} with them, and {equal[name].range} without"
                )
        elif name in _HYPOTHESES and claim is not None:
            smaller, merged[name] = sorted((claim, equal[name]))
            if smaller < SIGNIFICANCE and merged[name] > 2 * smaller:
                differences.append(
                    f"{_HYPOTHESES[name]} has p = {claim:.1g} with them, and {equal[name]:.1g} "
                    "without"
                )
        elif name == "data":
            pairs = zip(claim, equal[name], strict=True)
            merged[name] = [_merged(*pair, differences) for pair in pairs]
    return merged


def of(stated: Fit, equal: Fit) -> Fit:
    """`stated` weighs points by their error bars, and `equal` does not."""
    differences: list[str] = []
    parameters = _merged(stated.parameters, equal.parameters, differences)
    p_values = [{name: getattr(fit, name) for name in _HYPOTHESES} for fit in (stated, equal)]
    tests = _merged(p_values[0], p_values[1], differences)
    pairs = zip(stated.experiments, equal.experiments, strict=True)
    experiments = [_merged(*pair, differences) for pair in pairs]
    undetermined = list(dict.fromkeys(stated.undetermined + equal.undetermined))
    warnings = [*stated.warnings]
    if differences:
        warnings.append(
            f"The stated error bars and equal weights disagree: {'; '.join(differences)}. A few "
            "small bars can decide a fit, so the weaker claim is reported."
        )
    problems = [f"with equal weights, {problem}" for problem in equal.convergence_problems]
    warnings += [f"The fit did not converge: {problem}." for problem in problems]
    note = "The intervals and tests hold with the stated error bars, and with equal weights too."
    return dataclasses.replace(
        stated,
        parameters=parameters,
        statistical=_merged(stated.statistical, equal.statistical, []),
        experiments=experiments,
        undetermined=undetermined,
        identifiable=not undetermined,
        description=[*stated.description, note],
        warnings=warnings,
        region={} if differences else stated.region,
        converged=stated.converged and equal.converged,
        convergence_problems=stated.convergence_problems + problems,
        profiles=[
            profile | {"weights": weights}
            for fit, weights in ((stated, "error bars"), (equal, "equal weights"))
            for profile in fit.profiles
        ],
        **tests,
    )
