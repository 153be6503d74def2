import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxactin._run.grid import make_grid
from jaxactin.kernels.loops.compiler import kernel_settings
from jaxactin.kernels.slots import EVEN, slot_of

_slots = jax.jit(slot_of, static_argnums=1)

GRIDS = {
    "even": lambda rng, n: rng.uniform(0, 9) + rng.uniform(0.01, 50) * np.arange(n),
    "geometric": lambda rng, n: np.geomspace(1e-6, rng.uniform(1, 1e6), n),
    "random": lambda rng, n: np.cumsum(rng.exponential(size=n)),
    "bursts": lambda rng, n: np.cumsum(rng.choice([1e-7, 300], n, p=[0.95, 0.05])),
}


@pytest.mark.parametrize("kind", GRIDS)
@given(seed=st.integers(0, 999), count=st.integers(1, 128))
def test_a_slot_is_the_first_record_at_or_after_the_time(kind, seed, count):
    rng = np.random.default_rng(seed)
    times = GRIDS[kind](rng, count)
    search, grid = make_grid(times)
    near = rng.choice(times, 200) * (1 + rng.choice([-1e-9, 1e-9] + [0] * (search != EVEN), 200))
    asked = np.concatenate([[-1, 0, 1e110], near, rng.uniform(0, 1.1 * times[-1], 200)])
    with kernel_settings():
        np.testing.assert_array_equal(_slots(grid, search, asked), np.searchsorted(times, asked))
