"""What each built-in constraint makes of Σ, and the input that it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import conicdesign as cd
from tests.relaxation.reference import correlations, network, solved, symmetric

IDS = list("abcdefgh")
W = pd.DataFrame(network(8), IDS, IDS)
B = pd.DataFrame(symmetric(8), IDS, IDS)
HALVES = pd.Series(list("xxxxyyyy"), IDS)
AGE = pd.Series(np.arange(8.0) ** 2, IDS, name="age")


@pytest.mark.parametrize(
    ("lower", "upper", "expected"), [(3, None, 3), (None, -4, -4), (3, 4, 3), (1, 1, 1)]
)
def test_a_linear_limit_binds_on_its_tight_side(lower, upper, expected):
    relaxation = solved(W, cd.Linear(B, lower, upper))
    assert (B * relaxation.covariance()).to_numpy().sum() == pytest.approx(expected, abs=1e-6)
    assert relaxation.constraints["value"].item() == pytest.approx(expected, abs=1e-6)


def test_a_linear_matrix_may_be_sparse_shuffled_or_on_some_units():
    some = list("fbd")
    part, padded = B.loc[some, some], B.loc[some, some].reindex_like(B).fillna(0)
    value = np.trace(part) / 4 + 0.1
    expected = solved(W, cd.Linear(padded, value, value)).covariance()
    for matrix, units in [(part[some[::-1]], None), (sparse.coo_array(part), some)]:
        relaxation = solved(W, cd.Linear(matrix, value, value, units=units))
        np.testing.assert_array_equal(relaxation.covariance(), expected)


def test_correlation_bounds_hold_for_all_pairs_at_any_q():
    C = correlations(solved(W, cd.CorrelationBounds(-0.1, 0.2), cd.Budget(0.2)))
    pairs = C[np.triu_indices(8, 1)]
    assert (pairs.min(), pairs.max()) == pytest.approx((-0.1, 0.2), abs=1e-7)


@pytest.mark.parametrize("form", [list, iter, pd.DataFrame, np.array])
def test_correlation_bounds_on_listed_pairs(form):
    pairs = form([("h", "a"), ("b", "c"), ("a", "h")])
    C = correlations(solved(W, cd.CorrelationBounds(-0.7, -0.7, pairs)))
    assert (C[0, 7], C[1, 2]) == pytest.approx((-0.7, -0.7), abs=1e-7)


def test_only_bounds_that_rule_out_zero_join_blocks():
    def sizes(lower):
        relaxation = solved(np.eye(3), cd.CorrelationBounds(lower, 0.5, [(0, 2)]), intercept=False)
        return list(relaxation.blocks["size"])

    assert (sizes(-0.5), sizes(0.1)) == ([1, 1, 1], [2, 1])


@pytest.mark.parametrize(
    "groups", [[["a", "f", "c"], ["g", "b"]], dict(zip("afcgb", "xxxyy", strict=True))]
)
def test_units_that_go_together_are_merged(groups):
    relaxation = solved(W, cd.Together(groups))
    sigma = relaxation.covariance()
    assert sigma.loc["a", "f"] == sigma.loc["c", "f"] == sigma.loc["a", "a"]
    assert relaxation.blocks["size"].sum() == 5
    merged = np.column_stack([W.a + W.f + W.c, W.g + W.b, W.d, W.e, W.h])
    assert relaxation.objective == pytest.approx(solved(merged).objective, rel=1e-6)


def test_groups_that_go_together_chain():
    relaxation = solved(W, cd.Together([["a", "b"]]), cd.Together([["b", "c"]]))
    assert relaxation.blocks["size"].sum() == 6


def test_merging_that_confounds_the_effects_is_refused():
    W = cd.Exposure.from_groups(HALVES)
    with pytest.raises(cd.InputError, match=r"merged.*collinear"):
        cd.solve(cd.Problem(W, other="direct", constraints=[cd.Together(HALVES)]))


def test_independent_groups_are_uncorrelated_and_the_rest_are_free():
    C = correlations(solved(W, cd.Independent([["a", "b", "c"], ["d", "e"]])))
    np.testing.assert_allclose(C[:3, 3:5], 0, atol=1e-7)
    assert np.abs(C[:5, 5:]).max() > 0.1


def test_independence_certifies_a_split_that_cuts_edges():
    whole = solved(W, cd.Independent(HALVES))
    split = cd.solve(whole.problem.replace(blocks=HALVES))
    assert split.constraints["value"].item() == 0
    assert split.objective <= whole.objective <= split.certificate.upper_bound


@pytest.mark.parametrize("q", [0.5, 0.2])
def test_balance_limits_each_covariate_and_each_level(q):
    table = pd.DataFrame({"age": 1e6 * AGE + 1e9, "kind": list("uvwuvwuv")})
    sigma = solved(W, cd.Balance(table[::-1], 0.05), cd.Budget(q)).covariance().to_numpy()
    X = pd.get_dummies(table).to_numpy(float)
    X -= X.mean(axis=0)
    ratios = np.diag(X.T @ sigma @ X) / np.diag(X.T @ X) / (q * (1 - q))
    assert ratios.max() == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize(
    ("constraints", "q", "variance"),
    [
        ([cd.FixedCount(HALVES)], 0.5, 0),
        ([cd.FixedCount(HALVES), cd.Budget(0.3)], 0.3, 0.2 * 0.8),
        ([cd.FixedCount(HALVES, count=3)], 3 / 8, 0.25),
    ],
)
def test_a_fixed_count_has_the_least_variance_that_its_mean_allows(constraints, q, variance):
    relaxation = solved(W, *constraints)
    sigma = relaxation.covariance().to_numpy()
    assert relaxation.q == q
    assert (sigma[:4, :4].sum(), sigma[4:, 4:].sum()) == pytest.approx([variance] * 2, abs=1e-7)


def test_a_stratum_of_one_is_no_restriction():
    assert solved(W, cd.FixedCount([["a"]])).objective == pytest.approx(solved(W).objective)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda **k: cd.Linear(B, **k), "no finite limit"),
        (lambda **k: cd.Linear(B, 2, 1, **k), "above the upper"),
        (lambda **k: cd.Linear(B, np.nan, 1, **k), "lower must be"),
        (lambda **k: cd.Linear(B * np.tri(8), 0, **k), r"not symmetric at \('a', 'b'\)"),
        (lambda **k: cd.Linear(B[:5], 0, **k), "must be square"),
        (lambda **k: cd.Linear(B.loc[["a"], ["b"]], 0, **k), "not symmetric"),
        (lambda **k: cd.Linear(np.eye(3), 0, units=IDS, **k), "shape"),
        (lambda **k: cd.Linear(np.eye(8), 0, **k), "no ids"),
        (lambda **k: cd.Linear(np.eye(2), 0, units=["a", "a"], **k), "duplicate ids: 'a'"),
        (lambda **k: cd.Linear(np.eye(2), 0, units=["a", "z"], **k), "unknown ids.*'z'"),
        (lambda **k: cd.Linear(np.eye(2), 0, units=2, **k), "sequence of ids"),
        (lambda **k: cd.Linear(B * np.nan, 0, **k), "NaN"),
        (lambda **k: cd.CorrelationBounds(upper=30, **k), r"\[-1, 1\]"),
        (lambda **k: cd.CorrelationBounds(0, 1, [("a", "z")], **k), "unknown ids.*'z'"),
        (lambda **k: cd.CorrelationBounds(0, 1, [("a", "a")], **k), "with itself"),
        (lambda **k: cd.CorrelationBounds(0, 1, ("ab", "cd"), **k), r"list of \(id, id\)"),
        (lambda **k: cd.Together([["a", "z"]], **k), "unknown ids.*'z'"),
        (lambda **k: cd.Together([["a", "b"], ["b", "c"]], **k), "duplicate ids: 'b'"),
        (lambda **k: cd.Together(["a", "b"], **k), "no ids"),
        (lambda **k: cd.Independent(HALVES.where(AGE > 0), **k), "missing for 'a'"),
        (lambda **k: cd.Independent({"z": 1}, **k), "unknown ids.*'z'"),
        (lambda **k: cd.Balance(AGE, -1, **k), "max_ratio"),
        (lambda **k: cd.Balance(AGE[1:], 0.1, **k), "lacks 1.*'a'"),
        (lambda **k: cd.Balance(AGE.where(AGE > 0), 0.1, **k), "NaN"),
        (lambda **k: cd.Balance(AGE * 0, 0.1, **k), "'age' is constant"),
        (lambda **k: cd.Balance(W[[]], 0.1, **k), "no columns"),
        (lambda **k: cd.Balance(AGE.to_numpy(), 0.1, **k), "no ids"),
        (lambda **k: cd.FixedCount(count=8, **k), "count"),
        (lambda **k: cd.FixedCount(count=2.5, **k), "whole number"),
        (lambda **k: cd.FixedCount(4, **k), "count="),
    ],
)
def test_bad_input_names_the_constraint_and_the_cause(make, cause):
    with pytest.raises(cd.InputError, match=f"Constraint 'mine': .*{cause}"):
        cd.Problem(W, constraints=[make(label="mine")])


def test_a_constraint_measures_any_covariance():
    sigma = pd.DataFrame(0.21 * (0.6 * np.eye(8) + 0.4), IDS, IDS).loc[IDS[::-1]]
    assert cd.CorrelationBounds(upper=0.3).measure(sigma, 0.3) == pytest.approx(
        (0.4, -np.inf, 0.3, -0.1, False)
    )
    assert cd.Balance(AGE, 1).measure(sigma, 0.3) == pytest.approx((0.6, -np.inf, 1, 0.4, True))
    assert cd.Together(HALVES).measure(sigma, 0.3).slack == pytest.approx(-0.6)
    assert cd.Independent(HALVES).measure(sigma, 0.3).value == pytest.approx(0.4)
    assert cd.FixedCount().measure(sigma, 0.3).value == pytest.approx(sigma.to_numpy().sum())
    with pytest.raises(cd.InputError, match="same ids"):
        cd.FixedCount().measure(sigma[1:])
