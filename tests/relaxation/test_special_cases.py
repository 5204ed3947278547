"""The designs that the paper derives in closed form."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import conicdesign as cd
from tests.relaxation.reference import ROUTES, correlations, network, solve_by

pytestmark = pytest.mark.parametrize("solver", ROUTES)
some_p = pytest.mark.parametrize("p", [1, 2, 3])

SIZES = np.array([2, 3, 5])
GROUPS = np.repeat([0, 1, 2], SIZES)


def check(expected, W, solver, **arguments):
    """Σ is only as accurate as the square root of the gap, so ask for a small one."""
    relaxation = solve_by(cd.Problem(W, intercept=False, **arguments), solver, tol=1e-9)
    np.testing.assert_allclose(correlations(relaxation), expected, atol=1e-5)
    return relaxation


def leave_out_design(sizes, p, c):
    ratios = np.abs((1 / (sizes - 1) + c) / (1 - c)) ** (2 * p)
    psi = (1 - ratios) / (1 + (sizes - 1) * ratios)
    return block_diag(*(rho + (1 - rho) * np.eye(n) for n, rho in zip(sizes, psi, strict=True)))


@some_p
def test_without_spillovers_assignment_is_independent(solver, p):
    check(np.eye(5), np.eye(5), solver, p=p, blocks=np.zeros(5))


@some_p
def test_group_shocks_are_independent(solver, p):
    relaxation = check(np.eye(3), np.eye(3)[GROUPS], solver, p=p, blocks=np.zeros(3))
    assert relaxation.objective == pytest.approx(np.sum((SIZES / 4) ** (p / (p + 1))))


@some_p
def test_group_averages_call_for_cluster_assignment(solver, p):
    check(GROUPS[:, None] == GROUPS, cd.Exposure.from_groups(GROUPS), solver, p=p)


@some_p
def test_leave_out_averages(solver, p):
    W = cd.Exposure.from_groups(GROUPS, leave_out=True)
    check(leave_out_design(SIZES, p, 0), W, solver, p=p)


@some_p
def test_leave_out_averages_with_a_direct_effect(solver, p):
    def total(c):
        inner = (SIZES - 1) * np.abs(1 / (SIZES - 1) + c) ** (2 * p) + abs(1 - c) ** (2 * p)
        return np.sum((SIZES / 4) ** (p / (p + 1)) * inner ** (1 / (p + 1)))

    best = minimize_scalar(total, tol=1e-12)
    W = cd.Exposure.from_groups(GROUPS, leave_out=True)
    relaxation = check(leave_out_design(SIZES, p, best.x), W, solver, p=p, other="direct")
    assert relaxation.c["direct"] == pytest.approx(0 if p == 1 else best.x, abs=1e-6)
    assert relaxation.objective == pytest.approx(best.fun, rel=1e-6)


@some_p
def test_equal_leave_out_groups_have_c_in_closed_form(solver, p):
    n = 4
    ratio = (n - 1) ** (-1 / (2 * p - 1))
    c = (ratio - 1 / (n - 1)) / (1 + ratio)
    W = cd.Exposure.from_groups(np.repeat([0, 1], n), leave_out=True)
    relaxation = check(leave_out_design(np.array([n, n]), p, c), W, solver, p=p, other="direct")
    assert relaxation.c["direct"] == pytest.approx(c, abs=1e-6)


def test_on_a_circle_correlation_falls_linearly(solver):
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    distance = np.minimum(apart, 12 - apart)
    check(np.maximum(1 - distance / 3, 0), (distance <= 1) / 3, solver, p=1)


def test_at_p_one_correlations_are_the_cosines_of_the_columns(solver):
    W = network(7)
    norms = np.linalg.norm(W, axis=0)
    relaxation = check(W.T @ W / np.outer(norms, norms), W, solver, p=1)
    np.testing.assert_allclose(relaxation.ell, norms / norms.sum(), atol=1e-6)
