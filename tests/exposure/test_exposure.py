import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import conicdesign as cd

EDGES = pd.DataFrame({"i": ["b", "a", "a"], "k": ["y", "x", "y"], "weight": [1.0, 2.0, 6.0]})


def test_edges_keep_the_listed_order_and_isolated_units():
    exposure = cd.Exposure.from_edges(EDGES, ["c", "b", "a"], ["y", "z", "x"])
    assert exposure.to_frame().to_numpy().tolist() == [[0, 0, 0], [1, 0, 0], [6, 0, 2]]
    assert exposure.notes == ("1 outcome units have no edge.", "1 intervention units reach nobody.")
    assert exposure.apply({"x": 1, "y": 0, "z": 1}).to_dict() == {"c": 0, "b": 0, "a": 2}


def test_named_columns_and_shares():
    table = EDGES.rename(columns={"weight": "w"})[["w", "k", "i"]]
    exposure = cd.Exposure.from_edges(table, outcome="i", weight="w", normalize=True)
    assert exposure.to_frame().loc["a"].to_dict() == {"x": 0.25, "y": 0.75}


def test_repeats_add_up_and_undirected_pairs_count_once():
    exposure = cd.Exposure.from_edges([(1, 2), (2, 1), (2, 3), (2, 3), (3, 3)], undirected=True)
    assert exposure.matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 2], [0, 2, 1]]
    assert [note[:12] for note in exposure.notes] == [
        "1 repeated e",
        "1 pairs list",
        "1 self-loops",
    ]


def test_ids_match_by_their_text():
    exposure = cd.Exposure.from_edges(
        [(1001.0, "007"), (1002.0, "7")], ["1001", "1002"], [7, "007"]
    )
    assert exposure.matrix.toarray().tolist() == [[0, 1], [1, 0]]


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.floats(-9, 9)), min_size=1),
    st.randoms(),
)
def test_edges_sum_in_any_row_order(edges, random):
    expected = np.zeros((6, 6))
    for i, k, weight in edges:
        expected[i, k] += weight
    first = cd.Exposure.from_edges(edges, range(6), range(6)).matrix.toarray()
    random.shuffle(edges)
    assert np.array_equal(first, cd.Exposure.from_edges(edges, range(6), range(6)).matrix.toarray())
    assert first == pytest.approx(expected)


@pytest.mark.parametrize("kind", [np.array, sparse.coo_matrix, pd.DataFrame])
def test_matrices_of_any_kind(kind):
    W = np.arange(24.0).reshape(12, 2)
    assert np.array_equal(cd.Exposure.from_matrix(kind(W)).matrix.toarray(), W)


@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(3, 4), nx.gn_graph(12, seed=1), nx.karate_club_graph()]
)
def test_graphs_match_their_adjacency(graph):
    exposure = cd.Exposure.from_networkx(graph)
    assert np.array_equal(exposure.matrix.toarray(), nx.to_numpy_array(graph))


def test_group_averages():
    groups = pd.Series(list("aab"), index=[5, 3, 9])
    assert cd.Exposure.from_groups(groups).matrix.toarray().tolist() == [
        [0.5, 0.5, 0],
        [0.5, 0.5, 0],
        [0, 0, 1],
    ]
    leave_out = cd.Exposure.from_groups(groups, leave_out=True)
    assert leave_out.matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


def test_great_circle_neighbours_match_the_haversine_formula():
    degrees = np.random.default_rng(0).uniform([-89, -180], [89, 180], (60, 2))
    lat, lon = np.radians(degrees).T[:, :, None]
    half = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    expected = (2 * 6371.0088 * np.arcsin(np.sqrt(half)) <= 3000) & ~np.eye(60, dtype=bool)
    table = pd.DataFrame(degrees, columns=["latitude", "longitude"])
    for columns in (table, table.iloc[:, ::-1]):
        assert np.array_equal(
            cd.Exposure.from_coordinates(columns, 3000).matrix.toarray(), expected
        )


