"""The statistics, on problems with known answers and a function in place of the simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from fitting._statistics.blocks import Block, EstimatedPart
from fitting._statistics.emulator import Metric, emulate
from fitting._statistics.least_squares import Pins, minimize
from fitting._statistics.objective import Objective
from fitting._statistics.problem import Problem, Progress
from fitting._statistics.sampling import draw
from fitting._statistics.search import solve
from fitting._statistics.sources import Formula, Prediction, Run, Simulation, Space
from fitting._statistics.variances import likeliest_sizes

DESIGN, TRUTH = np.array([[8.0, 3], [2, 9], [5, 5]]), np.array([-2, 0.5])
ERRORS = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
LOWER, UPPER = np.array([-14.0, -8]), np.array([0.0, 8])


def anywhere(points):
    return np.zeros(len(points))


def as_formula(function, n_axes=2):
    def predict(points):
        steps = 1e-6 * np.eye(n_axes)
        slopes = [[function(x + step) - function(x - step) for step in steps] for x in points]
        values = np.array([function(x) for x in points])
        return Prediction(values, np.swapaxes(slopes, 1, 2) / 2e-6)

    size = function(np.zeros(n_axes)).size
    return Formula(list(range(n_axes)), predict, lambda x: np.zeros((size, 0)), anywhere)


def zeros(size, **options):
    """Return data that are all zero, with errors of 1."""
    return Block(0, lambda x, predicted: predicted, np.eye(size), np.zeros(size), 0, **options)


def solved(function, seed=None, start=(0, 0), **options):
    """With a seed, the function is known only through the means of noisy samples."""
    size, rng = function(np.zeros(2)).size, np.random.default_rng(seed)

    def simulate(requests):
        runs = []
        for request in requests:
            noise = rng.normal(0, 3, (request.size, size))
            means = function(request.x) + noise.mean(0)
            runs.append(Run(request.x, request.size, means, noise - noise.mean(0)))
        return runs

    source = as_formula(function)
    if seed is not None:
        source = Simulation([0, 1], [slice(size)], [True], 16, 128, 4096, anywhere)
    space = Space(np.array(start, float), LOWER, UPPER, (LOWER, UPPER), [0, 1], [0], [])
    problem = Problem(space, [source], lambda fit: [zeros(size, **options)], simulate, seed or 0)
    solution, _ = solve(problem, Progress(), roughly=False)
    assert not solution.convergence_problems
    return solution


def ends(solution):
    return np.array([[solution.profiles[axis].end(side) for side in (-1, 1)] for axis in (0, 1)])


def two_valleys(x):
    return np.array([(x[0] + 1) * (x[0] + 12) / 6, (x[0] + 12) / 3, 10 * (x[1] + x[0] / 2)])


@pytest.mark.parametrize("start", [(0, 0), (-1, 0.5), (-13, -7)])
@pytest.mark.parametrize(("seed", "tolerance"), [(None, 0.01), (0, 0.4)])
def test_the_best_optimum_is_found_from_any_start_and_the_second_is_named(start, seed, tolerance):
    solution = solved(two_valleys, seed, start)
    assert solution.x[0] == pytest.approx(-12, abs=tolerance)
    assert solution.profiles[0].rival[1][0] > -3
    assert solution.profiles[0].p < (1e-3 if seed is None else 0.05)


@pytest.mark.parametrize("other", [-9.3, -1.6])
def test_a_narrow_valley_behind_a_high_barrier_joins_the_interval(other):
    solution = solved(lambda x: np.array([100 * (x[0] + 1) * (x[0] - other), 10 * x[1]]))
    np.testing.assert_allclose(ends(solution)[0], [other, -1], atol=0.06)


@pytest.mark.parametrize(("seed", "tolerance"), [(None, 0.01), (0, 4 * np.sqrt(0.1))])
def test_a_bound_is_tested_in_its_own_valley(seed, tolerance):
    def side_by_side(x):
        """The valley at x[1] = 4 fits at x[0] = -10 alone. That at 0 has a chi-square of 1."""
        return np.array([5 * x[1] * (x[1] - 4), (x[0] + 10) * x[1] / 4, 1 - x[1] / 4])

    profiles = solved(side_by_side, seed, start=(-10, 4)).profiles
    assert stats.norm.isf(profiles[0].p / 2) == pytest.approx(1, abs=tolerance)
    assert profiles[1].end(-1) < 0 < 4 < profiles[1].end(1)


def test_an_interval_ends_in_its_own_valley_beside_a_worse_one():
    def parallel(x):
        """The valley at x[1] = 0 has a chi-square of (x[0] + 5)², and that at 0.5 has 3 more."""
        return np.array([x[0] + 5, 300 * x[1] * (x[1] - 0.5), 2 * np.sqrt(3) * x[1]])

    assert ends(solved(parallel, start=(-5, 0.5)))[0] == pytest.approx([-6.96, -3.04], abs=0.01)


@pytest.mark.parametrize("freedom", [1e9, 5])
def test_a_linear_problem_has_students_intervals(freedom):
    solution = solved(lambda x: DESIGN @ (x - TRUTH), estimated=[EstimatedPart(np.eye(3), freedom)])
    reach = stats.t.isf(0.025, freedom) * ERRORS
    np.testing.assert_allclose(ends(solution), TRUTH[:, None] + np.outer(reach, [-1, 1]), atol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_simulation_gives_the_intervals_of_its_mean(seed):
    solution = solved(lambda x: DESIGN @ np.arcsinh(x - TRUTH), seed=seed)
    expected = TRUTH[:, None] + np.sinh(np.outer(1.96 * ERRORS, [-1, 1]))
    # A search may end at a Monte Carlo variance of 0.3, of which one direction has a third.
    assert (abs(ends(solution) - expected) < 4 * np.sqrt(0.3 / 3) * ERRORS[:, None]).all()


def test_a_misfit_is_judged_as_it_is_and_then_widens_the_intervals():
    left_over = np.cross(*DESIGN.T) / np.linalg.norm(np.cross(*DESIGN.T))
    solution = solved(lambda x: DESIGN @ (x - TRUTH) + 6 * left_over)
    (misfit,) = solution.misfits
    assert misfit == pytest.approx((36, 1, stats.chi2.sf(36, 1)), rel=1e-2)
    np.testing.assert_allclose(np.diff(ends(solution))[:, 0], 6 * 3.92 * ERRORS, rtol=0.01)


def test_draws_follow_a_curved_valley_and_agree_with_the_intervals():
    def banana(x):
        return np.array([x[0] + 7, 20 * (x[1] - (x[0] + 7) ** 2 / 3)])

    solution = solved(banana)
    draws = draw(solution, list(solution.profiles.values()), 0)
    for axis, (low, high) in enumerate(ends(solution)):
        for is_outside in (draws.x[:, axis] < low, draws.x[:, axis] > high):
            assert draws.weights[is_outside].sum() == pytest.approx(0.025, abs=0.005)
    # The mean of a chi-square of 2, from 250 independent pairs, has an error of 0.13.
    assert draws.weights @ [banana(x) @ banana(x) for x in draws.x] == pytest.approx(2, abs=0.5)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_searches_within_bounds_and_with_pins_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    design, data, bound = rng.normal(0, 3, (6, 4)), rng.normal(0, 5, 6), np.ones(4)
    objective = Objective([zeros(6)], [as_formula(lambda x: design @ x - data, 4)])
    space = Space(0 * bound, -bound, bound, (-bound, bound), [0, 1, 2, 3], [], [])
    pins = Pins(np.array([[0.0, 0, 0, 0], [1, 0, 0, 0]]), np.array([0, 0.3]))
    found = minimize(objective, space, rng.uniform(-1, 1, (2, 4)), 1e-9, pins=pins)
    unpinned = optimize.lsq_linear(design, data, (-1, 1), "bvls")
    pinned = optimize.lsq_linear(design[:, 1:], data - 0.3 * design[:, 0], (-1, 1), "bvls")
    assert found.converged.all()
    assert found.points.chi_square == pytest.approx([2 * unpinned.cost, 2 * pinned.cost], abs=1e-4)


def test_the_parts_of_a_covariance_are_told_apart():
    rng, n = np.random.default_rng(0), 4000
    values = rng.normal(0, 2, (n, 5)) + rng.normal(0, 3, (n, 1))
    known, common = (np.broadcast_to(shape, (n, 5, 5)) for shape in (np.eye(5), np.ones((5, 5))))
    sizes = likeliest_sizes(values, known, [known, common])
    assert sizes == pytest.approx([3, 9], rel=4 * np.sqrt(2 / n) * 1.1)


def test_like_sources_share_their_runs_and_each_gets_its_exact_interval():
    """Each of eight wells depends linearly on one shared coordinate, and on its own."""
    count, rng, runs = 8, np.random.default_rng(0), []
    offsets, truth = np.linspace(0, 1, count), np.append(0.3, np.linspace(-1, 1, count))

    def signal(well, x):
        return DESIGN @ [x[0], x[1 + well] + offsets[well]]

    def simulate(requests):
        for well, x, size in requests:
            noise = rng.normal(0, 3, (size, 3))
            runs.append(Run(x, size, signal(well, x) + noise.mean(0), noise - noise.mean(0)))
        return runs[len(runs) - len(requests) :]

    sources = [
        Simulation(
            [0, 1 + n], [slice(3)], [True], 16, 128, 4096, anywhere, "a well", np.array([0, shift])
        )
        for n, shift in enumerate(offsets)
    ]
    blocks = [Block(n, lambda x, p: p, np.eye(3), signal(n, truth), n) for n in range(count)]
    bounds = np.full(1 + count, -4.0), np.full(1 + count, 4.0)
    space = Space(0 * truth, *bounds, bounds, list(range(1 + count)), [], [])
    problem = Problem(space, sources, lambda fit: blocks, simulate, 0)
    solution, _ = solve(problem, Progress(), roughly=False)

    jacobian = np.column_stack(
        [np.tile(DESIGN[:, 0], count), np.kron(np.eye(count), DESIGN[:, 1:])]
    )
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    for axis, profile in solution.profiles.items():
        low, high = profile.end(-1), profile.end(1)
        assert (high - low) / 2 == pytest.approx(1.96 * errors[axis], rel=0.05)
        assert (high + low) / 2 == pytest.approx(truth[axis], abs=0.5 * errors[axis])
    assert len(solution.views) == 1 + count
    assert len(runs) < 26 * count  # That is what their surveys alone would take, if apart.

    moved = solution.x + errors * (np.arange(1 + count) == 3)
    assert [view.holds_at(moved) for view in solution.views] == [n != 3 for n in range(1 + count)]


def test_scatter_that_shows_only_between_a_plates_runs_counts_as_their_error():
    rng, hidden, count = np.random.default_rng(0), 5, 200
    places = rng.uniform(-1, 1, (count, 2))
    runs = [
        Run(x, 16, 100 * x[:1] + rng.normal(0, hidden), rng.normal(0, 1, (16, 1))) for x in places
    ]
    source = Simulation([0, 1], [slice(1)], [True], 16, 128, 4096, anywhere)
    emulator = emulate(source, runs, np.zeros(count), np.zeros(2), Metric.usual(2), is_plate=True)
    misses = emulator.predict(places).values - 100 * places[:, :1]
    errors = np.array([np.linalg.norm(emulator.error_at(x), axis=1) for x in places])
    # The runs' own samples give an error of 0.25, which is a twentieth of their scatter.
    assert np.sqrt(np.mean((misses / errors) ** 2)) == pytest.approx(1, abs=0.5)
