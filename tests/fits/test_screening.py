"""Traces as trackers give them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import fitting
from benchmarks import coverage, simulated
from fitting._curves.binning import Trace
from fitting._curves.screening.flat_ends import guess_flat_ends
from fitting._curves.screening.jumps import find_jumps
from fitting._curves.screening.pauses import Expectation, find_pauses
from fitting._curves.screening.seeds import first_arrivals
from tests.fits.test_fit import assert_recovers

TIME, NOISE = 5.0 * np.arange(100), 26
EXPECTED = Expectation(TIME, -1.5 * TIME[None], 1.5 * np.minimum.outer(TIME, TIME)[None], NOISE**2)


def as_traces(lengths):
    return [Trace("", TIME, values, None, 0) for values in lengths]


def test_of_a_thousand_traces_only_those_that_stall_are_cut():
    rng = np.random.default_rng(0)
    lost = rng.poisson(7.5, (1000, 100))
    lost[::20, 30:70] = 0
    lengths = -np.cumsum(lost, axis=1) + rng.normal(0, NOISE, lost.shape)
    pauses = find_pauses(as_traces(lengths), EXPECTED, may_have_fronts=False)
    assert [pause.trace for pause in pauses] == list(range(0, 1000, 20))
    assert all(pause.start < 250 < pause.stop for pause in pauses)
    assert find_jumps(as_traces(lengths)) == []


def test_a_filament_that_awaits_its_front_is_kept_and_one_that_pauses_is_cut():
    rng, noise = np.random.default_rng(0), 15
    speeds = np.where(TIME < 100, 1.0, 6.0)
    expected = Expectation(TIME, -np.cumsum(5 * speeds)[None], EXPECTED.covariance, noise**2)
    own_speeds = np.tile(speeds, (20, 1))
    own_speeds[0] = np.where(TIME < 300, 1.0, 6.0)
    own_speeds[1, (TIME > 200) & (TIME < 400)] = 0
    lost = rng.poisson(5 * own_speeds)
    traces = as_traces(-np.cumsum(lost, axis=1) + rng.normal(0, noise, lost.shape))
    assert [flaw.trace for flaw in find_pauses(traces, expected, may_have_fronts=False)] == [0, 1]
    assert [flaw.trace for flaw in find_pauses(traces, expected, may_have_fronts=True)] == [1]


@given(st.floats(-40, 40), st.floats(0, 60), st.integers(0, 1000))
def test_a_trace_at_any_steady_speed_has_no_flat_end(speed, noise, seed):
    rng = np.random.default_rng(seed)
    assert guess_flat_ends(as_traces([speed * TIME + rng.normal(0, noise, TIME.size)])) == []


def test_traces_are_cut_together_if_they_end_at_their_seeds_and_not_if_by_chance():
    rng = np.random.default_rng(0)
    lengths = -np.cumsum(rng.poisson(rng.uniform(16, 24, (24, 1)), (24, 100)), axis=1)
    traces = as_traces(lengths + rng.normal(0, NOISE, lengths.shape))
    at_seeds = [trace.where(true > -1400) for trace, true in zip(traces, lengths, strict=True)]
    assert first_arrivals(at_seeds) == sorted(trace.time[-1] for trace in at_seeds)[3]
    assert first_arrivals([trace.before(rng.uniform(200, 500)) for trace in traces]) == np.inf


@pytest.mark.parametrize("memory", [10, 30, 100])
def test_correlated_tracking_noise_is_no_pause(memory):
    rng, kept = np.random.default_rng(0), np.exp(-5 / memory)
    kicks = rng.normal(0, 45 * np.sqrt(1 - kept**2), (200, 300))
    noise = signal.lfilter([1], [1, -kept], kicks)[:, -100:]
    traces = as_traces(noise - np.cumsum(rng.poisson(7.5, noise.shape), axis=1))
    between_neighbours = np.mean(np.diff(noise, 2) ** 2) / 6
    assert (
        find_pauses(traces, EXPECTED._replace(noise=between_neighbours), may_have_fronts=False)
        == []
    )
    assert find_jumps(traces) == []


@given(st.integers(8, 91), st.integers(400, 2000), st.sampled_from([-1, 1]), st.booleans())
def test_a_lasting_jump_is_a_break_and_a_passing_one_an_outlier(frame, size, sign, lasts):
    rng = np.random.default_rng(frame)
    lengths = -np.cumsum(rng.poisson(7.5, (8, 100)), axis=1) + rng.normal(0, NOISE, (8, 100))
    lengths[3, frame : None if lasts else frame + 1] += sign * size
    (flaw,) = find_jumps(as_traces(lengths))
    assert (flaw.kind, flaw.trace, flaw.stop) == ("breaks" if lasts else "outliers", 3, TIME[frame])


@pytest.mark.slow
def test_breaks_outliers_and_flat_ends_are_listed_and_left_out(gillespie):
    traces = simulated.washouts(gillespie, coverage.WASHED, 16, 0, grown_for=100)
    pixels, rng = traces["length (px)"], np.random.default_rng(0)
    # After 100 s at 1.5 µM a filament has 24 pixels above its seed.
    seed_level = pixels.groupby(traces.filament).transform("first") - 24
    pixels = pixels.mask(pixels < seed_level, seed_level + rng.normal(0, 0.4, len(pixels)))
    pixels[(traces.filament == 2) & (traces.frame > 40)] -= 10
    pixels[(traces.filament == 5) & (traces.frame == 20)] += 8
    experiment = simulated.as_washout(traces.assign(**{"length (px)": pixels}), 100)
    result = fitting.fit_experiments([experiment], coverage.WASHED, free=["omega_r"])

    file = result.experiments[0]["data"][0]
    assert file["breaks"] == [{"trace": "2", "start": 195, "stop": 200, "left_out_from": 200}]
    assert (file["outliers"], file["pauses"]) == ([{"trace": "5", "time": 95}], [])
    at_seed = (traces["length (px)"] < seed_level).groupby(traces.filament).sum().drop(2)
    flat = {int(flaw["trace"]) for flaw in file["flat_at_seed"]}
    assert set() < set(at_seed.index[at_seed > 15]) <= flat <= set(at_seed.index[at_seed > 0])
    assert_recovers(result, 1.2, omega_r=0.0068)
    assert not result.poor_fit
    for words in ("traces break", "go flat", "far from their neighbours"):
        assert any(words in warning for warning in result.warnings)
