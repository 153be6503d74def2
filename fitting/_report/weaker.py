"""No claim may rest on error bars alone, so of two fits the weaker claims are reported."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from fitting._result import Estimate, Fit

_TESTS = {"p_random": "random cleavage", "p_random_release": "random release"}


def _spanning(stated: Estimate, equal: Estimate) -> Estimate:
    low = None if stated.low is None or equal.low is None else min(stated.low, equal.low)
    high = None if stated.high is None or equal.high is None else max(stated.high, equal.high)
    return dataclasses.replace(stated, low=low, high=high)


def _width(estimate: Estimate, as_ratio: bool) -> float:
    if estimate.low is None or estimate.high is None:
        return math.inf
    return math.log(estimate.high / estimate.low) if as_ratio else estimate.high - estimate.low


def _merged(stated: Mapping[str, Any], equal: Mapping[str, Any], said: list[str]) -> dict[str, Any]:
    """Whatever differs by enough to matter is added to `said`."""
    found = dict(stated)
    for name, own in stated.items():
        if isinstance(own, Estimate) and not own.fixed:
            found[name] = both = _spanning(own, equal[name])
            as_ratio = (both.low or 1) > 0 and name not in ("scale", "offset", "start_time")
            gains_bound = (both.low is None, both.high is None) != (
                own.low is None,
                own.high is None,
            )
            moved = both.high and own.high and as_ratio and both.high > 3 * own.high
            if gains_bound or moved or _width(both, as_ratio) > 1.25 * _width(own, as_ratio):
                said.append(f"{name} is {own.range} with them, and {equal[name].range} without")
        elif name in _TESTS and own is not None:
            found[name] = max(own, equal[name])
            if min(own, equal[name]) < 0.05 and found[name] > 2 * min(own, equal[name]):
                said.append(
                    f"{_TESTS[name]} has p = {own:.1g} with them, and {equal[name]:.1g} without"
                )
        elif name == "data":
            found[name] = [_merged(*pair, said) for pair in zip(own, equal[name], strict=True)]
    return found


def of(stated: Fit, equal: Fit) -> Fit:
    """`stated` weighs points by their error bars, and `equal` does not."""
    said: list[str] = []
    parameters = _merged(stated.parameters, equal.parameters, said)
    p_values = [{name: getattr(fit, name) for name in _TESTS} for fit in (stated, equal)]
    tests = _merged(p_values[0], p_values[1], said)
    experiments = [
        _merged(*pair, said) for pair in zip(stated.experiments, equal.experiments, strict=True)
    ]
    undetermined = list(dict.fromkeys(stated.undetermined + equal.undetermined))
    disagreement = (
        f"The stated error bars and equal weights disagree: {'; '.join(said)}. A few small bars "
        "can decide a fit, so the weaker claim is reported."
    )
    note = "The intervals and tests hold with the stated error bars, and with equal weights too."
    return dataclasses.replace(
        stated,
        parameters=parameters,
        experiments=experiments,
        undetermined=undetermined,
        identifiable=not undetermined,
        description=[*stated.description, note],
        warnings=stated.warnings + [disagreement] * bool(said),
        region={} if said else stated.region,
        **tests,
    )
