import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from conicdesign.errors import ConicDesignWarning, InputError
from conicdesign.io.read import read_units
from conicdesign.io.tables import workbook
from conicdesign.io.tables.write import write_table

SUFFIXES = ["csv", "tsv", "xlsx", "dta", "parquet"]
AWKWARD = ["007", "0E8", "NA", "1234567890123456789", "村", "=1+1", "'=1+1", "-5", "'-5", "#N/A"]
AWKWARD += ["a,b", "a;b", 'a"b', "a b", "a\nb", "1.0", "TRUE", "# a", "unit"]
IDS = st.one_of(
    st.sampled_from(AWKWARD),
    st.text("'=+-@,;|\"\t 0.a#", min_size=1),
    st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1),
).filter(lambda unit: unit == unit.strip() and "total" not in unit.lower())


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(ids=st.lists(IDS, min_size=1, max_size=6, unique=True), width=st.integers(0, 2))
@example(ids=AWKWARD, width=2)
@example(ids=AWKWARD, width=0)
def test_a_table_comes_back_unchanged(tmp_path_factory, suffix, ids, width):
    count = np.arange(len(ids))
    columns = {"treated": count % 2, "p": np.where(count == 1, np.nan, count + 0.125)}
    table = pd.DataFrame(columns, pd.Index(ids, name="unit")).iloc[:, :width]
    path = tmp_path_factory.mktemp("table") / f"a.{suffix}"
    write_table(table, path)
    pd.testing.assert_frame_equal(read_units(path), table, check_column_type=False)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_columns_of_any_type_are_written(tmp_path, suffix):
    columns = {
        "t": [True, False],
        "n": pd.array([1, None], "Int64"),
        "g": pd.Categorical(["=a", None]),
        "phone": [1234567890123456789, 1],
    }
    write_table(pd.DataFrame(columns, [1001.0, 1002.0]), tmp_path / f"a.{suffix}")
    table = read_units(tmp_path / f"a.{suffix}")
    assert table.loc["1001"].tolist() == [1, 1, "=a", "1234567890123456789"]
    assert table.loc["1002"].isna().tolist() == [False, True, True, False]


def test_no_spreadsheet_sees_a_formula(tmp_path):
    table = pd.DataFrame({"=y": ["@a", "+b"], "z": [-1, -2]}, ["=1+1", "-1+1"])
    write_table(table, tmp_path / "a.csv")
    write_table(table, tmp_path / "a.xlsx")
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [
        ["unit", "'=y", "z"],
        ["'=1+1", "'@a", "-1"],
        ["'-1+1", "'+b", "-2"],
    ]
    row = openpyxl.load_workbook(tmp_path / "a.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in row] == [("=1+1", "s"), ("@a", "s"), (-1, "n")]


def test_a_file_is_replaced_only_with_force(tmp_path):
    path = tmp_path / "a.csv"
    write_table(pd.Series({"a": 1}, name="t"), path)
    with pytest.raises(InputError, match="--force"):
        write_table(pd.Series({"a": 0}, name="t"), path)
    write_table(pd.Series({"a": 0}, name="t"), path, force=True)
    assert path.read_bytes() == b"unit,t\na,0\n"


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (pd.DataFrame({"t": [1]}), "a.xls", "Cannot tell the format"),
        (pd.DataFrame({"unit": [1]}), "a.csv", "several columns"),
        (pd.DataFrame({"t": ["a\x01"]}), "a.xlsx", "cannot hold the character"),
        (pd.DataFrame({"t": [np.inf]}), "a.dta", "Stata cannot hold"),
        (pd.DataFrame({"t": range(3)}), "a.xlsx", "does not fit"),
    ],
)
def test_a_refused_table_leaves_no_file(tmp_path, monkeypatch, table, name, message):
    monkeypatch.setattr(workbook, "MAX_ROWS", 3)
    with pytest.raises(InputError, match=message):
        write_table(table, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_what_cannot_come_back_unchanged_is_a_warning(tmp_path):
    with pytest.warns(ConicDesignWarning, match="'draw 1' as 'draw_1'"):
        write_table(pd.DataFrame({"draw 1": [1]}), tmp_path / "a.dta")
    with pytest.warns(ConicDesignWarning, match="trimmed"):
        write_table(pd.DataFrame({"t": [1]}, ["a "]), tmp_path / "a.csv")
