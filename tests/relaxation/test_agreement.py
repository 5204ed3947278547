"""The three routes against each other, and against formulations that share nothing with them."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import conicdesign as cd
from tests.relaxation.reference import (
    ROUTES,
    assert_certified,
    correlations,
    exposures,
    network,
    power,
    solve_by,
    solved,
    symmetric,
)

rng = np.random.default_rng(0)
SHAPES = {
    "tall": rng.random((30, 6)),
    "wide": rng.random((4, 9)),
    "rank-deficient": rng.random((8, 3)) @ rng.random((3, 8)),
    "signed": rng.normal(size=(7, 7)),
    "repeated columns": rng.random((8, 4))[:, [0, 1, 2, 3, 0, 0, 3]],
    "spread norms": rng.normal(size=(9, 8)) * np.logspace(-2, 2, 8),
}


@pytest.mark.parametrize("p", [1, 1.3, 2, 3, 8, math.inf])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_route_reaches_the_same_objective(shape, p):
    problem = cd.Problem(SHAPES[shape], p=p)
    relaxations = [solve_by(problem, solver) for solver in ROUTES]
    for relaxation in relaxations:
        assert_certified(relaxation)
        assert relaxation.objective == pytest.approx(relaxations[0].objective, rel=1e-6)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
def test_every_route_finds_the_saddle_point_of_two_other_exposures(solver, p):
    other = {"direct": "direct", "second": network(6, seed=5)}
    assert_certified(solve_by(cd.Problem(network(6), p=p, other=other), solver))


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
@pytest.mark.parametrize("constraints", [[], [cd.Balance(np.arange(10), 0.1)]])
def test_units_that_nobody_names_put_the_saddle_point_at_a_kink(solver, p, constraints):
    W = network(10) * (np.arange(10) % 3 > 0)
    relaxation = solve_by(cd.Problem(W, p=p, other="direct", constraints=constraints), solver)
    assert_certified(relaxation)
    assert relaxation.c["direct"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize(("p", "other"), [(1, None), (3, None), (2, "direct")])
def test_the_scale_of_w_changes_no_correlation(solver, p, other):
    # The last unit is a block of its own, which only the direct effect reaches.
    W = np.pad(network(7), (0, 1))
    plain, *scaled = (
        solve_by(cd.Problem(scale * W, p=p, other=other, intercept=False), solver, tol=1e-10)
        for scale in (1, 1e-6, 1e6)
    )
    # An interior-point method's Σ is only as accurate as the square root of its gap.
    atol = 1e-5 if solver == "clarabel" else 1e-6
    for scale, relaxation in zip((1e-6, 1e6), scaled, strict=True):
        np.testing.assert_allclose(correlations(relaxation), correlations(plain), atol=atol)
        np.testing.assert_allclose(relaxation.c / scale, plain.c, atol=1e-6)
        assert relaxation.objective / scale ** (2 * power(p)) == pytest.approx(plain.objective)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("cap", [1, 0.2])
def test_a_textbook_lift_agrees(p, cap):
    """T ⪯ S^(1/2) if [[S, T], [T, I]] ⪰ 0, and S^(3/4) is the geometric mean of S and that."""
    W = np.random.default_rng(1).random((3, 4))
    sigma, root, mean = (cp.Variable((n, n), symmetric=True) for n in (4, 3, 3))
    S = W @ sigma @ W.T
    lift = [cp.bmat([[S, root], [root, np.eye(3)]]) >> 0, cp.bmat([[S, mean], [mean, root]]) >> 0]
    feasible = [sigma >> 0, cp.diag(sigma) == 0.25, cp.abs(cp.upper_tri(sigma)) <= cap / 4]
    textbook = cp.Problem(cp.Maximize(cp.trace(root if p == 1 else mean)), lift + feasible)
    relaxation = solved(W, cd.CorrelationBounds(-cap, cap), p=p, intercept=False)
    assert relaxation.objective == pytest.approx(textbook.solve(cp.CLARABEL), rel=1e-6)


def qics_optimum(W, p, rows):
    """The largest tr (WΣW')ᵃ with <B, Σ> ≤ b for each (B, b), by QICS's own trace-power cone."""
    qics = pytest.importorskip("qics")
    n, k = W.shape
    first, second = np.triu_indices(k, 1)
    basis = np.zeros((len(first), k, k))
    basis[np.arange(len(first)), first, second] = basis[np.arange(len(first)), second, first] = 1

    def slacks(t, sigma):
        """What must lie in the cones: t ≥ −tr(Sᵃ·I¹⁻ᵃ), Σ ⪰ 0, and the rows."""
        limits = [b - np.sum(B * sigma) for B, b in rows]
        return np.r_[t, (W @ sigma @ W.T).ravel(), np.eye(n).ravel(), sigma.ravel(), limits]

    start = np.eye(k) / 4
    h = slacks(0, start)
    G = np.column_stack([h - slacks(1, start), *(h - slacks(0, start + E) for E in basis)])
    cones = [
        qics.cones.QuasiEntr(n, power(p)),
        qics.cones.PosSemidefinite(k),
        qics.cones.NonNegOrthant(len(rows)),
    ]
    model = qics.Model(c=np.eye(G.shape[1], 1), G=G, h=h[:, None], cones=cones)
    return -qics.Solver(model, verbose=0).solve()["p_obj"]


@pytest.mark.parametrize("p", [1, 1.5, 2, 4])
def test_qics_agrees_under_constraints(p):
    B, x = symmetric(5) + 1, np.array([1.0, 1, 1, 1, -4])
    rows = [(B, np.trace(B) / 4 - 0.5), (np.outer(x, x), 0.3 * x @ x / 4)]
    W = np.random.default_rng(2).random((4, 5)) * np.sign(x)
    relaxation = solved(W, cd.Linear(B, upper=rows[0][1]), cd.Balance(x, 0.3), p=p, intercept=False)
    assert (relaxation.constraints["shadow_price"] > 0.1).all()
    assert relaxation.objective == pytest.approx(qics_optimum(W, p, rows), rel=1e-6)


def test_at_infinite_p_it_is_the_max_cut_relaxation():
    relaxation = solved(SHAPES["signed"], p=math.inf)
    (A,), sigma = exposures(relaxation.problem), cp.Variable((7, 7), PSD=True)
    cut = cp.Problem(cp.Maximize(cp.trace(A.T @ A @ sigma)), [cp.diag(sigma) == 0.25])
    assert relaxation.objective == pytest.approx(cut.solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, pd.DataFrame])
def test_any_form_of_matrix_gives_the_same_answer(form):
    W = network(6)
    np.testing.assert_array_equal(solved(form(W)).covariance(), solved(W).covariance())


@pytest.mark.parametrize("solver", ROUTES)
def test_the_order_of_the_rows_changes_nothing(solver):
    exposure, households = cd.village_network(2, 5)

    def covariance(seed):
        table = households.sample(frac=1, random_state=seed)
        W = exposure.to_frame().loc[table.index[::-1], table.index]
        constraints = [cd.Balance(table["wealth"], 0.2), cd.FixedCount(table["village"])]
        problem = cd.Problem(W, other="direct", covariates=table["x"], constraints=constraints)
        sigma = cd.solve(problem, solver=solver).covariance()
        assert list(sigma.index) == list(table.index)
        return sigma.loc[households.index, households.index]

    np.testing.assert_array_equal(covariance(1), covariance(2))
