"""Constraints that users write: subclasses, and CVXPY functions."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.relaxation.reference import (
    CONIC,
    ROUTES,
    assert_certified,
    correlations,
    network,
    solve_by,
    solved,
)

IDS = list("fedcba")
W = pd.DataFrame(network(6), IDS, IDS)
COSTS = pd.Series({"a": 1.0, "c": 2.0, "f": 3.0})


class SteadySpending(cd.Constraint):
    def __init__(self, costs, deviation):
        self.costs, self.deviation = costs, deviation

    def rows(self, scope):
        return scope.variance(self.costs, upper=self.deviation**2)


class Several(cd.Constraint):
    label = "several"

    def rows(self, scope):
        yield scope.correlation([("a", "b")], lower=scope.q)
        yield scope.variance(pd.DataFrame({"first": COSTS, "second": -COSTS / 2}), upper=1)


@pytest.mark.parametrize("solver", ROUTES)
def test_a_subclass_gets_a_certificate_and_a_price(solver):
    relaxation = solve_by(cd.Problem(W, p=3, constraints=[SteadySpending(COSTS, 0.5)]), solver)
    assert_certified(relaxation)
    same = solved(W, cd.Linear(np.outer(COSTS, COSTS), upper=0.25, units=COSTS.index), p=3)
    row = relaxation.constraints.loc["SteadySpending"]
    assert row["value"] == pytest.approx(0.25, abs=1e-5)
    assert row["shadow_price"] == pytest.approx(same.constraints["shadow_price"].item(), rel=1e-3)
    assert relaxation.objective == pytest.approx(same.objective, rel=1e-6)


def test_a_subclass_may_yield_several_rows_that_depend_on_q():
    relaxation = solved(W, Several(), cd.Budget(0.4))
    assert relaxation.covariance().loc["a", "b"] > 0.4 * 0.24 - 1e-8
    assert len(relaxation.certificate.multipliers["several"]) == 3


def test_a_subclass_joins_only_the_units_that_it_names():
    problem = cd.Problem(W * 0 + np.eye(6), intercept=False, constraints=[SteadySpending(COSTS, 1)])
    assert sorted(cd.solve(problem).blocks["size"]) == [1, 1, 1, 3]
    (joined,) = problem.constraints[0].joins(problem._program(0.5).scope)
    assert set(joined) == set(COSTS.index)


@pytest.mark.parametrize("methods", [{}, {"rows": lambda *_: None}, {"rows": lambda *_: np.eye(6)}])
def test_a_subclass_without_proper_rows_is_named(methods):
    with pytest.raises(cd.InputError, match=r"'Unfinished': .*rows"):
        cd.Problem(W, constraints=[type("Unfinished", (cd.Constraint,), methods)()])


@pytest.mark.parametrize("solver", ROUTES)
def test_an_affine_function_is_certified_like_any_rows(solver):
    custom = cd.Custom(lambda S: [S[0, 1:3] <= -0.1, 2 * S[4, 0] + 0.1 == S[1, 1]])
    relaxation = solve_by(cd.Problem(W, constraints=[custom]), solver)
    pairs = [("f", "e"), ("f", "d")]
    same = solved(
        W, cd.CorrelationBounds(None, -0.4, pairs), cd.CorrelationBounds(0.3, 0.3, [("b", "f")])
    )
    assert_certified(relaxation)
    assert relaxation.objective == pytest.approx(same.objective, rel=1e-6)
    assert relaxation.certificate.assumes == ()


def with_a_helper_variable(S):
    size = cp.Variable(15)
    pairs = S[np.triu_indices(6, 1)]
    return [pairs <= size, -pairs <= size, size <= 0.05]


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("p", [1, 3, np.inf])
@pytest.mark.parametrize(
    "function", [lambda S: cp.max(cp.abs(cp.upper_tri(S))) <= 0.05, with_a_helper_variable]
)
def test_a_nonlinear_function_is_certified_like_the_same_rows(solver, p, function):
    relaxation = solve_by(cd.Problem(W, p=p, constraints=[cd.Custom(function)]), solver)
    assert_certified(relaxation)
    same = solved(W, cd.CorrelationBounds(-0.2, 0.2), p=p)
    assert relaxation.objective == pytest.approx(same.objective, rel=1e-6)
    assert relaxation.certificate.assumes == ()


@pytest.mark.parametrize("solver", CONIC)
def test_a_matrix_inequality_combines_with_everything(solver):
    ceiling = cd.Custom(lambda S: S << 0.35 * np.eye(3), units=["a", "f", "c"])
    constraints = [ceiling, cd.FixedCount(), cd.Together([["a", "b"]])]
    relaxation = solve_by(cd.Problem(W, other="direct", constraints=constraints), solver)
    assert_certified(relaxation)
    sigma = relaxation.covariance().loc[list("afc"), list("afc")]
    assert np.linalg.eigvalsh(sigma)[-1] == pytest.approx(0.35, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-7, 1, 1e10])
def test_the_scale_of_a_nonlinear_function_does_not_hide_a_breach(scale):
    custom = cd.Custom(lambda S: scale * cp.abs(S[0, 1] - 0.15) <= scale * 0.05)
    assert not custom.measure(np.eye(6) / 4).satisfied
    assert correlations(solved(W, custom))[0, 1] == pytest.approx(0.4, abs=1e-5)


def test_a_function_outside_its_domain_counts_as_broken():
    custom = cd.Custom(lambda S: cp.sqrt(S[0, 1]) >= 0.1)
    assert not custom.measure(np.array([[0.25, -0.1], [-0.1, 0.25]])).satisfied
    assert custom.measure(np.full((2, 2), 0.25)).slack == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda S: cp.norm(S, "fro") >= 1, "number 1 is not convex"),
        (lambda S: [S[0, 1] <= 1, S[0, 1] * S[0, 2] <= 0], "number 2 is not convex"),
        (lambda S: S[0, 1] == cp.Variable(boolean=True), "integer"),
        (lambda S: cp.trace(S), "must return"),
        (lambda S: None, "must return"),
        (lambda S: [], "must return"),
        (lambda S: S @ np.ones(4) <= 1, "failed on a 6×6"),
        (lambda S: S[0, 1] <= np.nan, "NaN"),
        (lambda S: cp.abs(S[0, 1]) <= np.nan, "NaN"),
        (lambda S: S[0, 1] <= cp.Parameter(), "parameter"),
        ("S <= 1", "takes a function"),
    ],
)
def test_a_bad_function_is_named(function, cause):
    with pytest.raises(cd.InputError, match=f"'mine': .*{cause}"):
        cd.Problem(W, constraints=[cd.Custom(function, label="mine")])
