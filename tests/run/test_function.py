"""A run as a JAX function, and minimising with it."""

import dataclasses
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fitting
import jaxactin as ja
from benchmarks import derivatives

KEY, RATES = jax.random.key(0), {"rho_c": 0.01, "omega_c": 0.3}
SMALL = {"times": [20, 60], "n_filaments": 128}
OWN_K_ON = ja.Protocol([(0, 1, {"k_on": 5})])
WITH_PHOSPHATE = ja.Protocol([(0, 1, {"phosphate": 1000})])


@pytest.fixture(scope="module")
def cap():
    means = ja.as_function(ja.Model(), list(RATES), **SMALL)
    return lambda rates, key=KEY: means(rates, key)["cap_length"][-1]


@pytest.mark.parametrize(
    ("model", "run"),
    [
        (ja.Model(), {"concentration": ja.Protocol([(0, 1.5), (30, 0)])}),
        (ja.Model(), {"per_filament": {"omega_r": np.linspace(0, 1, 128)}, "method": "exact"}),
        (ja.Model(), {"concentration": ja.ClosedPool(4, 0.004, 128, dilutions=[(30, 2)])}),
        (ja.Model(k_nucleation=1e-6), {"concentration": ja.ClosedPool(4, 0, 128)}),
    ],
)
def test_it_gives_the_means_or_a_statistic_of_that_very_run(model, run):
    seen = []

    def statistic(run):
        seen.append(run)
        return run.cap_length.std("filament")

    spread = ja.as_function(model, ["k_on"], statistic=statistic, **SMALL, **run)({"k_on": 8}, KEY)
    plain = ja.simulate(dataclasses.replace(model, k_on=8), seed=seen[-1].seed, **SMALL, **run)
    assert seen[-1].identical(plain)
    np.testing.assert_allclose(spread, plain.cap_length.std("filament"), rtol=1e-6)
    means = jax.jit(ja.as_function(model, ["k_on"], **SMALL, **run))({"k_on": 8}, KEY)
    if "ends" in means:
        np.testing.assert_allclose(means["length"] * means["ends"], ja.bulk(plain).length, 1e-5)
    else:
        np.testing.assert_allclose(means["length"], plain.length.mean("filament"), 1e-6)


@pytest.mark.extra
def test_a_varied_binder_stays_out_of_a_phase_that_has_a_written_zero():
    def protocol(binder):
        return ja.Protocol([(0, 1, {"binder": 0}), (30, 1, {"binder": binder})])

    model = ja.Model(k_bind=10)
    varied = ja.as_function(model, ["binder"], concentration=protocol(1), **SMALL)
    written = ja.as_function(model, [], concentration=protocol(0.5), **SMALL)
    np.testing.assert_array_equal(
        varied({"binder": 0.5}, KEY)["length"], written({}, KEY)["length"]
    )


def test_a_rho_that_rounding_has_put_above_one_is_one(cap):
    above = np.nextafter(np.float32(1), np.float32(2))
    both = jax.value_and_grad(lambda rho_c: cap(RATES | {"rho_c": rho_c}))
    assert both(above) == both(1.0)


def test_every_transformation_agrees_with_plain_calls(cap):
    points = {"rho_c": jnp.array([1e-3, 0.01, 1]), "omega_c": jnp.array([0.3, 0.1, 1])}
    keys = jax.random.split(KEY, 3)
    singles = [{name: values[i] for name, values in points.items()} for i in range(3)]
    for function in (cap, jax.grad(cap)):
        each = jax.tree.map(lambda *v: np.array(v), *map(function, singles, keys))
        scanned = jax.lax.scan(lambda _, given, f=function: (0, f(*given)), 0, (points, keys))[1]
        for together in (jax.jit(jax.vmap(function))(points, keys), scanned):
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), together, each)
    assert jax.jacfwd(cap)(RATES) == jax.grad(cap)(RATES)
    assert jax.value_and_grad(cap)(RATES)[0] == cap(RATES) == cap(RATES, jax.random.PRNGKey(0))
    assert cap(RATES) != cap(RATES, jax.random.key(1))
    with jax.enable_x64(True):
        value, slopes = jax.jit(jax.value_and_grad(cap))(RATES)
    assert value.dtype == slopes["rho_c"].dtype == np.float64
    assert float(value) == pytest.approx(float(cap(RATES)), rel=0.01)


