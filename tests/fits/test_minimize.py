"""Minimising a loss of the user's own."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fitting
import jaxactin as ja
from tests.conftest import python

TARGETS = np.array([0.5, 2, 8])


def miss(rates, key, target=2.0):
    return jnp.log(rates["x"] / target) ** 2


def test_only_the_models_own_fractions_are_capped():
    def loss(rates, key):
        return sum(jnp.log(value / 5) ** 2 for value in rates.values())

    names = ["rhodamine", "rho", "rho_r", "rho_c@300", "adp_fraction"]
    found = fitting.minimize(loss, dict.fromkeys(names, 0.5) | {"rho": 20}).isel(step=-1)
    np.testing.assert_allclose([found[name] for name in names], [5, 5, 1, 1, 1], rtol=0.01)


def test_the_units_of_the_loss_do_not_matter():
    sizes = np.array([1e-30, 1e-12, 1, 1e25])
    history = fitting.minimize(lambda r, k, size: size * miss(r, k), {"x": [50] * 4}, data=sizes)
    np.testing.assert_allclose(history.x[-1], 2, rtol=0.01)


def plateau(rates, key):
    return jnp.minimum(miss(rates, key), 0.01)


@pytest.mark.parametrize(
    ("loss", "start", "optimizer", "message"),
    [
        (plateau, 50, None, "does not change with x"),
        (lambda r, k: -miss(r, k, 1), 1, None, "does not change with x"),
        (plateau, 2.1, optax.sgd(50), "overshot"),
        (lambda r, k: 1e-10 * miss(r, k), 50, optax.adam(0.1), "too faint"),
        (miss, 50, optax.sgd(1e-6), "under 1%"),
        (lambda r, k: miss(r, k, TARGETS).sum(), [1, 1, 1], None, "leave out its sum"),
        (lambda r, k: 1e-12 * miss(r, k, TARGETS).sum(), [1, 1, 1], None, "leave out its sum"),
    ],
)
def test_what_is_no_minimum_is_refused(loss, start, optimizer, message):
    with pytest.raises(ja.InputError, match=message):
        fitting.minimize(loss, {"x": start}, optimizer=optimizer, steps=30)


@pytest.mark.parametrize("loss", [plateau, lambda r, k: jax.vmap(plateau, (0, None))(r, k).sum()])
def test_a_start_at_the_minimum_is_a_result_and_a_flat_one_beside_it_is_nan(loss):
    with pytest.warns(UserWarning, match="x is NaN in 1 of 2 problems.*does not change"):
        history = fitting.minimize(loss, {"x": [2, 50]}, optimizer=optax.sgd(0.1), steps=30)
    np.testing.assert_allclose(history.x[-1], [2, np.nan], rtol=1e-3)


def test_a_rate_that_the_loss_ignores_is_nan_and_a_frozen_one_keeps_its_start():
    with pytest.warns(UserWarning, match="y is NaN"):
        found = fitting.minimize(miss, {"x": 1, "y": 3}).isel(step=-1)
    np.testing.assert_allclose([found.x, found.y], [2, np.nan], rtol=0.01)
    parts = {"x": optax.sgd(0.2), "y": optax.set_to_zero()}
    frozen = optax.partition(parts, {"x": "x", "y": "y"})
    history = fitting.minimize(lambda r, k: miss(r, k) + r["y"], {"x": 1, "y": 3}, optimizer=frozen)
    np.testing.assert_allclose([history.x[-1], history.y[-1]], [2, 3], rtol=0.01)


def test_too_few_steps_give_a_history_but_no_result():
    with pytest.warns(UserWarning, match="still falling along x"):
        history = fitting.minimize(miss, {"x": 1e6}, steps=20)
    assert history.x.notnull().values.tolist() == [True] * 19 + [False]


@pytest.mark.parametrize("with_data", [False, True])
def test_a_problem_that_is_nan_holds_up_no_line_search(with_data):
    targets = np.array([0.5, np.nan, 8])
    loss, data = (miss, targets) if with_data else (lambda r, k: miss(r, k, targets), None)
    with pytest.warns(UserWarning, match="1 of 3 fail"):
        history = fitting.minimize(
            loss, {"x": [1, 1, 1]}, optimizer=optax.lbfgs(), steps=10, data=data
        )
    np.testing.assert_allclose(history.x[-1], targets, rtol=1e-3)


def simulated_miss(statistic=lambda run: run.k_on):
    """The statistic is exact, but goes through the simulator's callback like any other."""
    function = ja.as_function(ja.Model(), ["k_on"], statistic=statistic, times=1, n_filaments=128)
    return lambda rates, key: jnp.log(function(rates, key) / 2) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.sgd(0.3), sync_period=3, slow_step_size=0.8),
        optax.contrib.sophia(optax.linear_schedule(0.2, 0, 19), b1=0.5),
        optax.contrib.sam(optax.sgd(0.2), optax.sgd(0.01), opaque_mode=True),
        optax.sm3(1.0, momentum=0.2),
    ],
    ids=["lookahead", "sophia", "sam", "sm3"],
)
def test_optimizers_with_needs_of_their_own_work_on_a_simulation(optimizer):
    history = fitting.minimize(simulated_miss(), {"k_on": 4}, optimizer=optimizer, steps=19)
    assert history.k_on[-1] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_returns_the_steps_that_were_finished(presses):
    left = [signal.SIGINT] * presses

    def statistic(run):
        while run.k_on < 5 and left:
            signal.raise_signal(left.pop())
        return run.k_on

    with pytest.warns(UserWarning, match="interrupted after 2 of 50 steps"):
        history = fitting.minimize(simulated_miss(statistic), {"k_on": 8}, steps=50)
    assert history.k_on.notnull().values.tolist() == [True] * 2 + [False] * 48
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_each_step_has_a_new_key_and_a_failure_names_its_step():
    def loss(rates, key):
        return jnp.where(
            rates["k_on"] > 3, jnp.inf, jax.random.uniform(key) - jnp.log(rates["k_on"])
        )

    with pytest.warns(UserWarning, match="not finite at step 4, .* in problem 1"):
        history = fitting.minimize(loss, {"k_on": [0.01, 1]}, optimizer=optax.sgd(0.3), steps=8)
    assert history.k_on.notnull().sum("step").values.tolist() == [8, 5]
    assert np.unique((history.loss + np.log(history.k_on))[:, 0].round(4)).size == 8


def test_optax_is_imported_only_when_it_is_used():
    script = "import sys, fitting; fitting.fit, fitting.minimize; assert 'optax' not in sys.modules"
    assert python("-c", script).returncode == 0
