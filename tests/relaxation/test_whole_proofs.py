"""Certificates that cover the choice of q and convex limits, and their export."""

import math
import re
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import conicdesign as cd
from tests.relaxation.reference import assert_certified, network, symmetric

SIZE = 9
W, X = network(SIZE), np.random.default_rng(0).normal(size=(SIZE, 2))
EYE = np.eye(SIZE) / 4

VARYING = {
    "none": [],
    "balance": [cd.Balance(X, 0.1)],
    "total": [cd.FixedCount()],
    "strata": [cd.FixedCount(np.arange(SIZE) % 2)],
    "linear": [cd.Linear(np.eye(SIZE) + np.eye(SIZE, k=1) + np.eye(SIZE, k=-1), upper=1.2)],
    "convex": [cd.Custom(lambda S: [cp.lambda_max(S) <= 0.3])],
}


@pytest.mark.parametrize("budget", [cd.SoftBudget(0.08), cd.Budget(0.4, at_most=True)])
@pytest.mark.parametrize("name", VARYING)
def test_the_bound_holds_at_every_q(name, budget, tmp_path):
    problem, cost = cd.Problem(W, constraints=[budget, *VARYING[name]]), getattr(budget, "cost", 0)
    relaxation = cd.solve(problem)
    certificate = relaxation.certificate
    assert certificate.assumes == ()
    assert_certified(relaxation, 1e-4)
    assert certificate.cost == pytest.approx(cost * relaxation.q * SIZE**1.5)
    shares = np.arange(1, 4) / SIZE if name == "total" else np.linspace(0.07, 0.4, 6)
    totals = cd.budget_curve(problem, shares) + cost * shares * SIZE**1.5
    assert totals.min() >= (certificate.variance_bound + certificate.cost) * (1 - 1e-9)
    cd.save(cd.implement(relaxation), tmp_path / "d.zip")
    loaded = cd.load(tmp_path / "d.zip")
    assert cd.verify(loaded)
    assert loaded.certificate.assumes == ()


@pytest.mark.parametrize("budget", [cd.SoftBudget(0.08), cd.Budget(0.4, at_most=True)])
def test_the_best_covariance_at_a_poor_q_has_a_gap(budget):
    poor = cd.solve(cd.Problem(W, constraints=[cd.Budget(0.05)])).covariance()
    assert cd.certify(cd.Problem(W, constraints=[budget]), poor).gap > 0.1


def test_code_that_sees_q_is_left_as_an_assumption():
    class Own(cd.Constraint):
        def rows(self, scope):
            return scope.correlation([(0, 1)], upper=scope.q)

    certificate = cd.solve(cd.Problem(W, constraints=[cd.SoftBudget(0.08), Own()])).certificate
    assert certificate.assumes == ("Own",)
    assert "this q alone" in repr(certificate)


def with_helper(S):
    level = cp.Variable()
    return [cp.norm(S[0] - level, 2) <= 0.3, cp.abs(level) <= 0.01]


CONVEX = {
    "ball": lambda S: [cp.norm(S - EYE, "fro") <= 0.3],
    "eigenvalue": lambda S: [cp.lambda_max(S) <= 0.4],
    "floor": lambda S: [S >> 0.3 * EYE],
    "sum": lambda S: [cp.sum(cp.abs(S)) <= 4, cp.sum_squares(S[0]) <= 0.08],
    "nuclear": lambda S: [cp.normNuc(S[:4, 4:]) <= 0.1],
    "helper": with_helper,
    "idle": lambda S: [cp.norm(S, "fro") <= 100],
}


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
@pytest.mark.parametrize("name", CONVEX)
def test_convex_limits_rest_on_no_solver(name, solver):
    relaxation = cd.solve(
        cd.Problem(W, other="direct", constraints=[cd.Custom(CONVEX[name])]), solver=solver
    )
    assert relaxation.certificate.assumes == ()
    assert_certified(relaxation)
    model = cd.conic_model(cd.Problem(W, other="direct"))
    by_hand = cp.Problem(
        cp.Minimize(model.variance), model.constraints + CONVEX[name](model.covariance)
    )
    assert relaxation.certificate.variance_bound == pytest.approx(
        by_hand.solve("CLARABEL"), rel=1e-5
    )


