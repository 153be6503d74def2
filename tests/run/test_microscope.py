import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import jaxactin as ja
from jaxactin._science.microscope import Optics, seen_islands


def patterns(seed, typical, rows=3):
    spans = np.random.default_rng(seed).geometric(1 / typical, (rows, 40))
    return np.cumsum(spans, 1)[:, ::2] - 500, spans[:, 1::2]


@given(
    seed=st.integers(0, 999),
    resolution=st.sampled_from([0, 5, 30, 250]),
    typical=st.sampled_from([3, 40, 900]),
    threshold=st.sampled_from([0.3, 0.5, 0.7]),
)
def test_islands_are_those_of_the_whole_lattice_blurred(seed, resolution, typical, threshold):
    start, size = patterns(seed, typical)
    rows, firsts, lengths = seen_islands(
        start, size, start[:, -1], Optics(resolution, threshold), 0
    )
    for row in range(len(size)):
        is_atp = np.zeros(start.max() + size.max() + 2000)
        for first, length in zip(start[row] + 1000, size[row], strict=True):
            is_atp[first : first + length] = 1
        seen = ndimage.gaussian_filter(is_atp, resolution / 2.7 / 2.354820045) > threshold
        edges = np.flatnonzero(np.diff(seen)) + 1 - 1000
        assert firsts[rows == row].tolist() == edges[::2].tolist()
        assert lengths[rows == row].tolist() == (edges[1::2] - edges[::2]).tolist()


def test_the_coarse_blur_of_the_fits_is_as_good():
    start, size = patterns(0, 60, 5000)
    exact, coarse = (
        seen_islands(start, size, start[:, -1], Optics(250), 0, exact=flag)[2]
        for flag in (True, False)
    )
    assert coarse.size == pytest.approx(exact.size, rel=3e-3)
    assert coarse.sum() == pytest.approx(exact.sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.extra
def test_a_run_as_a_microscope_sees_it():
    run = ja.simulate(
        ja.Model(rho_c=1e-2), times=[20, 60], n_filaments=20, islands=True, method="exact"
    )
    sharp, seen = ja.microscope(run, 0), ja.microscope(run, 100, images=True)
    assert all(sharp[name].equals(run[name]) for name in sharp)
    assert ((seen.brightness > 0.5).sum("site") == seen.cap_length).all()
    sparse = ja.microscope(run, 100, threshold=0.4, label_fraction=0.5, images=True)
    assert ((sparse.brightness > 0.4).sum("site") == sparse.cap_length).all()
    assert seen.n_islands.mean() < run.n_islands.mean() / 4
    labels = [axis.get_xlabel() for axis in ja.plot.overview(run, resolution=100).axes]
    assert "position from the seed's end (µm)" in labels
    with pytest.raises(ja.InputError, match="islands=True"):
        ja.microscope(run.drop_vars("island_start"), 100)


def test_sparse_labels_break_a_long_stretch_as_they_do_site_by_site():
    rows, length = 400, 2000
    start, size = np.zeros((rows, 1), int), np.full((rows, 1), length)
    seen = seen_islands(start, size, size[:, 0], Optics(30, label_fraction=0.3), 0)
    labels = np.pad(np.random.default_rng(1).random((rows, length)) < 0.3, [(0, 0), (50, 50)])
    bright = ndimage.gaussian_filter1d(labels / 0.3, 30 / 2.7 / 2.354820045) > 0.5
    for counts, expected in (
        (np.bincount(seen.row), np.diff(bright).sum(axis=1) / 2),
        (np.bincount(seen.row, seen.size), bright.sum(axis=1)),
    ):
        assert abs(counts.mean() - expected.mean()) < 4 * expected.std() * np.sqrt(2 / rows)


def test_false_islands_are_poisson_specks_beside_the_true_ones():
    start, size = patterns(0, 60, 4000)
    true, seen = (
        seen_islands(start, size, start[:, -1], Optics(30, false_islands=mean), 0)
        for mean in (0, 0.3)
    )
    specks = seen.row.size - true.row.size
    assert abs(specks - 1200) < 4 * np.sqrt(1200)
    assert seen.size.sum() - true.size.sum() == 11 * specks
    gaps = seen.start[1:] - (seen.start + seen.size)[:-1]
    assert (gaps[np.diff(seen.row) == 0] > 0).all()


@pytest.mark.parametrize(
    ("resolution", "settings", "message"),
    [
        (30, {"threshold": 1}, "between 0 and 1"),
        (30, {"label_fraction": 0}, "would show nothing"),
        (30, {"false_islands": -1}, "false_islands must be"),
        (0, {"threshold": 0.3}, "resolution too"),
    ],
)
def test_impossible_optics_are_refused(resolution, settings, message):
    with pytest.raises(ja.InputError, match=message):
        ja.microscope(None, resolution, **settings)
