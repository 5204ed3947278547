import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import conicdesign as cd
from conicdesign.certificates.bounds import Multipliers, upper_bound
from conicdesign.relaxation.routes.base import Proposal
from conicdesign.relaxation.verdict import Verdict
from tests.relaxation.reference import (
    ROUTES,
    assert_certified,
    exposures,
    network,
    objective,
    power,
    random_covariance,
    solve_by,
    solved,
    symmetric,
)

W = network(7)
BERNOULLI = np.eye(7) / 4


@given(
    st.integers(0, 10**6), st.sampled_from([1, 1.5, 2, 5, math.inf]), st.booleans(), st.booleans()
)
def test_no_sampled_covariance_beats_the_bound(seed, p, direct, split):
    rng = np.random.default_rng(seed)
    problem = cd.Problem(
        rng.normal(size=(6, 6)),
        p=p,
        other="direct" if direct else None,
        blocks=np.arange(6) % 2 if split else "auto",
    )
    relaxation = cd.solve(problem, solver="dual")
    best = relaxation.covariance().to_numpy()
    for share in (1, 0.3, 0.01, 1e-4):
        sample = share * random_covariance(6, rng) + (1 - share) * best
        assert objective(problem, sample) <= relaxation.certificate.upper_bound


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 2, 3, math.inf])
def test_the_published_multipliers_prove_the_upper_bound(solver, p):
    B = symmetric(7)
    b = 0.21 * np.trace(B) + 3
    constraints = [cd.Budget(0.3), cd.Linear(B, lower=b)]
    problem = cd.Problem(W, p=p, other="direct", constraints=constraints)
    certificate = solve_by(problem, solver).certificate
    (mu,), (A, U) = certificate.multipliers["Linear"], exposures(problem)
    A = A - certificate.c["direct"] * U
    Lambda = np.diag(certificate.diagonal) + mu * B
    assert mu < 0 < np.linalg.eigvalsh(Lambda)[0]
    norm = np.linalg.norm(np.linalg.eigvalsh(A @ np.linalg.solve(Lambda, A.T)), p)
    bound = (norm * (0.21 * certificate.diagonal.sum() + mu * b)) ** power(p)
    assert certificate.upper_bound == pytest.approx(bound, rel=1e-7)
    assert certificate.assumes == ()


def test_a_matrix_that_passes_the_bound_is_not_preferred():
    honest, passing = (Verdict(Proposal([], []), lower, 1.0, True) for lower in (1 - 1e-7, 1.001))
    assert passing.gap == pytest.approx(0.001)
    assert honest.merged(passing, 0).lower == passing.merged(honest, 0).lower == honest.lower


def test_multipliers_that_cancel_prove_nothing_false():
    opposed = cd.CorrelationBounds(upper=-1, pairs=[(0, 1)])
    (block,) = cd.Problem(np.eye(2), constraints=[opposed])._program(0.5).blocks
    for small in np.logspace(-17, -12, 30):
        multipliers = Multipliers(np.array([1, small - 1]), np.zeros(0))
        assert upper_bound(block, np.eye(2), multipliers, 2) >= 2 ** (2 / 3)


@pytest.mark.parametrize("p", [1, 2, 3, math.inf])
@pytest.mark.parametrize("other", [None, "direct"])
def test_the_cost_of_a_split_shows_in_the_gap(p, other):
    villages = block_diag(network(4), network(5))
    whole = solved(villages, p=p, other=other, blocks="exact")
    split = cd.solve(whole.problem.replace(blocks=np.repeat([0, 1], [4, 5])))
    assert list(split.blocks["size"]) == [4, 5]
    assert_certified(split, gap=1)
    assert split.objective < whole.objective <= split.certificate.upper_bound


@pytest.mark.parametrize("p", [1, 2, 4, math.inf])
def test_certify_passes_the_optimum_and_exposes_a_spoiled_one(p):
    relaxation = solved(W, p=p, other="direct")
    assert cd.certify(relaxation.problem, relaxation.covariance()).gap < 1e-6
    spoiled = relaxation.covariance().to_numpy()[::-1, ::-1]
    certificate = cd.certify(relaxation.problem, spoiled)
    assert certificate.gap > 0.05
    assert certificate.lower_bound == pytest.approx(objective(relaxation.problem, spoiled))


def test_certify_matches_a_table_by_id():
    ids = list("abcdefg")
    relaxation = solved(pd.DataFrame(W, ids, ids))
    shuffled = relaxation.covariance().loc[list("gfedcba"), list("badcfeg")]
    assert cd.certify(relaxation.problem, shuffled).gap < 1e-6
    with pytest.raises(cd.InputError, match="no ids"):
        cd.certify(relaxation.problem, BERNOULLI)


@pytest.mark.parametrize(
    ("sigma", "constraints", "fault"),
    [
        (np.eye(7), [], "diagonal"),
        (np.eye(7) / 2 - 0.25, [], "semidefinite"),
        (BERNOULLI, [cd.Budget(0.3)], "diagonal"),
        (BERNOULLI, [cd.Together([[0, 1]])], "Together"),
        (BERNOULLI, [cd.Linear(np.full((7, 7), 1e-9), upper=1e-9)], "Linear"),
        (BERNOULLI, [cd.Custom(lambda S: cp.abs(S[0, 1] - 0.2) <= 0.1)], "Custom"),
    ],
)
def test_an_infeasible_covariance_achieves_nothing(sigma, constraints, fault):
    with pytest.warns(cd.ConicDesignWarning, match=fault):
        certificate = cd.certify(cd.Problem(W, constraints=constraints), sigma)
    assert (certificate.lower_bound, certificate.gap) == (0, 1)
    assert certificate.violation > 0.01


def test_a_budget_that_is_left_unspent_counts_against_the_covariance():
    problem = cd.Problem(W, constraints=[cd.Budget(0.4, at_most=True)])
    thrifty = solved(W, cd.Budget(0.1)).covariance()
    assert cd.certify(problem, thrifty).gap == pytest.approx(1 - (0.09 / 0.24) ** (2 / 3))


def test_under_a_soft_budget_the_best_covariance_and_q_have_no_gap():
    problem = cd.Problem(W, constraints=[cd.SoftBudget(1.0)])
    assert cd.certify(problem, cd.solve(problem).covariance()).gap < 1e-6


@pytest.mark.parametrize(
    ("sigma", "cause"),
    [
        (np.eye(6), "shape"),
        (np.triu(np.ones((7, 7))), "not symmetric"),
        (np.full((7, 7), np.nan), "NaN"),
        ("sigma.csv", "real numbers"),
    ],
)
def test_certify_refuses_what_is_no_covariance(sigma, cause):
    with pytest.raises(cd.InputError, match=cause):
        cd.certify(cd.Problem(W), sigma)


def test_the_variance_bound_follows_from_the_upper_bound():
    relaxation = solved(W, p=3)
    expected = 7 ** (1 / 3) * relaxation.objective ** (-4 / 3)
    assert relaxation.worst_case_variance == pytest.approx(expected)
    assert relaxation.certificate.variance_bound == pytest.approx(expected, rel=2e-6)