@pytest.mark.parametrize("name", CONVEX)
def test_any_multiplier_is_made_to_prove_a_true_row(name):
    problem = cd.Problem(W, constraints=[cd.Custom(CONVEX[name])])
    cones = problem._program(0.5).nonlinear["Custom"].cones
    y = np.random.default_rng(0).normal(size=len(cones.offset)) - 1
    assert not cones.proves(y)
    proof = cd.solve(problem).certificate._proof
    (own,) = proof.multipliers[0].conic or [y * 0]
    matrix, limit, _ = cones.halfspace(cones.repaired(own + 1e-8 * y))
    S = cp.Variable((SIZE, SIZE), symmetric=True)
    most = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(matrix, S))), [*CONVEX[name](S), cp.abs(S) <= 1]
    )
    assert most.solve("CLARABEL") <= limit + 1e-8


def test_an_exponential_cone_is_assumed():
    entropy = cd.Custom(lambda S: [cp.log_det(4 * S) >= -1])
    relaxation = cd.solve(cd.Problem(W, constraints=[entropy]))
    assert relaxation.certificate.assumes == ("Custom",)
    assert "relies on the solver" in repr(relaxation.certificate)
    assert_certified(relaxation)


def test_a_forged_multiplier_does_not_verify(tmp_path):
    design = cd.implement(cd.solve(cd.Problem(W, constraints=[cd.Custom(CONVEX["ball"])])))
    proof = design.certificate._proof
    (y,) = (own := proof.multipliers[0]).conic
    forged = replace(proof, multipliers=[replace(own, conic=[np.append(y[0] * (1 - 1e-7), y[1:])])])
    assert cd.verify(design)
    assert not cd.verify(replace(design, certificate=replace(design.certificate, _proof=forged)))


@pytest.fixture(scope="module")
def check():
    """The manual's checker, which may use NumPy alone."""
    page = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
    (code,) = (c for c in re.findall(r"```python\n(.*?)```", page, re.S) if "def check(" in c)
    assert re.findall(r"import (\w+)", code) == ["numpy"]
    exec(code, names := {})
    return names["check"]


EXPORTED = {
    **{name: {"constraints": constraints} for name, constraints in VARYING.items()},
    "all": {
        "other": {"direct": "direct", "ring": network(SIZE, 1)},
        "covariates": X[:, 0],
        "constraints": [
            cd.Budget(1 / 3),
            cd.FixedCount(),
            cd.Balance(X, 0.2),
            cd.Together([[7, 2]]),
            cd.CorrelationBounds(-0.4),
        ],
    },
    "by unit": {
        "constraints": [cd.Budget(np.linspace(0, 1, SIZE)), cd.FixedCount(), cd.Balance(X, 0.3)]
    },
    "blocks": {"W": block_diag(network(4), network(4, 1), 0), "intercept": False},
    "equality": {"constraints": [cd.Linear(symmetric(SIZE), 0.1, 0.1), cd.Balance(X[:, 0], 0)]},
}


@pytest.mark.parametrize("p", [1, 2, 3.5, math.inf])
@pytest.mark.parametrize("name", EXPORTED)
def test_numpy_alone_confirms_the_exported_bounds(check, name, p, tmp_path):
    certificate = cd.solve(cd.Problem(**{"W": W, "p": p} | EXPORTED[name])).certificate
    certificate.export(tmp_path / "proof.npz")
    lower, upper = check(tmp_path / "proof.npz")
    assert lower == pytest.approx(certificate.lower_bound, rel=1e-6)
    assert upper == pytest.approx(certificate.upper_bound, rel=1e-5)


def test_the_export_is_in_the_users_order_and_fails_when_changed(check, tmp_path):
    ids, path = list("ihgfedcba"), tmp_path / "proof.npz"
    balance = cd.Balance(pd.DataFrame(X, ids), 0.1)
    relaxation = cd.solve(cd.Problem(pd.DataFrame(W, ids, ids), constraints=[balance]))
    for certificate in (cd.tighten(cd.implement(relaxation)).certificate, relaxation.certificate):
        certificate.export(path, force=True)
        assert check(path)[1] == pytest.approx(certificate.upper_bound)
    arrays = dict(np.load(path))
    assert arrays["ids"].tolist() == ids
    np.testing.assert_allclose(arrays["sigma"], relaxation.covariance(), atol=1e-12)
    np.savez(path, **arrays | {"upper": arrays["upper"] / 2})
    with pytest.raises(AssertionError):
        check(path)
    with pytest.raises(cd.InputError, match="already exists"):
        certificate.export(path)
