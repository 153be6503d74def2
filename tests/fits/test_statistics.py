"""The statistics, on problems with known answers and a function in place of the simulator."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from fitting._statistics.budget import error_budget
from fitting._statistics.inference import Groundwork, Question, infer
from fitting._statistics.objective import BlockErrors, Residuals, Share, Space
from fitting._statistics.profiles import Profiler
from fitting._statistics.regions import joint_region
from fitting._statistics.slips import refit_with_slips
from fitting._statistics.sources import Formula, Prediction, PredictionError, Run, Simulation

DESIGN, TRUTH = np.array([[8.0, 3], [2, 9], [5, 5]]), np.array([-2, 0.5])
ERRORS = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


@dataclass
class Zeros:
    """Data that are all zero, with this real variance."""

    variance: float = 1
    freedom: float = np.inf
    source = 0
    own_axes = ()

    def weighted(self, situation):
        return self

    def residuals(self, x, prediction):
        return Residuals(*prediction, np.zeros((prediction.values.size, 0)))

    def errors(self, outcome):
        return BlockErrors(lambda d: [Share(self.variance * d.T @ d, self.freedom)], None)


def solved(function, data=None, tested=(), folds=False, seed=None, start=(0, 0), **asked):
    """With a seed, the function is known only through the means of noisy samples."""
    space = Space(
        np.full(2, -20.0), np.array([0.0, 20]), np.array([0.6, 0.25]), [*tested], [], folds
    )
    size = len(function(np.zeros(2))[0])

    def simulate(jobs):
        runs = []
        for job in jobs:
            noise = np.random.default_rng([seed, job.number]).normal(0, 3, (job.size, size))
            runs.append(Run.of(job, function(job.x)[0] + noise.mean(0), noise))
        return runs

    exact = PredictionError(np.zeros((1, size)), 1)
    source = Formula([0, 1], lambda x: Prediction(*function(x)), lambda x: exact)
    if seed is not None:
        source = Simulation([0, 1], 64, 128, 1e4)
    question = Question([data or Zeros()], [source], space, simulate, **asked)
    inference, _ = infer(question, Groundwork(np.array(start, float)), [0, 1])
    assert not inference.doubts
    return inference


def ends(inference):
    return np.array([[(p := inference.profiles[i]).low.value, p.high.value] for i in (0, 1)])


def two_valleys(x):
    well = (x[0] + 1) * (x[0] + 12) / 6
    values = [well, (x[0] + 12) / 3, 10 * (x[1] + x[0] / 2)]
    return np.array(values), np.array([[(2 * x[0] + 13) / 6, 0], [1 / 3, 0], [5, 10]])


@pytest.mark.parametrize(("seed", "tolerance"), [(None, 0.01), (0, 0.3), (1, 0.3)])
def test_a_second_optimum_beyond_a_barrier_is_found(seed, tolerance):
    inference = solved(two_valleys, tested=[0], seed=seed)
    assert inference.best.x[0] == pytest.approx(-12, abs=tolerance)
    assert inference.profiles[0].rival.value > -3
    assert inference.profiles[0].p_at_upper_bound < 1e-3


@pytest.mark.parametrize("other", [-9.3, -1.6])
def test_a_narrow_valley_behind_a_high_barrier_joins_the_interval(other):
    def folded(x):
        values = [100 * (x[0] + 1) * (x[0] - other), 10 * x[1]]
        return np.array(values), np.array([[100 * (2 * x[0] + 1 - other), 0], [0, 10]])

    inference = solved(folded, tested=[0], folds=True)
    np.testing.assert_allclose(ends(inference)[0], [other, -1], atol=0.04)


def side_by_side(x):
    """The valley at x[1] = 4 fits at x[0] = -10 alone. That at 0 has a chi-square of 1."""
    values = [5 * x[1] * (x[1] - 4), (x[0] + 10) * x[1] / 4, 1 - x[1] / 4]
    slopes = [[0, 10 * x[1] - 20], [x[1] / 4, (x[0] + 10) / 4], [0, -1 / 4]]
    return np.array(values), np.array(slopes)


@pytest.mark.parametrize(("seed", "tolerance"), [(None, 0.01), (0, 4 / np.sqrt(40))])
def test_a_bound_is_tested_in_its_own_valley(seed, tolerance):
    settings = {"tested": [0], "seed": seed, "start": (-10, 4)}
    assert solved(side_by_side, **settings).profiles[0].p_at_upper_bound < 1e-10
    profiles = solved(side_by_side, landmarks=[np.zeros(2)], **settings).profiles
    assert stats.norm.isf(profiles[0].p_at_upper_bound / 2) == pytest.approx(1, abs=tolerance)
    assert profiles[0].high is None
    assert profiles[1].low.value < 0


def test_an_interval_ends_in_its_own_valley_beside_a_station_in_a_worse_one():
    def parallel(x):
        """The valley at x[1] = 0 has a chi-square of (x[0] + 5)², and that at 0.5 has 3 more."""
        values = [x[0] + 5, 300 * x[1] * (x[1] - 0.5), 2 * np.sqrt(3) * x[1]]
        return np.array(values), np.array([[1, 0], [0, 600 * x[1] - 150], [0, 2 * np.sqrt(3)]])

    inference = solved(parallel, start=(-5, 0))
    worse = Profiler(inference.problem, inference.errors, 0).at(-6.2, np.array([-6.2, 0.5]))
    assert worse.point.x[1] > 0.4
    profile = Profiler(inference.problem, inference.errors, 0, [worse]).interval()
    assert profile.low.value == pytest.approx(-5 - 1.96, abs=0.01)


def test_a_condition_that_was_pulled_aside_is_tried_again_as_stated():
    def pulled_aside(x):
        """x[1] is stated to be 0, and has a worse optimum near 4."""
        values = [5 * (x[0] + 3 + x[1]), 5 * x[1] * (x[1] - 4), x[1] / 2]
        return np.array(values), np.array([[5, 5], [0, 10 * x[1] - 20], [0, 1 / 2]])

    assert solved(pulled_aside, start=(-7, 4)).best.x[1] > 3.9
    best = solved(pulled_aside, start=(-7, 4), stated={1: 0.0}).best
    np.testing.assert_allclose(best.x, [-3, 0], atol=0.01)


def test_a_good_fit_in_the_worse_valley_is_kept_for_other_intervals():
    inference = solved(side_by_side, tested=[0], start=(-10, 4), landmarks=[np.array([-10.0, 0])])
    profile = inference.profiles[0]
    at_best = [point.x[1] for point in profile.good_fits if abs(point.x[0] + 10) < 0.01]
    assert min(at_best) == pytest.approx(0, abs=0.01)
    assert max(at_best) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(("variance", "freedom"), [(1, np.inf), (4, 5)])
def test_a_linear_problem_has_students_intervals(variance, freedom):
    inference = solved(lambda x: (DESIGN @ (x - TRUTH), DESIGN), Zeros(variance, freedom))
    reach = stats.t.isf(0.025, freedom) * np.sqrt(variance) * ERRORS
    np.testing.assert_allclose(
        ends(inference), TRUTH[:, None] + np.outer(reach, [-1, 1]), atol=2e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_simulation_gives_the_intervals_and_region_of_its_mean(seed):
    inference = solved(lambda x: (DESIGN @ np.sinh(x - TRUTH), None), seed=seed)
    expected = TRUTH[:, None] + np.arcsinh(np.outer(1.96 * ERRORS, [-1, 1]))
    # The design aims at a Monte Carlo error of 1 / sqrt(40) standard errors.
    assert (abs(ends(inference) - expected) < 4 / np.sqrt(40) * ERRORS[:, None]).all()
    outline = joint_region(inference.problem, inference.errors, 0, inference.profiles[0], 1)
    across, *sides = outline.T
    for side in sides:
        misses = DESIGN @ np.sinh(np.array([across, side]) - TRUTH[:, None])
        np.testing.assert_allclose(np.linalg.norm(misses, axis=0), 2.448, atol=4 / np.sqrt(40))


def test_the_statistical_share_is_what_a_perfect_control_would_leave():
    """A rate plus a condition is measured to 0.1. Data and a prior each give the latter to 1."""
    design = np.array([[10.0, 10], [0, 1], [0, 1]])
    errors = solved(lambda x: (design @ (x - TRUTH), design)).errors
    budget = error_budget(errors, np.array([1.0, 0]), {"condition": [1]})
    assert budget == pytest.approx({"condition": 0.5 / 0.51, "statistical": 0.01 / 0.51}, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_slips_of_held_values_add_their_variance_to_the_test_of_a_bound(seed):
    inference = solved(lambda x: (DESIGN @ (x - TRUTH), DESIGN), tested=[0])
    responses = np.random.default_rng(seed).normal(0, 5, (3, 2))
    at_bound = inference.profiles[0].stations[-1].point.x
    refit = refit_with_slips(inference.problem.holding(0, 0), inference.errors, at_bound, responses)
    # This is generalized least squares, with the slips as part of the covariance.
    weights = np.linalg.inv(np.eye(3) + responses @ responses.T)
    variance = np.linalg.inv(DESIGN.T @ weights @ DESIGN)[0, 0]
    assert refit.rise == pytest.approx(TRUTH[0] ** 2 / variance, rel=1e-3)
