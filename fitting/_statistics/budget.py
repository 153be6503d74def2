"""Splitting an estimate's error into the statistical part and that of each uncertain input."""

from collections.abc import Mapping

from fitting._statistics.errors import Errors
from fitting._statistics.inference import Inference, Question, scans_of
from fitting._statistics.least_squares import Array, Problem
from fitting._statistics.profiles import Profile, profiles_of

_LEAST_REMOVED = 1e-12
"""If no source alone makes a difference, this has them all share alike."""


def error_budget(
    errors: Errors, weights: Array, sources: Mapping[str, list[int]]
) -> dict[str, float]:
    """Return each source's share of an estimate's variance, to first order, largest first.

    The estimate is the sum of the coordinates with these `weights`, and `sources` gives the axes of
    each source. The share "statistical" is what would be left if all of them were known. They
    divide the rest by how much knowing each alone would remove, which is what a control does.
    """

    def variance_knowing(axes: list[int]) -> float:
        return errors.variance_along(errors.influence_holding(axes) @ weights)[0]

    total = variance_knowing([])
    all_axes = [axis for axes in sources.values() for axis in axes]
    statistical = min(variance_knowing(all_axes) / total, 1.0)
    removed = {
        name: max(1 - variance_knowing(axes) / total, _LEAST_REMOVED)
        for name, axes in sources.items()
    }
    shares = {
        name: (1 - statistical) * part / sum(removed.values()) for name, part in removed.items()
    }
    shares["statistical"] = statistical
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def statistical_profiles(
    inference: Inference, question: Question
) -> tuple[Problem, dict[int, Profile]]:
    """Profile the free coordinates with every uncertain input held at its best fit.

    The estimates then stay the same, and each interval lies within the full one.
    """
    space = question.space
    if not space.uncertain_axes:
        return inference.problem, inference.profiles
    held = inference.best.x[space.uncertain_axes]
    problem = inference.problem.holding(space.uncertain_axes, held)
    scans = scans_of(problem, inference.errors, question)
    return problem, profiles_of(problem, inference.errors, scans, list(inference.profiles))
