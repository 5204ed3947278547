import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import conicdesign as cd
from benchmarks import studies
from conicdesign.inference import analysis, whitener
from tests.support import demeaned, instrument_map, leave_out_network, optimal, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval", "ignore:Draws with a zero")

NETWORK, HOUSEHOLDS = cd.village_network(32, 20)
BY_VILLAGE = cd.Problem(NETWORK, other={}, blocks=HOUSEHOLDS.village)
GROUPS = pd.Series(np.arange(300) // 30)
SHARED = cd.ErrorModel.cluster_correlated(1, GROUPS)
RARE = cd.OutcomeModel.binary(0.05, 0.2)


def test_the_interval_is_its_formula_written_out():
    W, q = random_network(60, 40, 0.08), 0.2
    design = cd.bernoulli(cd.Problem(W), q=q)
    B, g = instrument_map(design), design.draw(seed=3).to_numpy()
    x, u = demeaned(W) @ g, g - q
    y = demeaned(W @ g * np.random.default_rng(0).normal(size=60))
    z = B @ u
    stage, beta = z @ x, z @ y / (z @ x)
    e = y - beta * x
    b = B.T @ e
    over_design = q * (1 - q) * b @ b
    by_unit = over_design + e**2 @ (z**2 - q * (1 - q) * (B**2).sum(axis=1))
    realised = max(b**2 @ u**2, by_unit) / stage**2
    excess = realised - over_design / min(stage, q * (1 - q) * np.sum(B * W)) ** 2
    assert excess > 0
    spare = stage**2 / max((B.T @ x) ** 2 @ u**2, z**2 @ x**2) - 1
    se = math.sqrt(realised + excess / spare)
    half = stats.t.ppf(0.9, spare * realised / excess) * se

    nulls = beta + np.linspace(-8, 8, 40_001) * se
    errors = y[:, None] - x[:, None] * nulls
    kept = nulls[(z @ errors) ** 2 <= stats.chi2.ppf(0.8, 1) * 0.16 * ((B.T @ errors) ** 2).sum(0)]
    fit = cd.estimate(design, g, y)
    assert fit.se.item() == pytest.approx(se)
    ends = min(kept[0], beta - half), max(kept[-1], beta + half)
    np.testing.assert_allclose(fit.confint(0.8).iloc[0], ends, atol=1e-3 * se)


@given(st.integers(0, 999), st.floats(-2, 2), st.sampled_from([None, "direct"]), st.booleans())
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(seed, effect, other, counts):
    W = random_network(30, density=0.15)
    design = cd.complete(cd.Problem(1.0 * (W > 0) if counts else W, other=other), q=0.3)
    g = design.draw(seed=seed)
    y = effect * W @ g + np.random.default_rng(seed + 1000).normal(size=30) * (0.2 + g)
    robust, theorem = (cd.estimate(design, g, y, vcov=vcov) for vcov in ("robust", "design"))
    assert robust.coef.equals(theorem.coef)
    assert (robust.se >= theorem.se).all()
    np.testing.assert_allclose(np.diag(robust.covariance()), robust.se**2)
    for name, pvalue in robust.tidy().pvalue.items():
        for factor, holds in ((0.999, True), (1.001, False)):
            lower, upper = robust.confint(1 - min(pvalue * factor, 1 - 1e-9)).loc[name]
            assert (lower <= 0 <= upper) == holds


def test_an_unbounded_interval_is_reported_as_one():
    design = cd.cluster(cd.Problem(leave_out_network([5] * 3), other={}), np.arange(15) // 5)
    g = 1 * (np.arange(15) < 10)
    fit = cd.estimate(design, g, 50 * g + np.sin(np.arange(15)))
    row = fit.tidy().iloc[0]
    assert (row.lower, row.upper) == (-math.inf, math.inf)
    assert row.pvalue > 0.05
    assert "unbounded" in repr(fit)


def rare_outcome(q, *constraints):
    return optimal(BY_VILLAGE.replace(constraints=[cd.Budget(q), *constraints])), RARE


def hubs():
    weights = studies.networks.heavy_tailed(300).exposure.matrix.sign()
    return optimal(cd.Problem(weights, other={})), cd.ErrorModel.degree_in_mean(1, 1)


def unequal_effects():
    problem = BY_VILLAGE.replace(other="direct", constraints=[cd.Budget(0.15)])
    effects = {"spillover": 3 * HOUSEHOLDS.wealth, "direct": 2 * HOUSEHOLDS.wealth}
    return cd.bernoulli(problem), cd.OutcomeModel.continuous(effects)


def leave_out_means():
    return optimal(cd.Problem(leave_out_network([30] * 10), other={}, blocks=GROUPS)), SHARED


def twelve_clusters():
    problem = cd.Problem(leave_out_network([25] * 12), other={})
    return cd.cluster(
        problem, np.arange(300) // 25, fixed_count=True
    ), cd.ErrorModel.homoskedastic()


@pytest.mark.parametrize(
    "make",
    [
        lambda: rare_outcome(0.1),
        lambda: (cd.stratified(BY_VILLAGE, HOUSEHOLDS.village, q=0.2), RARE),
        hubs,
        unequal_effects,
        leave_out_means,
        twelve_clusters,
    ],
)
def test_it_covers_where_theorem_2_does_not(make):
    design, model = make()
    robust, theorem = (
        cd.simulate(design, model, draws=2000, seed=0, vcov=vcov) for vcov in ("robust", "design")
    )
    assert theorem.coverage.min() < 0.925
    assert robust.coverage.min() >= 0.93


def test_it_is_hardly_longer_where_theorem_2_holds():
    design, errors = optimal(BY_VILLAGE), cd.ErrorModel.cluster_correlated(1, HOUSEHOLDS.village)
    robust, theorem = (cd.simulate(design, errors, seed=0, vcov=v) for v in ("robust", "design"))
    assert 1 < robust.length.item() / theorem.length.item() < 1.1


@pytest.mark.parametrize(
    "kind", ["Gaussian, p=1", "a list of 500", "a fifth missing", "any treated"]
)
def test_a_slice_of_the_coverage_table(kind):
    network, households = cd.village_network(20, 12, friends=6)
    problem = cd.Problem(network, other={}, blocks=households.village, constraints=[cd.Budget(0.3)])
    setting = studies.Setting("villages", problem, households.village, (kind,))
    options = {"exposure": cd.AnyTreated(network)} if kind == "any treated" else {}
    study = studies.Study(
        setting, kind, 0.3, studies.KINDS[kind](problem, households.village), options
    )
    table = cd.simulate(study.design, studies.outcomes(study), seed=0, **options)
    assert (table.coverage + 2 * table.coverage_se >= 0.93).all()


def test_a_large_network_gets_nearly_the_same_interval(monkeypatch):
    network, _ = cd.village_network(1, 400)
    design = cd.bernoulli(cd.Problem(network, other="direct"), q=0.15)
    g = design.draw(seed=0)
    y = 1.0 * (np.random.default_rng(1).random(len(g)) < 0.05 + 0.4 * network.apply(g))
    exact, variances = cd.estimate(design, g, y), cd.evaluate(design).variances
    table = cd.compare(design, of=["spillover", "direct"])
    design._analyses.clear()
    monkeypatch.setattr(analysis, "DENSE_ORDER", 50)
    monkeypatch.setattr(whitener, "_DEGREE", 60)
    np.testing.assert_allclose(cd.estimate(design, g, y).confint(), exact.confint(), atol=0.01)
    np.testing.assert_allclose(cd.evaluate(design).variances, variances, rtol=0.04)
    np.testing.assert_allclose(cd.compare(design, of=["spillover", "direct"]), table, rtol=0.05)
