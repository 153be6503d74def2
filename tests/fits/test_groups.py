"""What looks like one sample's mean is one, or is refused. The files are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from tests.conftest import ROOT
from tests.tables import example

FILES = ROOT / "tests" / "data" / "mistakable"
GROUPS = [
    ("genotype", ["WT", "R177H"]),
    ("Treatment", [0, 1]),
    ("Zelllinie", ["A", "B"]),
    ("sample", ["control", "drug"]),
    ("profilin (µM)", [0.0, 2.5]),
    ("KCl", [50, 100]),
]


def long_table(header, names, n_traces=4, restarts=True):
    """Return traces whose slope is 11 in the first group and 5 in the second."""
    rows = [
        (name, trace + (0 if restarts else n_traces * group), time, slope * time + trace)
        for group, (name, slope) in enumerate(zip(names, (11, 5), strict=True))
        for trace in range(n_traces)
        for time in range(5)
    ]
    return pd.DataFrame(rows, columns=[header, "filament", "time (s)", "length (protomers)"])


@given(group=st.sampled_from(GROUPS), restarts=st.booleans(), is_shuffled=st.booleans())
def test_groups_of_traces_are_refused_until_their_column_is_explained(group, restarts, is_shuffled):
    header, names = group
    table = long_table(header, names, restarts=restarts)
    table = table.sample(frac=1, random_state=0) if is_shuffled else table
    with pytest.raises(ja.InputError, match="sorts the rows into groups") as refusal:
        fitting.read_curve(table, "length")
    assert header in str(refusal.value)
    second = fitting.read_curve(table, "length", rows={header: names[1]})
    assert [np.diff(trace.values).tolist() for trace in second.traces] == [[5] * 4] * 4
    for role in ("replicate", "ignore")[: 1 if restarts else 2]:
        assert len(fitting.read_curve(table, "length", columns={role: header}).traces) == 8


@given(
    group=st.sampled_from(GROUPS),
    name=st.sampled_from(["caps.csv", "islands.csv"]),
    is_sorted=st.booleans(),
)
def test_groups_of_filaments_are_refused_until_their_column_is_explained(group, name, is_sorted):
    (header, names), table = group, example(name)
    is_second = table.filament % 60 >= 30 if is_sorted else table.filament % 2 == 1
    table[header] = np.where(is_second, names[1], names[0])
    with pytest.raises(ja.InputError, match="sorts the rows into groups"):
        fitting.read_measurements(table)
    assert len(fitting.read_measurements(table, rows={header: names[1]}).table) == is_second.sum()
    for role in ("replicate", "ignore"):
        assert len(fitting.read_measurements(table, columns={role: header}).table) == len(table)


def test_one_trace_or_one_mean_may_be_a_whole_group():
    with pytest.raises(ja.InputError, match="'Linie' sorts"):
        fitting.read_curve(long_table("Linie", ["wild type", "mutant"], 1), "length")
    with pytest.raises(ja.InputError, match="'Linie' sorts"):
        fitting.read_measurements(example("means.csv").assign(Linie=["wild type", "mutant"]))


def test_groups_in_titles_headers_and_coordinates_are_not_pooled(read):
    trace = "time (s),length (nm)\n0,1\n1,5\n2,8\n"
    two_rows = "time (s),length (nm)\n,wild type,mutant\n0,1,2\n1,5,6\n"
    for text in (f"wild type\n{trace}\nmutant\n{trace}", two_rows):
        with pytest.raises(ja.InputError, match="titles differ"):
            read(text, "length")
        assert len(read(text, "length", block="mutant").traces) == 1
    for headers in ("WT (nm),mutant (nm)", "drug 1 uM (nm),drug 5 uM (nm)"):
        wide = read(f"time (s),{headers}\n0,1,2\n1,5,6\n2,9,9", "length")
        with pytest.raises(ja.InputError, match="differ in more than a number"):
            fitting.fit_curve(wide, free=["k_on"], concentration=1)
    table = long_table("genotype", ["WT", "mutant"]).set_axis(
        ["genotype", "filament", "time", "length"], axis=1
    )
    dataset = table.set_index(["genotype", "filament", "time"]).to_xarray()
    units = {"time": "s", "length": "nm"}
    with pytest.raises(ja.InputError, match="'genotype' sorts"):
        fitting.read_curve(dataset, "length", units=units)
    pooled = fitting.read_curve(dataset, "length", units=units, columns={"replicate": "genotype"})
    assert len(pooled.traces) == 8


def test_columns_that_make_no_groups_need_no_explanation():
    traces = long_table("movie", [1, 2]).assign(
        operator="AB", x=lambda rows: rows.filament + rows.movie / 3, temperature=[24, 25] * 20
    )
    assert len(fitting.read_curve(traces, "length").traces) == 8
    caps = example("caps.csv").assign(
        movie=[1, 2] * 60,
        area=np.arange(120) % 17,
        remark=["faint", "bent", *[""] * 10] * 10,
        file=lambda rows: [f"image{row}.tif" for row in rows.index],
    )
    assert len(fitting.read_measurements(caps).table) == 120


def test_the_command_line_chooses_a_group(cli, tmp_path):
    caps = pd.read_csv(ROOT / "examples" / "caps.csv").assign(genotype=["wild type", "mutant"] * 60)
    caps.to_csv(path := tmp_path / "caps.csv", index=False)
    assert "--rows 'genotype=wild type'" in cli("fit", path)[2]
    assert "Read 60 rows" in cli("fit", path, "--rows", "genotype=wild type", "--verbose")[1]


@pytest.mark.slow
@pytest.mark.extra
def test_each_genotype_of_a_long_table_gets_its_own_rate():
    truths = {"wild type": 11, "mutant": 5}
    data = {
        name: fitting.Data(
            FILES / "two_genotypes.csv", "length", rows={"genotype": name}, free=["offset"]
        )
        for name in truths
    }
    experiments = [fitting.Experiment([data[n]], 1, name=n, free=["k_on"]) for n in truths]
    result = fitting.fit_experiments(experiments, free=[])
    for entry, truth in zip(result.experiments, truths.values(), strict=True):
        assert entry["k_on"].low < truth < entry["k_on"].high


@pytest.fixture(scope="module")
def runs():
    settings = {"times": [20, 60], "n_filaments": 200}
    return [
        ja.simulate(ja.Model(rho_c=0.01, k_on=k_on), concentration=level, seed=seed, **settings)
        for seed, (k_on, level) in enumerate([(11.6, 1), (11.6, 1), (9, 1), (9, 3)])
    ]


@pytest.mark.parametrize("dimension", ["filament", "run"])
def test_joined_runs_are_not_fitted_with_the_first_ones_rates(runs, dimension):
    alike, unlike, at_another_level = (
        xr.concat([runs[0], other], dimension, "all", "different", "equals") for other in runs[1:]
    )
    assert len(fitting.read_measurements(alike).table) == 400
    for source in (unlike, [runs[0], runs[3]]):
        with pytest.raises(ja.InputError, match="fit them one by one"):
            fitting.read_measurements(source)
        with pytest.raises(ja.InputError, match="fit them one by one"):
            fitting.read_curve(source, "cap_length")
    with pytest.raises(ja.InputError, match="lost its rates"):
        fitting.fit(at_another_level)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("Fraction capped", 1), ("bound (fraction)", 1), ("Capped (%)", 100)],
)
def test_a_share_of_the_ends_is_no_share_of_the_actin(header, factor):
    time, share = pd.read_csv(FILES / "fraction_capped.csv").to_numpy().T
    bare = fitting.read_curve(pd.DataFrame({"t (s)": time, "bound": share, "SEM": 0.02}), "bound")
    table = pd.DataFrame({"t (s)": time, header: factor * share, "SEM": factor * 0.02})
    curve = fitting.read_curve(table, "bound")
    assert (curve.unit, curve.factor) == (bare.unit, bare.factor)
    np.testing.assert_allclose([curve.values, curve.errors], [bare.values, bare.errors])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time (s),Fraction uncapped\n0,1\n5,0.6", "one minus"),
        ("time (s),bound\n0,0\n5,40", "unit of column 'bound'"),
        ((FILES / "capping_times.csv").read_text(), "event times"),
        ("filament,Capping time (s)\n1,17.2\n2,3.5", "event times"),
        ("Time (s),event\n17.2,1\n3.5,1\n240,0", "event times"),
        ("Time (s),capped\n3.5,1\n17.2,1\n20,1\n88,1\n240,0", "event times"),
        ("filament,time (s),bound\n1,10,1\n2,20,1\n3,30,0", "event times"),
        ("time (s),speed (nm/s)\n0,27\n5,28", "holds speeds"),
    ],
)
def test_other_data_are_not_read_as_a_curve(read, text, message):
    with pytest.raises(ja.InputError, match=message):
        read(text, "bound")


def test_one_filaments_binding_is_a_curve(read):
    assert read("time (s),bound\n0,0\n5,0\n10,1\n15,1", "bound").values.tolist() == [0, 0, 1, 1]


def test_speeds_are_named_as_such(tmp_path):
    (path := tmp_path / "speeds.csv").write_text("Actin (uM),Elongation (subunits/s)\n1,10\n2,21")
    for source in (FILES / "speeds.csv", path):
        with pytest.raises(ja.InputError, match="holds speeds") as refusal:
            fitting.fit(source)
        assert "growth_time" not in str(refusal.value)
        for observable in ("length", "growth_rate"):
            with pytest.raises(ja.InputError, match="holds speeds"):
                fitting.read_curve(source, observable)


def test_an_error_bar_that_is_zero_or_empty_gets_the_median(read):
    curve = fitting.read_curve(FILES / "zero_first_sem.csv", "pyrene")
    assert curve.time.size == 30
    assert curve.errors[0] == np.median(curve.errors[1:-1])
    assert "zero or empty" in curve.warnings[0]
    with pytest.raises(ja.InputError, match="like most of the column"):
        read("time (s),pyrene,SEM\n0,1,0\n1,2,\n2,3,0.1")


def test_brackets_in_a_path_are_part_of_its_names():
    for pattern, count in (("run [3]/f*.csv", 3), ("run [3]/f[12].csv", 2), ("r*[3]/f?.csv", 3)):
        assert len(fitting.read_curve(FILES / pattern, "length").traces) == count


def test_a_header_may_span_the_columns_that_the_row_below_it_names(read):
    curve = fitting.read_curve(FILES / "three_pushes.csv", "pyrene", units={"time": "s"})
    assert [trace.values[0] for trace in curve.traces] == [131, 128, 135]
    assert curve.time.tolist() == [20, 40, 60, 80, 100] * 3
    with pytest.raises(ja.InputError, match="titles differ"):
        read("Time (s),Wavelength\n,365,407\n0,131,150\n20,177,190")


@pytest.mark.parametrize(
    ("header", "observable", "options", "unit"),
    [
        ("LENGTH (NM)", "length", {}, "nm"),
        ("LENGTH (µM)", "length", {}, "µm"),
        ("Filament length (UM)", "length", {}, "µm"),
        ("N_CLEAVED (UM)", "n_cleaved", {}, "µM"),
        ("F1 (NM)", "length", {"units": {"length": "nM"}}, "nM"),
    ],
)
def test_capitals_are_read_where_only_one_unit_fits(read, header, observable, options, unit):
    assert read(f"TIME (S),{header}\n0,5\n1,6", observable, **options).unit == unit


def test_times_of_day_are_not_taken_as_elapsed(read):
    text = "Time,pyrene\n14:00:00,1\n14:00:30,2"
    with pytest.raises(ja.InputError, match=r"times of day.*--units time=s"):
        read(text)
    assert read(text, units={"time": "s"}).time.tolist() == [50400, 50430]


def test_tracks_that_follow_one_another_are_not_joined(read):
    rows = "\n".join(f"{'ab'[time // 4]},{time},{time}" for time in range(8))
    text = f"Objekt,time (s),pyrene\n{rows}"
    assert (read(text).starts, read(text, columns={"ignore": "Objekt"}).starts) == ((0, 4), (0,))
