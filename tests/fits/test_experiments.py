"""Joint fits, and the file that describes them. The tutorials fit the shipped examples."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from benchmarks import coverage, peers, simulated
from fitting import _pipeline
from fitting._experiments import read_experiments
from tests.conftest import EXAMPLES
from tests.fits.test_fit import assert_recovers, complaints
from tests.fits.test_report import assert_legible

CAMERA = {"pixel_size": 178, "frame_interval": 5, "start_time": 300, "free": ["offset"]}
WASHOUT = ja.Protocol([(0, 1.5), (300, 0)])


def stalled(traces, filament, first, frames):
    own = traces[traces.filament == filament]["length (px)"]
    level = own.iloc[first - 2 : first + 3].mean() + np.random.default_rng(0).normal(0, 0.4, frames)
    paused = np.concatenate([own[:first], level, own[first:]])[: own.size]
    return traces.assign(
        **{"length (px)": traces["length (px)"].mask(traces.filament == filament, own * 0 + paused)}
    )


@pytest.mark.slow
@pytest.mark.extra
def test_a_mutant_a_pause_and_a_table_in_one_fit(gillespie, tmp_path):
    wild = stalled(simulated.washouts(gillespie, coverage.WASHED, 10, 1), 4, 30, 40)
    faster = ja.Model(omega_r=0.02, omega_r_tip=1.8, omega_off_adp=5.8)
    mutant = simulated.washouts(gillespie, faster, 10, 2, difference=0.2)
    caps = fitting.Data(EXAMPLES / "caps.csv")
    experiments = [
        fitting.Experiment([fitting.Data(wild, "length", **CAMERA)], WASHOUT, name="$wild_<b>"),
        fitting.Experiment([fitting.Data(mutant, "length", **CAMERA)], WASHOUT, free=["omega_r"]),
        fitting.Experiment([caps], free=["omega_c"], model={"rho_c": 1e-3}),
    ]
    result = fitting.fit_experiments(
        experiments, coverage.WASHED, free=["omega_r"], n_simulated=128
    )
    assert_recovers(result, omega_r=0.0068)
    own = [result.experiments[1]["omega_r"], result.experiments[2]["omega_c"]]
    for e, truth in zip(own, (0.02, 0.3), strict=True):
        assert e.low**2 / e.estimate < truth < e.high**2 / e.estimate < 2.5 * truth
    (pause,) = result.experiments[0]["data"][0]["pauses"]
    # At 1.5 protomers a second, a filament takes 52 s to move by three SD of the noise.
    assert (pause["trace"], pause["start"]) == ("4", pytest.approx(150, abs=52))
    assert pause["left_out_from"] < 150
    assert result.experiments[1]["data"][0]["pauses"] == []
    assert not complaints(result)

    result.save(tmp_path / "fit.json")
    assert fitting.load(tmp_path / "fit.json") == result == pickle.loads(pickle.dumps(result))
    assert json.loads(result.to_json())["experiments"][1]["omega_r"]["low"] == own[0].low
    ja.save(result.to_xarray(), tmp_path / "fit.nc")
    ja.plot.save(figure := result.plot(), tmp_path / "fit.png")
    assert [axis.get_ylabel() for axis in figure.axes].count("Change in length\n(µm)") == 1
    assert_legible(figure)
    assert "<b>" not in result._repr_html_()


@pytest.mark.slow
@pytest.mark.extra
def test_traces_that_the_model_cannot_follow_are_not_cut_but_complained_of(gillespie):
    traces = simulated.washouts(gillespie, coverage.WASHED, 10, 3)
    traces["frame"] += 30
    lag = traces[traces.frame <= 60].assign(frame=lambda rows: rows.frame - 30)
    lag["length (px)"] = lag.groupby("filament")["length (px)"].transform("first")
    data = fitting.Data(lag.merge(traces, "outer"), "length", **CAMERA)
    result = fitting.fit_experiments(
        [fitting.Experiment([data], WASHOUT)], coverage.WASHED, free=["omega_r"], n_simulated=128
    )
    assert complaints(result)
    assert result.experiments[0]["data"][0]["pauses"] == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pixel_size", "pixelsize", "did you mean 'pixel_size'"),
        ("washout.csv", "washuot.csv", "washuot.csv is not a file"),
        ('"omega_r",', '"omegar",', "did you mean 'omega_r'"),
        ("start_time = 300", 'start_time = 300\nfree = ["ofset"]', "did you mean 'offset'"),
        ("concentration =", "concentraton =", "did you mean 'concentration'"),
        ('"length"', '"lenght"', "did you mean 'length'"),
        ("[[experiment]]", "[modle]\n[[experiment]]", "did you mean 'model'"),
        ("[[experiment]]", "[experiment]", "double brackets"),
        ("frame_interval = 5", "", "frame_interval = 5"),
        (
            "frame_interval = 5",
            "frame_interval = 5\nresolution = 30",
            "only for measurement tables",
        ),
        ("start_time = 300", "start_time = 'late'", "start_time"),
        ("[[experiment.data]]", 'free = ["ends"]\n[[experiment.data]]', "no closed pool"),
        ("[[experiment]]", "[uncertain]\nomega_r = 1\n[[experiment]]", "free as well"),
    ],
)
def test_a_faulty_file_is_refused_before_any_work(cli, tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr(_pipeline, "solve", None)
    shutil.copy(EXAMPLES / "washout.csv", tmp_path)
    (tmp_path / "e.toml").write_text((EXAMPLES / "washout.toml").read_text().replace(old, new))
    status, _, errors = cli("fit", tmp_path / "e.toml")
    assert (status, errors.count("\n")) == (1, 1)
    assert message in errors


@pytest.mark.parametrize(
    ("model", "tip_release"),
    [(ja.Model(omega_r_tip=0), 0), (ja.Model(k_on=10), 2), (ja.Model(), 2)],
)
def test_a_rate_set_to_its_default_overrides_the_file(monkeypatch, model, tip_release):
    monkeypatch.setattr(_pipeline, "run", lambda request: request.rates)
    for given in (model, pickle.loads(pickle.dumps(model))):
        assert fitting.fit(EXAMPLES / "bulk.toml", given)["omega_r_tip"] == tip_release
    assert ja.Model(**vars(model)) == model


@pytest.mark.long
def test_stalls_do_not_pass_for_cooperative_release(gillespie):
    traces = simulated.washouts(gillespie, coverage.WASHED, 24, 0, stalled=5)
    result = fitting.fit_experiments(
        [fitting.Experiment([fitting.Data(traces, "length", **CAMERA)], WASHOUT)],
        {"omega_r_tip": 1},
        free=["omega_r", "omega_r_tip", "omega_off_adp", "rho_r"],
    )
    assert len(result.experiments[0]["data"][0]["pauses"]) == 5
    assert result.p_random_release > 0.01


def test_a_plate_stands_for_an_experiment_of_each_well(tmp_path):
    (tmp_path / "plate.toml").write_text(
        "[model]\nboth_ends = true\nk_on_pointed = 2\n[[experiment]]\nname = 'day 1'\n"
        "concentration = {total_actin = 4, ends = 0.001, exchange_rate = 0}\n"
        "wells = {A1 = 3, A2 = {adp_fraction = 0.1}}\n"
        "[[experiment.data]]\nfile = 'a.csv'\nsignal = 'pyrene'\ncolumns = {time = 'Zeit'}"
    )
    arguments = read_experiments(tmp_path / "plate.toml")
    assert ja.Model(**arguments["model"]) == ja.Model.both_ends(k_on_pointed=2)
    first, second = arguments["experiments"]
    assert first.concentration == ja.ClosedPool(3, 0.001, exchange_rate=0)
    assert second.concentration == ja.ClosedPool(4, 0.001, adp_fraction=0.1, exchange_rate=0)
    assert (second.name, second.data[0].columns) == ("day 1 A2", {"time": "Zeit", "pyrene": "A2"})


@pytest.mark.slow
@pytest.mark.long
def test_a_curve_that_starts_at_a_dilution_gives_the_off_rate(pool_program):
    """Its clock is uncertain, yet must never reach back to the undiluted sample."""
    pool = ja.ClosedPool(4, 0.004, n_pilot=8192, seed_length=10, dilutions=[(100 / 3, 500)])
    truth = ja.Model.both_ends(omega_r=0.05, omega_r_tip=2)
    means = peers.shared_pool(pool_program, truth, pool, 400, 120, 0)[10:]
    polymer = means.length + np.random.default_rng(0).normal(0, 5, len(means))
    table = pd.DataFrame({"time (s)": means.time - 100 / 3, "length (a.u.)": polymer})
    data = fitting.Data(table, "length", start_time=100 / 3, free=["scale"])
    start = ja.Model.both_ends(omega_r=0.05, omega_r_tip=2, omega_off_adp=3)
    fit = fitting.fit_experiments([fitting.Experiment([data], pool)], start, free=["omega_off_adp"])
    assert not fit.poor_fit
    four_standard_errors = fit.omega_off_adp.high - fit.omega_off_adp.low
    assert abs(fit.omega_off_adp.estimate - 5.4) < four_standard_errors < 1