def test_all_points_and_steps_run_as_one_job_and_only_moving_rates_are_stepped(cap, monkeypatch):
    from jaxactin._run.job import PlannedJob

    sizes, run = [], PlannedJob.run
    monkeypatch.setattr(
        PlannedJob, "run", lambda p, *a: sizes.append(len(p.job.seeds)) or run(p, *a)
    )
    jax.block_until_ready(jax.vmap(jax.grad(lambda x: cap(RATES | {"rho_c": x})))(jnp.full(5, 0.1)))
    assert sizes == [15]


def test_a_second_derivative_is_refused(cap):
    def of_rho(rho_c):
        return cap(RATES | {"rho_c": rho_c})

    for second in (jax.hessian(of_rho), jax.grad(jax.jit(jax.grad(of_rho)))):
        with pytest.raises(ja.InputError, match="second derivative"):
            second(0.01)


def test_an_invalid_point_is_nan_alone_with_one_warning(cap):
    points = {"rho_c": jnp.array([0.01, 2, jnp.nan, 0.01]), "omega_c": jnp.array([0.3, 1, 1, -1])}
    for mapped in (jax.vmap, lambda f: lambda points: jax.lax.map(f, points)):
        with pytest.warns(UserWarning, match="NaN.*rho_c must be") as caught:
            values, slopes = jax.block_until_ready(mapped(jax.value_and_grad(cap))(points))
        assert len(caught) == 1
        assert values[0] == cap(RATES)
        assert np.isnan([values[1:], slopes["omega_c"][1:]]).all()
    with pytest.raises(ja.InputError, match="rho_c must be"):
        cap(RATES | {"rho_c": 2})


def by_k_on(statistic):
    function = ja.as_function(ja.Model(), ["k_on"], statistic=statistic, **SMALL)
    return lambda k_on: function({"k_on": k_on}, KEY)


def test_a_statistic_may_use_jax_though_its_first_call_is_traced():
    weights = jnp.array([0.0, 1.0])
    with_jax = by_k_on(lambda run: jnp.mean(run.length.values, axis=0) @ weights)
    with_numpy = by_k_on(lambda run: run.length[:, -1].mean())
    found, expected = (jax.jit(jax.value_and_grad(f))(10.0) for f in (with_jax, with_numpy))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_nan_spoils_only_the_slopes_that_depend_on_it():
    def statistic(run):
        return np.array([run.length[:, -1].mean(), np.nan, np.inf])

    function = by_k_on(statistic)
    expected = jax.grad(by_k_on(lambda run: statistic(run)[0]))(10.0)
    assert jax.grad(lambda k_on: function(k_on)[0])(10.0) == expected
    for jacobian in (jax.jacrev, jax.jacfwd):
        np.testing.assert_array_equal(jacobian(function)(10.0), [expected, np.nan, np.nan])


def test_a_point_that_overruns_its_lattice_is_nan_alone():
    means = ja.as_function(ja.Model(), ["rho_c"], lattice_length=256, **SMALL)
    both = jax.value_and_grad(lambda rho_c: means({"rho_c": rho_c}, KEY)["cap_length"][-1])
    with pytest.warns(UserWarning, match="1 of 3 points.*lattice_length=256 is too short"):
        values, slopes = np.array(jax.vmap(both)(jnp.array([1, 1e-5, 0.5])))
    assert np.isnan([values[1], slopes[1]]).all()
    np.testing.assert_allclose([values[2], slopes[2]], both(0.5), rtol=1e-6)


