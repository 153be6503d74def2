"""What only the experimenter knows is asked for, in one refusal, and never guessed."""

import math
import shlex

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from tests.conftest import EXAMPLES

CAPS = pd.read_csv(EXAMPLES / "caps.csv").iloc[:, 2:4].set_axis(["cap_length", "n_islands"], axis=1)
STATED = {
    "units": {"cap_length": "protomers"},
    "concentration": 1,
    "growth_time": "steady",
    "resolution": 0,
}


def refusal_of(call, *arguments, **options):
    with pytest.raises(ja.InputError) as refusal:
        call(*arguments, **options)
    return str(refusal.value)


def to_paste(message):
    return message.rpartition("examples: ")[2].strip()


@pytest.fixture(scope="module")
def expected():
    return fitting.fit(CAPS, **STATED).rho_c


@pytest.fixture
def bare(tmp_path):
    CAPS.to_csv(path := tmp_path / "caps.csv", index=False)
    return path


@given(left_out=st.sets(st.sampled_from(list(STATED)), min_size=1))
def test_one_refusal_names_just_what_is_missing(left_out):
    options = {name: value for name, value in STATED.items() if name not in left_out}
    asked = eval(f"dict({to_paste(refusal_of(fitting.fit, CAPS, **options))})")
    assert set(asked) == left_out | ({"label_fraction"} if "resolution" in left_out else set())


def test_the_keywords_of_a_refusal_can_be_pasted(bare, expected):
    keywords = eval(f"dict({to_paste(refusal_of(fitting.fit, bare))})")
    assert fitting.fit(bare, **keywords).rho_c == expected


def test_the_options_of_a_refusal_can_be_pasted(bare, cli, expected):
    status, _, errors = cli("fit", bare)
    assert (status, errors.count("\n")) == (1, 1)
    assert f"{expected.estimate:.4g}" in cli("fit", bare, *shlex.split(to_paste(errors)))[1]


def test_the_keys_of_a_refusal_can_be_pasted(bare, expected):
    text = "free = ['rho_c', 'omega_c']\n[[experiment]]\n[[experiment.data]]\nfile = 'caps.csv'\n"
    (path := bare.with_name("fit.toml")).write_text(text)
    path.write_text(text + to_paste(refusal_of(fitting.fit, path)).replace("; ", "\n"))
    assert fitting.fit(path).rho_c == expected


def test_one_refusal_serves_every_file_of_an_experiment(bare):
    trace = pd.DataFrame({"frame": [1, 2, 3], "length": [5, 9, 14]})
    experiment = fitting.Experiment([fitting.Data(bare), fitting.Data(trace, "length")], 1)
    message = refusal_of(fitting.fit_experiments, [experiment], free=["rho_c"])
    for option in ("growth_time=", "resolution=", "frame_interval=", '"length": "protomers"'):
        assert option in message
    assert "concentration" not in message


def test_a_curve_needs_its_units_and_its_concentration(tmp_path, cli):
    (path := tmp_path / "trace.csv").write_text("time,length\n0,5\n1,15\n2,26\n")
    errors = cli("fit-curve", path, "--observable", "length", "--free", "k_on")[2]
    assert to_paste(errors) == "--units time=s,length=protomers --concentration 1"


def test_blur_needs_the_labelling():
    message = refusal_of(fitting.fit, CAPS, **STATED | {"resolution": 30})
    assert to_paste(message) == "label_fraction=1"


def test_a_cell_says_steady_and_an_empty_one_does_not(tmp_path):
    def read(cell):
        text = f"growth_time (min),length (nm),n_islands\n2,270,5\n{cell},540,6\n"
        (path := tmp_path / "caps.csv").write_text(text)
        return fitting.read_measurements(path, concentration=1).table

    for word in ("steady", "Steady state", "inf"):
        assert read(word).growth_time.tolist() == [120, math.inf]
        assert read(word)["length"].fillna(-1).tolist() == [100, -1]
    assert "row 3, column 'growth_time (min)': it is empty" in refusal_of(read, "")


def test_a_table_that_was_read_is_completed_by_the_fit_and_can_be_read_again(expected):
    measurements = fitting.read_measurements(CAPS, units=STATED["units"], concentration=1)
    assert "growth_time=" in refusal_of(fitting.fit, measurements)
    for source in (measurements, measurements.table):
        assert fitting.fit(source, growth_time="steady", resolution=0).rho_c == expected


@pytest.mark.parametrize(
    ("agrees", "differs"),
    [
        ({"growth_time": "steady"}, {"growth_time": 400}),
        ({"resolution": 0}, {"resolution": 30}),
    ],
)
def test_an_option_may_repeat_a_column_but_not_contradict_it(agrees, differs):
    assert fitting.fit(EXAMPLES / "caps.csv", **agrees).identifiable
    assert "option says" in refusal_of(fitting.fit, EXAMPLES / "caps.csv", **differs)


def test_columns_may_describe_the_microscope():
    columns = {"n_islands": [3, 4], "Resolution (µm)": 0.25, "Label fraction (%)": 30}
    measurements = fitting.read_measurements(pd.DataFrame(columns), concentration=1)
    assert measurements.optics == {"resolution": 250, "label_fraction": 0.3}
    several = pd.DataFrame(columns | {"Resolution (µm)": [0.25, 0.03]})
    assert "several values" in refusal_of(fitting.read_measurements, several, concentration=1)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "caps.csv", "--resolution", 30, "--resolution=250"],
        ["fit", "caps.csv", "-o", "a.json", "--output", "b.json"],
        ["fit-curve", "trace.csv", "--find-pauses", "--no-find-pauses"],
        ["plan", "plan.toml", "--seed", 1, "--seed", 2],
        ["simulate", "--k-on", 1, "--k-on", 2],
    ],
)
def test_two_values_for_one_option_are_refused(cli, arguments):
    status, output, errors = cli(*arguments)
    assert (status, output) == (1, "")
    assert "is given 2 times" in errors
