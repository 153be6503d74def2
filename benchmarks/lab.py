"""A simulated laboratory: one batch of actin, with the instruments and the slips of its users."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import jaxactin as ja
from benchmarks import peers

PROTOMER_NM, FRAME_SECONDS = 2.7, 5
_PUBLISHED_SPREAD = {
    "k_on": 0.1,
    "k_on_adp": 0.2,
    "omega_off_atp": 0.3,
    "omega_off_adp_pi": 0.3,
    "omega_off_adp": 0.15,
    "omega_c": 0.3,
    "omega_r": 0.6,
}
"""The standard deviation of each rate's logarithm."""


class Design(NamedTuple):
    """What the experiments file says."""

    free: list[str]
    experiments: list[str]
    """The text of each [[experiment]]."""
    own: dict[str, dict[str, float]] | None = None
    """For each named sample, the true values of what is free in it alone."""


class Lab:
    """One batch of actin, with the instruments and the slips of those who measure it.

    A `doubt` of 2 doubles the range of every held rate and of every flaw.
    """

    def __init__(self, folder: Path, programs: Path, seed: int, doubt: float) -> None:
        self.folder, self.programs, self.doubt = folder, programs, doubt
        self.rng = np.random.default_rng(seed)
        self.rates = {
            name: getattr(ja.Model, name) * math.exp(self.slip(spread))
            for name, spread in _PUBLISHED_SPREAD.items()
        }
        has_tip_release = self.rng.random() > 0.2
        self.rates |= {"omega_r_tip": has_tip_release * self.between(1, 5.5 * doubt), "rho_c": 1.0}

    def between(self, low: float, high: float) -> float:
        """Draw evenly in the logarithm, to three digits."""
        return float(f"{math.exp(self.rng.uniform(math.log(low), math.log(high))):.3g}")

    def slip(self, size: float) -> float:
        return self.rng.normal(0, self.doubt * size)

    def active_share(self) -> float:
        return 1 + self.slip(0.07)

    def simulate(self, program: str, *phases: str, **settings: float) -> pd.DataFrame:
        settings = self.rates | settings | {"seed": int(self.rng.integers(10**6))}
        return peers.run(self.programs / program, *phases, **settings)[0]

    def film(
        self,
        name: str,
        actin: float,
        growth: float,
        washed_frames: int,
        n: int,
        from_start: bool,
        wash: Mapping[str, tuple[float, float | None]] = {},
    ) -> str:
        """Track `n` filaments after a washout, or throughout, until each reaches its seed.

        The `wash` has values of its own, each as it truly is and as it is stated, if it is.
        """
        growth = FRAME_SECONDS * round(growth / FRAME_SECONDS)
        phases, history = [f"{actin * self.active_share()}:{growth}"], str(actin)
        if washed_frames:
            phases += [f"{key}={true}" for key, (true, _) in wash.items()]
            phases.append(f"{actin * abs(self.slip(0.003))}:{washed_frames * FRAME_SECONDS}")
            table = ", ".join(f"{key} = {stated}" for key, (_, stated) in wash.items() if stated)
            history = f"[[0, {actin}], [{growth}, 0{f', {{ {table} }}' * bool(table)}]]"
        time = FRAME_SECONDS * np.arange(1, growth // FRAME_SECONDS + washed_frames + 1)
        run = self.simulate(
            "buffers" if wash else "gillespie", *phases, filaments=n, records=time.size
        )
        start, traces = 0 if from_start else growth, []
        drift, noise = self.slip(0.3), self.between(30, 120)
        for number, length in enumerate(run.length.to_numpy().reshape(n, -1), 1):
            is_above_seed = np.minimum.accumulate(np.where(time > growth, length, 1)) > 0
            seen = PROTOMER_NM * length + self.rng.uniform(1000, 6000) + drift * (time - start)
            seen += self.rng.normal(0, noise, time.size)
            trace = {"filament": number, "time (s)": time - start, "length (µm)": seen / 1000}
            traces.append(pd.DataFrame(trace)[is_above_seed & (time >= start)])
        pd.concat(traces).round(3).to_csv(self.folder / name, index=False)
        return (
            f"concentration = {history}\n{data_block(name)}signal = 'length'\n"
            f"start_time = {start}\n"
        )

    def pyrene(self, pool: pd.DataFrame) -> NDArray[Any]:
        """Read a well with an instrument that wanders by 0.4% of the plateau."""
        states = [pool.cap_length, pool.n_adp_pi, pool.length - pool.cap_length - pool.n_adp_pi]
        glow = pool.ends.to_numpy() * np.dot([0.37, 0.55, 0.75], states)
        wander = np.polynomial.Legendre([self.slip(0.004) for _ in range(4)])
        noise = self.rng.normal(0, self.between(0.001, 0.01), glow.size)
        glow += glow.max() * (wander(np.linspace(-1, 1, glow.size)) + noise)
        return np.round(self.rng.uniform(300, 500) + self.rng.uniform(1500, 2500) * glow)


def data_block(name: str) -> str:
    return f"[[experiment.data]]\nfile = '{name}'\n"
