"""What trackers, plate readers and statistics programs write. The files' values are invented."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from tests.conftest import ROOT

EXPORTS = ROOT / "tests" / "data" / "exports"
MINUTES = 60 * np.arange(1, 9)


def curve_of(name, observable="length", **options):
    return fitting.read_curve(EXPORTS / name, observable, **options)


@pytest.fixture
def read(tmp_path):
    def read(text, observable="length", **options):
        (path := tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return fitting.read_curve(path, observable, **options)

    return read


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("origin_units_row.txt", None),
        ("origin_units_row.txt", ["time", "length"]),
        ("bracket_header.csv", None),
        ("bracket_header.csv", ["time", "length"]),
        ("bracket_header.csv", {"time": "Elapsed", "length": "Contour"}),
        ("suffix_unit.csv", {"time": "t_min", "length": "L_um"}),
        ("suffix_unit.csv", ["time", "length"]),
        ("trackmate_headers.csv", [None, None, "length", "time"]),
        ("trackmate_headers.csv", {"length": "POSITION_X"}),
        ("trackmate_headers.csv", {"length": "X", "time": "T"}),
    ],
)
def test_a_stated_unit_is_kept_and_may_not_be_contradicted(name, columns):
    curve = curve_of(name, columns=columns)
    assert (curve.unit, curve.values[0], curve.time.tolist()) == ("µm", 1.61, MINUTES.tolist())
    for contradiction in ({"units": {"time": "s"}}, {"pixel_size": 178}, {"frame_interval": 5}):
        with pytest.raises(ja.InputError, match=r"says min, but units|contradicts"):
            curve_of(name, columns=columns, **contradiction)


def test_arbitrary_units_stay_arbitrary():
    assert curve_of("pyrene_au.csv", columns=["time", "length"]).unit == "a.u."
    assert curve_of("pyrene_au.csv", "pyrene").unit == "a.u."


@pytest.mark.parametrize("columns", [None, ["time", "length"]])
def test_jfilament(columns):
    for partial, missing in (({}, "frame_interval="), ({"frame_interval": 5}, "pixel_size=")):
        with pytest.raises(ja.InputError, match=missing):
            curve_of("jfilament_elongation.txt", columns=columns, **partial)
    curve = curve_of("jfilament_elongation.txt", columns=columns, pixel_size=270, frame_interval=5)
    assert [trace.time.tolist() for trace in curve.traces] == [[0, 5, 10, 15, 20]] * 2
    assert [t.values[0] * t.factor for t in curve.traces] == pytest.approx([1125, 2475])


def test_several_traces_stay_several():
    long = curve_of("two_conditions.csv")
    assert (long.labels, long.concentrations, long.starts) == (("a", "b"), (1, 2), (0, 5))
    wide = curve_of("one_column_per_filament.csv")
    assert (wide.labels, wide.starts, wide.warnings) == (("F1", "F2", "F3"), (0, 5, 8), [])
    chosen = curve_of("one_column_per_filament.csv", columns={"length": ["F1", "F3"]})
    assert chosen.labels == ("F1", "F3")
    assert "F2" in str(chosen)
    files = fitting.read_curve(
        [EXPORTS / "seed_offset.csv", EXPORTS / "two_conditions.csv"], "length"
    )
    assert files.labels == ("seed_offset.csv", "two_conditions.csv a", "two_conditions.csv b")


@pytest.mark.parametrize(
    ("text", "sizes", "warning"),
    [
        ("t (s),length (nm)\n1,1\n2,2\n3,3\n1,4\n2,5", [3, 2], "restarts"),
        ("t (s),length (nm)\n1,1\n2,2\n3,3\n0.5,4\n1.5,5\n2.5,6", [3, 3], "restarts"),
        ("t (s),length (nm)\n1,1\n2,2\n3,3\n2.9,4\n4,5", [5], None),
        ("t (s),length (nm)\n3,1\n2,2\n1,3", [3], None),
        ("t (s),length (nm)\n1,1\n1,2\n2,3\n2,4", [4], "repeat"),
        ("ROI,t (s),length (nm)\na,1,1\nb,1,2\na,2,3\nb,2,4", [2, 2], "told apart by column 'ROI'"),
        ("conc (uM),t (s),length (nm)\n1,1,1\n2,1,2\n1,2,3\n2,2,4", [2, 2], None),
        ("track,t (s),length (nm)\n1,2,1\n2,1,2\n1,1,3\n1,3,4", [3, 1], "only one point"),
        ("t1 (s),L1 (nm),t2 (min),L2 (nm)\n1,1,1,1\n2,2,2,2\n,,3,3", [2, 3], None),
        ("t (s),length (nm),,\n1,10,11,12\n2,20,21,\n", [2, 2, 1], "further traces"),
        ("t (s),length (nm)\n1,1\n2,2\n\nnext\nt (s),length (nm)\n1,3\n2,4", [2, 2], None),
        ("t (s),length (nm)\n1,1\n2,2\n\nResults\nMax V,3", [2], "outside the table"),
        ("t (s),length (nm),\n1,1,500\n2,2,600", [2], "not used: column 3"),
        ("t (s),length (nm),error\n-0.001,1,\n1,2,\n2,3,", [3], "below zero"),
    ],
)
def test_layouts(read, text, sizes, warning):
    curve = read(text)
    assert [trace.time.size for trace in curve.traces] == sizes
    assert all((np.diff(trace.time) >= 0).all() and trace.time[0] >= 0 for trace in curve.traces)
    assert warning in " ".join(curve.warnings) if warning else not curve.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TIME (S),F1 (µM),F2 (µM)\n1,5,5", "in capitals"),
        ("time,length\n1,1\n2,2", "unit of column 'time'.*unit of column 'length'"),
        ("conc,t (s),length (nm)\n500,1,1", "unit of column 'conc'"),
        ("t (s),F1 (nm),F2\n1,5,5", "unit of column 'F2'"),
        ("time,length\n1:30,5", "h:mm or mm:ss"),
        ("time (min),length\n30 s,5", "cell is in s"),
        ("time,length\n30 s,5\n60,6", "row 3.*no unit"),
        ("time,length\n9:00:00 AM,5", "text among numbers"),
        ("time,length\nfortnights,nm\n1,5", "unknown unit 'fortnights'"),
        ("time (s),length (µm/s)\n1,5", "unknown unit"),
        ("time (s),length\nmin,nm\n1,5", "says s, but its header says min"),
        ("time (s),length\n-5,1\n0,2\n5,3", "0 or more"),
        ("t (s),length\n1,1\n2,2\n\nt (min),length\n1,3", "second table"),
        ("t (s),length\n2,1\n1,2\n3,3\n2,4\n1,5\n3,6", "filament column"),
        ("t (s)\tlength\n1\t0\t5\n2\t10\t6", "first cell or its last"),
        ('<?xml version="1.0"?>\n<GraphPadPrismFile>', "Prism.*export"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(ja.InputError, match=message):
        read(text)


def test_ordinary_files():
    for columns in ({"length": "A1"}, ["time", None, "length"]):
        plate = curve_of("plate_hms.txt", columns=columns, units={"length": "nm"})
        assert (plate.time.tolist()[:3], plate.values[0]) == ([0, 30, 60], 410)
        assert "A2" in str(plate)
    assert curve_of("plate_hms.txt", "pyrene").labels == ("A1", "A2")
    options = {"columns": ["time", "length"], "units": {"time": "s", "length": "um"}}
    assert curve_of("comment_between_rows.dat", **options).time.tolist() == [0, 30, 60, 120, 180]


def test_a_gap_in_the_first_row_does_not_hide_the_separator(read):
    curve = read("Elapsed (min),Contour (nm)\n1,\n2,3.35\n3,4.9", columns=["time", "length"])
    assert (curve.time.tolist(), curve.values.tolist()) == ([120, 180], [3.35, 4.9])


def test_units_in_a_preamble(read):
    for preamble in (
        "# x: Time (minutes)\n# y: Filament (micrometers)",
        "time in min, length in µm\n",
    ):
        curve = read(f"{preamble}\n1 1.5\n2 2.5\n", columns=["time", "length"])
        assert (curve.time.tolist(), curve.unit) == ([60, 120], "µm")


def test_prism_replicates():
    data = fitting.read_measurements(EXPORTS / "prism_replicates.csv")
    assert (2.7 * data.table.cap_length).round().tolist()[:4] == [910, 1210, 1150, 880]
    assert len(data.table) == 12
    assert "replicates" in data.warnings[0]
    frame = pd.read_csv(EXPORTS / "prism_replicates.csv")
    assert len(fitting.read_measurements(frame).table) == 12


def test_spreadsheet_times_and_a_far_off_cell(tmp_path):
    book = openpyxl.Workbook()
    cells = [datetime.time(0), datetime.time(0, 1, 30), datetime.timedelta(hours=25), 1.5]
    for row in [["Time", "Length (nm)"], *([cell, 5] for cell in cells)]:
        book.active.append(row)
    book.active["A5"].number_format = "h:mm:ss"
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "book.xlsx")
    curve = fitting.read_curve(tmp_path / "book.xlsx", "length")
    assert curve.time.tolist() == [0, 90, 25 * 3600, 36 * 3600]
    assert "XFD1048576" in curve.warnings[0]


def test_many_long_traces(tmp_path):
    frame = (
        pd.DataFrame(np.arange(300_000).reshape(3000, 100) / 8).add_prefix("F").add_suffix(" (nm)")
    )
    frame.rename_axis("time (s)").to_csv(tmp_path / "wide.csv")
    curve = fitting.read_curve(tmp_path / "wide.csv", "length")
    np.testing.assert_array_equal(curve.values.reshape(100, -1).T, frame)


TIMES = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "frames": 90, "h:mm:ss": 1}
LENGTHS = {"protomers": 1, "nm": 1 / 2.7, "µm": 1000 / 2.7, "px": 160 / 2.7}
TRACES = [{0: 540, 90: 810, 180: 1350, 270: 2160}, {0: 270, 180: 1080, 270: 1890}]
STYLES = {
    "brackets": "{} ({})",
    "square": "{} [{}]",
    "suffix": "{}_{}",
    "slash": "{} / {}",
    "in": "{} in {}",
    "row": "{}",
    "cells": "{}",
}


def written(shape, time_unit, length_unit, style):
    def cell(value, unit):
        return f"{value:.10g}" + f" {unit}" * (style == "cells")

    def time(seconds):
        if time_unit == "h:mm:ss":
            return str(datetime.timedelta(seconds=seconds))
        return cell(seconds / TIMES[time_unit] + (time_unit == "frames"), time_unit)

    def length(trace, seconds):
        return (
            cell(trace[seconds] / LENGTHS[length_unit], length_unit) if seconds in trace else "NA"
        )

    names = ["F1", "F2"] if shape == "wide" else ["Length"]
    units = [time_unit, *[length_unit] * len(names)]
    top = [[STYLES[style].format(*pair) for pair in zip(["Time", *names], units, strict=True)]]
    top += [units] * (style == "row")
    if shape == "wide":
        return top + [[time(t), *(length(trace, t) for trace in TRACES)] for t in TRACES[0]]
    blocks = [[[time(t), length(trace, t)] for t in trace] for trace in TRACES]
    if shape == "labelled":
        top = [[*row, label] for row, label in zip(top, ["Filament", "-"], strict=False)]
        return top + sorted([*row, f"f{i}"] for i in (0, 1) for row in blocks[i])
    return top + blocks[0] + (top if shape == "blocks" else []) + blocks[1]


@settings(max_examples=400)
@given(
    shape=st.sampled_from(["wide", "labelled", "restarting", "blocks"]),
    time_unit=st.sampled_from(list(TIMES)),
    length_unit=st.sampled_from(list(LENGTHS)),
    style=st.sampled_from(list(STYLES)),
    separator=st.sampled_from([",", ";", "\t", " ", "   "]),
    comma=st.booleans(),
    by_position=st.booleans(),
    preamble=st.sampled_from(["", "Run 4, day 2\n\n", "# notes\n", "Time\t9:00:00\n\n\t1\t2\n\n"]),
    comment=st.sampled_from([[], ["# refocused"]]),
    scales=st.sampled_from([True, True, True, False]),
)
def test_one_table_in_any_form_gives_the_same_numbers_or_a_refusal(
    read,
    shape,
    time_unit,
    length_unit,
    style,
    separator,
    comma,
    by_position,
    preamble,
    comment,
    scales,
):
    lines = [separator.join(row) for row in written(shape, time_unit, length_unit, style)]
    lines = [line.replace(".", ",") if comma and separator != "," else line for line in lines]
    options = (
        {"columns": ["time", "length", *["length"] * (shape == "wide")]} if by_position else {}
    )
    options |= {"pixel_size": 160} if length_unit == "px" and scales else {}
    options |= {"frame_interval": 90} if time_unit == "frames" and scales else {}
    refusal = None
    try:
        curve = read(preamble + "\n".join([*lines[:3], *comment, *lines[3:]]), **options)
    except ja.InputError as error:
        refusal = str(error)
    if refusal is not None:
        assert not scales or separator.isspace() or "ambiguous" in refusal, refusal
        return
    found = sorted(curve.traces, key=lambda trace: -trace.time.size)
    for trace, expected in zip(found, TRACES, strict=True):
        np.testing.assert_allclose(trace.time, list(expected), 1e-8)
        np.testing.assert_allclose(trace.values * trace.factor, list(expected.values()), 1e-8)
