import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

import conicdesign as cd
from tests.relaxation.reference import assert_certified, network, solve_by, symmetric

W, X = network(10), np.random.default_rng(0).normal(size=(10, 2))
EYE = np.eye(10) / 4


def total(relaxation):
    return relaxation.worst_case_variance + relaxation.certificate.cost


@pytest.mark.parametrize("p", [1, 2, 3, math.inf])
@pytest.mark.parametrize(
    ("make", "limit"),
    [(lambda r: cd.Balance(X, r), 0.05), (lambda r: cd.CorrelationBounds(-r, r), 0.3)],
)
def test_a_penalty_at_the_shadow_price_gives_the_constraints_solution(p, make, limit):
    problem = cd.Problem(W, p=p, other="direct")
    hard = cd.solve(problem.replace(constraints=[make(limit)]), tol=1e-8)
    price = hard.constraints.shadow_price.iloc[0] * hard.worst_case_variance / 100
    for start in (0, limit):
        soft = cd.solve(problem.replace(constraints=[cd.Penalty(make(start), price)]))
        assert_certified(soft)
        assert soft.worst_case_variance == pytest.approx(hard.worst_case_variance, rel=2e-3)
        assert total(soft) == pytest.approx(
            hard.worst_case_variance + price * (limit - start), 1e-5
        )
        assert soft.certificate.assumes == ()


FUNCTIONS = {
    "norm": lambda S: cp.norm(S - EYE, "fro"),
    "eigenvalue": cp.lambda_max,
    "signed": lambda S: cp.sum(cp.multiply(symmetric(10), S)),
    "one pair": lambda S: S[0, 9],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_and_constraints_together_match_the_model_by_hand(name):
    problem = cd.Problem(
        block_diag(network(5), network(5, 1)), intercept=False, constraints=[cd.Balance(X, 0.5)]
    )
    model = cd.conic_model(problem)
    by_hand = (
        model.variance + 0.05 * FUNCTIONS[name](model.covariance) + 0.02 * cp.sum(model.covariance)
    )
    expected = cp.Problem(cp.Minimize(by_hand), model.constraints).solve("CLARABEL")
    penalties = [cd.Penalty(FUNCTIONS[name], 0.05), cd.Penalty(cd.FixedCount(), 0.02)]
    soft = cd.solve(problem.replace(constraints=[*problem.constraints, *penalties]))
    assert_certified(soft)
    assert total(soft) == pytest.approx(expected, rel=1e-5)
    assert soft.certificate.variance_bound + soft.certificate.cost <= expected * (1 + 1e-6)


def test_blocks_share_one_excess():
    villages = np.arange(10) // 5
    problem = cd.Problem(block_diag(network(5), 2 * network(5, 1)), intercept=False)
    penalty = [cd.Penalty(cd.CorrelationBounds(-0.1, 0.1), 0.03)]
    split = cd.solve(problem.replace(constraints=penalty, blocks=villages))
    model = cd.conic_model(problem.replace(constraints=penalty))
    assert len(split.blocks) == 2
    assert_certified(split)
    assert total(split) == pytest.approx(model.problem.solve("CLARABEL"), rel=1e-5)


def test_another_trade_off_has_a_gap():
    problem = cd.Problem(W, constraints=[cd.Penalty(cd.Balance(X, 0), 0.1)])
    best, free = cd.solve(problem), cd.solve(cd.Problem(W))
    certificate = cd.certify(problem, free.covariance())
    assert certificate.gap > 1e-3
    assert certificate.variance_bound + certificate.cost == pytest.approx(total(best), rel=1e-5)


@pytest.mark.parametrize(
    "constraint",
    [
        cd.Balance(X, 0),
        cd.CorrelationBounds(upper=-0.5),
        cd.Together([[0, 1, 2]]),
        cd.Independent(np.arange(10) % 2),
        cd.Custom(lambda S: [S << 1.2 * EYE, S[0, 1] == 0.1]),
        FUNCTIONS["norm"],
        FUNCTIONS["signed"],
    ],
)
@pytest.mark.parametrize("price", [0, 0.05])
def test_any_penalty_ends_in_an_audited_design(constraint, price, tmp_path):
    problem = cd.Problem(W, other={}, constraints=[cd.Penalty(constraint, price), cd.FixedCount()])
    design = cd.implement(cd.solve(problem))
    cd.save(design, tmp_path / "d.zip")
    loaded = cd.load(tmp_path / "d.zip")
    assert cd.verify(loaded)
    assert loaded.certificate.cost == design.certificate.cost
    assert (loaded.sample(20, seed=0).sum(axis=1) == 5).all()


def test_a_priced_budget():
    hard = cd.solve(cd.Problem(W, constraints=[cd.Budget(0.2)]))
    price = hard.constraints.shadow_price.iloc[0] * hard.worst_case_variance / 100
    for budget, times in ((cd.Budget(0.1, at_most=True), 1), (cd.Budget(0.2), 5)):
        soft = cd.solve(cd.Problem(W, constraints=[cd.Penalty(budget, times * price)]))
        assert soft.q == pytest.approx(0.2, abs=1e-4)
        assert_certified(soft)


@pytest.mark.parametrize(
    ("constraints", "said"),
    [
        (lambda: [cd.Penalty(cd.Balance(X, 0), -1)], "price"),
        (lambda: [cd.Penalty(3, 1)], "takes a constraint"),
        (lambda: [cd.Penalty(lambda S: [S[0, 1] <= 0], 1)], "Wrap constraints in Custom"),
        (lambda: [cd.Penalty(lambda S: -cp.norm(S), 1)], "not convex"),
        (lambda: [cd.Penalty(cd.Balance(X, 0), 1), cd.SoftBudget(1)], "needs a fixed q"),
        (lambda: [cd.Penalty(cd.FixedCount(count=3), 1)], "Leave out count"),
    ],
)
def test_what_cannot_be_priced_is_refused(constraints, said):
    with pytest.raises(cd.InputError, match=said):
        cd.Problem(W, constraints=constraints())


@pytest.mark.parametrize(("p", "price"), [(1, 0.1), (2, 1e-3), (3, 0.1), (math.inf, 0.03), (2, 2)])
@pytest.mark.parametrize(
    "constraint", [cd.Balance(X, 0), cd.Balance(X, 0.1), cd.CorrelationBounds(upper=-0.3)]
)
def test_the_dual_finds_the_excess_by_itself(constraint, p, price):
    problem = cd.Problem(W, p=p, other="direct", constraints=[cd.Penalty(constraint, price)])
    relaxation = solve_by(problem, "dual")
    assert_certified(relaxation)
    assert total(relaxation) == pytest.approx(total(cd.solve(problem, solver="clarabel")), 1e-5)


@pytest.mark.filterwarnings("ignore:The normal interval")
def test_a_cost_so_high_that_nothing_is_proved():
    problem = cd.Problem(W, constraints=[cd.Penalty(cd.Balance(X, 0), 10)])
    design = cd.implement(cd.certify(problem, EYE), method="gaussian")
    assert design.certificate.gap == 1
    assert cd.verify(design)
    assert math.isnan(cd.evaluate(design).loss)


def test_a_matrix_inequality_shows_its_room():
    assert cd.Custom(lambda S: S << 3 * EYE).measure(EYE).slack == pytest.approx(0.5)
