"""The paper's definitions in plain dense NumPy, and small problems to try them on."""

import math
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import conicdesign as cd
from conicdesign.relaxation.routes import barrier
from conicdesign.relaxation.routes.solvers import SOLVERS

CONIC = ["scs", "clarabel"]
ROUTES = [*CONIC, "dual"]


def network(size, seed=0):
    """Shares of treated neighbours in a connected, directed network."""
    links = np.random.default_rng(seed).random((size, size)) < 2.5 / size
    links[np.arange(size), np.roll(np.arange(size), 1)] = True
    np.fill_diagonal(links, False)
    return links / links.sum(axis=1, keepdims=True)


def symmetric(size, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return matrix + matrix.T


def random_covariance(size, rng):
    """A covariance with 1/4 on the diagonal, of any rank."""
    factor = rng.normal(size=(size, rng.integers(1, size + 1)))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T / 4


def power(p):
    return 1 if math.isinf(p) else p / (p + 1)


def residuals(problem, matrix):
    """The matrix less its regression on the problem's covariates, which must be numbers."""
    ones = np.ones((len(matrix), int(problem.intercept)))
    X = np.hstack([ones, problem.covariates.to_numpy(float)])
    return matrix - X @ np.linalg.lstsq(X, matrix)[0]


def exposures(problem):
    """W and then each other exposure, residualised."""
    every = [problem.exposure, *problem.other.values()]
    return [residuals(problem, exposure.matrix.toarray()) for exposure in every]


def objective(problem, sigma):
    """The minimum over c of tr ((W − cU)·Σ·(W − cU)')^(p/(p+1))."""
    values, vectors = np.linalg.eigh(np.asarray(sigma))
    root = vectors * np.sqrt(np.where(values > 1e-14, values, 0))

    def minimum(first, *others):
        if not others:
            return np.sum(np.linalg.svd(first @ root, compute_uv=False) ** (2 * power(problem.p)))
        return minimize_scalar(lambda c: minimum(first - c * others[0], *others[1:]), tol=1e-10).fun

    return minimum(*exposures(problem))


def assert_certified(relaxation, gap=1e-6):
    """Σ is feasible, has the objective that is claimed, and is within ``gap`` of its bound."""
    sigma, q = relaxation.covariance().to_numpy(), relaxation.q
    np.testing.assert_allclose(np.diag(sigma), q * (1 - q), rtol=1e-12, atol=1e-30)
    assert np.linalg.eigvalsh(sigma)[0] > -1e-12
    assert relaxation.constraints["satisfied"].all()
    assert relaxation.certificate.violation < 1e-7
    assert relaxation.objective == pytest.approx(objective(relaxation.problem, sigma), rel=1e-6)
    assert relaxation.objective >= (1 - gap) * relaxation.certificate.upper_bound


def solve_by(problem, solver, **options):
    """Solve, and fail if any solver but the one named is called or gives the matrix."""
    rivals = [(SOLVERS[name], "solve") for name in CONIC if name != solver]
    rivals += [(barrier.BARRIER, "propose")] * (solver != "dual")
    with ExitStack() as stack:
        for rival in rivals:
            stack.enter_context(mock.patch.object(*rival, side_effect=AssertionError("fell back")))
        relaxation = cd.solve(problem, solver=solver, **options)
    assert set(relaxation.blocks.query("size > 1")["solver"]) <= {solver}
    return relaxation


def correlations(relaxation):
    return relaxation.covariance().to_numpy() / (relaxation.q * (1 - relaxation.q))


def solved(W, *constraints, **arguments):
    """The certified relaxation under some constraints."""
    relaxation = cd.solve(cd.Problem(W, constraints=constraints, **arguments))
    assert_certified(relaxation)
    return relaxation
