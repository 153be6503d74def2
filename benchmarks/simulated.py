"""Whole experiments from the C programs, with the noise and the units of real instruments."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

import fitting
import jaxactin as ja
from benchmarks import peers

PIXEL_NM, FRAME_SECONDS, PIXEL_NOISE = 178, 5, 0.4
GROWTH_SECONDS, FRAMES = 300, 121
STALL_SECONDS = 40
PLATE_NOISE, PHOSPHATE_NOISE = 23, 0.04
"""In arbitrary units, of about 6,000, and in µM."""
_UNSEEDED_RUNS = 8


class Flaws(NamedTuple):
    """How a real experiment departs from its description. By default it does not."""

    active_actin: float = 1
    residual: float = 0
    drift: float = 0
    """In nm/s."""
    clock_delay: float = 0
    """By how many seconds the first reading comes later than stated."""
    stall_rate: float = 0
    """Per second. A stall lasts for an exponential time with a mean of `STALL_SECONDS`."""
    bleached: float = 0
    """The share of the pyrene signal that has faded by the end."""
    pyrene_weights: tuple[float, ...] = (0.37, 0.55, 0.75)
    phosphate_scale: float = 1
    resolution_factor: float = 1
    threshold: float = 0.5
    label_fraction: float = 1
    false_islands: float = 0


NO_FLAWS = Flaws()


def _with_short_stalls(length: NDArray[Any], rate: float, rng: np.random.Generator) -> NDArray[Any]:
    """Stop the filament's own clock now and then, to within a second."""
    moving: list[bool] = []
    while len(moving) < length.size * FRAME_SECONDS:
        moving += [True] * round(min(rng.exponential(1 / rate), 1e4))
        moving += [False] * round(rng.exponential(STALL_SECONDS))
    own_time = np.append(0, np.cumsum(moving))[::FRAME_SECONDS][: length.size]
    return np.interp(own_time, FRAME_SECONDS * np.arange(length.size), length)


def washouts(
    program: Path,
    model: ja.Model,
    count: int,
    seed: int,
    *,
    difference: float = 0,
    stalled: int = 0,
    grown_for: float = GROWTH_SECONDS,
    flaws: Flaws = NO_FLAWS,
) -> pd.DataFrame:
    """Each trace has its own seed length and last frame, and an omega_r that may differ.

    The first `stalled` traces stand still for 100 to 500 s, from some time in their first 300 s.
    """
    rng, traces = np.random.default_rng([seed, round(grown_for)]), []
    level = 1.5 * flaws.active_actin
    protocol = ja.Protocol([(0, level), (grown_for - flaws.clock_delay, flaws.residual * level)])
    before = round(grown_for / FRAME_SECONDS)
    records = before + FRAMES - 1
    for filament in range(1, count + 1):
        omega_r = model.omega_r * rng.lognormal(-(difference**2) / 2, difference)
        work = peers.Work(
            dataclasses.replace(model, omega_r=omega_r), protocol, records * FRAME_SECONDS, records
        )
        length = peers.gillespie(program, work, 1, int(rng.integers(2**31)))[1]["length"][0]
        length = length[before - 1 :][: rng.integers(80, FRAMES + 1)] * 2.7 / PIXEL_NM
        if filament <= stalled:
            start, frames_lost = rng.integers(60), rng.integers(20, 101)
            length = np.insert(length, start, [length[start]] * frames_lost)[: length.size]
        if flaws.stall_rate:
            length = _with_short_stalls(length, flaws.stall_rate, rng)
        length = length + flaws.drift * FRAME_SECONDS * np.arange(length.size) / PIXEL_NM
        pixels = (length + rng.uniform(50, 70) + rng.normal(0, PIXEL_NOISE, length.size)).round(2)
        frames = np.arange(1, length.size + 1)
        traces.append(pd.DataFrame({"filament": filament, "frame": frames, "length (px)": pixels}))
    return pd.concat(traces, ignore_index=True)


@functools.lru_cache(maxsize=8)
def _pool_means(program: Path, model: ja.Model, pool: ja.ClosedPool) -> pd.DataFrame:
    """A well holds so many filaments that only the instruments' noise differs between repeats."""
    return peers.shared_pool(program, model, pool, 960, 480, round(100 * pool.adp_fraction))


def _brightness(means: pd.DataFrame, weights: tuple[float, ...]) -> NDArray[Any]:
    """Return the pyrene signal of one filament, from its ATP, ADP-Pi and ADP protomers."""
    adp = means["length"] - means.cap_length - means.n_adp_pi
    return np.dot(weights, [means.cap_length, means.n_adp_pi, adp])


