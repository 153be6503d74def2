"""A finished fit reaches every output, each in the format that its name promises."""

import dataclasses

import pandas as pd
import pytest

import fitting
import jaxactin as ja
from tests.conftest import EXAMPLES
from tests.tables import tidy

NAMES = ["control", "=1+1", "+profilin", " @home", 'µ, "b"\n-c']


@pytest.fixture(scope="module")
def compared():
    experiments = [
        fitting.Experiment(
            [fitting.Data(tidy({"cap_length": [cap], "cap_length_sem": 10}))],
            concentration=20,
            name=name,
            free=["omega_c"],
        )
        for cap, name in zip(range(700, 1200, 100), NAMES, strict=True)
    ]
    return fitting.fit_experiments(experiments, free=[])


@pytest.fixture
def saved(compared, tmp_path):
    compared.save(path := tmp_path / "saved.json")
    return path


def test_a_csv_holds_the_estimates_and_the_ratios(compared, tmp_path):
    compared.save(tmp_path / "fit.CSV")
    table = pd.read_csv(tmp_path / "fit.CSV")
    rates, ratios = (table[table.kind == kind] for kind in ("estimate", "ratio"))
    for end in ("estimate", "low", "high"):
        own = [getattr(entry["omega_c"], end) for entry in compared.experiments]
        assert rates[end].tolist() == pytest.approx(own)
        assert ratios[end].tolist() == pytest.approx([ratio[end] for ratio in compared.ratios])
    assert ratios.p.tolist() == pytest.approx([ratio["p"] for ratio in compared.ratios])
    assert (set(rates.unit), set(ratios.reference)) == ({"1/s"}, {"control"})
    assert rates.experiment.tolist() == ["control", "'=1+1", "'+profilin", "' @home", 'µ, "b"\\n-c']


def test_each_row_of_a_poor_fit_says_so(compared, tmp_path):
    dataclasses.replace(compared, poor_fit=True).save(tmp_path / "fit.csv")
    assert pd.read_csv(tmp_path / "fit.csv").caveat.str.contains("does not describe").all()


def test_an_unknown_suffix_is_refused_before_any_work(compared, cli, tmp_path):
    with pytest.raises(ja.InputError, match="no known format"):
        compared.save(tmp_path / "fit.xlsx")
    assert "no known format" in cli("fit", "missing.csv", "-o", tmp_path / "fit.txt")[2]
    design = EXAMPLES / "planned.toml"
    assert "JSON" in cli("plan", design, "--vary", "filaments=5,9", "-o", tmp_path / "d.csv")[2]
    assert not list(tmp_path.iterdir())


def test_outputs_that_fail_do_not_stop_the_others(saved, cli, tmp_path, monkeypatch):
    def failing(_, path, overwrite):
        raise OSError(f"no room for {path.name}")

    monkeypatch.setattr(fitting.Fit, "save", failing)
    monkeypatch.setattr(fitting.Fit, "report", failing)
    outputs = "-o", tmp_path / "a.csv", "--report", tmp_path / "b.html"
    status, output, errors = cli("fit", saved, *outputs, "--plot", tmp_path / "c.svg")
    assert (status, "omega_c" in output, (tmp_path / "c.svg").exists()) == (1, True, True)
    assert errors == "error: no room for a.csv. Also, no room for b.html\n"


@pytest.mark.parametrize(
    ("option", "name"),
    [("-o", "w/fit.toml"), ("-o", "w/simulated_1_length.csv"), ("--report", "w/../w/fit.toml")],
)
def test_no_output_of_a_plan_replaces_its_simulated_files(cli, tmp_path, option, name):
    (folder := tmp_path / "w").mkdir()
    arguments = EXAMPLES / "planned.toml", "--write", folder, option, tmp_path / name, "--force"
    assert "would replace what --write writes" in cli("plan", *arguments)[2]
    assert not list(folder.iterdir())
