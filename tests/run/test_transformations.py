"""What JAX can transform, and a clear refusal of the rest."""

import jax
import jax.numpy as jnp
import pytest

import fitting
import jaxactin as ja

SMALL = {"times": [20, 60], "n_filaments": 200}
CALLS = {
    "a rate": lambda x: ja.theory.steady_state(ja.Model(omega_c=x)),
    "a load": lambda x: ja.Model().under_load(x),
    "a concentration": lambda x: ja.simulate(ja.Model(), concentration=x, **SMALL),
    "a protocol": lambda x: ja.Protocol([(0, x)]),
    "a pool": lambda x: ja.ClosedPool(4, 0.01, dilutions=[(10, 1 + x)]),
    "a time": lambda x: ja.theory.time_course(ja.Model(), times=[x]),
    "times": lambda x: ja.simulate(ja.Model(), times=x * jnp.arange(3)),
    "per_filament": lambda x: ja.simulate(ja.Model(), per_filament={"rho_c": x * jnp.ones(1024)}),
    "a sweep": lambda x: ja.sweep(ja.Model(), {"rho_c": [x]}),
    "a growth rate": lambda x: ja.theory.growth_rate(ja.Model(), x),
    "a fit": lambda x: fitting.read_curve("none.csv", "length", pixel_size=x),
}


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, jax.vmap])
@pytest.mark.parametrize("call", CALLS)
def test_a_tracer_is_refused_with_what_to_use_instead(call, transform):
    with pytest.raises(ja.InputError, match=r"as_function.*steady_means.*per_filament.*paired"):
        transform(CALLS[call])(jnp.full(2, 0.5) if transform is jax.vmap else 0.5)


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_is_refused_and_its_remedy_works(key):
    with pytest.raises(ja.InputError, match=r"int\(jax.random.bits\(key\)\)"):
        ja.simulate(ja.Model(), seed=key(0), **SMALL)
    seed = int(jax.random.bits(key(0)))
    assert ja.simulate(ja.Model(), seed=seed, **SMALL).seed == seed


@pytest.mark.parametrize(
    "constant",
    [
        lambda: ja.simulate(ja.Model(), threads=1, **SMALL).length.mean(),
        lambda: ja.theory.steady_state(ja.Model()).cap_length,
        lambda: ja.theory.time_course(ja.Model(), times=5).cap_length[0],
    ],
)
def test_plain_arguments_work_inside_a_jitted_function(constant):
    assert jax.jit(lambda x: x * float(constant()))(2.0) == pytest.approx(2 * float(constant()))
