"""A user's script, written against version 0.1.0, that uses each public name, argument and flag.

It must run unchanged on every later version: never edit it to make it pass.
"""

import contextlib
import io
import json
import pathlib
import sys
from importlib.metadata import entry_points

import jax
import numpy as np
import pytest

import fitting
import jaxactin as ja
from jaxactin import plot, theory
from jaxactin.theory import paper

RATES = {
    "k_on": 11.6,
    "omega_off_atp": 1.4,
    "omega_off_adp_pi": 0.2,
    "omega_off_adp": 5.4,
    "omega_c": 0.3,
    "rho_c": 0.01,
    "omega_r": 0.003,
    "rho_r": 1.0,
    "omega_r_tip": 0.0,
}
RUNNING = {"times": [20, 60], "n_filaments": 20, "seed": 1, "method": "exact", "islands": True}
PLACING = {
    "lattice_length": 1800,
    "batch_size": 32,
    "threads": 1,
    "devices": [0],
    "progress": False,
}
READING = {"decimal": ".", "encoding": "utf-8", "sheet": None}


def simulating():
    model = ja.Model(**RATES)
    ja.Model.two_state(k_on=1, omega_off_atp=1, omega_off_cleaved=1, omega_c=1, rho_c=1)
    assert ja.ClosedPool(6, 0.0112, 128) == ja.ClosedPool(total_actin=6, ends=0.0112, n_pilot=128)
    steps = ja.Protocol(steps=[(0, 1)])
    assert (steps.steps, isinstance(ja.__version__, str)) == (((0, 1),), True)
    with pytest.raises(ja.InputError) as refusal:
        ja.Model(rho_c=2)
    assert isinstance(refusal.value, ValueError)

    run = ja.simulate(model=model, concentration=steps, lattices=True, **RUNNING, **PLACING)
    ja.save(dataset=run, path="run.nc", overwrite=True)
    assert ja.load(path="run.nc").equals(run)
    assert run.leapt_fraction + run.exact_fraction == 1
    assert {"length", "cap_length", "tip_length", "n_islands", "n_adp_pi", "n_cleaved"} < set(run)
    assert {"tip_state", "island_length", "island_distribution", "tip_distribution"} < set(run)
    where = {"concentration": 1, "output": "grid.zarr", "client": None}
    grid = ja.sweep(model=model, over={"rho_c": [0.01, 1]}, **where, **RUNNING, **PLACING)
    assert {"finished", "point_seed", "end_time", "leapt_fraction"} < set(grid)

    figure, axes = plot.panels(rows=1, columns=2)
    plot.lattices(axis=axes[0], states=run.lattice.isel(time=0), legend=False)
    axes[1].plot([0, 1], color=plot.COLORS[0], label=plot.axis_label(name="length"))
    plot.save(figure=figure, path="panels.png", overwrite=True, dpi=40)
    plot.overview(dataset=grid, title="grid")


def theorizing():
    given = {"model": ja.Model(**RATES), "concentration": 1}
    steady = theory.steady_state(**given)
    assert theory.time_course(**given, times=[900]).cap_length[0] == pytest.approx(399.789)
    with jax.enable_x64(True):
        means = theory.steady_means(rho_c=0.01, omega_c=0.3, growth_rate=10.2, detection_limit=1)
    cap, _, _, _ = means
    assert (isinstance(means, theory.SteadyMeans), float(cap)) == (
        True,
        pytest.approx(float(steady.cap_length)),
    )
    assert isinstance(paper.asymptotic_means(**given), paper.AsymptoticMeans)
    for law in (
        paper.airy_tip_distribution,
        paper.fast_growth_tip_distribution,
        paper.island_distribution,
    ):
        assert law(**given, sizes=[1, 2]).shape == (2,)
    paper.vectorial_tip_distribution(model=ja.Model(rho_c=0), concentration=0.13, sizes=[1])
    paper.island_scaling_function(x=[1])
    for scale in (paper.cleavage_threshold, paper.critical_concentration, paper.relaxation_time):
        assert scale(model=given["model"]) > 0


