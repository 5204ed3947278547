import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicdesign as cd
from conicdesign.problem import model
from tests.support import (
    best_c,
    circle,
    demeaned,
    instrument_map,
    leave_out_network,
    matrix_power,
    optimal,
    random_network,
)

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")


def spillover(design, g):
    return cd.instrument(design, g).spillover.to_numpy()


def assert_proportional(first, second):
    np.testing.assert_allclose(first, second * (first @ second) / (second @ second), atol=1e-6)


@given(
    st.integers(0, 999),
    st.sampled_from([(9, 9), (60, 6), (5, 140)]),
    st.sampled_from([1, 1.7, 2, math.inf]),
)
def test_theorem_1(seed, shape, p):
    W, rng = random_network(*shape, 0.8, seed), np.random.default_rng(seed)
    covariates = np.column_stack([np.ones(shape[0]), rng.normal(size=shape[0])])
    design = cd.stratified(
        cd.Problem(W, p=p, covariates=covariates), np.arange(shape[1]) % 2, q=0.4
    )
    g = design.draw(seed=seed)
    W = W - covariates @ np.linalg.lstsq(covariates, W)[0]
    S = W @ design.covariance().to_numpy() @ W.T
    expected = matrix_power(S, -1 / (p + 1)) @ W @ (g - 0.4)
    np.testing.assert_allclose(spillover(design, g), expected, atol=1e-7)
    a = 1 - 1 / (p + 1)
    variance = shape[0] ** (1 / p) * np.trace(matrix_power(S, a)) ** (-1 / a)
    assert cd.evaluate(design).worst_case_variance == pytest.approx(variance, rel=1e-7)


@pytest.mark.parametrize("p", [1.5, 2, 4])
def test_theorem_1_prime(p):
    W = random_network(14)
    design = optimal(cd.Problem(W, p=p, other="direct"))
    g, sigma, U = design.draw(seed=1), design.covariance().to_numpy(), demeaned(np.eye(14))
    W = demeaned(W) - best_c(demeaned(W), U, sigma, p) * U
    z = cd.instrument(design, g)
    assert z.columns.tolist() == ["spillover", "direct"]
    expected = matrix_power(W @ sigma @ W.T, -1 / (p + 1)) @ W @ (g - 0.5)
    np.testing.assert_allclose(z.spillover, expected, atol=1e-5)
    np.testing.assert_allclose(z.direct, g - g.mean(), atol=1e-12)


def test_the_instrument_at_a_kink_is_orthogonal_and_minimax(schools):
    design = optimal(cd.Problem(schools.exposure, p=1, other="direct"))
    sigma, W = design.covariance().to_numpy(), schools.exposure.to_frame().to_numpy()
    B = instrument_map(design)
    assert np.trace(B @ sigma) == pytest.approx(0, abs=1e-9)
    variance = 49 * np.linalg.eigvalsh(B @ sigma @ B.T)[-1] / np.trace(B @ sigma @ W.T) ** 2
    assert variance == pytest.approx(0.319627, rel=1e-4)


@pytest.mark.parametrize("p", [1, 2])
def test_by_simulation_it_has_mean_zero_and_is_orthogonal(p):
    W, U = random_network(10), random_network(10, seed=1)
    other = {"direct": "direct", "second": U}
    design = optimal(cd.Problem(W, p=p, other=other, constraints=[cd.Budget(0.3)]))
    g = design.sample(1500, seed=2)
    z = np.array([spillover(design, one) for one in g])
    for values in (z, np.sum(z * g, axis=1), np.sum(z * (g @ U.T), axis=1)):
        assert (np.abs(values.mean(axis=0)) < 4 * values.std(axis=0) / len(g) ** 0.5).all()


@pytest.mark.parametrize("p", [1, 2, 5])
@pytest.mark.parametrize("averaged", [False, True])
def test_group_shocks_are_weighted_by_group_size(p, averaged):
    groups = np.repeat(range(4), [1, 3, 5, 8])
    W = cd.Exposure.from_groups(groups) if averaged else np.eye(4)[groups]
    design = optimal(cd.Problem(W, p=p, intercept=False))
    g = design.draw(seed=3).to_numpy()
    expected = np.bincount(groups)[groups] ** (-1 / (p + 1)) * (
        (g if averaged else g[groups]) - 0.5
    )
    assert_proportional(spillover(design, g), expected)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(("other", "sizes"), [(None, [2, 3, 5]), ("direct", [4, 4, 4])])
def test_leave_out_averages(p, other, sizes):
    design = cd.leave_out(cd.Problem(leave_out_network(sizes), p=p, other=other, intercept=False))
    groups, n = np.repeat(range(3), sizes), np.repeat(sizes, sizes)
    g = np.arange(sum(sizes)) % 3 == 0
    mean = pd.Series(g).groupby(groups).transform("mean").to_numpy()
    r = (n - 1.0) ** (-2 * p / (2 * p - 1) if other else -2 * p)
    psi = (1 - r) / (1 + (n - 1) * r)
    within = (n - 1.0) ** (1 / (2 * p - 1) if other else 1)
    expected = (1 + (n - 1) * psi) ** (-1 / (p + 1)) * (mean - 0.5 + within * (mean - g))
    assert 4 * design.covariance().iloc[-1, -2] == pytest.approx(psi[-1], abs=1e-7)
    assert_proportional(spillover(design, g), expected)


def test_on_a_circle_it_undoes_the_averaging():
    W = circle(15, 2)
    design = cd.shifted_blocks(cd.Problem(W, p=1, intercept=False), 5)
    g = design.draw(seed=1)
    assert_proportional(spillover(design, g), np.linalg.pinv(W) @ (g - 0.5))


@pytest.mark.parametrize("other", [None, "direct"])
def test_covariates_left_to_a_correction_cost_little(monkeypatch, other):
    network, households = cd.village_network(25)
    problem = cd.Problem(network, other=other, covariates=households.wealth, blocks="components")
    exact = cd.evaluate(optimal(problem)).worst_case_variance
    monkeypatch.setattr(model, "JOINED_ORDER", 100)
    design = optimal(problem)
    assert exact < cd.evaluate(design).worst_case_variance < 1.01 * exact
    z = cd.instrument(design, design.draw(seed=0))
    np.testing.assert_allclose([z.sum(), households.wealth @ z], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "p", "objective", "rounded", "coins"),
    [
        ("cai", 1, 121.976046, 0.0883555, 0.1227245),
        ("cai", 2, 74.007778, 0.0582202, 0.0898615),
        ("schools", 1, 12.612610, 0.319627, None),
        ("schools", 2, 11.291339, 0.197088, None),
    ],
)
def test_reference_variances(request, name, p, objective, rounded, coins):
    other = "direct" if name == "schools" else None
    problem = cd.Problem(request.getfixturevalue(name).exposure, p=p, other=other, blocks="exact")
    design = cd.implement(cd.solve(problem))
    assert design.certificate.lower_bound == pytest.approx(objective, rel=1e-6)
    assert cd.evaluate(design).worst_case_variance == pytest.approx(rounded, rel=1e-4)
    if coins:
        assert cd.evaluate(design).gain == pytest.approx(coins / rounded - 1, rel=1e-4)
