"""The sparse route, on networks that are small enough to solve densely too."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import conicdesign as cd
from conicdesign.problem import model, split
from tests.relaxation.reference import assert_certified, network, objective, solved

W = np.pad(network(28), (0, 2))
rng = np.random.default_rng(0)
COVARIATES = pd.DataFrame(rng.normal(size=(30, 2)))


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(
    "arguments",
    [
        {"intercept": False},
        {"covariates": COVARIATES},
        {"other": "direct"},
        {"other": network(30, seed=3) + W / 2, "covariates": COVARIATES},
        {"constraints": [cd.Budget(0.2), cd.Together([[0, 5, 9]])]},
    ],
    ids=["plain", "covariates", "direct", "other", "merged"],
)
def test_the_sparse_route_matches_the_dense_one(monkeypatch, p, arguments):
    problem = cd.Problem(W, p=p, **arguments)
    dense = cd.solve(problem, solver="dual")
    monkeypatch.setattr(split, "DENSE_ORDER", 10)
    large = cd.solve(problem)
    assert large.certificate._proof.program.sparse
    assert_certified(large)
    assert large.objective == pytest.approx(dense.objective, rel=1e-6)
    np.testing.assert_allclose(large.c, dense.c, atol=1e-6)
    np.testing.assert_allclose(large.covariance()[:28], dense.covariance()[:28], atol=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_the_sparse_route_finds_a_saddle_point_at_a_kink(monkeypatch, p):
    monkeypatch.setattr(split, "DENSE_ORDER", 10)
    relaxation = solved(network(30) * (np.arange(30) > 5), p=p, other="direct")
    assert relaxation.certificate._proof.program.sparse
    assert relaxation.c["direct"] == pytest.approx(0, abs=1e-6)


def test_a_large_network_takes_no_dense_matrix():
    size = 6_000
    ring = sparse.eye_array(size, k=1) + sparse.random_array((size, size), density=2 / size, rng=0)
    tracemalloc.start()
    relaxation = cd.solve(cd.Problem(ring, other="direct"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relaxation.certificate.gap < 1e-6
    assert peak < 8 * size**2 / 5


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("other", [None, "direct"])
def test_covariates_as_a_low_rank_correction_keep_both_bounds_valid(monkeypatch, p, other):
    exposure, households = cd.village_network(8, 8)
    problem = cd.Problem(exposure, p=p, other=other, covariates=households["wealth"])
    whole = cd.solve(problem, solver="dual")
    monkeypatch.setattr(model, "JOINED_ORDER", 12)
    split = cd.solve(problem.replace(blocks=households["village"]), solver="dual")
    achieved = objective(problem, split.covariance())
    assert 0.95 * achieved < split.objective <= achieved * (1 + 1e-12)
    assert whole.objective <= split.certificate.upper_bound < 1.05 * whole.objective


def test_very_many_blocks_go_to_the_dual():
    pairs = cd.Exposure.from_groups(np.arange(2_600) // 2)
    assert set(cd.solve(cd.Problem(pairs, intercept=False)).blocks["solver"]) == {"dual"}


def test_a_very_large_finite_p_goes_to_the_dual():
    assert list(solved(network(8), p=1_000).blocks["solver"]) == ["dual"]


def test_a_block_past_the_conic_size_goes_to_the_dual_with_its_constraints():
    relaxation = solved(network(210), cd.Balance(np.arange(210), 0.1), p=2.5)
    assert list(relaxation.blocks["solver"]) == ["dual"]