def test_planar_neighbours():
    exposure = cd.Exposure.from_coordinates([[0, 0], [3, 4], [9, 9]], 5, metric="planar")
    assert exposure.matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cd.Exposure.from_edges(EDGES.assign(weight=[1, np.nan, 1])), "NaN.*at 1"),
        (lambda: cd.Exposure.from_edges(EDGES.assign(weight=list("abc"))), "must be numbers"),
        (lambda: cd.Exposure.from_edges(EDGES, ["a"]), "1 unknown ids.*'b'"),
        (lambda: cd.Exposure.from_edges(EDGES, ["a", "b", "a"]), "duplicate ids: 'a'"),
        (lambda: cd.Exposure.from_edges(EDGES, weight="w"), "no column 'w'"),
        (lambda: cd.Exposure.from_edges([(1, None)]), "missing id"),
        (lambda: cd.Exposure.from_edges([(1e18, 1)]), "floating-point"),
        (
            lambda: cd.Exposure.from_edges([(1, 2, 1), (2, 1, 3)], undirected=True),
            "different weight",
        ),
        (lambda: cd.Exposure.from_matrix([[1, np.inf]]), r"infinite weights.*\(0, 1\)"),
        (lambda: cd.Exposure.from_matrix([1, 2]), "must be a matrix"),
        (lambda: cd.Exposure.from_matrix(np.eye(2), ["a"]), "shape"),
        (lambda: cd.Exposure.from_matrix([[1, -1]], normalize=True), "negative"),
        (lambda: cd.Exposure.from_groups(["a", None]), "missing"),
        (lambda: cd.Exposure.from_coordinates([[500, 0], [0, 0]], 1), "not a latitude"),
        (lambda: cd.Exposure.from_edges(EDGES).apply([0, 1]), "never matched by position"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(cd.InputError, match=message):
        build()


@pytest.mark.parametrize("radius", [None, 0.3, (0, 0.3), (0.2, 0.5)])
@pytest.mark.parametrize("nearest", [None, 2, 50])
@pytest.mark.parametrize("apart", [False, True])
def test_rings_weights_and_the_nearest_match_brute_force(radius, nearest, apart):
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.random((20, 2)), [f"h{i}" for i in range(20)])
    sources = pd.DataFrame(rng.random((9, 2)), list("ihgfedcba")) if apart else points
    weights = pd.Series(rng.random(len(sources)), sources.index)
    options = {"sources": sources, "weights": weights[::-1], "nearest": nearest, "metric": "planar"}
    if radius is nearest is None:
        with pytest.raises(cd.InputError, match="radius or nearest"):
            cd.Exposure.from_coordinates(points, radius, **options)
        return
    inner, outer = radius if isinstance(radius, tuple) else (0, radius or np.inf)
    distances = np.linalg.norm(points.to_numpy()[:, None] - sources.to_numpy(), axis=2)
    distances[(distances <= inner) | (distances > outer)] = np.inf
    chosen = np.isfinite(distances) & (distances.argsort().argsort() < (nearest or 99))
    found = cd.Exposure.from_coordinates(points, radius, **options).to_frame()
    np.testing.assert_allclose(found, chosen * weights.to_numpy())


def test_exposures_add_and_scale_by_id():
    table = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], list("cab"), list("yx"))
    W, own = cd.Exposure.from_matrix(table), cd.Exposure.from_membership(pd.Series({"b": "x"}))
    found = (np.float64(2) * W - own / 2).scaled(intervention={"x": 10, "y": 1}).to_frame()
    assert found.to_numpy().tolist() == [[2, 40], [6, 80], [10, 115]]
    assert sum([own, W]).shape == W.shape
    assert W.without(own).to_frame().loc["b"].tolist() == [5, 0]
    with pytest.raises(cd.InputError, match="unknown ids"):
        W + cd.Exposure.from_membership(pd.Series({"b": "z"}))
    with pytest.raises(cd.InputError, match="name the side"):
        pd.Series({"x": 1, "y": 2}) * W


def test_blanks_are_filled_only_when_asked():
    table = pd.DataFrame({"x": [1, None, 4, 2, 7, 3], "kind": ["a", "b", None, "a", "b", "a"]})
    W = np.eye(6, k=1) + np.eye(6, k=-2)
    with pytest.raises(cd.InputError, match="fill_blanks"):
        cd.Problem(W, covariates=table)
    filled = cd.Problem(W, covariates=cd.fill_blanks(table)).covariates
    assert filled.iloc[1:3].to_numpy().tolist() == [[3.4, "b", 1], [4, "(blank)", 0]]
