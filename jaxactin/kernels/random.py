"""Counter-based random numbers: a draw depends on its stream and position, and on nothing else."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_JUST_UNDER = 2.0**-31 * (1 - 2.0**-24)
"""This scales 31 bits so that even the largest, rounded to float32, stays under 1."""
_ONE_BITS, _SQRT_HALF_BITS, _EXPONENT_STEP = 0x3F800000, 0x3F3504F3, 1 << 23
"""The float32 bit patterns of 1 and of √½, and what a doubling adds to a pattern."""
# Minimax fit of (x - log(1 + x)) / x**2 for sqrt(1/2) < 1 + x < sqrt(2), highest power first.
_LOG_SERIES = 0.14216047, -0.21928103, 0.25387968, -0.33274031, 0.49991741


def splitmix(stream: Array, position: Array | int) -> Array:
    """Return output number `position` of SplitMix64 (Steele et al. 2014) from a state."""
    z = advanced(stream, position + 1)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def advanced(stream: Array, words: ArrayLike) -> Array:
    """Return the stream that begins so many words further on."""
    return stream + jnp.asarray(words).astype(jnp.uint64) * _GOLDEN_GAMMA


def halves(word: Array) -> tuple[Array, Array]:
    return word.astype(jnp.uint32), (word >> 32).astype(jnp.uint32)


def fine_uniform(bits: Array) -> Array:
    """Return a uniform variate in (0, 1) as float64, with steps of 2**-32 throughout."""
    return (bits.astype(jnp.float64) + 0.5) * 2.0**-32


def uniform(bits: Array) -> Array:
    """Return a uniform variate in (0, 1) as float32, with steps of 2**-31 near zero."""
    top = (bits >> 1).astype(jnp.int32).astype(jnp.float32)
    return top * _JUST_UNDER + 2.0**-32


def exponential(bits: Array) -> Array:
    """Return an Exp(1) variate. It is finest near zero, which is what a small rho_c needs."""
    return hazard_of(uniform(bits))


def coarse_exponential(first: Array, second: Array) -> Array:
    """Return an Exp(1) variate from the lowest byte of each of two draws.

    It has 65,536 steps, and its mean is 5e-6 low.

    Those bytes move the draws by under 2**-24, so the three are as good as independent.
    """
    steps = (((first & 0xFF) << 8) | (second & 0xFF)).astype(jnp.int32).astype(jnp.float32)
    return hazard_of(steps * 2.0**-16 + 2.0**-17)


@jax.jit  # traced once for all its uses
def hazard_of(u: Array) -> Array:
    """Return -log(1 - u) in float32, within 1e-5 and unbiased. XLA's own does not vectorize."""
    # Doubling 1 - u a number of times brings it to 1 + x, close to 1. That loses no digit of u.
    pattern = lax.bitcast_convert_type(1 - u, jnp.int32)
    doublings = (_SQRT_HALF_BITS + _EXPONENT_STEP - 1 - pattern) & -_EXPONENT_STEP
    factor = lax.bitcast_convert_type(doublings + _ONE_BITS, jnp.float32)
    x = (factor - 1) - u * factor
    series = jnp.float32(_LOG_SERIES[0])
    for coefficient in (*_LOG_SERIES[1:], -1):
        series = series * x + coefficient
    return doublings.astype(jnp.float32) * (math.log(2) / _EXPONENT_STEP) + x * series


def normal(bits: Array) -> Array:
    """Return a normal variate, by inversion to 4.5e-4 (Abramowitz and Stegun 26.2.23).

    The lowest bit gives the sign.
    """
    t = jnp.sqrt(2 * (exponential(bits) + math.log(2)))
    numerator = 2.515517 + t * (0.802853 + t * 0.010328)
    size = t - numerator / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return jnp.where(bits & 1 == 1, size, -size)


def gamma(shape: Array, z: Array) -> Array:
    """Turn a normal `z` into a gamma variate, after Wilson and Hilferty.

    At shape 1 the mean is 0.14% low.
    """
    variance = 1 / (9 * shape.astype(jnp.float32))
    shift = jnp.maximum(jnp.sqrt(variance) * z - variance, -0.999)
    return shape * (1 + shift.astype(jnp.float64)) ** 3


@jax.jit
def binomial(trials: Array, probability: Array, bits: Array) -> Array:
    """Return a binomial variate, for float32 arguments and a probability of at most one half.

    By inversion for means under five, and a skew-corrected normal above.
    """
    n, p = trials, probability
    mean, odds, u = n * p, p / (1 - p), uniform(bits)
    mass = jnp.exp(-n * hazard_of(p))
    cumulative, few = mass, jnp.zeros_like(mass)
    for k in range(18):
        few = few + (u > cumulative).astype(jnp.float32)
        mass = mass * ((n - k) * odds * (1 / (k + 1)))
        cumulative = cumulative + mass

    z = normal(bits)
    spread = jnp.sqrt(jnp.maximum(mean * (1 - p) - 1 / 12, 0))  # rounding adds 1/12 back
    many = jnp.floor(mean + spread * z + (1 - 2 * p) * (z * z - 1) / 6 + 0.5)
    return jnp.where(mean < 5, few, many)