def inferring():
    rng = np.random.default_rng(0)
    rows = (f"{cap:.0f},{n:.0f}" for cap, n in rng.normal([1080, 30.3], [150, 4], (50, 2)))
    pathlib.Path("caps.csv").write_text("\n".join(["cap,n", *rows]))
    pathlib.Path("curve.csv").write_text(
        "t,L\n" + "".join(f"{t},{10 * t}\n" for t in range(0, 61, 10))
    )
    named = {"columns": {"cap_length": "cap", "n_islands": "n"}, "units": {"cap_length": "nm"}}
    table = fitting.read_measurements(
        source="caps.csv", concentration=1, growth_time=900, **named, **READING
    )
    assert isinstance(table, fitting.Measurements)
    assert (len(table.table), table.source, table.rates) == (50, "caps.csv", {})
    assert table.description + table.warnings
    how = {"fixed": {"omega_c": 0.3}, "detection_limit": 1, "use_spread": False, "seed": 0}
    result = fitting.fit(measurements=table, model=ja.Model(), **how)
    assert result.rho_c.low < 0.01 < result.parameters["rho_c"].high
    assert result.omega_c == fitting.Estimate(estimate=0.3, low=0.3, high=0.3, fixed=True)
    assert (result.identifiable, result.method) == (True, "steady-state theory")
    assert result.p_random < result.p_goodness
    assert (result.minimum_growth_time, result.region, result.model["k_on"]) == (None, {}, 11.6)
    assert (
        result.chi_square
        > 0
        < len(result.comparison["fitted"] + result.warnings + result.description)
    )
    result.save(path="fit.json", overwrite=True)
    assert isinstance(again := fitting.load(path="fit.json"), fitting.Fit)
    assert (again.summary(), again.to_json()) == (result.summary(), result.to_json())
    result.to_xarray().rho_c.sel(bound="low"), result.plot()

    named = {"columns": {"time": "t", "length": "L"}, "units": {"time": "s"}}
    curve = fitting.read_curve(source="curve.csv", observable="length", **named, **READING)
    assert isinstance(curve, fitting.Curve)
    assert (curve.observable, curve.unit, curve.factor) == ("length", "protomers", 1)
    assert (curve.time[1], curve.values[1], curve.errors, curve.n_filaments) == (
        10,
        100,
        None,
        None,
    )
    how = {"concentration": 1, "start_time": 0, "n_filaments": 1, "n_simulated": 128, "seed": 0}
    found = fitting.fit_curve(curve=curve, model=ja.Model(), free=["k_on"], **how).k_on
    assert found.low < 11.4 < found.high


def command(line):
    (main,) = entry_points(group="console_scripts", name="jaxactin")
    saved, sys.argv = sys.argv, ["jaxactin", *line.split()]
    with contextlib.redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit) as ended:
        main.load()()
    sys.argv = saved
    assert not ended.value.code, line
    return output.getvalue()


def commanding():
    rates = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in RATES.items())
    run = (
        "simulate --filaments 20 --seed 1 --method exact --islands --lattices --lattice-length 1800"
    )
    run += " --batch-size 32 --threads 1 --devices 0 --force"
    command(f"{run} {rates} --protocol 0:1,30:2 --times 20,60 --output run.nc")
    command(f"{run} --concentration 1 --duration 60 --records 2 -o run.nc")
    command("plot run.nc --output run.png --force")
    pathlib.Path("study.toml").write_text(
        "times = [20, 60]\nn_filaments = 200\nconcentration = [[0, 1]]\n[model]\nomega_c = 0.3\n"
        "[sweep]\nrho_c = [1]"
    )
    command("sweep study.toml --dry-run")
    command("sweep study.toml --output study.zarr --threads 1 --devices 0")
    both = "--decimal . --encoding utf-8 --seed 0 --json --force -o fit.json --plot fit.png"
    fit = "fit caps.csv --columns cap_length=cap,n_islands=n --units cap_length=nm --omega-c 0.3"
    fit += " --concentration 1 --growth-time 900 --detection-limit 1"
    assert json.loads(command(f"{fit} {both}"))["rho_c"]["low"] < 0.01
    fit = "fit-curve curve.csv --observable length --free k-on --columns time=t,length=L"
    fit += " --protocol 0:1 --start-time 0 --filaments 1 --simulated 128"
    assert json.loads(command(f"{fit} {rates} {both}"))["k_on"]["low"] < 11.4
    assert command("--version").strip() == ja.__version__
    # These need a pool's kernels, a workbook, a cluster or a long fit, which other tests cover.
    for name, flags in {
        "simulate": "--ends",
        "sweep": "--scheduler",
        "fit": "--sheet --use-spread",
        "fit-curve": "--sheet --ends --concentration --units",
    }.items():
        assert set(flags.split()) <= set(command(f"{name} --help").split())


if __name__ == "__main__":
    for part in (simulating, theorizing, inferring, commanding):
        part()
