import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from conicdesign import memory
from conicdesign.errors import ConicDesignWarning, InputError, TooLargeError
from conicdesign.io.read import read_edges, read_units
from conicdesign.io.tables import source
from conicdesign.io.tables.write import write_table


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def edit_sheet(path, old, new):
    with zipfile.ZipFile(path) as package:
        parts = {name: package.read(name) for name in package.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as package:
        for name, content in parts.items():
            package.writestr(name, content.replace(old, new) if "sheets/" in name else content)


def test_a_sheet_reads_as_it_is_shown(tmp_path):
    path = tmp_path / "a.xlsx"
    rows = [["Survey"], [], [None, "ID", "t", "y"], [None, 7, True, 1.234], [None, 1001.0, False]]
    book = workbook(path, data=rows)
    book["data"]["B4"].number_format = "000"
    book.save(path)
    table = read_units(path, decimal=",", delimiter=";", sheet="of another file")
    assert table.fillna(-1).to_dict("index") == {
        "007": {"t": 1, "y": 1.234},
        "1001": {"t": 0, "y": -1},
    }


def test_text_cells_may_have_decimal_commas(tmp_path):
    workbook(tmp_path / "a.xlsx", data=[["unit", "y", "z"], ["a", "0,25", 1.5], ["b", "1,234", 2]])
    assert read_units(tmp_path / "a.xlsx")["y"].tolist() == [0.25, 1.234]


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = tmp_path / "a.xlsx"
    workbook(path, first=[["unit"], [1]], second=[["unit"], [2]])
    with pytest.raises(InputError, match=r"'first', 'second' with sheet= \(--sheet\)"):
        read_units(path)
    for sheet in ("Second", 3, "3"):
        assert read_units(path, sheet=sheet).index.tolist() == ["2"]


def test_a_formula_needs_a_saved_result(tmp_path):
    path = tmp_path / "a.xlsx"
    workbook(path, data=[["unit", "y"], ["a", "=1+1"]])
    with pytest.raises(InputError, match="B2, is a formula"):
        read_units(path)
    for empty in (b"<v />", b"<v/>", b"<v></v>"):
        edit_sheet(path, empty, b"<v>2</v>")
    assert read_units(path)["y"].item() == 2


def test_ids_that_a_number_has_rounded_are_refused(tmp_path):
    workbook(tmp_path / "a.xlsx", data=[["unit"], [1234567890123456789]])
    pd.DataFrame({"id": np.float32([33310279])}).to_stata(tmp_path / "a.dta", write_index=False)
    for name in ("a.xlsx", "a.dta"):
        with pytest.raises(InputError, match="all its digits"):
            read_units(tmp_path / name)


def test_stata_values_are_codes_and_its_labels_are_text(tmp_path):
    columns = {"id": [1001.0, 1002.0], "t": [0, 1], "insured": [1, 2], "village": [3, 4]}
    labels = {
        "t": {0: "control", 1: "treated"},
        "insured": {1: "Yes", 2: "No"},
        "village": {3: "Mérida", 4: "Oslo"},
    }
    frame = pd.DataFrame(columns).assign(y=np.float32([0.2, 1]))
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=118)
    assert read_units(tmp_path / "a.dta", text="village").to_dict("index") == {
        "1001": {"t": 0, "insured": 1, "village": "Mérida", "y": 0.2},
        "1002": {"t": 1, "insured": 0, "village": "Oslo", "y": 1},
    }


def test_labelled_stata_ids_match_by_label_or_by_code(tmp_path):
    path = tmp_path / "a.dta"
    labels = {"i": {1: "ann"}, "k": {1: "bob"}}
    pd.DataFrame({"i": [1], "k": [1]}).to_stata(path, write_index=False, value_labels=labels)
    assert read_edges(path, ["ann"], ["bob"]).matrix.sum() == 1
    assert read_edges(path, [1], [1]).matrix.sum() == 1
    with pytest.warns(ConicDesignWarning, match="'ann' for the code 1"):
        assert read_units(path).index.tolist() == ["ann"]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_an_old_stata_file_takes_an_encoding(tmp_path, encoding):
    frame = pd.DataFrame({"id": ["Орех".encode(encoding).decode("latin-1")]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, version=114)
    assert read_units(tmp_path / "a.dta", encoding="cp1251").index.tolist() == ["Орех"]


def test_parquet_keeps_its_index_and_its_long_integers(tmp_path):
    column = pd.array([1234567890123456789, None], "Int64")
    frame = pd.DataFrame({"n": column, "tags": [[1], [2]]}, pd.RangeIndex(5, 7, name="hh"))
    frame.to_parquet(tmp_path / "a.parquet")
    table = read_units(tmp_path / "a.parquet")
    assert table["n"].dropna().to_dict() == {"5": "1234567890123456789"}


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet"])
def test_a_truncated_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_table(pd.DataFrame({"y": range(50)}), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="cannot be read as"):
        read_units(path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(TooLargeError, match="limit is 500 MB"):
        read_units(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
def test_too_many_cells_are_refused(tmp_path, monkeypatch, suffix):
    write_table(pd.DataFrame({"y": range(100)}), tmp_path / f"a.{suffix}")
    monkeypatch.setattr(source, "MAX_CELLS", 150)
    with pytest.raises(TooLargeError, match="limit is 150"):
        read_units(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"a.{suffix}"
    write_table(pd.DataFrame({"y": [f"{n:x<9000}" for n in range(100)]}), path)
    monkeypatch.setattr(source, "MAX_BYTES", 2 * path.stat().st_size)
    with pytest.raises(TooLargeError, match="unpacks to"):
        read_units(path)


def test_one_very_wide_row_is_refused_before_the_rest_are_padded(tmp_path):
    (tmp_path / "a.csv").write_text("a," * 20_000 + "\n" + "1,2\n" * 20_000)
    with pytest.raises(TooLargeError, match="cells"):
        read_units(tmp_path / "a.csv")


def test_a_table_that_does_not_fit_in_memory_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("1 2\n" * 500_000)
    monkeypatch.setattr(memory, "available", lambda: 1e7)
    with pytest.raises(TooLargeError, match="memory"):
        read_edges(tmp_path / "a.txt")
