import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from fitting._reading import cells
from tests.conftest import EXAMPLES

CLEAN = pd.DataFrame({"concentration": 0.5, "cap_length": [500, 1250, 610], "n_islands": [9, 8, 7]})
UNITS = {"concentration": "µM", "cap_length": "protomers"}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", reader=fitting.read_measurements, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(text.encode(encoding))
        return reader(path, **options)

    return read


def assert_clean(data):
    np.testing.assert_allclose(data.table[list(CLEAN)], CLEAN, rtol=1e-9)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", "|"]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str, str.lower, lambda text: text.upper().replace("Μ", "µ")]),
    title=st.sampled_from([[], ["Cap length, day 3", ""], ["# concentration varied"]]),
)
def test_any_way_of_saving_gives_the_clean_table(
    read, separator, comma, encoding, end, case, title
):
    rows = [["Note", "Concentration (nM)", "Cap length (µm)", "N islands"]]
    rows += [["ok", "500", f"{cap * 0.0027:.4f}", str(n)] for _, cap, n in CLEAN.to_numpy(object)]
    lines = [separator.join(map(case, row)) for row in rows]
    if comma and separator != ",":
        lines = [line.replace(".", ",") for line in lines]
    assert_clean(read(end.join([*title, *lines[:2], "", *lines[2:], ""]), encoding))


def test_german_spreadsheet():
    data = fitting.read_measurements(EXAMPLES / "spreadsheet_de.csv")
    assert data.table.loc[4, list(CLEAN)].tolist() == [0.5, 572, 16]
    assert "120 rows" in str(data)
    assert "in µm" in str(data)


def test_workbook_and_dataframe(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["day 3"]}).to_excel(book, sheet_name="about")
        CLEAN.to_excel(book, sheet_name="caps", startrow=2, startcol=1, index=False)
    data = fitting.read_measurements(tmp_path / "book.xlsx", units=UNITS)
    assert_clean(data)
    assert data.table.index.tolist() == [4, 5, 6]
    assert_clean(fitting.read_measurements(CLEAN, units=UNITS))
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        CLEAN.to_excel(book, sheet_name="more")
    with pytest.raises(ja.InputError, match="sheet"):
        fitting.read_measurements(tmp_path / "book.xlsx")
    assert_clean(fitting.read_measurements(tmp_path / "book.xlsx", sheet="more", units=UNITS))


def test_a_workbook_with_only_a_header_is_refused(tmp_path):
    CLEAN[:0].to_excel(tmp_path / "book.xlsx", index=False)
    with pytest.raises(ja.InputError, match="no rows"):
        fitting.read_measurements(tmp_path / "book.xlsx")


def test_headers_from_options_or_a_comment(read):
    body = "0.5 500 9\n0.5 1250 8\n0.5 610 7\n"
    assert_clean(read(body, columns=list(CLEAN), units=UNITS))
    assert_clean(read(body.replace(".", ",").replace(" ", ";"), columns=list(CLEAN), units=UNITS))
    assert_clean(read("# concentration cap_length n_islands\n" + body, units=UNITS))
    imagej = " ,Area,Mean,Length\n1,3.2,88.1,0.270\n2,3.1,91.5,0.540\n"
    options = {"columns": {"island_length": "Length"}, "units": {"island_length": "um"}}
    assert read(imagej, concentration=2, **options).table.island_length.tolist() == [100, 200]
    with pytest.raises(ja.InputError, match=r"row 4.*'Mean' marks a summary"):
        read(imagej + "Mean,3.15,89.8,0.405\n", concentration=2, **options)


def test_gaps_and_unused_rows_are_reported(read):
    data = read(
        "concentration,cap_length,n_islands,tip_lenght\n1,5,,1\n1,NA,2,1\n1,,,1\n", units=UNITS
    )
    assert len(data.table) == 2
    assert "1 gaps" in str(data)
    assert any("hold no measurement and are not used: 4" in line for line in data.warnings)
    assert any("tip_length" in line for line in data.warnings)


def test_a_stated_decimal_mark_settles_an_ambiguous_number(read):
    text = "concentration (uM);cap_length (protomers)\n1;1,234\n"
    assert read(text, decimal=".").table.cap_length.item() == 1234
    assert read(text, decimal=",").table.cap_length.item() == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('concentration,cap_length\n1.0,900\n1.0,"1,234"', "row 3, column 'cap_length'.*ambiguous"),
        ("concentration,cap_length\n1.0,900\n1.0,1,234", "row 3, column 3.*ambiguous"),
        ("concentration,cap_length,n_islands\n1,900,5\n1,1,234,", "row 3, column 4.*ambiguous"),
        ("concentration;cap_length (nm)\n0,5;1.234", "row 2.*ambiguous"),
        ("concentration,cap_length (px)\n1,900", "size of its pixels.*pixel_size="),
        ("concentration,cap_length\n1,3.5", "the unit of column 'cap_length'"),
        ("concentration,cap_length\n1,-4", "row 2, column 'cap_length'.*negative"),
        ("concentration,cap_length\n1,4\n\n1,long", "row 4, column 'cap_length'.*text among"),
        ("concentration,cap_length\n1,1e999", "row 2.*not finite"),
        ("concentration,cap_length\n0,4", "row 2, column 'concentration'.*nothing grows"),
        ("concentration,cap_length\n1,4\n,4", "row 3, column 'concentration'.*empty"),
        ("concentration,n_islands\n1,4.5", "row 2, column 'n_islands'.*whole number"),
        ("concentration,cap_length,cap_length_sem\n1,4,0", "row 2.*standard error"),
        ("concentration,cap_length,Cap length\n1,4,5", "both read as cap_length"),
        ('concentration,cap_length\n1,"4\n1,5\n', "quotation"),
        ("concentration cap_length n_islands\n1 4 2\n1 4", "row 3"),
        ("cap_length\n4", "concentration"),
        ("concentration,cap_length\n", "no rows"),
        ("", "no header"),
        ("\0\1\2binary", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(ja.InputError, match=f"table.txt.*{message}"):
        read(text)


def test_size_limit(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(ja.InputError, match="limit"):
        fitting.read_measurements(tmp_path / "huge.csv")
    with pytest.raises(ja.InputError, match="10,000,000 rows"):
        read("concentration,cap_length\n" + "1,5\n" * 10_100_000)


def test_curve_units_keep_their_case(read):
    options = {"reader": fitting.read_curve, "observable": "n_cleaved"}
    molar = read("Time (min),n_cleaved (nM),low,high\n1,50,40,70\n", **options)
    assert (molar.time[0], molar.unit, molar.factor) == (60, "nM", 1e-3)
    assert molar.errors[0] == pytest.approx(15)
    assert read("time (s),length (nm)\n1,50\n", **options | {"observable": "length"}).unit == "nm"
    with pytest.raises(ja.InputError, match="no length"):
        read("time (s),n_cleaved (nm)\n1,50\n", **options)
    with pytest.raises(ja.InputError, match="the unit of column 'n_cleaved'"):
        read("time,n_cleaved\n1,0.5\n", **options)