@pytest.mark.extra
def test_a_step_that_is_refused_costs_only_its_own_slope():
    means = ja.as_function(ja.Model(), ["rho_r", "k_on"], **SMALL, concentration=WITH_PHOSPHATE)
    rates = {"rho_r": 1.0, "k_on": 10.0}

    def length(rates):
        return means(rates, KEY)["length"][-1]

    with pytest.warns(UserWarning, match="phosphate"):
        value, slopes = jax.block_until_ready(jax.value_and_grad(length)(rates))
    assert (value, bool(np.isnan(slopes["rho_r"]))) == (length(rates), True)
    assert slopes["k_on"] == jax.grad(lambda k_on: length(rates | {"k_on": k_on}))(10.0)


@pytest.mark.parametrize(
    ("fault", "cause"), [(lambda: 1 / 0, ZeroDivisionError), (lambda: np.ones(2), ja.InputError)]
)
def test_no_failure_of_a_statistic_leaves_the_callback(fault, cause):
    function = by_k_on(lambda run: fault() if run.k_on > 20 else run.k_on)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("error")  # Not even the warning may be raised there.
        values = np.array(jax.vmap(function)(jnp.array([1.0, 30, 2])))
    np.testing.assert_array_equal(values, [1, np.nan, 2])
    assert ["1 of 3 points" in str(warning.message) for warning in shown] == [True]
    with pytest.raises(cause):
        function(30)


def test_ctrl_c_in_the_callback_reaches_the_caller():
    function = by_k_on(lambda run: signal.raise_signal(signal.SIGINT) if run.k_on > 20 else 0)
    with pytest.raises(KeyboardInterrupt):
        np.array(jax.jit(function)(30.0))
    assert jax.jit(function)(1.0) == 0


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.vmap(jax.grad(f))])
def test_a_transformation_without_jit_compiles_only_once(cap, transform, caplog):
    def call(value):
        value = value if transform in (jax.grad, jax.jacfwd) else np.full(2, value)
        transform(lambda rho_c: cap(RATES | {"rho_c": rho_c}))(value)

    call(0.1)
    with jax.log_compiles():
        call(0.2)
    assert "Compiling" not in caplog.text


def test_a_callback_does_not_wait_for_what_waits_for_it(cap):
    matrix, step = jnp.eye(1000), jax.jit(lambda x: x + 0 * cap(RATES | {"rho_c": x}))
    value = step(jnp.float32(0.5))
    value = value * (matrix @ matrix @ matrix)[0, 0]  # The next calls are queued behind this.
    for _ in range(40):
        value = 1 * step(value)
    assert value == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.as_function(ja.Model(), ["rho"]), "did you mean 'rho_"),
        (lambda: ja.as_function(ja.Model(), ["k_on"], time=5), "did you mean 'times'"),
        (lambda: ja.as_function(ja.Model(), ["ends"]), "ClosedPool"),
        (lambda: ja.as_function(ja.Model(), ["k_on", "k_bind"]), "k_bind has no effect"),
        (lambda: ja.as_function(ja.Model(), ["binder"], times=5), "k_bind is 0"),
        (lambda: ja.as_function(ja.Model(), ["k_on"], concentration=OWN_K_ON), "every phase"),
        (lambda: ja.as_function(ja.Model(), ["k_on"])({"omega_c": 1}, KEY), "exactly"),
        (lambda: ja.as_function(ja.Model(), ["k_on"])({"k_on": [1, 2]}, KEY), "vmap"),
        (lambda: ja.as_function(ja.Model(), ["k_on"])({"k_on": 1}, 0), "random key"),
        (lambda: fitting.minimize(lambda r, k: r["k_on"], {"k_on": 0}), "above 0"),
        (lambda: fitting.minimize(lambda r, k: r["k_on"] * jnp.ones(2), {"k_on": 1}), "one number"),
        (lambda: fitting.minimize(lambda r, k: jnp.nan * r["k_on"], {"k_on": 1}), "step 0"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ja.InputError, match=message):
        call()


