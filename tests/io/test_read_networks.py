import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from conicdesign.errors import ConicDesignWarning, InputError
from conicdesign.exposure.exposure import Exposure
from conicdesign.io.read import read_edges, read_matrix, read_units


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="network.txt"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return saved


def links(exposure):
    weights = exposure.to_frame().stack()
    return {(str(i), str(k)): weight for (i, k), weight in weights[weights != 0].items()}


@pytest.mark.parametrize(
    "content",
    [
        "i,k,Weight\n1,2,0.5\n2,3,2\n",
        "weight,intervention_unit,outcome_unit\n0.5,2,1\n2,3,2\n",
        "1  2\t0.5\n 2 3 2 \n",
        "1 2 0,5\n2 3 2,0\n",
        "1;2;0,5\n2;3;2\n",
        "1, 2, 0.5\n2, 3, 2\n",
        "# Directed graph\n# Nodes: 3\n1\t2\t0.5\n2\t3\t2\n",
        "Friends in the first wave\nego alter weight\n1 2 0.5\n2 3 2\n",
        '"","i","k","weight"\n"1",1,2,0.5\n"2",2,3,2\n',
        '"i" "k" "weight"\n"1" 1 2 0.5\n"2" 2 3 2\n',
        "Id,Source,Target,Weight\n7,1,2,0.5\n8,2,3,2\n",
    ],
)
def test_edge_lists_of_many_forms_give_one_network(saved, content):
    assert links(read_edges(saved(content))) == {("1", "2"): 0.5, ("2", "3"): 2}


@given(
    edges=st.lists(st.tuples(*[st.integers(0, 9)] * 2, st.integers(1, 5)), min_size=1),
    delimiter=st.sampled_from(",;\t "),
    header=st.booleans(),
)
def test_an_edge_file_equals_the_table_it_was_saved_from(
    tmp_path_factory, edges, delimiter, header
):
    table = pd.DataFrame(edges, columns=["i", "k", "weight"])
    path = tmp_path_factory.mktemp("edges") / "edges.txt"
    table.to_csv(path, sep=delimiter, header=header, index=False)
    expected = Exposure.from_edges(table, range(10), range(10), normalize=True).to_frame()
    exposure = read_edges(path, range(10), range(10), normalize=True)
    pd.testing.assert_frame_equal(exposure.to_frame(), expected)


def test_the_unit_list_settles_whether_names_are_a_header(saved):
    names = ["ann", "bob", "cy", "di"]
    with pytest.raises(InputError, match="--no-header"):
        read_edges(saved("ann bob\ncy di\n"))
    for content in ("ann bob\ncy di\n", "who whom\nann bob\ncy di\n"):
        assert links(read_edges(saved(content), names, names)).keys() == {
            ("ann", "bob"),
            ("cy", "di"),
        }


def test_unmatched_ids_are_listed_or_dropped_with_a_note(saved):
    path = saved("i,k\n7,8\n007,8\n8,9\n8,\n")
    message = r"3 of the 4 edges.*2 unlisted ids \('007', '9'\).*line 3.*listed '7'.*--drop-unm"
    with pytest.raises(InputError, match=message):
        read_edges(path, [7, 8], undirected=True)
    exposure = read_edges(path, [7, 8], undirected=True, drop_unmatched=True)
    assert links(exposure) == {("7", "8"): 1, ("8", "7"): 1}
    assert "were dropped" in exposure.notes[0]


def test_ids_saved_as_floats_match_whole_numbers(saved):
    path = saved("i,k\n1,2.0\n2,3.0\n")
    assert read_edges(path, undirected=True).outcome_units.tolist() == ["1", "2", "3"]
    assert links(read_edges(path, [1, 2], [2, 3])).keys() == {("1", "2"), ("2", "3")}
    assert read_edges(path, [1, 2], ["2.0", "3.0"]).matrix.sum() == 2


def test_an_id_that_is_also_a_column_name_is_not_taken_for_a_header(saved):
    path = saved("ID MT\nMT WY\nWY ID\n")
    assert read_edges(path, ["ID", "MT", "WY"]).matrix.sum() == 3
    with pytest.raises(InputError, match="--no-header"):
        read_edges(path)


def test_dropping_every_edge_is_refused(saved):
    with pytest.raises(InputError, match="columns swapped"):
        read_edges(saved("i,k\n1,2\n"), [2], [1], drop_unmatched=True)


def test_columns_are_not_left_out_silently(saved):
    path = saved("i,k,km\n1,2,5\n")
    with pytest.warns(ConicDesignWarning, match="'km' are not used.*--weight-column"):
        read_edges(path)
    assert "'km' are not used" in read_edges(path, outcome="I", intervention="K").notes[0]
    assert links(read_edges(path, outcome="k", weight="KM")) == {("2", "1"): 5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("i,k,weight\n1,2,1\n2,3,strong\n", "line 3: the weight 'strong'"),
        ("i,k,weight\n1,2,\n2,3,1\n", "line 2: the weight ''"),
        ("1 2 1\n2 3\n3 4 1\n", "line 2.*2 fields"),
        ("1\n2\n", "two id columns"),
    ],
)
def test_a_faulty_edge_list_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_edges(saved(content))


