import gzip
from decimal import Decimal

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

import conicdesign as cd
from conicdesign.io.tables import delimited, source

WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "net": nx.write_pajek,
    "edgelist": nx.write_edgelist,
}


def links(exposure):
    weights = exposure.to_frame().stack()
    return {f"{i}>{k}": weight for (i, k), weight in weights[weights != 0].items()}


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="network.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("suffix", WRITERS)
@given(seed=st.integers(0, 99), directed=st.booleans(), packed=st.booleans())
def test_a_graph_file_gives_its_graph(tmp_path_factory, suffix, seed, directed, packed):
    graph = nx.relabel_nodes(nx.gnm_random_graph(8, 9, seed, directed), "h{}".format)
    nx.set_edge_attributes(graph, {edge: n + 0.5 for n, edge in enumerate(graph.edges)}, "weight")
    path = tmp_path_factory.mktemp("graph") / f"w.{suffix}{'.gz' * packed}"
    WRITERS[suffix](graph, path)
    found = cd.read_edges(path, undirected=suffix == "edgelist" and not directed)
    assert links(found) == links(cd.Exposure.from_networkx(graph))
    assert suffix == "edgelist" or found.shape == (8, 8)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("form", [sparse.coo_array, np.array])
def test_a_matrix_market_file_gives_its_matrix(tmp_path, symmetric, form):
    matrix = np.triu(np.arange(16.0).reshape(4, 4) % 3)
    matrix = matrix + matrix.T if symmetric else matrix[:3]
    scipy_io.mmwrite(tmp_path / "w.mtx", form(matrix))
    for read in (cd.read_edges, cd.read_matrix):
        np.testing.assert_equal(read(tmp_path / "w.mtx").to_frame().to_numpy(), matrix)
    with pytest.raises(cd.InputError, match="one off"):
        cd.read_edges(tmp_path / "w.mtx", range(4), range(4), drop_unmatched=True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            '*Vertices 3\n1 "a b"\n2 c\n*Arcs\n1 2 4\n*Edges\n2 3\n',
            {"a b>c": 4, "c>3": 1, "3>c": 1},
        ),
        ("*vertices 3\n*Arcslist\n1 2 3\n", {"1>2": 1, "1>3": 1}),
        ("*Vertices 2\n*Matrix\n0 3\n0 0\n", {"1>2": 3}),
        ("*Vertices 3 2\n*Edges\n1 3\n3 2\n", {"1>3": 1, "2>3": 1}),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", {"a>b": 1, "b>c": 1, "c>b": 1}),
        ("# Undirected graph\n1\t2\n", {"1>2": 1, "2>1": 1}),
        ("% asym posweighted\n1 2 3 1700000\n", {"1>2": 3}),
        ("% sym unweighted\n1 2 7\n", {"1>2": 1, "2>1": 1}),
        ('"",0,1\n0,7,8\n1,8,9\n2,9,7\n', {"7>8": 1, "8>9": 1, "9>7": 1}),
        ("alter,ego\nb,a\n", {"a>b": 1}),
        (",X7,X8.b\n7,0,1\n8-b,2,0\n", {"7>8-b": 1, "8-b>7": 2}),
        (",V1,V2\n1,0,1\n2,2,0\n", {"1>2": 1, "2>1": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are not used")
def test_what_a_file_says_of_itself_is_believed(saved, content, expected):
    read = cd.read_matrix if content.startswith(",") else cd.read_edges
    assert links(read(saved(content))) == expected


def test_nodes_are_named_by_the_attribute_that_holds_their_ids(tmp_path):
    graph = nx.DiGraph([("n0", "n1", {"value": 3})])
    nx.set_node_attributes(graph, {"n0": "ann", "n1": "bob"}, "name")
    nx.write_graphml(graph, tmp_path / "w.graphml")
    with pytest.warns(cd.ConicDesignWarning, match="'value' are not used"):
        assert links(cd.read_edges(tmp_path / "w.graphml")) == {"ann>bob": 1}
    assert links(cd.read_edges(tmp_path / "w.graphml", ["n0", "n1"], weight="Value")) == {
        "n0>n1": 3
    }


@pytest.mark.parametrize(
    ("name", "body"), [("w.gal", "01 1\n02\n02 0\n03 0\n"), ("w.kwt", "01 02 1\n")]
)
def test_spatial_weights_are_matched_on_the_variable_that_they_name(saved, name, body):
    units = pd.DataFrame({"Poly": [3, 1, 2]}, [1, 2, 3])
    assert links(cd.read_edges(saved(f"0 3 map POLY\n{body}", name), units)) == {"2>3": 1}


@pytest.mark.parametrize(
    ("content", "name", "said"),
    [
        (gzip.compress(b"X\n\0\0\0\3rest", mtime=0), "w.rds", "an R data file"),
        (b'{"nodes": []}', "w.txt", "JSON"),
        (b"digraph G {\na -> b\n}", "w.txt", "Graphviz"),
        (b"1 2 3\n2 3\n", "w.adjlist", "an adjacency list"),
        (b"BZh91AY&SY", "w.csv.bz2", "bzip2"),
        (b"<graphml><graph", "w.graphml", "cannot be read as a GraphML file"),
        (b"%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n", "w", "a Matrix Market"),
        (b"*Vertices 2\n*Arcs :1\n1 2\n*Arcs :2\n2 1\n", "w.net", "one relation"),
        (b"id,friends\n1,2 3\n2,3\n3,1\n", "w.csv", "'2 3' hold several ids"),
        (b"*Vertices 2\n*Edges\n1 3\n", "w.net", "line 3"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "w.gz", "cannot be unpacked"),
    ],
)
def test_other_formats_and_damaged_files_are_refused_by_name(saved, content, name, said):
    with pytest.raises(cd.InputError, match=said):
        cd.read_edges(saved(content, name))


def test_two_spellings_of_an_id_are_warned_of(saved):
    for read, content in (
        (cd.read_matrix, "unit,a,B\na,0,1\nb,1,0"),
        (cd.read_edges, "ego,f\nb,a\na,B"),
    ):
        with pytest.warns(cd.ConicDesignWarning, match="(?i)'b' and 'b', which count as two units"):
            read(saved(content))


def test_sums_and_counts_are_not_taken_in_silence(saved):
    with pytest.warns(cd.ConicDesignWarning, match="column of sums"):
        cd.read_matrix(saved("unit,a,b,All\na,0,1,1\nb,2,0,2"))
    with pytest.warns(cd.ConicDesignWarning, match="number of units and of edges"):
        cd.read_edges(saved("4 5\n1 2\n2 3\n3 4\n4 1\n1 3"))


def test_a_gzipped_file_is_held_to_the_limit(saved, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(cd.TooLargeError, match="unpacks to"):
        cd.read_edges(saved(gzip.compress(b"1 2\n" * 999, mtime=0)))


def test_friends_in_wide_form(saved):
    table = pd.DataFrame({"id": [1, 2, 3], "best": [2, None, 1], "next": [3, None, 1]})
    expected = {"1>2": 0.5, "1>3": 0.5, "3>1": 1}
    options = {"intervention": ["best", "next"], "normalize": True}
    for found in (
        cd.Exposure.from_edges(table, **options),
        cd.read_edges(saved(table.to_csv()), **options),
    ):
        assert (links(found), found.shape) == (expected, (3, 3))


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"f": [2, -99, 1]}, "'-99', which counts as a unit"),
        ({"f1": [2, 3, 1], "f2": [3, 1, 2]}, "'f2' are not used"),
        ({"f": [2, 3, 1], "tie": [1, 0, 1]}, "even where 'tie' is 0"),
    ],
)
def test_a_table_in_python_gets_the_same_scrutiny(columns, said):
    with pytest.warns(cd.ConicDesignWarning, match=said):
        cd.Exposure.from_edges(pd.DataFrame({"id": [1, 2, 3], **columns}))