@pytest.mark.parametrize("rho_c", [1e-3, 1.0])
def test_slopes_match_the_exact_theory(rho_c):
    slopes = list(derivatives.against_theory(rho_c, n_filaments=128, keys=8))
    assert [slope for slope in slopes if not slope.agrees] == []
    assert slopes[0].error < 0.2 * abs(slopes[0].reference)


def test_slopes_at_zero_and_in_the_concentration():
    means = ja.as_function(derivatives.WITHOUT_LOSS, ["concentration", "omega_r"], **SMALL)
    slopes = jax.jacfwd(means)({"concentration": 1.0, "omega_r": 0.0}, KEY)
    assert slopes["length"]["concentration"][-1] == pytest.approx(10.2 * 60, rel=0.08)
    # Protomers have spent the sum of their ages as ADP-Pi, less the 1 / omega_c before cleavage.
    waiting = 10.2 * (60**2 / 2 - 60 / 0.3 + 1 / 0.3**2)
    assert slopes["n_released"]["omega_r"][-1] == pytest.approx(waiting, rel=0.15)


def test_a_slope_beside_the_threshold_of_a_front_matches_the_exact_cap():
    """A vectorial cap has the mean q / (1 - q), and a step of 5% would cross its pole."""
    means = ja.as_function(ja.Model(rho_c=0), ["concentration"], times=8000, n_filaments=128)
    slope = jax.grad(lambda level, key: means({"concentration": level}, key)["cap_length"][0])
    slopes = jax.vmap(slope, (None, 0))(0.139, jax.random.split(KEY, 8))
    q_per_micromolar = 11.6 / (1.4 + 0.3)
    exact = q_per_micromolar / (1 - 0.139 * q_per_micromolar) ** 2
    assert abs(slopes.mean() - exact) < 0.05 * exact + 4 * slopes.std(ddof=1) / np.sqrt(8)


def test_a_step_takes_its_points_plan_of_leaps():
    """At this concentration leaps begin, and runs with other plans would be uncoupled."""
    from jaxactin._science import regimes

    levels = np.geomspace(0.2, 3, 2000)
    edge = levels[regimes.can_leap_between_records(ja.Model(), levels).argmax()]
    means = ja.as_function(ja.Model(), ["omega_c"], concentration=edge, times=600, n_filaments=128)
    of_keys = jax.vmap(jax.jacfwd(means), (None, 0))({"omega_c": 0.3}, jax.random.split(KEY, 8))
    uncoupled = np.sqrt(2 * 11.6 * edge * 600 / 128) / (0.1 * 0.3)
    assert of_keys["length"]["omega_c"].std() < uncoupled / 3


@pytest.mark.extra
def test_minimize_recovers_the_rates_of_each_table():
    truth, tables = derivatives.young_tables(3)
    found = derivatives.minimized(tables, steps=60)
    for name, true in truth.items():
        np.testing.assert_allclose(found[name], true, rtol=0.35)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.2), optax.lbfgs()])
def test_minimize_keeps_a_rho_in_bounds_with_any_optimizer(optimizer):
    def loss(rates, key):
        return jnp.log(rates["rho_c"] / 5) ** 2 + jnp.log(rates["gain"] / 40) ** 2

    history = fitting.minimize(loss, {"rho_c": 0.01, "gain": 1}, optimizer=optimizer, steps=100)
    assert history.rho_c.max() == history.rho_c[-1] == 1
    assert history.gain[-1] == pytest.approx(40, rel=0.01)
    assert history.loss.dims == ("step",)


def test_arrays_are_independent_problems_however_the_loss_takes_them():
    targets, start = jnp.array([0.5, 2, 8]), {"k_on": [1, 1, 1]}

    def miss(rates, key, target=targets):
        return jnp.log(rates["k_on"] / target) ** 2

    def summed(rates, key):
        return jax.vmap(miss, (0, None, 0))(rates, key, targets).sum()

    for loss, data in ((miss, targets), (miss, None), (summed, None)):
        history = fitting.minimize(loss, start, data=data)
        np.testing.assert_allclose(history.k_on.isel(step=-1), targets, rtol=0.01)
