"""The CVXPY model in a user's hands, and the way from its Σ to an estimate."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.relaxation.reference import assert_certified, network, objective, power

IDS = list("hbgacfed")
W = pd.DataFrame(network(8), IDS, IDS)
X = pd.Series(np.sin(np.arange(8.0)), IDS)
TIGHT = {"solver": "SCS", "eps": 1e-9}


def capped(model, cap=0.3):
    off = model.covariance - np.eye(len(model.units)) / 4
    limit = cp.abs(off) <= cap * model.q * (1 - model.q)
    return cp.Problem(cp.Minimize(model.variance), [*model.constraints, limit])


@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"other": "direct", "constraints": [cd.Budget(0.25), cd.FixedCount(), cd.Balance(X, 0.2)]},
        {"constraints": [cd.Together([["a", "h"]]), cd.SoftBudget(0.1)]},
        {
            "blocks": pd.Series(np.arange(8) % 2, IDS),
            "W": W * (np.add.outer(*[range(8)] * 2) % 2 == 0),
            "intercept": False,
        },
        {"constraints": [cd.Penalty(cd.CorrelationBounds(-0.1, 0.1), 0.2)]},
    ],
)
def test_the_model_has_the_optimum_of_solve(p, arguments):
    problem = cd.Problem(**{"W": W, "p": p} | arguments)
    model, best = cd.conic_model(problem), cd.solve(problem)
    total = model.problem.solve()
    assert total == pytest.approx(model.problem.solve(**TIGHT), rel=1e-3)
    assert model.exact
    assert model.variance.is_convex()
    assert model.variance.value == pytest.approx(best.worst_case_variance, rel=1e-4)
    assert model.objective.value == pytest.approx(objective(problem, model.covariance.value), 1e-4)
    assert cd.certify(problem, model.solution()).gap < 1e-5


@pytest.mark.filterwarnings("ignore:The normal interval")
def test_the_variance_of_a_given_covariance():
    problem = cd.Problem(W, other="direct")
    model = cd.conic_model(problem)
    coins = [*model.constraints, model.covariance == np.eye(8) / 4]
    expected = cd.evaluate(cd.bernoulli(problem)).worst_case_variance
    assert cp.Problem(cp.Minimize(model.variance), coins).solve(**TIGHT) == pytest.approx(expected)


@pytest.mark.parametrize("p", [1.4, 3])
def test_a_local_model_says_so_and_settles_when_centred_again(p):
    problem = cd.Problem(W, p=p, other="direct")
    with pytest.warns(cd.ConicDesignWarning, match="recentered"):
        model = cd.conic_model(problem)
    assert "power cones" in repr(model)
    assert model.problem.solve(**TIGHT) == pytest.approx(cd.solve(problem).worst_case_variance)
    for _ in range(5):
        variance = capped(model).solve(**TIGHT)
        model = model.recentered()
    best = cd.solve(problem.replace(constraints=[cd.CorrelationBounds(-0.3, 0.3)]))
    assert variance == pytest.approx(best.worst_case_variance, rel=1e-5)


def test_a_cap_by_hand_on_the_schools(schools):
    model = cd.conic_model(cd.Problem(schools.exposure, other="direct"))
    variance = capped(model).solve("SCS", eps=1e-7)
    assert (7 / variance) ** power(2) == pytest.approx(9.910294, rel=1e-6)


def test_a_hand_built_covariance_ends_in_an_estimate(tmp_path):
    problem = cd.Problem(W, other={})
    model = cd.conic_model(problem)
    capped(model).solve()
    certificate = cd.certify(problem, model.solution())
    assert certificate.gap > 0.01
    cd.save(cd.implement(certificate), tmp_path / "d.zip")
    design = cd.load(tmp_path / "d.zip")
    assert cd.verify(design)
    np.testing.assert_allclose(
        design.covariance(), np.arcsin((4 * model.solution()).clip(-1, 1)) / 2 / np.pi, atol=1e-7
    )
    g = design.draw(seed=1)
    assert cd.estimate(design, g, 3 * W @ g).coef.iloc[0] == pytest.approx(3)
    with pytest.warns(cd.ConicDesignWarning, match="only your Σ knows of"):
        cd.implement(certificate, method="mixture")


def test_a_solvers_noise_is_mended_and_more_is_refused():
    problem = cd.Problem(W, constraints=[cd.Balance(X, 0.1), cd.FixedCount()])
    sigma = cd.solve(problem).covariance()
    with pytest.warns(cd.ConicDesignWarning, match="nearest feasible"):
        certificate = cd.certify(problem, sigma + 1e-5 * np.eye(8))
    assert certificate.gap < 1e-3
    with pytest.warns(cd.ConicDesignWarning, match="not feasible"):
        certificate = cd.certify(problem, sigma + 0.1 * np.eye(8))
    with pytest.raises(cd.InputError, match="not feasible"):
        cd.implement(certificate)
    with pytest.raises(cd.InputError, match="not feasible"):
        certificate.export("unwritten.npz")


def test_a_model_on_an_awkward_scale_says_so():
    with pytest.warns(cd.ConicDesignWarning, match="Rescale W"):
        cd.conic_model(cd.Problem(1e4 * W))


@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.parametrize("name", ["CVXOPT", "cvxopt"])
def test_a_third_solver(p, name):
    problem = cd.Problem(W, p=p, other="direct", constraints=[cd.Balance(X, 0.1)])
    relaxation = cd.solve(problem, solver=name, tol=1e-5, solver_options={"abstol": 1e-8})
    assert set(relaxation.blocks.solver) == {"cvxopt"}
    assert_certified(relaxation, 1e-5)


@pytest.mark.parametrize("solver", ["SCS", "clarabel", "cvxopt"])
def test_a_solvers_log(solver, capfd):
    cd.solve(cd.Problem(W), solver=solver, solver_options={"verbose": True})
    assert "gap" in capfd.readouterr().out


def test_options_reach_the_named_solver_alone():
    with pytest.warns(cd.ConicDesignWarning, match="scs stopped short"):
        relaxation = cd.solve(cd.Problem(W), solver="scs", solver_options={"max_iters": 2})
    assert set(relaxation.blocks.solver) == {"dual"}


@pytest.mark.parametrize(
    ("p", "options", "said"),
    [
        (3, {"solver": "cvxopt"}, "power cones"),
        (2, {"solver": "osqp"}, "semidefinite"),
        (2, {"solver_options": {"eps": 1}}, "Name it"),
        (2, {"solver": "scs", "solver_options": {"epsilon": 1}}, "'epsilon'"),
        (2, {"solver": "clarabel", "solver_options": {"epsilon": 1}}, "'epsilon'"),
    ],
)
def test_a_solver_that_cannot_serve_is_refused(p, options, said):
    with pytest.raises(cd.InputError, match=said):
        cd.solve(cd.Problem(W, p=p), **options)
