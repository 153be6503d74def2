"""Splitting an estimate's error into the statistical part and that of each uncertain input."""

from collections.abc import Mapping, Sequence

from fitting._statistics.inference import Inference, profiles_of, scans_of
from fitting._statistics.objective import Space
from fitting._statistics.profiles import Profile


def error_budget(inference: Inference, axis: int, priors: Mapping[str, int]) -> dict[str, float]:
    """Return each source's share of a coordinate's variance, to first order, largest first.

    `priors` gives the block of each source. The data's share, "statistical", makes the sum 1.
    """
    errors = inference.errors
    influence = errors.influence[:, axis]
    total = errors.variance_along(influence)[0]
    shares = {
        name: float((influence[errors.rows[block]] ** 2).sum() / total)
        for name, block in priors.items()
    }
    shares["statistical"] = max(1 - sum(shares.values()), 0.0)
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def statistical_profiles(
    inference: Inference, space: Space, uncertain_axes: list[int], axes: Sequence[int]
) -> dict[int, Profile]:
    """Profile the axes with every uncertain input held at its best fit.

    The estimates then stay the same, and each interval lies within the full one.
    """
    if not uncertain_axes:
        return {axis: inference.profiles[axis] for axis in axes}
    problem = inference.problem.holding(uncertain_axes, inference.best.x[uncertain_axes])
    scans = scans_of(problem, inference.errors, space)
    return profiles_of(problem, inference.errors, scans, axes)
