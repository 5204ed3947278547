import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicdesign.errors import ConicDesignWarning, InputError
from conicdesign.io.read import read_units

CLEAN = "unit,village,treated,outcome\n007,São João,1,0.25\n0E8,Mérida,0,\nNA,Zürich,1,-2.5\n"
EXPECTED = pd.DataFrame(
    {
        "village": ["São João", "Mérida", "Zürich"],
        "treated": [1, 0, 1],
        "outcome": [0.25, np.nan, -2.5],
    },
    index=pd.Index(["007", "0E8", "NA"], name="unit"),
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="units.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_units(path, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "Excel's hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Baseline survey\n\n" + CLEAN,
    "padded titles": "Baseline survey,,,\nWave,2,,\n,,,\n" + CLEAN,
    "title with a comma": "Baseline survey, March\n" + CLEAN,
    "comment": "# one, two, three, four\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "quotes": CLEAN.replace("Mérida", ' "Mérida" '),
    "no last line end": CLEAN.rstrip(),
    "capitals": CLEAN.replace("unit", "ID"),
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    **{mark: CLEAN.replace(",\n", f",{mark}\n") for mark in ("NA", ".", "NaN", "#N/A")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    dialect=st.sampled_from([",.", ";,", "\t.", "|.", " ."]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from([[], ["Survey of the households"], ["Survey", ""]]),
)
def test_every_dialect_gives_the_same_numbers(
    tmp_path_factory, values, dialect, line_end, encoding, title
):
    delimiter, point = dialect
    rows = [f"村{n}{delimiter}{str(value).replace('.', point)}" for n, value in enumerate(values)]
    path = tmp_path_factory.mktemp("dialect") / "units.txt"
    path.write_bytes(line_end.join([*title, f"unit{delimiter}y", *rows]).encode(encoding))
    assert read_units(path)["y"].to_dict() == {f"村{n}": value for n, value in enumerate(values)}


def test_a_guessed_code_page_is_a_warning_and_a_given_one_is_obeyed(read):
    with pytest.warns(ConicDesignWarning, match=r"line 2.*Windows-1252.*--encoding"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("unit\nОмск\n".encode("cp1251"), encoding="cp1251").index.tolist() == ["Омск"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_options_meant_for_another_file_do_no_harm(read, encoding):
    options = {"encoding": "cp1251", "delimiter": "semicolon", "decimal": ",", "sheet": "Data"}
    pd.testing.assert_frame_equal(read(CLEAN.encode(encoding), **options), EXPECTED)
    assert read("unit,y\na,1.234\n", **options)["y"].item() == 1.234


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("unit;y\na;1,234\n", {}, 1.234),
        ("unit;y\na;1.234,5\n", {}, 1234.5),
        ('unit,y\na,"1,234.5"\n', {}, 1234.5),
        ("unit;y;z\na;1.234;0,5\n", {}, 1234),
        ("unit;y;z\na;1.234;0.5\n", {}, 1.234),
        ("unit;y\na;1.234\n", {"decimal": ","}, 1234),
        ("unit;y\na;1.234\n", {"decimal": "."}, 1.234),
        ("unit\ty\na\t−0,5\n", {}, -0.5),
    ],
)
def test_the_decimal_mark_comes_from_the_file_or_the_option(read, content, options, value):
    assert read(content, **options)["y"].item() == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit;y\na;1\nb;1.234\n", r"units.csv, line 3.*decimal=.*--decimal"),
        ("school\nAlpha\nBeta\n", r"line 1.*header=True.*--no-header"),
        ("loan,hh\n0,1001\n0,1002\n", r"id_column= \(--id-column\).*distinct values: 'hh'"),
        ("unit,y\na,1\n\na,2\n", r"line 4, repeats an id.*'a'"),
        ("unit,y\na,1\n,2\n", r"line 3, has no id"),
        ("unit,y\na,1\nb,0,5\nc,2\n", r"line 3.*3 fields.*--delimiter"),
        ('unit,y\n"a,1\nb,2\n', r"line 2.*quotation mark"),
        ('unit,y\na,1\nb,"2', r"line 3.*quotation mark"),
        ("unit,y\na,1\nunit,y\nb,2\n", r"line 3, repeats the header"),
        ("unit,y,y\na,1,2\n", r"several columns are called 'y'"),
        ("unit,y\n1.23457E+18,1\n", r"line 2.*all its digits"),
        ("unit,y\n", "no rows"),
        ("\n \n", "is empty"),
        (b"unit\n\x81\n", r"line 2.*--encoding"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("unit,y,z\na,1,2\nb,3,4\nc,5", {}, "line 4.*cut off"),
        ("unit,y\na,1\nTotal,1\n", {}, "row of sums"),
        ('"","hh"\n"1",1001\n"2",1002\n', {}, "row numbers"),
        ("1,5\n2,6\n", {"header": True}, "read as a header"),
        ("Survey\n1,5\n2,6\n", {}, "skipped 'Survey'"),
        ("unit,g\na,NA\n", {"text": "g"}, "missing label"),
    ],
)
def test_a_guess_that_could_change_results_is_a_warning(read, content, options, message):
    with pytest.warns(ConicDesignWarning, match=message):
        read(content, **options)


@pytest.mark.parametrize("title", ["Survey", "Baseline survey, March"])
def test_a_skipped_title_is_logged(read, caplog, title):
    with caplog.at_level(logging.INFO):
        assert read(f"{title}\nunit,treated\na,1\n").index.tolist() == ["a"]
    assert "line 1: skipped" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "ids"),
    [
        ("unit\nNew York\nSan José\n", {}, ["New York", "San José"]),
        ("hh\n1\n2\n", {}, ["1", "2"]),
        ("1\n2\n", {}, ["1", "2"]),
        ("hh01\nhh02\n", {}, ["hh01", "hh02"]),
        ("school\nAlpha\n", {"header": True}, ["Alpha"]),
        ("school\nAlpha\n", {"id_column": "School"}, ["Alpha"]),
        ("Alpha\nBeta\n", {"header": False}, ["Alpha", "Beta"]),
        ("Alpha,1\nBeta,0\n", {}, ["Alpha", "Beta"]),
        ("0,a\n0,b\n", {"id_column": "column2"}, ["a", "b"]),
        ("y,Id\n5,a\n6,b\n", {}, ["a", "b"]),
        (",y\na,5\nb,6\n", {}, ["a", "b"]),
        ('"y" "z"\n"a" 5 1\n"b" 6 2\n', {}, ["a", "b"]),
    ],
)
def test_the_header_and_the_id_column_are_found(read, content, options, ids):
    assert read(content, **options).index.tolist() == ids


def test_labels_and_long_integers_keep_their_digits(read):
    table = read("unit,Zone,phone\na,007,1234567890123456789\nb,7,1\nc,,2\n", text=["zone"])
    assert table["Zone"].fillna("none").tolist() == ["007", "7", "none"]
    assert table["phone"].tolist() == ["1234567890123456789", "1", "2"]


def test_a_column_is_found_in_any_case(read):
    assert read(CLEAN, id_column=" Village ").index[0] == "São João"
    with pytest.raises(InputError, match=r"units.csv has no column 'y'.*'village', 'treated'"):
        read(CLEAN, id_column="y")


@pytest.mark.parametrize("option", ["encoding", "delimiter", "decimal", "header"])
def test_a_mistyped_option_is_refused(read, option):
    with pytest.raises(InputError, match=option):
        read(CLEAN, **{option: "nonsense"})


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            read_units(path)