@pytest.mark.parametrize("heading", ["3", "0 3 counties FIPS"])
def test_a_gal_file_keeps_its_islands(saved, heading):
    exposure = read_edges(saved(f"{heading}\n01 1\n02\n09 0\n\n02 1\n01\n", "a.gal"))
    assert exposure.outcome_units.tolist() == ["01", "09", "02"]
    assert links(exposure) == {("01", "02"): 1, ("02", "01"): 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2\na 1\nb\n", "announces 2"),
        ("2\na 2\nb\n", "should have 2"),
        ("a,b\n", "a count"),
        ("", "a count"),
    ],
)
def test_a_faulty_gal_file_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_edges(saved(content, "a.gal"))


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("0,0.5\n2,0\n", "01"),
        (",a,b\na,0,0.5\nb,2,0\n", "ab"),
        ("Links\nschool;b;a\na;0,5;0\nb;0;2\n", "ab"),
        ("a,b\n0,0.5\n2,0\n", "ab"),
        ("a,0,0.5\nb,2,0\n", "ab"),
        ("  a b\na 0 0.5\nb 2 0\n", "ab"),
        (",7,8\n7,0,0.5\n8,2,0\n", "78"),
        ("hh,7,8\n7,0,0.5\n8,2,0\n", "78"),
    ],
)
def test_a_matrix_may_have_labels_on_either_side(saved, content, ids):
    first, second = ids
    assert links(read_matrix(saved(content))) == {(first, second): 0.5, (second, first): 2}


@given(
    weights=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-9, 9)),
    name=st.sampled_from(["w.csv", "w.parquet"]),
)
def test_a_labelled_matrix_comes_back_exactly(tmp_path_factory, weights, name):
    frame = pd.DataFrame(weights).rename(index="0{}".format, columns="{}E1".format)
    path = tmp_path_factory.mktemp("matrix") / name
    (frame.to_csv if name == "w.csv" else frame.to_parquet)(path)
    assert read_matrix(path).to_frame().to_dict() == frame.to_dict()


def test_numbers_that_could_be_labels_are_not_guessed_at(saved):
    path = saved("101,102,103\n0,1,0\n1,0,0\n0,1,0\n")
    with pytest.raises(InputError, match=r"line 1.*--header"):
        read_matrix(path)
    assert read_matrix(path, header=True).outcome_units.tolist() == ["101", "102", "103"]
    assert read_matrix(path, header=False).shape == (4, 3)
    path = saved("101,0,1\n102,1,0\n")
    with pytest.warns(ConicDesignWarning, match="ids of the rows"):
        assert read_matrix(path).shape == (2, 2)
    assert read_matrix(path, header=False).shape == (2, 3)


def test_a_blank_in_a_matrix_is_not_a_zero(saved):
    with pytest.raises(InputError, match="line 3: the weight ''"):
        read_matrix(saved(",a,b\na,0,1\nb,,0\n"))


def test_the_two_experiments_load_as_pandas_reads_them(data, cai, schools):
    for name, treated, expected in [
        ("cai_2015", "intervention_units.csv", cai),
        ("miguel_kremer_2004", "units.csv", schools),
    ]:
        units = read_units(data / name / "units.csv")
        exposure = read_edges(data / name / "edges.csv", units, read_units(data / name / treated))
        np.testing.assert_allclose(exposure.to_frame(), expected.exposure.to_frame())
        np.testing.assert_allclose(units["outcome"], expected.units["outcome"])


def test_the_stata_originals_match_the_csv_ids(data):
    survey = read_units(data / "cai_2015/stata/0422survey.dta")
    units = read_units(data / "cai_2015/units.csv")
    assert (survey.loc[units.index, "takeup_survey"] == units["outcome"]).all()
    exposure = read_edges(
        data / "cai_2015/stata/0422allinforawnet.dta",
        units,
        survey,
        outcome="id",
        intervention="network_id",
        drop_unmatched=True,
    )
    assert exposure.to_frame().loc["1111128", "1111042"] == 1


def test_the_other_real_networks_load_as_they_are(data):
    homes = read_units(data / "karnataka/households.csv", id_column="hh")
    village = read_edges(data / "karnataka/edges.txt", homes, undirected=True, drop_unmatched=True)
    assert village.shape == (8622, 8622)
    assert village.notes[0].startswith("54 of the 80,356 edges")
    assert read_edges(data / "lastfm_asia/edges.csv", undirected=True).shape == (7624, 7624)
    assert {"0E0", "0E8"} < set(read_units(data / "us_airports/units.csv").index)
    counties = read_units(data / "nc_counties/units.csv")
    assert read_edges(data / "nc_counties/sids2.gal", counties, counties).shape == (100, 100)
