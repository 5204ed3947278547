"""Probabilities that differ by unit: given, set by counts, or chosen for money."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

import conicdesign as cd
from conicdesign.designs.gaussian import rounded_covariance
from conicdesign.problem import split
from tests.relaxation.reference import assert_certified, network, objective
from tests.support import assert_draws_match_moments

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")

IDS = list("lkjihgfedcba")
W = pd.DataFrame(network(12), IDS, IDS)
Q = pd.Series([0, 0.5, 0.2, 0.5, 0.2, 1, 0.3, 0.5, 0.7, 0.5, 0, 0.3], IDS)
X, SIDE = pd.Series(np.sin(np.arange(12.0)), IDS), pd.Series(list("xxxxxxyyyyyy"), IDS)
COSTS = pd.Series(1.0 + np.arange(12) % 5, IDS)


@given(st.floats(-0.999, 0.999), *[st.sampled_from([0.01, 0.2, 0.5, 0.7])] * 2)
def test_rounding_at_two_thresholds(rho, q, other):
    both = multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(norm.ppf([q, other]))
    found = rounded_covariance(np.array([rho]), np.array([q]), np.array([other]))
    assert found[0] == pytest.approx(both - q * other, abs=2e-5)


CONSTRAINTS = {
    "none": [],
    "counts": [cd.FixedCount(SIDE), cd.Balance(X, 0.3)],
    "pairs": [cd.CorrelationBounds(-0.2, 0.3), cd.Independent(SIDE)],
    "merged": [cd.Together([["k", "i"], ["l", "b"]])],
    "convex": [cd.Custom(lambda S: [cp.lambda_max(S) <= 0.33])],
    "priced": [cd.Penalty(cd.Balance(X, 0), 0.05)],
}


@pytest.mark.parametrize("p", [1, 2, 3, math.inf])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_given_probabilities_through_the_whole_job(name, p, tmp_path):
    problem = cd.Problem(W, p=p, other="direct", constraints=[cd.Budget(Q), *CONSTRAINTS[name]])
    relaxation = cd.solve(problem)
    assert_certified(relaxation)
    assert cd.certify(problem, relaxation.covariance()).gap < 1e-5
    cd.save(cd.implement(relaxation), tmp_path / "d.zip")
    design = cd.load(tmp_path / "d.zip")
    assert cd.verify(design)
    np.testing.assert_allclose(design.probabilities, Q, atol=1e-9)
    assert_draws_match_moments(design, 4000)
    assert objective(problem, design.covariance()) <= relaxation.certificate.upper_bound * (
        1 + (name == "priced")
    )


def test_the_model_the_exact_design_and_the_tightened_bound_agree():
    problem = cd.Problem(W, constraints=[cd.Budget(Q), cd.FixedCount()])
    relaxation, model = cd.solve(problem), cd.conic_model(problem)
    assert model.problem.solve("CLARABEL") == pytest.approx(relaxation.worst_case_variance, 1e-5)
    exact, tight = cd.implement(relaxation, method="exact"), cd.tighten(cd.implement(relaxation))
    assert cd.verify(exact)
    best = cd.evaluate(exact).worst_case_variance
    assert 0.99 * best < tight.certificate.variance_bound < best * (1 + 1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_the_sparse_route_takes_them(monkeypatch, p):
    problem = cd.Problem(W, p=p, intercept=False, constraints=[cd.Budget(Q)])
    dense = cd.implement(cd.solve(problem))
    monkeypatch.setattr(split, "DENSE_ORDER", 3)
    design = cd.implement(cd.solve(problem))
    assert design.certificate._proof.program.sparse
    assert cd.verify(design)
    np.testing.assert_allclose(design.covariance(), dense.covariance(), atol=1e-6)
    moments, faint = design._moments, 0.05**2 / (4 * np.pi * np.e)  # The most that is left out.
    np.testing.assert_allclose(moments.multiply(np.eye(12)), moments.dense(), atol=1.1 * faint)
    assert_draws_match_moments(design, 4000)


def test_counts_by_stratum_fill_the_blanks():
    blanks = Q.where(Q % 1 == 0)
    problem = cd.Problem(
        W, constraints=[cd.Budget(blanks), cd.FixedCount(SIDE, count={"y": 1, "x": 3})]
    )
    assert problem.q.tolist() == pytest.approx([0, *[0.5] * 4, 1, *[0.2] * 4, 0, 0.2])
    for design in (cd.implement(cd.solve(problem)), cd.stratified(problem, SIDE)):
        assert (design.sample(100, seed=0).reshape(-1, 2, 6).sum(axis=2) == [3, 1]).all()
    by_stratum = cd.Budget({"x": 0.1, "y": 0.6}, strata=SIDE)
    assert cd.Problem(W, constraints=[by_stratum]).q.tolist() == [0.1] * 6 + [0.6] * 6


@pytest.mark.parametrize("p", [1, 2, 3.5])
def test_money_buys_what_a_general_optimiser_finds(p):
    problem, costs = cd.Problem(network(6), p=p, other="direct"), 1.0 + np.arange(6)
    relaxation = cd.solve(problem.replace(constraints=[cd.Spending(costs, 4, 0.1)]))
    assert_certified(relaxation)

    def variance(q):
        return cd.solve(
            problem.replace(constraints=[cd.Budget(q)]), solver="dual"
        ).worst_case_variance

    within = {"type": "ineq", "fun": lambda q: 4 - costs @ q}
    found = minimize(
        variance, np.full(6, 0.15), bounds=[(0.1, 0.5)] * 6, constraints=within, tol=1e-6
    )
    assert relaxation.worst_case_variance == pytest.approx(found.fun, rel=1e-4)
    assert relaxation.certificate.variance_bound <= found.fun * (1 + 1e-6)


@pytest.mark.filterwarnings("ignore:For no draw")
@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.booleans(),
    st.sampled_from(["none", "counts", "merged"]),
    st.sampled_from([1, 2, math.inf]),
)
def test_no_draw_overspends(tmp_path_factory, seed, equal, name, p):
    costs = pd.Series(np.random.default_rng(seed).uniform(1, 3, 12), IDS)
    money = cd.Spending(costs, 0.4 * costs.sum(), every_draw=True, equal=equal)
    others = {
        "none": [cd.Budget(Q.where(Q == 0))],
        "counts": [cd.Balance(X, 0.5)],
        "merged": CONSTRAINTS["merged"],
    }
    path = tmp_path_factory.mktemp("money") / "d.zip"
    cd.save(cd.implement(cd.solve(cd.Problem(W, p=p, constraints=[money, *others[name]]))), path)
    design = cd.load(path)
    assert cd.verify(design)
    assert (assert_draws_match_moments(design, 3000) @ costs).max() <= money.total
    assert cd.evaluate(design).loss >= 1


def test_lumpy_costs_keep_more_back():
    problem = cd.Problem(network(5), constraints=[cd.Spending(np.full(5, 10), 25, every_draw=True)])
    with pytest.warns(cd.ConicDesignWarning, match="lower probabilities"):
        design = cd.implement(cd.solve(problem))
    assert design.sample(200, seed=0).sum(axis=1).max() == 2


def test_one_probability_for_all():
    problem = cd.Problem(W, constraints=[cd.Spending(COSTS, COSTS.sum() / 4, equal=True)])
    assert cd.solve(problem).q == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("constraints", "said"),
    [
        ([cd.Budget(Q.replace(0.7, 1.2))], "1.2 for 'd'"),
        ([cd.Budget(Q.where(Q != 0.7))], "probability of 'd'"),
        ([cd.Budget(Q.round())], "nothing is random"),
        ([cd.Budget(Q), cd.Budget(0.5)], "conflict"),
        ([cd.Budget(Q), cd.Together([["k", "j"]])], "'j', 'k', whose probabilities differ"),
        ([cd.FixedCount(SIDE, count={"x": 7, "y": 1})], "in 'x'"),
        ([cd.FixedCount(SIDE, count={"x": 3})], "not for 'y'"),
        ([cd.Spending(COSTS, 1)], "least probabilities cost 1.65"),
        ([cd.Spending(COSTS, 4.5, every_draw=True)], "can treat 'c', 'h'"),
        ([cd.Spending(COSTS, 9), cd.FixedCount(count=6)], "that 'FixedCount' set cost 16.5"),
        ([cd.Spending(COSTS - 2, 9)], "is negative"),
        ([cd.Spending(COSTS, 9), cd.SoftBudget(1)], "Remove one"),
    ],
)
def test_bad_probabilities_are_named(constraints, said):
    with pytest.raises(cd.ConicDesignError, match=said):
        cd.Problem(W, constraints=constraints)


@pytest.mark.parametrize(
    ("name", "given", "bought"), [("schools", 0.3027412, 0.2315854), ("cai", 0.1020895, 0.0784189)]
)
def test_reference_values(request, name, given, bought):
    problem = cd.Problem(request.getfixturevalue(name).exposure, blocks="exact")
    k = pd.Series(range(len(problem.intervention_units)), problem.intervention_units)
    q, costs = (0.2 + 0.3 * (k % 2)).where(k % 5 > 0, 0), 1 + k % 5
    for constraint, expected in (
        (cd.Budget(q), given),
        (cd.Spending(costs, costs.sum() / 5, 0), bought),
    ):
        relaxation = cd.solve(problem.replace(constraints=[constraint]))
        assert relaxation.worst_case_variance == pytest.approx(expected, rel=1e-6)
        assert relaxation.certificate.gap < 1e-6


def test_the_schools_spend_nearly_all_and_never_more(schools):
    costs = pd.Series(1 + np.arange(49) % 5, schools.exposure.intervention_units)
    money = cd.Spending(costs, costs.sum() / 5, every_draw=True)
    spent = (
        cd.implement(cd.solve(cd.Problem(schools.exposure, constraints=[money]))).sample(2000, 0)
        @ costs
    )
    assert spent.max() <= money.total < spent.mean() / 0.95


def test_a_budget_curve_keeps_who_is_never_or_always_treated():
    problem = cd.Problem(W, constraints=[cd.Budget(Q)])
    expected = cd.solve(problem.replace(constraints=[cd.Budget(Q.where(Q % 1 == 0, 0.3))]))
    assert cd.budget_curve(problem, [0.3]).iloc[0] == pytest.approx(expected.worst_case_variance)
    with pytest.raises(cd.InputError, match="never or always"):
        cd.saturation(problem, SIDE, [0.2, 0.8])


def test_intervals_that_are_often_unbounded_are_warned_of():
    rng = np.random.default_rng(1)
    villages, home = rng.random((40, 2)) * 8, pd.Series(np.arange(120) // 3)
    homes = pd.DataFrame(villages[home] + rng.normal(0, 0.3, (120, 2)))
    own = cd.Exposure.from_membership(home)
    near, far = (
        cd.Exposure.from_coordinates(homes, ring, sources=pd.DataFrame(villages), metric="planar")
        for ring in (2, (2, 4))
    )
    problem = cd.Problem(
        near.without(own), other={"direct": own, "ring": far}, expected_exposure=True
    )
    design = cd.implement(cd.solve(problem))
    assert "ring effect is unbounded" in repr(cd.evaluate(design))
    table = cd.simulate(design, cd.ErrorModel.homoskedastic(), draws=300, seed=0)
    assert table.unbounded.max() > 0.2
