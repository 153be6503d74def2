"""Runs that compute only what is asked for, and filaments that join a longer plan."""

import math

import numpy as np
import pytest

import jaxactin as ja
from jaxactin._run.ensemble import Ensemble
from jaxactin._run.output import Output

WASHOUT = ja.Protocol([(0, 1.5), (60, 0), (150, 1)])
CAPS = ["cap_length", "tip_length", "n_islands", "n_cleaved"]
SAME_PLAN = {
    "a leap to one record": {"model": ja.Model(rho_c=1e-3), "times": 200},
    "a washout": {
        "model": ja.Model(rho_c=1e-3, omega_r=0.02),
        "concentration": WASHOUT,
        "times": np.arange(10, 260, 10),
    },
    "ADP monomers": {
        "model": ja.Model(),
        "concentration": ja.Protocol([(0, 0.4), (30, 0)], adp_fraction=0.3),
        "times": [20, 60],
    },
}


@pytest.mark.parametrize("names", [["length"], CAPS], ids=["length", "caps"])
@pytest.mark.parametrize(
    "case", [pytest.param(n, marks=[pytest.mark.extra] * ("ADP" in n)) for n in SAME_PLAN]
)
def test_some_observables_are_those_of_the_whole_run(case, names):
    whole = ja.simulate(**SAME_PLAN[case], n_filaments=128)
    assert ja.simulate(**SAME_PLAN[case], n_filaments=128, observables=names).equals(whole[names])


def test_length_alone_leaps_across_records_with_the_same_statistics():
    run = {"concentration": WASHOUT, "times": np.arange(10, 260, 10), "n_filaments": 4096}
    model = ja.Model(omega_r=0.0068, omega_r_tip=1.8)
    alone = ja.simulate(model, observables=["length"], **run)
    exact = ja.simulate(model, observables=["length"], method="exact", seed=1, **run)
    assert alone.leapt_fraction > 0.5
    for ours, theirs in (
        (alone.length, exact.length),
        (alone.length.diff("time"), exact.length.diff("time")),
    ):
        mean, spread = theirs.mean("filament"), theirs.std("filament")
        error = spread * math.sqrt(2 / 4096)
        assert (abs(ours.mean("filament") - mean) <= 4.5 * error + 1e-3 * abs(mean)).all()
        assert (abs(ours.std("filament") - spread) <= 4.5 * error + 0.01 * spread).all()


def test_a_sweep_stores_and_resumes_what_is_asked_for(tmp_path):
    def sweep(names):
        settings = {"times": 200, "n_filaments": 128, "output": tmp_path / "sweep.zarr"}
        return ja.sweep(ja.Model(), {"rho_c": [1e-3, 1e-2]}, observables=names, **settings).load()

    first = sweep(["n_islands"])
    assert "length" not in first
    (tmp_path / "sweep.zarr/n_islands/c/0/0/0").write_bytes(b"torn")
    with pytest.warns(UserWarning, match="recomputing"):
        assert sweep(["n_islands"]).identical(first)
    with pytest.raises(ja.InputError, match="observables differ"):
        sweep(None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observables": ["lenght"]}, "did you mean 'length'"),
        ({"observables": []}, "must list"),
        ({"observables": ["n_adp_pi"], "method": "fronts"}, "does not follow"),
    ],
)
def test_bad_observables_are_refused(arguments, message):
    with pytest.raises(ja.InputError, match=message):
        ja.simulate(ja.Model(), **arguments)


def test_late_filaments_share_a_plan_and_keep_their_own_histories():
    times, births = np.linspace(0, 600, 7)[1:], np.linspace(0, 590, 60)
    groups = {"end": 600, "seeds": 0, "first_filament": np.arange(60), "sizes": 1}
    ensemble = Ensemble.of(ja.Model(), [ja.Protocol([(0, 1)])], {"birth_time": births}, **groups)
    assert len(ensemble.work(Output(times)).plans) == 1

    def run(births):
        own = {"birth_time": births}
        return ja.simulate(ja.Model(), times=times, n_filaments=60, per_filament=own)

    together = run(births)
    for filament in (20, 45, 59):
        alike = run(np.full(60, births[filament]))
        assert together.isel(filament=filament).equals(alike.isel(filament=filament))


@pytest.mark.parametrize(
    "times", [np.arange(20, 200, 20), np.geomspace(1, 200, 12)], ids=["even", "uneven"]
)
def test_pyrenes_counts_need_no_protomer_that_comes_and_goes_between_records(times):
    model, names = (
        ja.Model(omega_c=2, omega_r_tip=1),
        ["length", "cap_length", "n_adp_pi", "tip_state"],
    )
    run = {"concentration": ja.Protocol([(0, 0.5), (30, 0.08)]), "times": times, "n_filaments": 128}
    whole = ja.simulate(model, **run)
    assert ja.simulate(model, observables=names, **run).equals(whole[names])
    # The same histories, with one record, go through other tallies altogether.
    last = ja.simulate(model, **run | {"times": times[-1]})
    assert last.equals(whole.isel(time=[-1]))
