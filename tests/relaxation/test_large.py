"""The sparse route, on networks that are small enough to solve densely too."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import conicdesign as cd
from conicdesign import memory
from conicdesign.certificates.entrywise import Hubs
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


@pytest.mark.filterwarnings("ignore:No design gains")
@pytest.mark.parametrize("other", [None, "direct"])
def test_hubs_are_summed_by_pairs_to_the_same_result(monkeypatch, other):
    hubs = network(150) * (rng.random((150, 150)) < 0.05) + np.eye(150, k=1)
    hubs[:3, 3:] = rng.random((3, 147)) / 8
    problem = cd.Problem(hubs, other=other, covariates=pd.DataFrame(rng.normal(size=(150, 2))))
    assert np.flatnonzero(~Hubs(problem._model).light).tolist() == [0, 1, 2]
    dense = cd.solve(problem, solver="dual")
    monkeypatch.setattr(split, "DENSE_ORDER", 10)
    np.testing.assert_allclose(cd.solve(problem).covariance(), dense.covariance(), atol=1e-6)


@pytest.mark.parametrize("p", [1, 2])
def test_a_hub_takes_no_dense_matrix(p):
    size = 12_000
    links = sparse.lil_array(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1)) / 2
    links[0] = 1 / size
    tracemalloc.start()
    design = cd.implement(cd.solve(cd.Problem(links.tocsr(), p=p, other={})))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert design.certificate.gap < 1e-6
    assert peak < 8 * size**2 / 10


@pytest.mark.filterwarnings("ignore:No design gains")
def test_ties_that_would_not_fit_are_refused_before_the_draw(monkeypatch):
    size = 12_000
    links = sparse.lil_array(sparse.eye_array(size, k=1) * (np.arange(size) < 3_000))
    links[0] = 1 / size  # The hub alone is reached by three quarters of the units.
    relaxation = cd.solve(cd.Problem(links.tocsr(), p=1, other={}))
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(cd.TooLargeError, match="Together"):
        cd.implement(relaxation)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("other", [None, "direct"])
def test_the_most_that_can_be_gained_is_known_before_any_design(monkeypatch, p, other):
    problem = cd.Problem(cd.village_network(1, 100)[0], p=p, other=other)
    relaxation = cd.solve(problem, solver="dual")
    coins = cd.evaluate(cd.bernoulli(problem)).worst_case_variance
    assert relaxation.possible_gain == pytest.approx(
        coins / relaxation.worst_case_variance - 1, rel=1e-4
    )
    monkeypatch.setattr("conicdesign.criterion.coins.DENSE_ORDER", 10)
    assert cd.solve(problem, solver="dual").possible_gain == pytest.approx(
        relaxation.possible_gain, abs=0.015
    )


def test_a_gain_that_is_not_worth_it_is_warned_of():
    nearly_own = sparse.eye_array(3_000) + 0.1 * sparse.eye_array(3_000, k=1)
    with pytest.warns(cd.ConicDesignWarning, match=r"No design gains more than 1\.\d%.*complete"):
        cd.solve(cd.Problem(nearly_own, constraints=[cd.FixedCount()]))
