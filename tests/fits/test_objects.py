"""Python objects that state units, and results that users have reshaped."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import fitting
import jaxactin as ja
from jaxactin._arguments.times import checked_times

Q = pint.Quantity
FIVE_MINUTES = [
    Q(5, "min"),
    Q(3e11, "ns"),
    np.timedelta64(300, "s").astype("m8[ns]"),
    np.timedelta64(5, "m"),
    datetime.timedelta(minutes=5),
    pd.Timedelta("5min"),
    xr.DataArray(5, attrs={"units": "min"}),
]


@pytest.mark.parametrize("time", FIVE_MINUTES, ids=repr)
def test_a_time_is_converted(time):
    assert ja.Protocol([(0, 1), (time, 0)]).steps[1][0] == pytest.approx(300)
    assert checked_times(time) == checked_times([time]) == pytest.approx([300])
    table = pd.DataFrame({"concentration (µM)": [1], "n_islands": [5]})
    assert fitting.read_measurements(table, growth_time=time).table.growth_time.item() == 300


@pytest.mark.parametrize(
    "times",
    [
        Q([1, 2], "min"),
        np.array([1, 2], "m8[m]"),
        pd.to_timedelta([1, 2], "min"),
        pd.Series(pd.to_timedelta([1, 2], "min")),
        xr.DataArray([1, 2], attrs={"units": "minutes"}),
    ],
    ids=lambda times: type(times).__name__,
)
def test_arrays_of_times_are_converted(times):
    assert checked_times(times).tolist() == [60, 120]


def test_other_quantities_are_converted_or_refused():
    assert ja.ClosedPool(Q(4, "micromolar"), Q(2, "nanomolar")) == ja.ClosedPool(4, 0.002)
    assert ja.Model(omega_c=Q(18, "1/min")).omega_c == pytest.approx(0.3)
    for wrong in (Q(5, "um"), np.datetime64("2020-01-01", "ns"), np.timedelta64(5, "M")):
        with pytest.raises(ja.InputError, match="times"):
            checked_times(wrong)
    with pytest.raises(ja.InputError, match="concentration"):
        ja.Protocol([(0, Q(5, "um"))])


def test_a_datasets_units_count():
    lengths = xr.DataArray([[1.5, 2.5], [1.0, np.nan]], dims=("filament", "time"))
    time = ("time", [1, 2], {"units": "min"})
    dataset = xr.Dataset({"length": lengths.assign_attrs(units="µm")}, {"time": time})
    curve = fitting.read_curve(dataset, "length")
    assert (curve.time.tolist(), curve.unit, curve.starts) == ([60, 120, 60], "µm", (0, 2))
    with pytest.raises(ja.InputError, match="says µm, but units says nm"):
        fitting.read_curve(dataset, "length", units={"length": "nm"})
    bare = xr.Dataset({"length": lengths}, {"time": pd.to_timedelta([1, 2], "min")})
    curve = fitting.read_curve(bare, "length", units={"length": "nm"})
    assert (curve.time.tolist(), curve.unit) == ([60, 120, 60], "nm")
    caps = xr.Dataset({"cap_length": ("filament", [27.0, 54], {"units": "nm"})})
    caps["concentration"] = (), 500, {"units": "nM"}
    table = fitting.read_measurements(caps).table
    assert (table.cap_length.tolist(), set(table.concentration)) == ([10, 20], {0.5})


@pytest.fixture(scope="module")
def runs():
    settings = {"times": [20, 60], "n_filaments": 200}
    return [ja.simulate(ja.Model(rho_c=0.01), concentration=c, **settings) for c in (1, 3)]


def concat(parts, dim):
    return xr.concat(parts, dim, "all", "different", "equals", join="outer")


JOINS = {
    "filament": lambda runs: concat(runs, "filament"),
    "new dimension": lambda runs: concat(runs, "run"),
    "transposed": lambda runs: concat(runs, "run").transpose(),
    "stacked": lambda runs: concat(runs, "run").stack(all=["run", "filament"]),
    "concentration": lambda runs: concat(
        [run.drop_vars("concentration") for run in runs], pd.Index([1, 3], name="concentration")
    ),
}


@pytest.mark.parametrize("join", JOINS)
def test_joined_runs_keep_their_concentrations(runs, join):
    joined = JOINS[join](runs)
    table = fitting.read_measurements(joined).table
    assert table.filament.is_unique
    expected = [float(run.cap_length[:, -1].mean()) for run in runs]
    assert table.groupby("concentration").cap_length.mean().to_dict() == {
        1: pytest.approx(expected[0]),
        3: pytest.approx(expected[1]),
    }
    curve = fitting.read_curve(joined, "cap_length")
    assert (curve.concentrations, curve.n_filaments) == ((1, 3), 200)
    assert curve.values[1::2] == pytest.approx(expected)
    drawn = np.hstack([line.get_ydata() for line in ja.plot.overview(joined).axes[1].lines])
    assert all(np.isclose(drawn.astype(float), value).any() for value in expected)


def test_joined_runs_may_end_at_different_times(runs):
    table = fitting.read_measurements(concat([runs[0], runs[1].isel(time=[0])], "filament")).table
    assert table.groupby("concentration").growth_time.mean().to_dict() == {1: 60, 3: 20}


RESHAPINGS = {
    "mean": lambda d: d.mean("filament"),
    "time mean": lambda d: d.mean("time"),
    "all mean": lambda d: d.mean(),
    "one filament": lambda d: d.isel(filament=0),
    "one time": lambda d: d.isel(time=0),
    "dropped time": lambda d: d.isel(time=0, drop=True),
    "reversed": lambda d: d.isel(time=[1, 0]),
    "transposed": lambda d: d.transpose(),
    "one variable": lambda d: d.cap_length,
    "masked": lambda d: d.where(d.cap_length > 200),
    "nothing": lambda d: d.isel(filament=[]),
    "first point": lambda d: d.isel(rho_c=0, missing_dims="ignore"),
    "dropped point": lambda d: d.isel(rho_c=0, concentration=0, drop=True, missing_dims="ignore"),
}
AVERAGED = ("mean", "time mean", "all mean", "one filament", "nothing")
REFUSED_TABLES = {"run": AVERAGED, "sweep": (*AVERAGED, "dropped point")}


@pytest.mark.parametrize("reshape", RESHAPINGS)
@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_reshaped_result_works_or_is_refused_by_cause(runs, kind, reshape):
    result = runs[0]
    if kind == "sweep":
        over = {"rho_c": [0.01], "concentration": [1, 3]}
        result = ja.sweep(ja.Model(), over, times=[20, 60], n_filaments=200)
    result, worked = RESHAPINGS[reshape](result), []
    uses = {
        "table": fitting.read_measurements,
        "curve": lambda d: fitting.read_curve(d, "cap_length"),
        "plot": ja.plot.overview,
    }
    for name, use in uses.items():
        with contextlib.suppress(ja.InputError):
            use(result)
            worked.append(name)
    assert ("table" in worked) == (reshape not in REFUSED_TABLES[kind])
    assert ("plot" in worked) == (reshape not in ("all mean", "nothing"))
    assert "curve" in worked or reshape not in ("mean", "one filament", "reversed", "transposed")
