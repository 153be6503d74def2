import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxactin._run import streams
from jaxactin.kernels import random
from jaxactin.kernels.loops.base import rows
from jaxactin.kernels.loops.compiler import kernel_settings
from jaxactin.kernels.loops.gpu import GpuLoop

N = 200_000


@pytest.fixture(autouse=True)
def _float64():
    with kernel_settings():
        yield


@pytest.fixture
def bits():
    return jnp.asarray(np.random.default_rng(0).integers(0, 2**32, N, np.uint32))


def test_splitmix_matches_its_published_sequence():
    words = random.splitmix(jnp.uint64(1234567), jnp.arange(3))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert streams.splitmix(np.uint64([1234567]), np.arange(3)).tolist() == words.tolist()


def test_draws_are_uniform_and_uncorrelated_across_rows_lanes_and_words():
    seeds, filaments = np.divmod(np.arange(512), 16)
    lanes = jnp.asarray(
        streams.splitmix(streams.end_streams(seeds.astype(np.uint64), pointed=False), filaments)
    )
    words = np.array(GpuLoop(None, 512).draw_bits(lanes, rows(128, 3), 4)) / 2**32
    assert stats.kstest(words.ravel(), "uniform").pvalue > 1e-4
    for axis in range(3):
        correlation = np.corrcoef(words.ravel(), np.roll(words, 1, axis).ravel())[0, 1]
        assert abs(correlation) < 4 / np.sqrt(words.size)


def test_hazard_is_accurate_from_tiny_to_large():
    u = np.concatenate([np.geomspace(1e-10, 0.5, 999), 1 - np.geomspace(1e-7, 0.5, 999)])
    u = u.astype(np.float32)
    np.testing.assert_allclose(random.hazard_of(u), -np.log1p(-u.astype(float)), rtol=1e-5)
    evenly = (np.arange(2**20, dtype=np.float32) + 0.5) / 2**20
    errors = np.asarray(random.hazard_of(evenly), float) + np.log1p(-evenly.astype(float))
    assert abs(errors.mean()) < 2e-7


def test_normal_and_gamma_follow_their_laws(bits):
    z = random.normal(bits)
    assert stats.kstest(np.asarray(z), "norm").pvalue > 1e-4
    draws = np.asarray(random.gamma(jnp.full(N, 25.0), z))
    assert stats.kstest(draws, stats.gamma(25).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("n", "p"), [(0, 0.3), (3, 0.5), (1e6, 1e-6), (30, 0.2), (2500, 0.001)])
def test_binomial_has_the_right_mean_and_variance(bits, n, p):
    draws = np.asarray(random.binomial(*(jnp.full(N, v, jnp.float32) for v in (n, p)), bits), float)
    variance = n * p * (1 - p)
    assert abs(draws.mean() - n * p) <= 4 * np.sqrt(variance / N)
    assert abs(draws.var() - variance) <= variance * (4 * np.sqrt(3 / N) + 0.01)