def well(
    program: Path, model: ja.Model, pool: ja.ClosedPool, seed: int, flaws: Flaws = NO_FLAWS
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pyrene every 10 s and phosphate every minute, for 15 minutes."""
    rng = np.random.default_rng([seed, round(100 * pool.adp_fraction)])
    pool = dataclasses.replace(pool, total_actin=flaws.active_actin * pool.total_actin)
    means, times = _pool_means(program, model, pool), np.arange(10.0, 901, 10)

    def read(counts: Any) -> NDArray[Any]:
        in_sample = pool.ends * np.append(0, counts)
        return np.interp(times + flaws.clock_delay, np.append(0, means.time), in_sample)

    unbleached = (1 - flaws.bleached) ** (times / 900)
    brightness = read(_brightness(means, flaws.pyrene_weights)) * unbleached
    pyrene = rng.uniform(1500, 2200) * brightness + rng.normal(400, PLATE_NOISE, times.size)
    released = flaws.phosphate_scale * read(means.n_released)
    released += rng.normal(0, PHOSPHATE_NOISE, times.size)
    return (
        pd.DataFrame({"time (s)": times, "pyrene (a.u.)": pyrene.round()}),
        pd.DataFrame({"time (s)": times[5::6], "n_released (µM)": released[5::6].round(3)}),
    )


@functools.lru_cache(maxsize=8)
def _unseeded_pyrene(program: Path, model: ja.Model, actin: float) -> pd.DataFrame:
    """Return the signal in µM, from so many births that their chance number does not show."""
    pool, signals = ja.ClosedPool(actin, 0), []
    for seed in range(_UNSEEDED_RUNS):
        means = peers.shared_pool(program, model, pool, 300, 120, seed, grain=actin / 1e7)
        signals.append(means.ends * _brightness(means, NO_FLAWS.pyrene_weights))
    return pd.DataFrame({"time": means.time, "pyrene": np.mean(signals, axis=0)})


def as_unseeded_well(program: Path, model: ja.Model, actin: float, seed: int) -> fitting.Experiment:
    """Measure pyrene for five minutes, with noise of 1% of the plateau."""
    rng = np.random.default_rng([seed, round(actin)])
    means = _unseeded_pyrene(program, model, actin)
    pyrene = rng.uniform(1500, 2200) * means.pyrene
    pyrene += rng.normal(400, 0.01 * pyrene.max(), pyrene.size)
    table = pd.DataFrame({"time (s)": means.time, "pyrene (a.u.)": pyrene.round()})
    data = fitting.Data(table, "pyrene", free=["scale", "offset"])
    return fitting.Experiment([data], ja.ClosedPool(actin, 0))


def caps(program: Path, work: peers.Work, count: int, seed: int) -> pd.DataFrame:
    observed = peers.gillespie(program, work, count, seed)[1]
    return pd.DataFrame(
        {
            "concentration (µM)": work.protocol.steps[0][1],
            "cap_length (protomers)": observed["cap_length"][:, 0],
            "n_islands": observed["n_islands"][:, 0],
        }
    )


def blurred_islands(
    program: Path,
    work: peers.Work,
    count: int,
    seed: int,
    resolution: float,
    flaws: Flaws = NO_FLAWS,
) -> pd.DataFrame:
    """Blurred site by site, which shares no code with `jaxactin.microscope`."""
    rng, rows, stated = np.random.default_rng(seed), [], work.protocol.steps[0][1]
    resolution *= flaws.resolution_factor
    sigma = resolution / 2.7 / math.sqrt(8 * math.log(2))
    work = work._replace(protocol=ja.Protocol([(0, flaws.active_actin * stated)]))
    listed = peers.gillespie(program, work, count, seed, list_islands=2)[1]["island_lengths"]
    for filament, text in enumerate(listed[:, 0], 1):
        islands = [list(map(int, island.split("@"))) for island in text.split()]
        lowest = min(start for _, start in islands) - 500
        is_atp = np.zeros(max(size + start for size, start in islands) + 500 - lowest)
        for size, start in islands:
            is_atp[start - lowest :][:size] = 1
        light = is_atp * (rng.random(is_atp.size) < flaws.label_fraction) / flaws.label_fraction
        seen = ndimage.label(ndimage.gaussian_filter1d(light, sigma) > flaws.threshold)[0]
        lengths = [2.7 * size for size in np.bincount(seen.ravel())[1:]]
        lengths += list(resolution * rng.uniform(0.7, 1.3, rng.poisson(flaws.false_islands)))
        rows += [(filament, round(length)) for length in lengths or [0]]
    table = pd.DataFrame(rows, columns=["filament", "island_length (nm)"])
    return table.assign(**{"concentration (µM)": stated})


def as_washout(traces: pd.DataFrame, grown_for: float, **conditions: Any) -> fitting.Experiment:
    """Describe the traces as their experimenter would, who knows of no flaws."""
    camera: Any = {"pixel_size": PIXEL_NM, "frame_interval": FRAME_SECONDS}
    data = fitting.Data(traces, "length", start_time=grown_for, free=["offset"], **camera)
    return fitting.Experiment([data], ja.Protocol([(0, 1.5), (grown_for, 0)]), **conditions)


def as_well(
    program: Path, model: ja.Model, pool: ja.ClosedPool, seed: int, flaws: Flaws = NO_FLAWS
) -> fitting.Experiment:
    """Measure a well, and describe it with a guess of 1 nM of ends."""
    pyrene, phosphate = well(program, model, pool, seed, flaws)
    data = [
        fitting.Data(pyrene, "pyrene", free=["scale", "offset"]),
        fitting.Data(phosphate, "n_released"),
    ]
    return fitting.Experiment(data, dataclasses.replace(pool, ends=0.001), free=["ends"])
