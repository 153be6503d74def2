import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import jaxactin as ja
from jaxactin._microscope import seen_islands


def patterns(seed, typical, rows=3):
    spans = np.random.default_rng(seed).geometric(1 / typical, (rows, 40))
    return np.cumsum(spans, 1)[:, ::2] - 500, spans[:, 1::2]


@given(
    seed=st.integers(0, 999),
    resolution=st.sampled_from([0, 5, 30, 250]),
    typical=st.sampled_from([3, 40, 900]),
)
def test_islands_are_those_of_the_whole_lattice_blurred(seed, resolution, typical):
    start, size = patterns(seed, typical)
    rows, firsts, lengths = seen_islands(start, size, resolution)
    for row in range(len(size)):
        is_atp = np.zeros(start.max() + size.max() + 2000)
        for first, length in zip(start[row] + 1000, size[row], strict=True):
            is_atp[first : first + length] = 1
        seen = ndimage.gaussian_filter(is_atp, resolution / 2.7 / 2.354820045) > 0.5
        edges = np.flatnonzero(np.diff(seen)) + 1 - 1000
        assert firsts[rows == row].tolist() == edges[::2].tolist()
        assert lengths[rows == row].tolist() == (edges[1::2] - edges[::2]).tolist()


def test_the_coarse_blur_of_the_fits_is_as_good():
    start, size = patterns(0, 60, 5000)
    exact, coarse = (seen_islands(start, size, 250, exact=flag)[2] for flag in (True, False))
    assert coarse.size == pytest.approx(exact.size, rel=3e-3)
    assert coarse.sum() == pytest.approx(exact.sum(), rel=1e-3)


@pytest.mark.slow
def test_a_run_as_a_microscope_sees_it():
    run = ja.simulate(
        ja.Model(rho_c=1e-2), times=[20, 60], n_filaments=20, islands=True, method="exact"
    )
    sharp, seen = ja.microscope(run, 0), ja.microscope(run, 100, images=True)
    assert all(sharp[name].equals(run[name]) for name in sharp)
    assert ((seen.brightness > 0.5).sum("site") == seen.cap_length).all()
    assert seen.n_islands.mean() < run.n_islands.mean() / 4
    labels = [axis.get_xlabel() for axis in ja.plot.overview(run, resolution=100).axes]
    assert "position from the seed's end (µm)" in labels
    with pytest.raises(ja.InputError, match="islands=True"):
        ja.microscope(run.drop_vars("island_start"), 100)
