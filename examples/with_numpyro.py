"""A posterior for simulated caps, by NumPyro. Install that, and run this from the repository."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer

import fitting
import jaxactin as ja

NAMES = ["cap_length", "n_islands"]
measured = fitting.read_measurements("examples/caps.csv").table[:8]
observed = np.log(measured[NAMES].mean().to_numpy())
means = ja.as_function(ja.Model.two_state(), ["rho_c", "omega_c"], n_filaments=64)
errors = (measured[NAMES].sem() / measured[NAMES].mean()).to_numpy()


def experiment():
    prior = distributions.Uniform(jnp.array([-4.0, -1.0]), jnp.array([0.0, 0.0]))
    rho_c, omega_c = 10 ** numpyro.sample("logarithms", prior)
    found = means({"rho_c": rho_c, "omega_c": omega_c}, jax.random.key(0))
    expected = jnp.log(jnp.concatenate([found[name] for name in NAMES]))
    numpyro.sample("means", distributions.Normal(expected, errors), obs=observed)


guide = infer.autoguide.AutoMultivariateNormal(experiment)
optimizer = numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 100))
result = infer.SVI(experiment, guide, optimizer, infer.Trace_ELBO()).run(jax.random.key(0), 2000)
draws = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(1000,))
print(np.quantile(10 ** draws["logarithms"], [0.025, 0.5, 0.975], axis=0))
