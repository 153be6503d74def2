"""Splitting an estimate's error into the statistical part and that of each uncertain input."""

from collections.abc import Mapping

from fitting._statistics.errors import Errors
from fitting._statistics.inference import Inference, profiles_of, scans_of
from fitting._statistics.least_squares import Array, Problem
from fitting._statistics.objective import Space
from fitting._statistics.profiles import Profile


def error_budget(errors: Errors, influence: Array, priors: Mapping[str, int]) -> dict[str, float]:
    """Return each source's share of an estimate's variance, to first order, largest first.

    The estimate follows from the residuals by the weights in `influence`. `priors` gives the block
    of each source. The data's share, "statistical", makes the sum 1.
    """
    total = errors.variance_along(influence)[0]
    shares = {
        name: float((influence[errors.rows[block]] ** 2).sum() / total)
        for name, block in priors.items()
    }
    shares["statistical"] = max(1 - sum(shares.values()), 0.0)
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def statistical_profiles(inference: Inference, space: Space) -> tuple[Problem, dict[int, Profile]]:
    """Profile the free coordinates with every uncertain input held at its best fit.

    The estimates then stay the same, and each interval lies within the full one.
    """
    if not space.uncertain_axes:
        return inference.problem, inference.profiles
    held = inference.best.x[space.uncertain_axes]
    problem = inference.problem.holding(space.uncertain_axes, held)
    scans = scans_of(problem, inference.errors, space)
    return problem, profiles_of(problem, inference.errors, scans, list(inference.profiles))
