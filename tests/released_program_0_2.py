"""A user's script, written against version 0.2.0, that uses all that it added to version 0.1.0.

It must run unchanged on every later version: never edit it to make it pass.
"""

import json
import math
import pathlib

import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from jaxactin import plot
from tests.released_program import command

GROWTH_RATE = 10.2
"""Of the default model at 1 µM, in protomers per second."""
PIXEL_NM, FRAME_SECONDS = 27, 10
CAMERA = {"pixel_size": PIXEL_NM, "frame_interval": FRAME_SECONDS}
READING = {"decimal": ".", "encoding": "utf-8", "sheet": None}
EXPERIMENTS_FILE = """
free = ["k_on"]
seed = 0
n_simulated = 128

[model]
omega_c = 0.3

[uncertain]
omega_off_atp = 0.1

[[experiment]]
name = "growth"
concentration = [[0, 1]]

[[experiment.data]]
file = "traces.csv"
signal = "length"
free = ["offset"]
pixel_size = 27
frame_interval = 10
"""


def simulating():
    model = ja.Model(k_on_adp=2.9)
    assert ja.Protocol(steps=[(0, 1)], adp_fraction=0.1).adp_fraction == 0.1
    pool = ja.ClosedPool(4, 0.001, 128, 0.1, 0)
    assert pool == ja.ClosedPool(4, 0.001, n_pilot=128, adp_fraction=0.1, exchange_rate=0)
    assert ja.ClosedPool(4, 0.001).exchange_rate == math.inf
    in_pool = ja.simulate(model, concentration=pool, times=[5, 30], n_filaments=3)
    assert (in_pool.n_released <= in_pool.n_cleaved).all()

    run = ja.simulate(model, times=[20, 60], n_filaments=20, islands=True, method="exact")
    assert (ja.pyrene(run=run, pyrene_weights=(1, 1, 1)) == run.length).all()
    seen = ja.microscope(run=run, resolution=30, images=True)
    assert {"length", "cap_length", "tip_length", "n_islands", "brightness"} < set(seen)
    assert {"island_length", "island_start"} < set(seen)
    assert plot.overview(dataset=run, title="seen", resolution=30).axes
    ja.save(run, "run.nc")
    assert ja.load(path="run.nc", verify=False).equals(run)


def write_traces():
    """Write twelve filaments that grow at 1 µM, as a tracker would."""
    steps = np.random.default_rng(0).normal(GROWTH_RATE * FRAME_SECONDS, 11.4, (12, 7))
    pixels = 50 + steps.cumsum(axis=1) * 2.7 / PIXEL_NM
    filament, frame = np.indices(pixels.shape)
    columns = {"filament": filament, "frame": frame, "length (px)": pixels.round(2)}
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    table.to_csv("traces.csv", index=False)


def inferring_from_traces():
    curve = fitting.read_curve("traces.csv", "length", **CAMERA)
    assert (len(curve.labels), curve.starts[1], curve.concentrations[0]) == (12, 7, None)
    solving = {"uncertain": {"omega_off_atp": 0.1}, "n_simulated": 128, "seed": 0}
    settings = {"find_pauses": False, "use_spread": False, "pyrene_weights": None}
    alone = fitting.fit_curve(
        curve, free=["k_on", "offset"], concentration=1, progress=False, **settings, **solving
    )
    assert alone.k_on.low < 11.6 < alone.k_on.high

    data = fitting.Data(
        file="traces.csv",
        signal="length",
        free=["offset"],
        start_time=0,
        scale=1,
        offset=None,
        n_filaments=1,
        resolution=None,
        detection_limit=None,
        columns=None,
        units=None,
        concentration=None,
        growth_time=None,
        **settings,
        **CAMERA,
        **READING,
    )
    experiment = fitting.Experiment(
        data=[data], concentration=1, name="growth", free=[], model={"omega_r": 0.007}
    )
    fit = fitting.fit_experiments(
        experiments=[experiment],
        model=ja.Model(),
        free=["k_on"],
        fixed={"omega_c": 0.3},
        progress=False,
        **solving,
    )
    assert fit.k_on.low < 11.6 < fit.k_on.high
    assert (fit.p_random_release, fit.undetermined) == (None, [])
    assert (fit.experiments[0]["name"], fit.uncertain) == ("growth", {"omega_off_atp": 0.1})
    (of_file,) = fit.experiments[0]["data"]
    assert (of_file["pauses"], of_file["rms"] > 0) == ([], True)


def inferring_from_caps():
    measured = np.random.default_rng(0).normal([400, 30.3], [55, 4], (50, 2)).round()
    caps = pd.DataFrame(measured * [2.7 / PIXEL_NM, 1], columns=["cap_length (px)", "n_islands"])
    caps.to_csv("caps.csv", index=False)
    table = fitting.read_measurements("caps.csv", concentration=1, **CAMERA)
    assert table.is_imaged
    fit = fitting.fit(table, resolution=0, uncertain={"k_on": 1.2}, seed=None, progress=False)
    assert fit.rho_c.low < 0.01 < fit.rho_c.high
    assert fit.correlations
    assert fit.distributions
    assert isinstance(fit.sensitivities, dict)


def commanding():
    pool = "--concentration 4 --ends 0.001 --adp-fraction 0.1 --exchange-rate 0 --k-on-adp 2.9"
    command(f"simulate {pool} --times 5,30 --filaments 3 -o pool.nc")
    command("plot run.nc --resolution 30 -o run.png")
    pathlib.Path("growth.toml").write_text(EXPERIMENTS_FILE)
    assert json.loads(command("fit growth.toml --json"))["k_on"]["low"] < 11.6
    camera = f"--pixel-size {PIXEL_NM} --frame-interval {FRAME_SECONDS}"
    line = f"fit caps.csv {camera} --concentration 1 --resolution 0 --uncertain k_on=1.2 --json"
    assert json.loads(command(line))["rho_c"]["low"] < 0.01
    line = f"fit-curve traces.csv {camera} --observable length --free k-on,offset --json"
    line += " --concentration 1 --no-find-pauses --no-use-spread --simulated 128"
    assert json.loads(command(line))["k_on"]["low"] < 11.6
    # These take long, and other tests run them.
    assert "--pyrene-weights" in command("fit-curve --help").split()
    assert "--devices" in command("check --help").split()
    with pytest.raises(ja.InputError):
        ja.check(devices=["gpu:99"], progress=False)


if __name__ == "__main__":
    for part in (simulating, write_traces, inferring_from_traces, inferring_from_caps, commanding):
        part()
