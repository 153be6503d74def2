"""The usual analysis of washouts, after Oosterheert et al. (2023), to set beside the fit."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

from benchmarks.simulated import FRAME_SECONDS, GROWTH_SECONDS, PIXEL_NM
from fitting import Estimate

WINDOW = 9
"""Frames."""


def analyse(traces: pd.DataFrame, growth_rate: float) -> dict[str, Estimate]:
    """Fit 1/v = a exp(-omega_r age) + c, unweighted, to the mean trace's slopes in a window."""
    lengths = traces.pivot(index="frame", columns="filament", values="length (px)") * PIXEL_NM / 2.7
    # The mean of the steps, which does not jump where a trace ends.
    lost = -lengths.diff().mean(axis=1).fillna(0).cumsum().to_numpy()
    time = FRAME_SECONDS * np.arange(lost.size)
    windows = np.lib.stride_tricks.sliding_window_view(lost, WINDOW)
    speed = np.polyfit(time[:WINDOW], windows.T, 1)[0]
    lost, time = windows.mean(axis=1), time[WINDOW // 2 :][: speed.size]
    kept = (speed > 0) & (lost < growth_rate * GROWTH_SECONDS)
    age = (time + lost / growth_rate)[kept]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best, covariance = optimize.curve_fit(
            lambda age, a, rate, off: a * np.exp(-rate * age) + 1 / off,
            age,
            1 / speed[kept],
            [0.5, 0.005, 5],
            bounds=([0, 0, 0.1], [np.inf, 1, 1000]),
            max_nfev=10_000,
        )
    reach = stats.t.isf(0.025, age.size - 3) * np.sqrt(np.diag(covariance))
    found = {"omega_r": 1, "omega_off_adp": 2}
    return {n: Estimate(best[i], best[i] - reach[i], best[i] + reach[i]) for n, i in found.items()}
