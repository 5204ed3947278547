"""Constraints in combination, with every kind of problem."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import conicdesign as cd
from tests.relaxation.reference import (
    CONIC,
    ROUTES,
    assert_certified,
    network,
    random_covariance,
    solve_by,
    solved,
    symmetric,
)

W = network(8)
EVERY_P = [1, 1.5, 2, 4, math.inf]


def constraints_met_by(sigma, rng):
    """Constraints of every linear kind, in random order, that ``sigma`` meets."""
    size = len(sigma)
    B, E, x = symmetric(size, rng), symmetric(size, rng), rng.normal(size=size)
    x, off_diagonal = x - x.mean(), 4 * sigma[np.triu_indices(size, 1)]
    every = [
        cd.Linear(B, np.sum(B * sigma) - 0.1, np.sum(B * sigma) + 0.05),
        cd.Linear(E, np.sum(E * sigma), np.sum(E * sigma)),
        cd.Balance(x, 4 * x @ sigma @ x / (x @ x)),
        cd.CorrelationBounds(off_diagonal.min() - 0.05, off_diagonal.max() + 0.05),
        cd.CorrelationBounds(lower=4 * sigma[0, -1], pairs=[(0, size - 1)]),
        cd.Custom(lambda S: cp.sum(S[1]) <= sigma[1].sum()),
    ]
    return [every[i] for i in rng.permutation(len(every))]


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", EVERY_P)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 10**6), direct=st.booleans(), adjusted=st.booleans(), apart=st.booleans()
)
def test_adding_a_random_constraint_never_raises_the_objective(
    solver, p, seed, direct, adjusted, apart
):
    rng = np.random.default_rng(seed)
    problem = cd.Problem(
        block_diag(rng.random((3, 3)), rng.random((3, 3))) if apart else rng.normal(size=(6, 6)),
        p=p,
        other="direct" if direct else None,
        covariates=rng.normal(size=6) if adjusted else None,
        intercept=adjusted,
    )
    constraints = constraints_met_by((random_covariance(6, rng) + np.eye(6) / 4) / 2, rng)
    fewer, more = (
        cd.solve(problem.replace(constraints=constraints[:count]), solver=solver)
        for count in (2, 3)
    )
    assert_certified(fewer)
    assert_certified(more)
    assert more.objective <= fewer.certificate.upper_bound * (1 + 1e-8)


NO_INTERIOR = {
    "zero sum": [cd.Linear(np.ones((8, 8)), 0, 0)],
    "zero rows": [cd.Custom(lambda S: S @ np.ones(8) == 0)],
    "exact balance": [cd.Balance(np.arange(8), 0), cd.CorrelationBounds(-0.6, 0.6)],
    "opposed": [cd.CorrelationBounds(upper=-1, pairs=[(0, 1)]), cd.Together([[1, 2]])],
    "lowest common correlation": [cd.CorrelationBounds(upper=-1 / 7)],
    "implied limits": [cd.Independent(np.arange(8) // 4), cd.CorrelationBounds(lower=0)],
    "strata within a total": [cd.FixedCount(np.arange(8) % 2), cd.FixedCount()],
}


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 3, math.inf])
@pytest.mark.parametrize("case", NO_INTERIOR)
def test_constraints_that_leave_no_interior_stall_no_solver(solver, p, case):
    assert_certified(solve_by(cd.Problem(W, p=p, constraints=NO_INTERIOR[case]), solver))


@pytest.mark.parametrize("solver", CONIC)
def test_a_block_in_which_only_the_other_exposure_can_vary(solver):
    opposed = cd.CorrelationBounds(upper=-1, pairs=[(0, 1)])
    groups = block_diag(np.ones((2, 2)), np.eye(2))
    problem = cd.Problem(groups, p=8, other="direct", intercept=False, constraints=[opposed])
    assert_certified(solve_by(problem, solver))


def test_constraints_that_freeze_the_exposure_are_refused():
    problem = cd.Problem(np.ones((3, 4)), intercept=False, constraints=[cd.FixedCount()])
    with pytest.raises(cd.InputError, match="no variation"):
        cd.solve(problem)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 2.5, math.inf])
@pytest.mark.parametrize(
    ("constraint", "limit"),
    [
        (lambda b: [cd.Balance(np.linalg.svd(W - W.mean(axis=0))[2][0], b)], 0.1),
        (lambda b: [cd.CorrelationBounds(-b, b)], 0.2),
        (lambda b: [cd.Linear(symmetric(8), b, b)], 2.0),
        (lambda b: [cd.Linear(np.ones((8, 8)), lower=-b)], -10.0),
        (lambda b: [cd.Budget(b), cd.Linear(np.ones((8, 8)), lower=8.0)], 0.3),
    ],
    ids=["balance", "two-sided cap", "equality", "floor", "budget"],
)
def test_shadow_prices_match_finite_differences(solver, p, constraint, limit):
    def at(b):
        problem = cd.Problem(W, p=p, constraints=constraint(b))
        return cd.solve(problem, solver=solver, tol=1e-8)

    step = 1e-3
    ratio = at(limit - step).worst_case_variance / at(limit + step).worst_case_variance
    row = at(limit).constraints.iloc[0]
    assert row["shadow_price"] == pytest.approx(100 * np.log(ratio) / (2 * step), rel=2e-3)
    assert ("lowers" if ratio > 1 else "raises") + " the variance by about" in row["meaning"]


def test_prices_add_up_over_blocks_that_share_c():
    def at(cap):
        villages = block_diag(network(4), 3 * network(5))
        return solved(villages, cd.CorrelationBounds(-cap, cap), other="direct", intercept=False)

    slope = np.log(at(0.099).worst_case_variance / at(0.101).worst_case_variance) / 0.002
    assert at(0.1).constraints["shadow_price"].item() == pytest.approx(100 * slope, rel=2e-3)


def test_the_table_says_which_constraints_have_no_price():
    x = np.arange(8.0)
    relaxation = solved(W, cd.Balance(x, 50, label="loose"), cd.FixedCount(), cd.Together([[0, 3]]))
    table, x = relaxation.constraints, x - x.mean()
    value = 4 * x @ relaxation.covariance() @ x / (x @ x)
    assert table.loc["loose", ["value", "slack"]].tolist() == pytest.approx([value, 50 - value])
    assert table.loc["loose", "meaning"] == "not binding"
    assert table["shadow_price"].isna().tolist() == [False, True, True]


def test_the_price_in_words_takes_a_step_on_the_scale_of_the_constraint():
    plain, tiny = (
        solved(W, cd.Linear(np.full((8, 8), scale), lower=9 * scale)).constraints["meaning"].item()
        for scale in (1, 1e-6)
    )
    assert tiny == plain.replace("by 0.01 ", "by 1e-08 ")


def test_the_total_cost_is_against_the_unconstrained_optimum():
    free, bound = solved(W, p=3), solved(W, cd.Budget(0.3), cd.Balance(np.arange(8), 0.1), p=3)
    ratio = bound.worst_case_variance / free.worst_case_variance
    assert bound.constraint_cost == pytest.approx(ratio - 1, rel=1e-5)
    assert free.constraint_cost == 0


def at_least(rho, first, second):
    return cd.CorrelationBounds(rho, None, [(first, second)], label=f"{first}{second}")


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize(
    "conflict",
    [
        [cd.Linear(np.eye(8), upper=1)],
        [cd.CorrelationBounds(upper=-0.5)],
        [cd.Together([[0, 1]]), cd.CorrelationBounds(-0.9, 0.9)],
        [cd.Together([[0, 1]]), cd.Independent([[0], [1]])],
        [cd.Budget(0.1), cd.Linear(np.ones((8, 8)), lower=8)],
        [cd.FixedCount(), cd.CorrelationBounds(lower=0)],
        [at_least(0.9, 0, 1), at_least(0.9, 1, 2), cd.Independent([[0], [2]])],
    ],
    ids=lambda conflict: "+".join(constraint.label for constraint in conflict),
)
def test_infeasibility_names_a_minimal_set(solver, conflict):
    harmless = [cd.Balance(np.arange(8), 5, label="first"), at_least(-0.9, 5, 6)]
    problem = cd.Problem(W, constraints=[harmless[0], *conflict, harmless[1]])
    with pytest.raises(cd.InfeasibleError, match=conflict[-1].label) as raised:
        cd.solve(problem, solver=solver)
    assert raised.value.constraints == tuple(constraint.label for constraint in conflict)


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("other", [None, "direct"])
def test_infeasibility_names_a_nonlinear_constraint(solver, other):
    small = cd.Custom(lambda S: cp.lambda_max(S) <= 0.3)
    problem = cd.Problem(W, other=other, constraints=[cd.Budget(0.4), small, at_least(0.9, 0, 1)])
    with pytest.raises(cd.InfeasibleError) as raised:
        cd.solve(problem, solver=solver)
    assert raised.value.constraints == ("Custom", "01")


def test_constraints_within_villages_keep_them_apart():
    exposure, households = cd.village_network(3, 6)
    village = households["village"]
    constraints = [cd.FixedCount(village), cd.CorrelationBounds(-0.5, 0.5)]
    problem = cd.Problem(exposure, covariates=village.astype(str), constraints=constraints)
    relaxation = cd.solve(problem)
    assert pd.crosstab(relaxation.block_labels, village).gt(0).to_numpy().sum() == 3
    assert len(relaxation.blocks) == 3
    whole = cd.solve(problem.replace(blocks=0 * village))
    assert relaxation.objective == pytest.approx(whole.objective, rel=1e-6)
    assert relaxation.certificate.gap < 1e-6
