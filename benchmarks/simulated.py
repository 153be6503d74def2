"""Whole experiments from the C programs, with the noise and the units of real instruments."""

import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import jaxactin as ja
from benchmarks import peers

PIXEL_NM, FRAME_SECONDS, PIXEL_NOISE = 178, 5, 0.4
GROWTH_SECONDS, FRAMES = 300, 121
PLATE_NOISE, PHOSPHATE_NOISE = 23, 0.04
"""In arbitrary units, of about 6,000, and in µM."""


def washouts(
    program: Path,
    model: ja.Model,
    count: int,
    seed: int,
    *,
    difference: float = 0,
    stalled: int = 0,
    grown_for: float = GROWTH_SECONDS,
) -> pd.DataFrame:
    """Each trace has its own seed length and last frame, and an omega_r that may differ.

    The first `stalled` traces stand still for 100 to 500 s, from some time in their first 300 s.
    """
    rng, traces = np.random.default_rng([seed, round(grown_for)]), []
    protocol, before = ja.Protocol([(0, 1.5), (grown_for, 0)]), round(grown_for / FRAME_SECONDS)
    records = before + FRAMES - 1
    for filament in range(1, count + 1):
        own = model.omega_r * rng.lognormal(-(difference**2) / 2, difference)
        work = peers.Work(
            dataclasses.replace(model, omega_r=own), protocol, records * FRAME_SECONDS, records
        )
        length = peers.gillespie(program, work, 1, int(rng.integers(2**31)))[1]["length"][0]
        length = length[before - 1 :][: rng.integers(80, FRAMES + 1)] * 2.7 / PIXEL_NM
        if filament <= stalled:
            start, frames_lost = rng.integers(60), rng.integers(20, 101)
            length = np.insert(length, start, [length[start]] * frames_lost)[: length.size]
        pixels = (length + rng.uniform(50, 70) + rng.normal(0, PIXEL_NOISE, length.size)).round(2)
        frames = np.arange(1, length.size + 1)
        traces.append(pd.DataFrame({"filament": filament, "frame": frames, "length (px)": pixels}))
    return pd.concat(traces, ignore_index=True)


@functools.cache
def _pool_means(program: Path, model: ja.Model, pool: ja.ClosedPool) -> pd.DataFrame:
    """A well holds so many filaments that only the instruments' noise differs between repeats."""
    return peers.shared_pool(program, model, pool, 900, 90, round(100 * pool.adp_fraction))


def well(
    program: Path, model: ja.Model, pool: ja.ClosedPool, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pyrene every 10 s and phosphate every minute, for 15 minutes."""
    rng = np.random.default_rng([seed, round(100 * pool.adp_fraction)])
    means = _pool_means(program, model, pool)
    adp = means["length"] - means.cap_length - means.n_adp_pi
    brightness = pool.ends * (0.37 * means.cap_length + 0.55 * means.n_adp_pi + 0.75 * adp)
    pyrene = rng.uniform(1500, 2200) * brightness + rng.normal(400, PLATE_NOISE, len(means))
    released = (pool.ends * means.n_released + rng.normal(0, PHOSPHATE_NOISE, len(means)))[5::6]
    return (
        pd.DataFrame({"time (s)": means.time, "pyrene (a.u.)": pyrene.round()}),
        pd.DataFrame({"time (s)": means.time[5::6], "n_released (µM)": released.round(3)}),
    )


def caps(program: Path, work: peers.Work, count: int, seed: int) -> pd.DataFrame:
    observed = peers.gillespie(program, work, count, seed)[1]
    columns = {name: observed[name][:, 0] for name in ("cap_length", "n_islands")}
    return pd.DataFrame({"concentration": work.protocol.steps[0][1], **columns})


def blurred_islands(
    program: Path, work: peers.Work, count: int, seed: int, resolution: float
) -> pd.DataFrame:
    """Blurred site by site, which shares no code with `jaxactin.microscope`."""
    sigma, rows = resolution / 2.7 / math.sqrt(8 * math.log(2)), []
    listed = peers.gillespie(program, work, count, seed, list_islands=2)[1]["island_lengths"]
    for filament, text in enumerate(listed[:, 0], 1):
        islands = [list(map(int, island.split("@"))) for island in text.split()]
        lowest = min(start for _, start in islands) - 500
        is_atp = np.zeros(max(size + start for size, start in islands) + 500 - lowest)
        for size, start in islands:
            is_atp[start - lowest :][:size] = 1
        seen = ndimage.label(ndimage.gaussian_filter1d(is_atp, sigma) > 0.5)[0]
        rows += [
            (filament, round(2.7 * size)) for size in np.bincount(seen.ravel())[1:].tolist() or [0]
        ]
    table = pd.DataFrame(rows, columns=["filament", "island_length (nm)"])
    return table.assign(concentration=work.protocol.steps[0][1])
