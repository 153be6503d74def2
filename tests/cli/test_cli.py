import json
import os
import pty
import subprocess
import sys

import pytest
from matplotlib.image import imread

import jaxactin as ja
from tests.conftest import EXAMPLES, python

QUICK = ("simulate", "--rho-c", "1e-2", "--duration", 60, "--filaments", 200)


@pytest.mark.slow
def test_simulate_plot_and_fit(cli, tmp_path):
    path = tmp_path / "r$\\un_{$[red].nc"
    assert cli(*QUICK, "--records", 3, "--islands", "--lattices", "-o", path)[0] == 0
    run = ja.load(path)
    assert (run.time.values.tolist(), run.rho_c) == ([20, 40, 60], 0.01)
    assert cli("plot", path, "-o", tmp_path / "run.png")[:2] == (0, f"wrote {tmp_path}/run.png\n")
    assert imread(tmp_path / "run.png").std() > 0.05

    figure = tmp_path / "fit.png"
    status, output, _ = cli(
        "fit", EXAMPLES / "caps.csv", "--json", "--plot", figure, "--omega-c", 0.3
    )
    result = json.loads(output)
    assert (status, result["identifiable"], result["omega_c"]["fixed"]) == (0, True, True)
    assert result["rho_c"]["low"] < 1e-3 < result["rho_c"]["high"]
    assert imread(figure).std() > 0.05


def test_an_existing_output_needs_force(cli, tmp_path):
    (path := tmp_path / "run.nc").write_text("precious")
    status, _, errors = cli(*QUICK, "-o", path)
    assert (status, path.read_text()) == (1, "precious")
    assert "--force" in errors
    assert cli(*QUICK, "-o", path, "--force")[0] == 0
    assert ja.load(path).sizes["filament"] == 200


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["simulate", "--rho-c", "2"], "rho_c"),
        (["simulate", "--omega-c", "nan"], "omega_c"),
        (["simulate", "--rho-c", "0"], "steady state"),
        (["simulate", "--times", "2,1"], "times"),
        (["simulate", "--duration", "-1"], "--duration"),
        (["simulate", "--protocol", "0-1"], "--protocol"),
        (["simulate", "--filaments", "many"], "--filaments"),
        (["simulate", "--filaments", "2000000000"], "memory"),
        (["simulate", "--rho"], "--rho"),
        (["simulate", "-o", "no/such/folder.nc"], "folder"),
        (["fit", "missing\x1b[31m\n.csv"], "missing\\x1b[31m\\n.csv"),
        (["fit", EXAMPLES / "caps.csv", "--plot", "fit.doc"], "format"),
        (["plot", EXAMPLES / "caps.csv"], "netCDF"),
        (["sweep", "missing.toml", "--dry-run"], "missing.toml"),
    ],
)
def test_errors_take_one_line(cli, arguments, named):
    status, output, errors = cli(*arguments)
    assert status != 0
    assert (output, errors.count("\n")) == ("", 1)
    assert named in errors


def test_help_lists_every_command_without_importing_the_heavy_libraries():
    done = python("-X", "importtime", "-m", "jaxactin", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not {"jax", "numpy", "xarray", "pandas"} & imported
    assert all(name in done.stdout for name in ("simulate", "sweep", "plot", "fit", "fit-curve"))


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "jaxactin", *map(str, QUICK)]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment):
        shown = b""
        while b"n_cleaved" not in shown and b"error: " not in shown:
            shown += os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)
    assert b"200/200" in shown
