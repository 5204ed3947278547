import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

import conicdesign as cd
from tests.support import demeaned, leave_out_network, optimal, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")


def brute_force(W, q, p, count=None):
    """The best objective over the weights on all assignments, by a textbook lift."""
    g = np.array(list(itertools.product([0, 1], repeat=W.shape[1])))
    g = g if count is None else g[g.sum(axis=1) == count]
    basis = np.linalg.svd(W)[0][:, : np.linalg.matrix_rank(W)]
    y, size = (g - q) @ W.T @ basis, basis.shape[1]
    weights = cp.Variable(len(g), nonneg=True)
    S = cp.reshape(np.einsum("ni,nj->ijn", y, y).reshape(size**2, -1) @ weights, (size, size), "C")
    limits = [cp.sum(weights) == 1, g.T @ weights == q]
    root, power = (cp.Variable((size, size), symmetric=True) for _ in range(2))
    if p in (1, 3):
        limits.append(cp.bmat([[S, root], [root, np.eye(size)]]) >> 0)
    if p == 3:
        limits.append(cp.bmat([[S, power], [power, root]]) >> 0)
    value = cp.trace({1: root, 3: power, math.inf: S}[p])
    return cp.Problem(cp.Maximize(value), limits).solve(cp.CLARABEL)


@pytest.mark.parametrize("p", [1, 3, math.inf])
@pytest.mark.parametrize(("size", "q", "count"), [(5, 0.5, None), (8, 0.3, None), (8, 0.25, 2)])
def test_it_matches_brute_force(p, size, q, count):
    W = random_network(6, size, 0.6, seed=size)
    constraints = [cd.Budget(q), *[cd.FixedCount()] * bool(count)]
    design = optimal(cd.Problem(W, p=p, constraints=constraints), "exact")
    best = brute_force(demeaned(W), q, p, count)
    assert design.certificate.lower_bound == pytest.approx(best, rel=2e-6)
    assert design.certificate.upper_bound >= best * (1 - 1e-7)
    assert design.certificate.gap < 1e-6


@pytest.mark.parametrize(("size", "other"), [(7, None), (12, "direct"), (20, None)])
def test_it_lies_between_bernoulli_and_the_bound(size, other):
    problem = cd.Problem(random_network(size), other=other)
    relaxation = cd.solve(problem, solver="dual")
    designs = [
        cd.bernoulli(problem),
        *(cd.implement(relaxation, method=m) for m in ("mixture", "exact")),
    ]
    coins, mixture, exact = (cd.evaluate(design).worst_case_variance for design in designs)
    assert coins > mixture >= exact * (1 - 1e-9) > relaxation.certificate.variance_bound
    assert designs[2].certificate.gap < 1e-6
    assert cd.verify(designs[2]).checks.passed["all assignments"]


def test_it_finds_the_leave_out_design_across_blocks():
    problem = cd.Problem(leave_out_network([3, 4, 5, 1]), other="direct", intercept=False)
    exact, known = (
        cd.evaluate(d).worst_case_variance
        for d in (optimal(problem, "exact"), cd.leave_out(problem))
    )
    assert exact == pytest.approx(known, rel=2e-6)


def test_a_large_block_is_refused():
    with pytest.raises(cd.TooLargeError, match=r"up to 20 units.*21"):
        optimal(cd.Problem(random_network(21)), "exact")


def test_many_equalities_do_not_stall_it():
    constraints = [cd.Budget(0.1), cd.Independent(np.arange(12) % 2)]
    design = optimal(cd.Problem(random_network(12), constraints=constraints), "exact")
    assert design.certificate.gap < 1e-6
