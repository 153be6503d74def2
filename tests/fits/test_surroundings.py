"""What surrounds a table, and blocks that are no replicates. The files' values are invented."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from tests.conftest import ROOT

INPUTS = ROOT / "tests" / "data" / "inputs"
CASES = json.loads((INPUTS / "cases.json").read_text(encoding="utf-8"))
TIMES, GLOW, OTHER_GLOW = [0, 30, 60, 90, 120], [131, 177, 229, 281, 330], [140, 171, 235, 270, 345]


def block(values, header="Time (s),A1"):
    return "\n".join(
        [header] * bool(header) + [f"{t},{v}" for t, v in zip(TIMES, values, strict=True)]
    )


def values_of(curve):
    return [trace.values.tolist() for trace in curve.traces]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_export_gives_its_known_numbers(case):
    options = case["options"]
    if case["name"] == "raw_and_corrected.csv":
        with pytest.raises(ja.InputError, match=r"--block.*1 \('Raw Data.*2 \('Blank corrected"):
            fitting.read_curve(INPUTS / case["name"], "pyrene", **options)
        options = options | {"block": "raw"}
    curve = fitting.read_curve(INPUTS / case["name"], case["observable"], **options)
    assert curve.unit == case["unit"]
    assert values_of(curve) == [trace["values"] for trace in case["traces"]]
    assert [t.time.tolist() for t in curve.traces] == [trace["time"] for trace in case["traces"]]


@settings(max_examples=200)
@given(
    preamble=st.sampled_from(["", "Time,09:00:00\nPoints,5\n", "Time,5 points,linear\n\nData\n"]),
    header=st.sampled_from(["Time (s),A1", "Zeitpunkt [s],A1", "Time (s),A1\n,365"]),
    gap=st.sampled_from(["\n", "\n\n", "\n,\n"]),
    footer=st.sampled_from(["", "</Trace>", "End Time:,09:02:10", "Points,5\nGain,60", "[END]"]),
    separator=st.sampled_from([",", ";", "\t"]),
)
def test_what_surrounds_the_table_changes_nothing(read, preamble, header, gap, footer, separator):
    curve = read((preamble + block(GLOW, header) + gap + footer).replace(",", separator))
    assert (curve.time.tolist(), curve.values.tolist()) == (TIMES, GLOW)
    assert ("outside the table" in str(curve)) == bool(footer)


@pytest.mark.parametrize("last", ["15O,380", "150,OVER", "Mean,230", "abc,3\n180,400"])
def test_a_faulty_row_is_no_footer(read, last):
    with pytest.raises(ja.InputError, match=r"row 7.*--rows"):
        read(f"{block(GLOW)}\n{last}")


def test_a_measurement_table_may_have_a_footer(tmp_path):
    (path := tmp_path / "caps.csv").write_text("filament,n_islands\n1,5\n2,7\n\nFilaments:,2\n")
    table = fitting.read_measurements(path, concentration=1)
    assert table.table.n_islands.tolist() == [5, 7]
    assert "outside the table" in str(table)


@pytest.mark.parametrize(
    ("titles", "second", "cause"),
    [
        (("Read 1", "Read 2"), OTHER_GLOW, "titles differ"),
        (("365,407", "340,450"), OTHER_GLOW, "titles differ"),
        (("wild type", "mutant"), OTHER_GLOW, "titles differ"),
        (("Raw", "Blank subtracted"), OTHER_GLOW, "different kinds"),
        (("", ""), [0.10, 0.11, 0.12, 0.13, 0.14], "differ in size"),
        (("", ""), [value - 95 for value in GLOW], "a copy"),
    ],
)
@pytest.mark.parametrize("header", ["Time (s),A1", ""])
def test_blocks_without_evidence_are_no_replicates(read, titles, second, cause, header):
    first, other = (f"# {title}" for title in titles)
    text = f"{first}\n{block(GLOW)}\n\n{other}\n{block(second, header)}"
    with pytest.raises(ja.InputError, match=f"{cause}.*--block"):
        read(text)
    assert values_of(read(text, block=2)) == [second]
    assert values_of(read(text, block="all")) == [GLOW, second]
    assert values_of(read(text, rows="2-7")) == [GLOW]


@pytest.mark.parametrize("titles", [("Plate 1", "Plate 2"), ("Shot A", "Shot B"), ("", "")])
def test_like_blocks_are_replicates_with_a_warning(read, titles):
    curve = read(f"{titles[0]}\n{block(GLOW)}\n\n{titles[1]}\n{block(OTHER_GLOW)}")
    assert values_of(curve) == [GLOW, OTHER_GLOW]
    assert "taken as replicates" in str(curve)


def test_other_measurements_beside_or_within_a_column_are_no_replicates(read):
    wide = pd.DataFrame({"Time (s)": TIMES, "A1": GLOW, "A1 corrected": OTHER_GLOW})
    with pytest.raises(ja.InputError, match=r"different kinds.*--columns"):
        fitting.read_curve(wide, "pyrene")
    summarized = wide.set_axis(["Time (s)", "A1", "A2"], axis=1).assign(
        **{"A mean": GLOW, "A_sem": 2}
    )
    assert values_of(fitting.read_curve(summarized, "pyrene")) == [GLOW, OTHER_GLOW]
    long = wide.melt("Time (s)", var_name="Kind", value_name="pyrene")
    with pytest.raises(ja.InputError, match=r"different kinds.*--block"):
        fitting.read_curve(long, "pyrene")
    assert values_of(fitting.read_curve(long, "pyrene", block="corrected")) == [OTHER_GLOW]
    namesakes = ",Raw,Corrected\n" + wide.to_csv(index=False).replace("A1 corrected", "A1")
    with pytest.raises(ja.InputError, match=r"different kinds.*--block"):
        read(namesakes, columns={"pyrene": "A1"})
    assert values_of(read(namesakes, columns={"pyrene": "A1"}, block="raw")) == [GLOW]


def test_a_legend_gives_the_unit_of_the_time_and_a_spectrum_is_refused(read):
    text = (INPUTS / "xydata_header.txt").read_text()
    for options in ({}, {"columns": ["time", "pyrene"]}):
        assert read(text.replace("SEC", "MIN"), **options).time.tolist() == [60 * t for t in TIMES]
    with pytest.raises(ja.InputError):
        read(text.replace("SEC", "NANOMETERS"))


def test_units_override_only_what_is_no_unit(read):
    text = block(GLOW, "time (s),length ({})")
    assert read(text.format("scale bars"), "length", units={"length": "nm"}).unit == "nm"
    with pytest.raises(ja.InputError, match="header says µm"):
        read(text.format("µm"), "length", units={"length": "nm"})
    with pytest.raises(ja.InputError, match="unknown unit 'min'"):
        read(block(GLOW, "time (s),pyrene (min)"))


def test_mtrackj_tracks_are_told_apart(read):
    rows = [f"{n + 1}\t{n // 3 + 1}\t{n % 3 + 1}\t{5 * n}\t{n / 2}" for n in range(6)]
    text = "\n".join(["Nr\tTID\tPID\tt [sec]\tD2S [µm]", *rows])
    assert read(text, "length", columns={"length": "D2S"}).labels == ("1", "2")


def test_rows_choose_a_table_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time (s)", "A1"], [0, 1], [5, 2], [], ["time (min)", "A1"], [0, 3], [1, 4]]:
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(ja.InputError, match=r"second table.*--rows.*DataFrame"):
        fitting.read_curve(path, "pyrene")
    for rows in ("5-7", "5-", (5, 7), range(5, 8), "5,6-7"):
        np.testing.assert_equal(fitting.read_curve(path, "pyrene", rows=rows).time, [0, 60])
    for rows in ("7-5", "0-3", "a", "99-100"):
        with pytest.raises(ja.InputError, match="row"):
            fitting.read_curve(path, "pyrene", rows=rows)


def test_an_option_for_another_kind_of_file_is_named(read):
    assert "sheet that is given does not apply" in str(read(block(GLOW), sheet="Plate"))


def test_a_non_breaking_space_in_toml_is_named(tmp_path):
    (path := tmp_path / "fit.toml").write_text("free\xa0= ['k_on']\n", encoding="utf-8")
    with pytest.raises(ja.InputError, match=r"line 1.*non-breaking space"):
        fitting.fit(path)


def test_points_that_were_clicked_on_a_kymograph_are_a_trace(read):
    rows = [f"{n + 1},0,812,812,812,{40.5 - n},{2 * n}" for n in range(5)]
    options = {"columns": {"time": "Y", "length": "X"}, "pixel_size": 178, "frame_interval": 5}
    curve = read("\n".join([" ,Area,Mean,Min,Max,X,Y", *rows]), "length", **options)
    assert curve.time.tolist() == [0, 10, 20, 30, 40]
    assert curve.values[0] * curve.factor == pytest.approx(40.5 * 178 / 2.7)
