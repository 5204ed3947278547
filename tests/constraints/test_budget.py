import cvxpy as cp
import numpy as np
import pytest

import conicdesign as cd
from conicdesign.relaxation.share import choose_share
from tests.relaxation.reference import correlations, network, power, solved

W = network(5)


@pytest.mark.parametrize("q", [1e-4, 0.2, 0.9])
def test_a_budget_rescales_the_covariance(q):
    free, relaxation = solved(W), solved(W, cd.Budget(q))
    assert relaxation.q == relaxation.problem.q == q
    np.testing.assert_allclose(correlations(relaxation), correlations(free), atol=1e-12)
    assert relaxation.constraint_cost == pytest.approx(0.25 / (q * (1 - q)) - 1, rel=1e-6)


@pytest.mark.parametrize(("cap", "q"), [(0.2, 0.2), (0.8, 0.5)])
def test_an_upper_limit_binds_only_below_a_half(cap, q):
    relaxation = solved(W, cd.Budget(cap, at_most=True))
    assert (relaxation.problem.q, relaxation.q) == (None, q)
    row = relaxation.constraints.loc["Budget"]
    assert row["slack"] == pytest.approx(cap - q)
    assert (row["meaning"] == "not binding") == (cap > q)


def test_an_upper_limit_gives_way_to_a_constraint_on_the_variances():
    relaxation = solved(W, cd.Budget(0.4, at_most=True), cd.Linear(np.eye(5), upper=5 * 0.21))
    assert relaxation.q == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("cost", [0, 0.1, 10, 1e5, 1e10])
def test_a_soft_budget_matches_a_fine_grid(p, cost):
    at_half = solved(W, p=p).objective ** (-1 / power(p))
    grid = np.geomspace(1e-7, 0.5, 200_001)
    best = grid[np.argmin(at_half * 0.25 / (grid * (1 - grid)) + cost * grid * 5)]
    assert solved(W, cd.SoftBudget(cost), p=p).q == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "limit",
    [cd.Linear(np.ones((5, 5)), lower=2), cd.Custom(lambda S: cp.sum(S[0, 1:]) <= -0.15)],
    ids=["floor", "custom"],
)
def test_a_soft_budget_beside_a_limit_whose_meaning_moves_with_q(limit):
    def total(*constraints):
        relaxation = cd.solve(cd.Problem(W, constraints=constraints), solver="dual")
        return relaxation.objective**-1.5 + 2 * relaxation.q * 5

    grid = [total(limit, cd.Budget(q)) for q in np.linspace(0.11, 0.41, 31)]
    assert 0 < np.argmin(grid) < 30
    assert 0.998 * min(grid) < total(limit, cd.SoftBudget(2)) <= min(grid) * (1 + 2e-6)


def test_a_soft_budget_stays_under_an_upper_limit():
    assert solved(W, cd.SoftBudget(0.01), cd.Budget(0.1, at_most=True)).q == 0.1


def test_with_a_free_q_only_what_fails_at_every_q_is_blamed():
    small = cd.Linear(np.eye(5), upper=0.5, label="small")
    with pytest.raises(cd.InfeasibleError) as raised:
        solved(W, cd.SoftBudget(1), cd.CorrelationBounds(upper=-0.5), small)
    assert raised.value.constraints == ("CorrelationBounds",)


def test_a_q_that_falls_between_the_grid_points_gets_a_remedy():
    exact = cd.Linear(np.eye(5), 5 * 0.23 * 0.77, 5 * 0.23 * 0.77)
    with pytest.raises(cd.InfeasibleError, match=r"Only a grid of q.*Budget"):
        solved(W, cd.SoftBudget(1), exact)
    solved(W, cd.Budget(0.23), exact)


def test_the_search_takes_one_solve_where_q_changes_no_correlation():
    asked, problem = set(), cd.Problem(W, constraints=[cd.SoftBudget(1)])
    best = solved(W, cd.Budget(0.5))
    q, _ = choose_share(problem, lambda q: asked.add(q) or best, None)
    assert q == pytest.approx(cd.solve(problem).q)
    assert asked == {0.5}


@pytest.mark.parametrize("q", [0, 1, -0.1, 30, np.nan, "half", None])
def test_a_budget_is_a_probability(q):
    with pytest.raises(cd.InputError, match="'Budget': q must be"):
        cd.Budget(q)


@pytest.mark.parametrize("cost", [-1, np.inf, np.nan])
def test_a_cost_is_finite_and_not_negative(cost):
    with pytest.raises(cd.InputError, match="'SoftBudget': cost"):
        cd.SoftBudget(cost)


@pytest.mark.parametrize(
    "second", [cd.Budget(0.2), cd.Budget(0.2, at_most=True), cd.FixedCount(count=1, label="Budget")]
)
def test_budgets_that_disagree_are_both_named(second):
    with pytest.raises(cd.InfeasibleError) as raised:
        cd.Problem(W, constraints=[cd.Budget(0.3), second])
    assert raised.value.constraints == ("Budget", "Budget 2")


def test_a_soft_budget_needs_a_free_q():
    with pytest.raises(cd.InputError, match="nothing to choose"):
        cd.Problem(W, constraints=[cd.Budget(0.3), cd.SoftBudget(1)])


@pytest.mark.parametrize(("cap", "treated"), [(0.3, 6), (0.34, 6), (0.8, 10)])
def test_a_fixed_count_under_an_upper_limit_is_a_whole_number(cap, treated):
    weights = np.random.default_rng(0).random((20, 20)) < 0.2
    assert solved(1.0 * weights, cd.FixedCount(), cd.Budget(cap, at_most=True)).q == treated / 20


def test_a_constraint_that_only_another_q_would_break_is_not_blamed():
    innocent = cd.Linear(np.eye(10), upper=1, label="innocent")
    conflict = [cd.FixedCount(), cd.CorrelationBounds(lower=0)]
    with pytest.raises(cd.InfeasibleError) as raised:
        solved(np.eye(10, k=1), cd.Budget(0.1), *conflict, innocent)
    assert raised.value.constraints == ("FixedCount", "CorrelationBounds")
