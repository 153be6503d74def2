"""What users wrote and stored with earlier versions."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import fitting
import jaxactin as ja
from jaxactin._model import stated_rates
from tests.conftest import ROOT

STORED = ROOT / "tests" / "data" / "format_1"
STORED_2 = STORED.with_name("format_2")
STORED_3 = STORED.with_name("format_3")
STUDIES_OF_FORMAT_2 = {
    "grid": {"over": {"rho_c": [0.01, 1], "concentration": [1, 2]}},
    "pool": {"over": {"rho_c": [0.01, 1]}, "concentration": ja.ClosedPool(4, 0.001, 128, 0.1, 0)},
}


@pytest.mark.slow
def test_pickles_still_open_and_work():
    old = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert old["model"] == ja.Model(rho_c=0.01)
    assert old["protocol"] == ja.Protocol([(0, 1.5), (300, 0)])
    assert old["pool"] == ja.ClosedPool(6, 0.0112, 128)
    assert isinstance(old["error"], ja.InputError)
    assert "rho_c" in old["fit"].summary() + old["fit"].to_json()
    assert old["fit"].plot().axes[-1].get_xlabel() == r"$\rho_\mathrm{c}$"
    found = fitting.fit_curve(old["curve"], free="k_on", concentration=1).k_on
    assert found.low < 11.4 < found.high


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas does not read its later versions' pickles")
def test_pickled_measurements_give_the_fit_they_gave():
    before = pickle.loads((STORED / "objects.pickle").read_bytes())["fit"]
    table = pickle.loads((STORED / "measurements.pickle").read_bytes())
    now = fitting.fit(table, growth_time="steady", resolution=0, systematics=False)
    for name, estimate in before.parameters.items():
        assert vars(now.parameters[name]) == pytest.approx(vars(estimate), rel=1e-3)


def test_format_1_still_opens(tmp_path):
    run = ja.load(STORED / "run.nc")
    assert (run.rho_c, run.seed, dict(run.cap_length.sizes)) == (
        0.01,
        1,
        {"filament": 3, "time": 2},
    )
    assert ((run.lattice == 0).sum("site") == run.island_length.sum("island")).all()
    assert fitting.load(STORED / "fit.json").omega_c.estimate == pytest.approx(0.2947, abs=1e-4)
    shutil.unpack_archive(STORED / "sweep.zip", tmp_path / "s.zarr")
    stored = ja.load(tmp_path / "s.zarr").load()
    assert stored.cap_length.notnull().all()
    settings = {"times": [5, 30], "n_filaments": 3, "output": tmp_path / "s.zarr"}
    assert ja.sweep(ja.Model(), {"rho_c": [0.01, 1]}, **settings).identical(stored)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_model_keeps_its_rates_through_every_pickle_protocol(protocol):
    model = pickle.loads(pickle.dumps(ja.Model(k_on=10), protocol))
    assert stated_rates(pickle.loads(pickle.dumps(model))) == {"k_on": 10}


@pytest.mark.parametrize("name", ["grid", "pool"])
@pytest.mark.slow
def test_an_unfinished_sweep_of_format_2_resumes_with_its_seeds(tmp_path, name):
    study = STUDIES_OF_FORMAT_2[name] | {"times": [5, 30], "n_filaments": 3}
    shutil.unpack_archive(STORED_2 / f"{name}.zip", tmp_path / "s.zarr")
    with pytest.warns(UserWarning, match="unfinished"):
        before = ja.load(tmp_path / "s.zarr").load()
    with pytest.warns(UserWarning, match="written by jaxactin 0.2"):
        ja.sweep(ja.Model(k_on_adp=2), output=tmp_path / "s.zarr", **study)
    after, fresh = ja.load(tmp_path / "s.zarr").load(), ja.sweep(ja.Model(k_on_adp=2), **study)
    assert (after.format_version, after.complete) == (2, 1)
    assert (after.point_seed == fresh.point_seed).all()
    assert 0 < before.finished.mean() < 1
    assert (after.length == before.length.fillna(fresh.length)).all()


@pytest.mark.slow
def test_what_version_0_2_stored_still_opens_and_works():
    run = ja.load(STORED_2 / "run.nc")
    assert ja.bulk(run).length.values == pytest.approx(0.0112 * run.length.values.mean(axis=0))
    stored, old = (
        fitting.load(STORED_2 / "fit.json"),
        pickle.loads((STORED_2 / "objects.pickle").read_bytes()),
    )
    assert stored.summary() == old["fit"].summary()
    assert stored.best_model.omega_r == stored.omega_r.estimate
    assert stored.plot().axes
    assert old["model"] == ja.Model(k_on_adp=2)
    assert old["pool"] == ja.ClosedPool(4, 0.001, 128, 0.1, 0)
    settings = {"times": [5, 30], "n_filaments": 3}
    for supply in (old["pool"], old["protocol"]):
        assert (ja.simulate(old["model"], concentration=supply, **settings).length[:, 1] > 0).all()


def test_what_version_0_3_stored_still_opens_and_works():
    run = ja.load(STORED_3 / "run.nc")
    assert ja.bulk(run).length.values == pytest.approx((run.weight * run.length).sum("filament"))
    old = pickle.loads((STORED_3 / "objects.pickle").read_bytes())
    assert old["model"] == ja.Model.both_ends(k_nucleation=1e-6)
    assert old["pool"] == ja.ClosedPool(4, 0, 128, seed_length=0, dilutions=[(20, 2)])
    assert old["protocol"] == ja.Protocol([(0, 1.5), (20, 0)], 0.1, 10)
    assert (old["curve"].observable, old["experiment"].data[0].discrepancy) == ("pyrene", None)
    for fit in (old["fit"], fitting.load(STORED_3 / "fit.json")):
        assert "Identifiable: yes" in fit.summary()
        assert fit.plot().axes
        draws = fit.draws(4000)
        for name in set(draws) & set(fit.statistical):
            rate = fit.parameters[name]
            assert 0.9 < np.mean((rate.low < draws[name]) & (draws[name] < rate.high)) < 0.98, name


@pytest.mark.slow
@pytest.mark.extra
def test_an_experiments_file_of_version_0_3_gives_the_fit_it_gave():
    before = fitting.load(STORED_3 / "fit.json")
    now = fitting.fit(STORED_3 / "experiments.toml")
    assert set(now.parameters) == set(before.parameters)
    for name, rate in now.parameters.items():
        assert rate.low < before.parameters[name].estimate < rate.high


@pytest.mark.slow
def test_a_sweep_of_format_3_opens_and_is_mended_in_its_own_format(tmp_path):
    shutil.unpack_archive(STORED_3 / "list.zip", store := tmp_path / "s.zarr")
    before = ja.load(store).load()
    points = {"rho_c": [0.01, 1, 0.1], "concentration": [1, 2, 3]}
    study = {"paired": True, "times": [5, 30], "n_filaments": 3, "output": store}
    assert ja.sweep(ja.Model.both_ends(), points, **study).identical(before)
    shutil.rmtree(store / "length" / "c")
    with pytest.warns(UserWarning, match="damaged|written by jaxactin 0.3"):
        after = ja.sweep(ja.Model.both_ends(), points, **study)
    assert (after.format_version, set(after)) == (3, set(before))
    assert (after.length == before.length).all()


@pytest.mark.slow
def test_a_fit_of_version_0_4_keeps_its_verdict_and_claims_nothing_of_vectorial_cleavage():
    stored = STORED.with_name("format_4")
    old = pickle.loads((stored / "objects.pickle").read_bytes())
    assert old["model"] == ja.Model(k_bind=3)
    assert old["protocol"] == ja.Protocol([(0, 1, {"binder": 0.01}), (20, 0, {"phosphate": 1000})])
    assert old["experiment"].data[0].age_spread is None
    for fit in (old["fit"], fitting.load(stored / "fit.json")):
        assert fit.p_vectorial is None
        assert fit.summary().startswith("Random cleavage (rho_c = 1) is")
        assert "ectorial" not in fit.summary()
        assert fit.rho_c.low < 1e-4 < fit.rho_c.high
        legend = fit.plot().axes[0].get_legend()
        assert [text.get_text() for text in legend.get_texts()][-1] == "fit"
