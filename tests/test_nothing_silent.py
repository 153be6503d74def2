"""A reshaped Dataset keeps its meaning or is refused, and no argument is dropped in silence."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from tests.conftest import EXAMPLES

TIMES = [20, 100, 600]


def in_pool(total_actin=4, ends=0.004, model=None, **pool):
    supply = ja.ClosedPool(total_actin, ends, n_pilot=128, **pool)
    return ja.simulate(model or ja.Model(), concentration=supply, times=TIMES, n_filaments=128)


def test_nucleated_filaments_need_their_weights():
    run = in_pool(ends=0, model=ja.Model(k_nucleation=1e-7))
    assert ja.bulk(run[["length", "weight"]]).length[-1] == pytest.approx(3.9, abs=0.15)
    for lost in (run[["length"]], run.length.to_dataset()):
        with pytest.raises(ja.InputError, match="lost the weight"):
            ja.bulk(lost)
    for lost in (run[["length"]], run.length, run.mean("filament", keep_attrs=True)):
        with pytest.raises(ja.InputError, match=r"weight|before any mean"):
            fitting.read_curve(lost, "length")
    drawn = ja.plot.overview(run[["length"]]).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, ja.bulk(run).length / ja.bulk(run).ends, rtol=0.03)


def test_joined_pools_each_keep_their_own_ends():
    runs = [in_pool(), in_pool(ends=0.001), in_pool(8), in_pool(dilutions=[(50, 2)])]
    join = {"coords": "different", "compat": "equals", "data_vars": "all"}
    for other in runs[1:]:
        joined = ja.bulk(xr.concat([runs[0], other], "run", **join))
        np.testing.assert_allclose(joined.length.isel(run=1), ja.bulk(other).length)
        with pytest.raises(ja.InputError, match="join or rescale afterwards"):
            ja.bulk(xr.concat([runs[0], other], "filament", **join))
    with pytest.raises(ja.InputError, match="do not add up"):
        ja.bulk(xr.concat(runs[:2], "run", coords="minimal", compat="override"))
    with pytest.raises(ja.InputError, match="first one's pool"):
        ja.bulk(xr.concat([runs[0]] * 2, "filament", **join))


def test_a_pool_survives_a_selection_but_not_a_rescaling():
    run = in_pool(dilutions=[(50, 2)])
    in_minutes = run.assign_coords(time=run.time / 60)
    np.testing.assert_allclose(ja.bulk(in_minutes).length, ja.bulk(run).length)
    np.testing.assert_allclose(ja.bulk(run.length.to_dataset()).length, ja.bulk(run).length)
    with pytest.raises(ja.InputError, match="rescaled"):
        ja.bulk(run.assign(length=2.7 * run.length))


def test_rates_that_a_dataset_has_lost_are_not_replaced_in_silence():
    run = ja.simulate(ja.Model(), times=TIMES, n_filaments=4, per_filament={"k_on": [1, 2, 3, 4]})
    with pytest.raises(ja.InputError, match="own k_on"):
        fitting.read_curve(run.mean("filament", keep_attrs=True), "length")
    caps = ja.simulate(ja.Model(k_on=5), times=TIMES, n_filaments=20).cap_length
    with pytest.raises(ja.InputError, match="lost its rates"):
        fitting.fit(caps)


@settings(max_examples=12)
@given(
    total_actin=st.sampled_from([0.05, 1.5, 8]),
    ends=st.sampled_from([0.0005, 0.005]),
    factor=st.sampled_from([1, 3, 30, 1000]),
    seed_length=st.sampled_from([0, 300, math.inf]),
    k_nucleation=st.sampled_from([0, 1e-8]),
)
@example(total_actin=4, ends=0.001, factor=1000, seed_length=0, k_nucleation=0)
def test_every_pool_conserves_actin_at_every_record(
    total_actin, ends, factor, seed_length, k_nucleation
):
    pool = ja.ClosedPool(total_actin, ends, 512, seed_length=seed_length, dilutions=[(300, factor)])
    model, times = ja.Model(k_nucleation=k_nucleation, omega_r=0.02), np.linspace(20, 2000, 100)
    run = ja.simulate(model, concentration=pool, times=times, n_filaments=128)
    actin, polymer = total_actin / np.where(times < 300, 1, factor), ja.bulk(run).length
    shares = run.length.fillna(0) * run.get("weight", run.seeds / 128)
    error = shares.std("filament") * np.sqrt(128 * (1 + 128 / 512))
    assert (
        abs(polymer + run.concentration - actin) <= 5 * error + 0.005 * (actin + abs(polymer))
    ).all()


def test_a_blurred_run_is_fitted_as_it_was_seen():
    run = ja.simulate(ja.Model(rho_c=1e-3), times=300, n_filaments=40, islands=True)
    seen = ja.microscope(run, 30, label_fraction=0.8)
    for source in (seen, seen.island_length):
        table = fitting.read_measurements(source)
        assert "island_length" in table.table
        assert (table.optics["resolution"], table.optics["label_fraction"]) == (30, 0.8)
    fit = fitting.fit(seen, fixed={"omega_c": 0.3})
    assert fit.rho_c.low < 1e-3 < fit.rho_c.high
    assert "blur of 30 nm" in str(fit)


def test_systematics_can_be_asked_of_a_run():
    run = ja.simulate(ja.Model(rho_c=1e-3), n_filaments=500)
    exact, doubted = (fitting.fit(run, systematics=value).omega_c for value in (None, True))
    assert doubted.high / doubted.low > 1.3 * exact.high / exact.low


def test_a_concentration_beside_each_filaments_own_is_named_and_not_stored():
    own = {"times": 5, "n_filaments": 2, "per_filament": {"concentration": [1, 2]}}
    with pytest.warns(UserWarning, match="concentration=5 is not used"):
        run = ja.simulate(ja.Model(), concentration=5, **own)
    assert json.loads(run.protocol) == {"steps": [[0, None]]}
    assert run.identical(ja.simulate(ja.Model(), **own))


def test_two_columns_with_one_name_are_refused():
    table = pd.DataFrame([[1, 2], [3, 4]], columns=["k_on", "k_on"])
    with pytest.raises(ja.InputError, match="2 columns named 'k_on'"):
        ja.simulate(ja.Model(), n_filaments=2, per_filament=table)
    with pytest.raises(ja.InputError, match="2 columns named 'k_on'"):
        ja.sweep(ja.Model(), table, paired=True)


def test_lists_accumulate(cli):
    table = EXAMPLES / "caps.csv"
    apart = cli(
        "fit", table, "--json", "--uncertain", "k_on=3", "--uncertain", "concentration=0.01"
    )
    assert apart == cli("fit", table, "--json", "--uncertain", "k_on=3,concentration=0.01")
    few = "simulate", "--filaments", 4, "--times", 5, "--protocol", "0:1"
    apart = cli(*few, "--times", 9, "--protocol", "6:0")
    assert apart == cli("simulate", "--filaments", 4, "--times", "5,9", "--protocol", "0:1,6:0")


def test_no_default_rate_stands_in_for_each_samples_own():
    samples = [
        fitting.Experiment(
            [fitting.Data(ja.simulate(ja.Model(rho_c=1e-3, omega_c=rate), n_filaments=200))],
            name=name,
            free=["omega_c"],
        )
        for name, rate in (("slow", 0.1), ("fast\x1b[31m", 0.2))
    ]
    fit = fitting.fit_experiments(samples, free=["rho_c"])
    for ask in (lambda: fit.best_model, lambda: fit.predict(concentration=1, times=5)):
        with pytest.raises(ja.InputError, match=r"its own omega_c.*'slow'"):
            ask()
    assert fit.model_of("slow").omega_c == pytest.approx(0.1, rel=0.05)
    dataset = fit.to_xarray()
    assert "omega_c" not in dataset.attrs
    assert dataset.omega_c.sel(bound="estimate").values == pytest.approx([0.1, 0.2], rel=0.05)
    assert "omega_c" not in fit.parameters
    with pytest.raises(ja.InputError) as refusal:
        fit.draws(experiment="fats")
    assert "\x1b" not in str(refusal.value)


def test_the_theory_warns_beyond_its_limit_and_takes_arrays():
    with pytest.warns(UserWarning, match="tip is cleaved"):
        ja.theory.steady_state(ja.Model(), 0.14)
    with pytest.warns(UserWarning, match="tip is cleaved"):
        ja.theory.time_course(ja.Model(), 0.14, times=100)
    levels = np.array([[0, 0.05], [0.5, 2]])
    each = [[ja.theory.growth_rate(ja.Model(), level) for level in row] for row in levels]
    np.testing.assert_equal(ja.theory.growth_rate(ja.Model(), levels), each)


def test_a_file_managers_litter_does_not_stop_a_sweep(tmp_path):
    def sweep():
        return ja.sweep(ja.Model(), {"k_on": [5, 9]}, times=5, n_filaments=4, output=store).load()

    (store := tmp_path / "sweep.zarr").mkdir()
    (store / ".DS_Store").touch()
    first = sweep()
    for folder in [store, *filter(lambda path: path.is_dir(), store.rglob("*"))]:
        for name in (".DS_Store", "Thumbs.db", "._0"):
            (folder / name).write_bytes(b"\0\1")
    assert ja.load(store).length.equals(first.length)
    (store / "finished" / "c" / "1" / "0").unlink()
    with pytest.warns(UserWarning, match="recomputing"):
        assert sweep().identical(first)


def test_absurd_sizes_are_refused_by_their_cause():
    with pytest.raises(ja.InputError, match="dilutions come to over"):
        in_pool(dilutions=[(time, 1e12) for time in range(1, 31)])
    assert in_pool(dilutions=[(time, 1e12) for time in range(1, 17)]).concentration.max() < 1e-150
    with pytest.raises(ja.InputError, match="more values of k_on than n_filaments=4"):
        ja.simulate(ja.Model(), n_filaments=4, per_filament={"k_on": range(10**12)})
    with pytest.raises(ja.InputError, match="more than 1,000,000"):
        ja.sweep(ja.Model(), {"k_on": range(10**12), "omega_c": [1]}, paired=True)