@pytest.mark.parametrize("last", [-99, 999, "Refused"])
def test_a_code_among_covariates_is_warned_of(last):
    with pytest.warns(cd.ConicDesignWarning, match=str(last)):
        cd.Problem(np.eye(40), covariates=pd.Series([*range(20, 39), last] * 2))


@pytest.mark.parametrize(
    "names",
    [
        ("gps-Longitude", "gps-Latitude"),
        ("hh_lon", "hh_lat"),
        ("POINT_X", "POINT_Y"),
        ("lng_y", "lat_y"),
    ],
)
def test_longitude_is_told_by_its_name(names):
    places = pd.DataFrame([[10, 60], [10.03, 60], [10, 60.03]], columns=names)
    assert links(cd.Exposure.from_coordinates(places, 2)) == {"0>1": 1, "1>0": 1}


def test_geopoints_and_a_second_set_of_places():
    homes = pd.Series({1: "60 10 120.5 4", 2: "60.0 10.03 0 0", 3: "61 10 9 9"})
    villages = pd.DataFrame({"lon": [10.01, 10], "lat": [60, 61]}, [1, 2])
    found = cd.Exposure.from_coordinates(homes, 2, sources=villages)
    assert links(found) == {"1>1": 1, "2>1": 1, "3>2": 1}
    with pytest.raises(cd.InputError, match="4, 5 are both 0"):
        cd.Exposure.from_coordinates(pd.concat([homes, pd.Series("0 0 0 0", [4, 5])]), 2)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_say_what_is_yes_and_what_is_no_answer(tmp_path, suffix):
    frame, path = pd.DataFrame({"id": [1, 2, 3, 4], "y": [1, 2, 9, 3]}), tmp_path / f"a.{suffix}"
    labels = {"y": {1: "Yes", 2: "No", 3: "Maybe", 9: "Don't know"}}
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_dta
    write(frame, str(path), variable_value_labels=labels)
    with pytest.warns(cd.ConicDesignWarning, match="read as missing|also has 'Maybe'") as caught:
        assert cd.read_units(path).y.fillna(-1).tolist() == [1, 2, -1, 3]
    assert len(caught) == 2
    coded = cd.read_units(path, missing_codes={"y": ["maybe", 9]})
    assert coded.y.dropna().to_dict() == {"1": 1, "2": 0}


