"""Clocks, labels and layouts as real instruments write them. The files' values are invented."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from fitting._reading import large
from tests.conftest import ROOT

EXPORTS = ROOT / "tests" / "data" / "exports"
CASES = json.loads((EXPORTS / "cases.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_export_gives_its_known_numbers(case):
    files = [EXPORTS / name for name in case["files"]]
    curve = fitting.read_curve(files, case["observable"], **case["options"])
    assert curve.unit == case["unit"]
    for trace, expected in zip(curve.traces, case["traces"], strict=True):
        np.testing.assert_allclose(trace.time, expected["time"])
        np.testing.assert_allclose(trace.values, expected["values"])


SECONDS = [0, 90, 1800, 3600, 4530]
WELLS = {"A1": [120, 168, 218, 270, 324], "T148": [205, 286, 363, 436, 505]}
CLOCKS = {
    "Time (s)": SECONDS,
    "Time": ["0:00", "1:30", "30:00", "1:00:00", "1:15:30"],
    "Elapsed": ["0 min", "1 min 30 s", "30 min", "1 h", "1 h 15 min 30 s"],
    "Time [hh:mm:ss]": ["00:00:00", "00:01:30", "00:30:00", "01:00:00", "01:15:30"],
}


@settings(max_examples=200)
@given(
    clock=st.sampled_from(list(CLOCKS)),
    temperature=st.sampled_from([None, "T° 365,407", "T (°C)", "T", "T [K]", "Temp. [°C]"]),
    is_temperature_first=st.booleans(),
    condition=st.sampled_from(["", " (50 nM)", " [+ profilin]", " (second try)"]),
    shape=st.sampled_from(["wide", "wells in rows", "long", "long by plate"]),
    separator=st.sampled_from([",", ";", "\t"]),
    preamble=st.sampled_from(["", "Plate 7\n\n"]),
)
def test_a_plate_in_any_form_gives_the_same_numbers(
    read, clock, temperature, is_temperature_first, condition, shape, separator, preamble
):
    columns = {clock: CLOCKS[clock]}
    if temperature:
        degrees = {temperature: [24.5, 24.6, 24.7, 24.8, 24.9]}
        columns = degrees | columns if is_temperature_first else columns | degrees
    table = pd.DataFrame(columns | {well + condition: own for well, own in WELLS.items()})
    if shape.startswith("long"):
        table = table.melt(list(columns), var_name="Well", value_name="Fluorescence")
    if shape == "long by plate":
        table = table.assign(Plate=table.Well.factorize()[0] + 1, Well="A1")
    if shape == "wells in rows":
        text = table.astype(str).T.to_csv(sep=separator, header=False)
    else:
        text = table.to_csv(sep=separator, index=False)
    curve = read(preamble + text)
    assert [trace.values.tolist() for trace in curve.traces] == list(WELLS.values())
    np.testing.assert_allclose(curve.time, SECONDS * 2)


@pytest.mark.parametrize(
    ("text", "message", "advised"),
    [
        ("Time (s),A1\n0:00,1\n0:30,2", "time=mm:ss", {"units": {"time": "mm:ss"}}),
        ("Time (hh:mm:ss),A1\n0:00,1\n0:30,2", "time=mm:ss", {"units": {"time": "mm:ss"}}),
        ("Time (s),Elapsed (s),A1\n5,0,1\n95,30,2", "each be", {"columns": {"time": "Elapsed"}}),
        (
            "Zeitpunkt,T148\n0,1\n30,2",
            "not look like",
            {"columns": {"time": "Zeitpunkt"}, "units": {"time": "s"}},
        ),
        ("Time (first run),A1\n0,1\n30,2", "if it is no unit", {"units": {"time": "s"}}),
    ],
)
def test_the_option_that_an_error_advises_works(read, text, message, advised):
    with pytest.raises(ja.InputError, match=message):
        read(text)
    curve = read(text, **advised)
    assert (curve.time.tolist(), curve.values.tolist()) == ([0, 30], [1, 2])


def test_labels_of_unknown_names_separate_together_or_are_pointed_out(read):
    rows = [f"{a},{b},{t},{t + 1}" for t in (0, 1, 2) for a in "xy" for b in "uv"]
    assert len(read("Tag,Ort,time (s),pyrene\n" + "\n".join(rows)).traces) == 4
    in_sequence = "\n".join(f"{'ab'[t // 4]},{t},{t}" for t in range(8))
    assert "'Objekt' changes within a trace" in str(read("Objekt,time (s),pyrene\n" + in_sequence))


def test_a_plates_label_may_stand_beside_a_column_for_each_well(read):
    assert len(fitting.read_curve(EXPORTS / "bmg_worded_times.csv", "pyrene").traces) == 2
    curve = read("plate,time (s),A1,A2,Total\n1,0,1,2,3\n1,1,1,2,3\n2,0,1,2,3\n2,1,1,2,3")
    assert curve.labels == ("A1 1", "A1 2", "A2 1", "A2 2")


def test_a_label_that_is_typed_in_two_ways_is_joined_or_pointed_out(read):
    text = "well,time (s),pyrene\nA 1,0,1\n{},1,2\nA 1,2,3\nA 1,3,4"
    assert read(text.format("A\xa01")).labels == ("A 1",)
    assert "only one point" in str(read(text.format("A l")))


def test_islands_of_filaments_with_one_number_in_two_movies_stay_apart():
    table = pd.DataFrame({"movie": [1, 1, 2, 2], "filament": 1, "island_length (nm)": [5, 6, 7, 8]})
    assert fitting.read_measurements(table, concentration=1).table.filament.nunique() == 2


def test_a_molar_column_converts_its_error_bars_and_a_sample_named_m_is_no_unit(read):
    curve = read("time (s),length (M),error\n0,1e-6,1e-7\n1,2e-6,1e-7", "length")
    assert (curve.unit, curve.errors.tolist()) == ("µM", pytest.approx([0.1, 0.1]))
    assert read("time (s),L,M\n0,1,2\n1,3,4").unit == "a.u."


@pytest.mark.parametrize(
    ("cell", "named"), [("#DIV/0!", "#DIV/0!"), ("#REF!", "#REF!"), ("=B2*2", "never calculated")]
)
def test_a_workbooks_errors_are_named(tmp_path, cell, named):
    book = openpyxl.Workbook()
    for row in [["time (s)", "pyrene"], [0, 5], [1, cell], [2, "#N/A"], [3, 7]]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ja.InputError, match=f"row 3, column 'pyrene'.*{named}"):
        fitting.read_curve(tmp_path / "book.xlsx", "pyrene")
    book.active["B3"] = 6
    book.save(tmp_path / "book.xlsx")
    assert fitting.read_curve(tmp_path / "book.xlsx", "pyrene").values.tolist() == [5, 6, 7]


def test_an_open_document_error_is_named(tmp_path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(attributes, shown):
        return f"<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>"

    text, number = 'office:value-type="string"', 'office:value-type="float" office:value="1"'
    error = f'table:formula="of:=1/0" {text} office:string-value="" calcext:value-type="error"'
    rows = row(cell(text, "time (s)"), cell(text, "pyrene"))
    rows += row(cell(number, 1), cell(error, "#DIV/0!"))
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    with pytest.raises(ja.InputError, match="#DIV/0!"):
        fitting.read_curve(tmp_path / "book.ods", "pyrene")


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", ".")])
@pytest.mark.parametrize("line", [None, "", "# note", "f9|3|x", "f9|3|", "f9|3|1|2", "Mean|3|1"])
def test_a_large_table_reads_as_a_small_one_does(read, monkeypatch, separator, decimal, line):
    table = pd.DataFrame({"well": np.repeat(["01", "1", "f3"], 500), "time (s)": [*range(500)] * 3})
    table["pyrene"] = np.arange(1500) / 4
    lines = table.to_csv(sep=separator, decimal=decimal, index=False).splitlines()
    lines[1200:1200] = [] if line is None else [line.replace("|", separator)]

    def outcome():
        try:
            curve = read("\n".join(lines))
        except ja.InputError as error:
            return str(error)
        return curve.labels, curve.time.tolist(), curve.values.tolist(), str(curve)

    careful, served, read_body = outcome(), [], large.read_body
    monkeypatch.setattr(large, "LEAST_CHARACTERS", 0)
    monkeypatch.setattr(large, "read_body", lambda *a: served.append(read_body(*a)) or served[-1])
    assert outcome() == careful
    assert served == [True] or line is not None
