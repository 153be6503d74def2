"""The solver, on problems with known answers and nothing of actin."""

import numpy as np
import pytest
from scipy import stats

from fitting._solving.blocks import Block, Coordinates, Share, Stack
from fitting._solving.inference import infer
from fitting._solving.intervals import region
from fitting._solving.surface import Simulated, Surface
from jaxactin._internal import on_host


class Plain(Block):
    def __init__(self, predict, variance=1, freedom=np.inf):
        self.predict, self.share = predict, (variance, freedom)

    def whiten(self, x, values, jacobian):
        return values, jacobian

    def variance(self, directions):
        return [Share(self.share[0] * directions.T @ directions, self.share[1])]


def solved(block, rugged=()):
    box = Coordinates(np.array([-20.0, -20]), np.array([0.0, 20]), np.array([0.6, 0.25]), [*rugged])
    if not isinstance(block, Block):
        block = Plain(Surface(block, [0, 1], box.steps, box.upper))
    with on_host():
        return infer(Stack([block], box), np.zeros(2), [0, 1], lambda stage: None)


def two_valleys(x):
    well = (x[0] + 1) * (x[0] + 12) / 6
    values = [well, (x[0] + 12) / 3, 10 * (x[1] + x[0] / 2)]
    return np.array(values), np.array([[(2 * x[0] + 13) / 6, 0], [1 / 3, 0], [5, 10]])


def test_a_second_optimum_beyond_a_barrier_is_found():
    found = solved(Plain(two_valleys), rugged=[0])
    assert found.best.x[0] == pytest.approx(-12, abs=0.01)
    ((rival, rise),) = found.rivals
    assert rival[0] > -3
    assert rise == pytest.approx(13, abs=2)


@pytest.mark.parametrize("other", [-9.3, -1.6])
def test_a_narrow_valley_behind_a_high_barrier_joins_the_interval(other):
    def folded(x):
        values = [100 * (x[0] + 1) * (x[0] - other), 10 * x[1]]
        return np.array(values), np.array([[100 * (2 * x[0] + 1 - other), 0], [0, 10]])

    block = Plain(folded)
    block.can_fold = True
    np.testing.assert_allclose(solved(block, rugged=[0]).edges[0], [other, -1], atol=0.04)


DESIGN, TRUTH = np.array([[8.0, 3], [2, 9], [5, 5]]), np.array([-2, 0.5])
ERRORS = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


@pytest.mark.parametrize(("variance", "freedom"), [(1, np.inf), (4, 5)])
def test_a_linear_problem_has_students_intervals(variance, freedom):
    found = solved(Plain(lambda x: (DESIGN @ (x - TRUTH), DESIGN), variance, freedom))
    reach = stats.t.isf(0.025, freedom) * np.sqrt(variance) * ERRORS
    expected = TRUTH[:, None] + np.outer(reach, [-1, 1])
    np.testing.assert_allclose(list(found.edges.values()), expected, atol=2e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance) / variance), ERRORS, 1e-3)


def test_a_noisy_simulation_gives_the_intervals_and_region_of_its_mean():
    def simulate(jobs):
        def one(job):
            noise = np.random.default_rng(job.stream).normal(0, 0.3 if job.is_rough else 0.05, 3)
            return Simulated(DESIGN @ np.sinh(job.x - TRUTH) + noise, [], 1)

        return list(map(one, jobs))

    found = solved(simulate)
    expected = TRUTH[:, None] + np.arcsinh(np.outer(1.96 * ERRORS, [-1, 1]))
    assert (abs(np.array(list(found.edges.values())) - expected) < 0.25 * ERRORS[:, None]).all()
    across, *sides = region(found.profiles[0], 1).T
    for side in sides:  # the noise moves a chi-square of 6 by about 0.35
        misses = DESIGN @ np.sinh(np.array([across, side]) - TRUTH[:, None])
        np.testing.assert_allclose((misses**2).sum(0), 5.99, atol=4 * 0.35)


def test_weights_estimated_from_few_points_widen_the_variance_to_the_real_one():
    """A mean of six means, each weighted by the variance of its own ten points."""
    points = np.random.default_rng(0).normal(size=(20_000, 6, 10))
    errors = points.std(axis=2, ddof=1) / np.sqrt(10)
    weights = errors**-2 / (errors**-2).sum(axis=1, keepdims=True)
    real = np.mean((weights * points.mean(axis=2)).sum(axis=1) ** 2)

    block = Plain(None)
    block.variance = lambda directions: [Share(directions.T @ directions, 9, sets_weight=True)]
    stack = Stack([block] * 6, None)
    stack.sizes = [1] * 6
    claimed = [stack.variance_along(row)[0] for row in (weights * errors)[:1000]]
    assert np.mean(claimed) == pytest.approx(real, rel=0.1)  # about 0.7 times it without