def test_stata_dates_and_bytes_that_are_not_what_it_claims(tmp_path):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"id": ["@@@@"], "born": pd.to_datetime(["1960-01-08"])})
    frame.to_stata(path, write_index=False, version=118, convert_dates={"born": "td"})
    path.write_bytes(path.read_bytes().replace(b"@@@@", "Омск".encode("cp1251")))
    assert cd.read_units(path, encoding="cp1251").born.to_dict() == {"Омск": 7}


def test_a_parquet_decimal_is_a_whole_id(tmp_path):
    pd.DataFrame({"id": [Decimal("7.0"), Decimal("10.0")]}).to_parquet(tmp_path / "a.parquet")
    assert cd.read_units(tmp_path / "a.parquet").index.tolist() == ["7", "10"]


def test_a_workbooks_escapes_and_its_longest_text(tmp_path):
    ids, path = ["a_x0041_", "_x005F_", "x005F_b", "c\rd"], tmp_path / "a.xlsx"
    cd.write_table(pd.Series(1, ids, name="y"), path)
    assert cd.read_units(path).index.tolist() == ids
    book = openpyxl.Workbook()
    for row in (["unit"], ["a_x0020_b"]):
        book.active.append(row)
    book.save(path)
    assert cd.read_units(path).index.tolist() == ["a b"]
    with pytest.raises(cd.InputError, match="32,767"):
        cd.write_table(pd.Series(1, ["a" * 40_000]), tmp_path / "b.xlsx")


@pytest.mark.parametrize("last", ['"{""ImportId"":""_recordId""}","{""ImportId"":""Q1""}"\n', ""])
def test_qualtrics_describes_its_columns_below_the_header(saved, last):
    table = cd.read_units(saved(f"ResponseId,Q1\nResponse ID,How much?\n{last}R_1,4\nR_2,5\n"))
    assert table.Q1.to_dict() == {"R_1": 4, "R_2": 5}


@settings(max_examples=500)
@given(st.text('abé ,;"\n\t', max_size=30), st.sampled_from(",; \t"))
def test_the_quick_parser_agrees_with_the_careful_one(text, delimiter):
    file = source.Source("a.csv")
    for tried in (text, f"x{delimiter}y\n{text}{delimiter}z"):
        if quick := delimited.regular_grid(tried, delimiter, file):
            careful = delimited.Grid.from_rows(file, delimited._rows(tried, delimiter, file))
            for part in ("cells", "lines", "widths"):
                np.testing.assert_equal(getattr(quick, part), getattr(careful, part))
